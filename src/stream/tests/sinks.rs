use super::*;

fn write_all(path: &Path, shape: &[usize], values: &[f32]) {
    let mut sink = OutputSink::create(path, shape).unwrap();
    values.chunks(shape.iter().product()).for_each(|output| sink.write(output).unwrap());
    sink.finish().unwrap();
}

#[test]
fn an_array_is_written_as_the_format_describes() {
    let folder = Folder::new();
    write_all(&folder.path("a.npy"), &[2], &counting(6));
    let bytes = std::fs::read(folder.path("a.npy")).unwrap();
    let text = format!("{:117}\n", "{'descr': '<f4', 'fortran_order': False, 'shape': (3, 2,), }");
    assert_eq!(bytes[..128], [b"\x93NUMPY\x01\x00\x76\x00", text.as_bytes()].concat());
    assert_eq!(values(&plain(folder.path("a.npy"))), counting(6));
}

#[test]
fn pictures_come_back_from_a_folder_and_from_y4m() {
    let rgb: Vec<f32> = counting(54).iter().map(|value| value * 7.0 % 11.0 / 10.0).collect();
    for name in ["frames", "frames.d/", "a.y4m"] {
        let folder = Folder::new();
        write_all(&folder.path(name), &[3, 3, 3], &rgb);
        assert_close(&values(&plain(folder.path(name))), &rgb, 0.01);
    }
    let folder = Folder::new();
    write_all(&folder.path("grey"), &[1, 1, 3], &[-1.0, 0.2, 2.0]);
    assert_eq!(values(&plain(folder.path("grey/000000.png"))), [0.0, 0.2, 1.0].repeat(3));
    write_all(&folder.path("flow"), &[2, 1, 2], &[3.0, 0.0, 0.0, 0.0]);
    assert_eq!(values(&plain(folder.path("flow"))), [1.0, 1.0, 0.0, 1.0, 0.0, 1.0]);
    assert_fails(OutputSink::create(&folder.path("flow"), &[2, 1, 2]), "already holds");
}

#[test]
fn every_video_format_takes_odd_sizes() {
    if !has_ffmpeg() {
        return;
    }
    let frame = [[0.8; 33 * 17], [0.4; 33 * 17], [0.2; 33 * 17]].concat();
    for name in ["-a b:c.mp4", "a.MKV", "a.webm", "a.avi", "a.gif"] {
        let folder = Folder::new();
        write_all(&folder.path(name), &[3, 17, 33], &frame.repeat(4));
        let frames = inputs(&plain(folder.path(name)));
        assert_eq!(frames.len(), 4, "{name}");
        let planes = frames[3].data.chunks(frames[3].data.len() / 3);
        assert_close(&planes.map(|plane| plane[0]).collect::<Vec<_>>(), &[0.8, 0.4, 0.2], 0.05);
    }
}

#[test]
fn an_unfinished_or_refused_sink_leaves_nothing() {
    let folder = Folder::new();
    for name in ["a.npy", "a.y4m"].into_iter().chain(has_ffmpeg().then_some("a.mp4")) {
        let mut sink = OutputSink::create(&folder.path(name), &[1, 2, 2]).unwrap();
        sink.write(&[0.0; 4]).unwrap();
        assert_fails(sink.write(&[0.0; 5]), "does not fit");
    }
    assert_fails(OutputSink::create(&folder.path("a.mp4"), &[10]), "gives [10]");
    assert_fails(OutputSink::create(&folder.path("frames"), &[4, 2, 2]), ".npy");
    assert_fails(OutputSink::create(&folder.path("a.txt"), &[3, 2, 2]), "not a kind of output");
    assert!(folder.is_empty());
}
