use super::*;

fn open(shape: &[usize]) -> Vec<Input> {
    vec![Input { shape: shape.to_vec(), resizable: true, ..Input::default() }]
}

/// Frames whose values spell their places, with the axes in the order of `axes`, such as "hwc".
fn spelled(frames: std::ops::Range<usize>, axes: &str, [c, h, w]: [usize; 3]) -> Tensor {
    let axis = |name| match name {
        'c' => (c, 100),
        'h' => (h, 10),
        _ => (w, 1),
    };
    let mut places: Vec<usize> = frames.clone().map(|frame| 300 * frame).collect();
    for (size, unit) in axes.chars().map(axis) {
        places = places.iter().flat_map(|at| (0..size).map(move |i| at + unit * i)).collect();
    }
    let shape = [frames.len()].into_iter().chain(axes.chars().map(|name| axis(name).0));
    Tensor::new(shape.collect(), places.into_iter().map(|place| place as f32).collect())
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn an_array_of_pictures_gets_the_layout_of_the_model(
        (h, w) in (7..10usize, 7..10usize),
        (given, taken, from) in prop::sample::select(vec![
            (1, 1, "hw"), (1, 1, "hwc"), (1, 1, "chw"), (3, 3, "hwc"), (3, 3, "chw"),
            (3, 6, "hwc"), (3, 6, "chw"), (4, 4, "hwc"), (4, 4, "chw"),
        ]),
        to in prop::sample::select(vec!["chw", "hwc"]),
        is_open: bool,
    ) {
        let (folder, array) = (Folder::new(), spelled(0..3, from, [given, h, w]));
        let model = match is_open {
            true => open(&spelled(0..1, to, [taken, 128, 128]).shape[1..]),
            false => fixed(&spelled(0..1, to, [taken, h, w]).shape[1..]),
        };
        let options = StreamOptions::new(model, vec![folder.array("a.npy", &array.shape, &array.data)]);
        let samples = 0..if taken == 6 { 2 } else { 3 };
        let expected: Vec<_> = samples.map(|k| spelled(k..k + 1, to, [taken, h, w])).collect();
        prop_assert_eq!(&inputs(&options), &expected);

        // Each channel's own mean takes away the hundreds that spell it.
        let mean = vec![counting(given).iter().map(|channel| 100.0 * channel).collect()];
        let first = &inputs(&StreamOptions { mean, ..options })[0];
        let left = |value: &f32| value % 100.0 + if taken == 6 && *value >= 300.0 { 300.0 } else { 0.0 };
        prop_assert_eq!(&first.data, &expected[0].data.iter().map(left).collect::<Vec<_>>());
    }
}

#[test]
fn an_array_that_fits_as_it_is_stays_so() {
    let folder = Folder::new();
    for (shape, model) in [([3, 3, 3], fixed(&[3, 3, 3])), ([3, 5, 3], channels(3))] {
        let all = counting(shape.iter().product());
        let path = folder.array("a.npy", &[&[1], &shape[..]].concat(), &all);
        assert_eq!(values(&StreamOptions::new(model.clone(), vec![path])), all);
        let content = source::Content::Arrays { shape: &[&[1], &shape[..]].concat() };
        let remark = form::Form::choose(content, &model[0]).unwrap().remark.unwrap();
        assert!(remark.contains("taken as [channels, height, width]"), "{remark}");
    }
    let path = folder.array("b.npy", &[1, 2, 2, 1], &[1.0, 2.0, 3.0, 4.0]);
    let options = StreamOptions::new(fixed(&[2, 2, 1]), vec![path]);
    assert_eq!(
        values(&StreamOptions { mean: vec![vec![1.0, 3.0]], ..options }),
        [0.0, 1.0, 0.0, 1.0]
    );
}

#[test]
fn a_channels_last_model_gets_its_pictures_so() {
    let folder = Folder::new();
    let image = image::RgbImage::from_fn(8, 6, |x, y| [x as u8, y as u8, 9].into());
    ["0.png", "1.png"].iter().for_each(|name| image.save(folder.path(name)).unwrap());
    let read = |model| inputs(&StreamOptions::new(model, vec![folder.path("")])).remove(0);
    let rgb: Vec<f32> = image.iter().map(|&value| f32::from(value) / 255.0).collect();
    for model in [fixed(&[6, 8, 3]), open(&[128, 128, 3])] {
        assert_eq!(read(model), Tensor::new(vec![1, 6, 8, 3], rgb.clone()));
    }
    let pairs = rgb.chunks(3).flat_map(|pixel| pixel.repeat(2)).collect();
    assert_eq!(read(open(&[128, 128, 6])), Tensor::new(vec![1, 6, 8, 6], pairs));
    let grey = read(fixed(&[1, 4, 5])).data;
    assert_eq!(read(fixed(&[4, 5, 1])), Tensor::new(vec![1, 4, 5, 1], grey.clone()));
    assert_eq!(read(fixed(&[4, 5])), Tensor::new(vec![1, 4, 5], grey));
}

#[test]
fn targets_and_written_pictures_follow_the_layout_of_the_output() {
    let (folder, sides) = (Folder::new(), [3, 4, 5]);
    let mut written = Vec::new();
    for (from, to) in [("hwc", "chw"), ("chw", "hwc"), ("hwc", "hwc")] {
        let (array, output) = (spelled(0..2, from, sides), spelled(0..2, to, sides));
        let path = folder.array("a.npy", &array.shape, &array.data);
        let options = StreamOptions { targets: vec![path.clone()], window: Some(2), ..plain(path) };
        let mut stream = Stream::open(&options).unwrap();
        stream.arrange_target_like(&output.shape);
        assert_eq!(stream.target_shapes()[0][1..], output.shape[1..]);
        assert_eq!(stream.last().unwrap().unwrap().sample.targets[0], output);

        let mut sink =
            OutputSink::create(&folder.path(&format!("{from}{to}")), &output.shape[1..]).unwrap();
        sink.write(&output.data[..60].iter().map(|v| v / 255.0).collect::<Vec<_>>()).unwrap();
        written
            .push(image::open(folder.path(&format!("{from}{to}/000000.png"))).unwrap().into_rgb8());
    }
    let expected =
        image::RgbImage::from_fn(5, 4, |x, y| [0, 100, 200].map(|c| (c + 10 * y + x) as u8).into());
    assert_eq!(written, vec![expected; 3]);
}
