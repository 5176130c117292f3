use super::*;

#[test]
fn sizes_parse_and_print() {
    assert_eq!("160x68".parse(), Ok(size(160, 68)));
    assert_eq!(size(160, 68).to_string(), "160x68");
    for bad in ["", "160", "0x4", "-1x4", "4x4x4", "40000x1", "30000x30000"] {
        assert!(bad.parse::<Size>().is_err(), "{bad}");
    }
}

#[test]
fn bad_options_name_their_flag() {
    let folder = Folder::new();
    let good = || plain(folder.array("a.npy", &[1, 1 << 14], &counting(1 << 14)));
    for (options, words) in [
        (StreamOptions { epochs: 0, ..good() }, "--epochs"),
        (StreamOptions { frames: Some(0), ..good() }, "--frames"),
        (StreamOptions { window: Some(0), ..good() }, "--window"),
        (StreamOptions { window: Some(1 << 16), ..good() }, "at most --window 32768"),
        (StreamOptions { fps: Some(f64::NAN), ..good() }, "--fps"),
        (StreamOptions { fps: Some(0.0), ..good() }, "--fps"),
        (StreamOptions { size: Some(size(4, 4)), ..good() }, "--size"),
        (plain(folder.path("missing.mp4")), "does not exist"),
    ] {
        assert_fails(Stream::open(&options), words);
    }
}

#[test]
fn pairs_follow_each_other_and_never_span_passes() {
    let folder = Folder::new();
    let path = folder.array("a.npy", &[4, 3, 1, 1], &counting(12));
    let options = StreamOptions { model_inputs: channels(6), epochs: 2, ..plain(path) };
    let stream = Stream::open(&options).unwrap();
    assert_eq!((stream.input_shapes(), stream.expected_len()), (vec![vec![1, 6, 1, 1]], Some(6)));
    let pass = [0, 3, 6].map(|start| counting(12)[start..][..6].to_vec()).concat();
    assert_eq!(values(&options), pass.repeat(2));
    assert_eq!(stream.map(|item| item.unwrap().epoch).collect::<Vec<_>>(), [0, 0, 0, 1, 1, 1]);
    assert_eq!(values(&StreamOptions { frames: Some(2), ..options }), pass[..12].repeat(2));
}

#[test]
fn only_a_target_that_is_nan_throughout_is_missing() {
    let folder = Folder::new();
    let targets =
        vec![folder.array("t.npy", &[3, 2], &[1.0, 2.0, f32::NAN, f32::NAN, f32::NAN, 3.0])];
    let options = StreamOptions { targets, ..plain(folder.array("a.npy", &[3], &counting(3))) };
    let items = items(&options).unwrap();
    assert_eq!(items[0].sample.targets, [Tensor::new(vec![1, 2], vec![1.0, 2.0])]);
    assert!(items[1].sample.targets.is_empty() && items[2].sample.targets.len() == 1);
}

#[test]
fn a_wrong_number_of_targets_fails_unless_frames_stops_first() {
    let folder = Folder::new();
    let video = y4m("W1 H1 Cmono", &[&[1], &[2], &[3]]);
    for count in [2, 4] {
        let targets = vec![folder.array("t.npy", &[count], &counting(count))];
        let options = StreamOptions { targets, ..plain(folder.write("a.y4m", &video)) };
        assert_fails(Stream::open(&options), &format!("holds {count} targets"));
        assert_eq!(inputs(&StreamOptions { frames: Some(2), ..options.clone() }).len(), 2);

        let input = folder.pipe(&format!("pipe{count}"), video.clone());
        let results: Vec<_> =
            Stream::open(&StreamOptions { inputs: vec![input], ..options }).unwrap().collect();
        assert_eq!(results.len(), count.min(3) + 1);
        assert_fails(results.into_iter().next_back().unwrap(), &format!("holds {count} targets"));
    }
}

#[test]
fn a_source_that_changes_between_passes_ends_the_stream() {
    let folder = Folder::new();
    let options = StreamOptions { epochs: 3, ..plain(folder.array("a.npy", &[1, 1], &[0.0])) };
    let mut stream = Stream::open(&options).unwrap();
    folder.array("a.npy", &[1, 2], &[0.0; 2]);
    assert!(stream.next().unwrap().is_ok());
    assert_fails(stream.next().unwrap(), "changed shape");
    assert!(stream.next().is_none());
}

#[test]
fn the_window_overwrites_rows_in_place_across_passes() {
    let folder = Folder::new();
    let input = folder.array("a.npy", &[2, 1], &[10.0, 20.0]);
    let unlabelled = StreamOptions { window: Some(3), epochs: 2, ..plain(input) };
    assert_eq!(Stream::open(&unlabelled).unwrap().input_shapes(), [[3, 1]]);
    let ignored = items(&unlabelled).unwrap().into_iter().map(|item| item.sample.ignored_rows);
    assert_eq!(ignored.collect::<Vec<_>>(), [vec![1, 2], vec![2], vec![], vec![]]);

    let targets = vec![folder.array("t.npy", &[2], &[7.0, f32::NAN])];
    let found =
        items(&StreamOptions { targets, epochs: 3, frames: Some(2), ..unlabelled }).unwrap();
    let expected = [
        (0, [10.0, 10.0, 10.0], Some([7.0, 0.0, 0.0]), vec![1, 2]),
        (1, [10.0, 20.0, 10.0], None, vec![1, 2]),
        (2, [10.0, 20.0, 10.0], Some([7.0, 0.0, 7.0]), vec![1]),
        (0, [20.0, 20.0, 10.0], None, vec![0, 1]),
        (1, [20.0, 10.0, 10.0], Some([0.0, 7.0, 7.0]), vec![0]),
        (2, [20.0, 10.0, 20.0], None, vec![0, 2]),
    ];
    assert_eq!(found.len(), expected.len());
    for (item, (row, input, target, ignored)) in found.into_iter().zip(expected) {
        assert_eq!((item.row, &item.sample.inputs[0].data[..]), (row, &input[..]));
        assert_eq!(
            item.sample.targets,
            target.map(|t| Tensor::new(vec![3], t.to_vec())).as_slice()
        );
        assert_eq!(item.sample.ignored_rows, ignored);
    }
}
