use super::*;

/// Runs ffmpeg on `input`; `arguments` are those of the output.
fn convert(input: &Path, arguments: &str, output: PathBuf) -> PathBuf {
    let mut command = ffmpeg::command();
    command.arg("-i").arg(input).args(arguments.split(' ')).arg(ffmpeg::file_argument(&output));
    assert!(command.status().unwrap().success());
    output
}

/// 20 frames of 33x17, each brighter than the last, with a dark first column.
fn ramp(folder: &Folder) -> PathBuf {
    let frame = |k: u8| (0..33 * 17).map(|at| if at % 33 == 0 { 0 } else { 50 + 10 * k }).collect();
    let frames: Vec<Vec<u8>> = (0..20).map(frame).collect();
    let frames: Vec<&[u8]> = frames.iter().map(Vec::as_slice).collect();
    folder.write("ramp.y4m", &y4m("W33 H17 Cmono XCOLORRANGE=FULL", &frames))
}

#[test]
fn every_frame_comes_once_whatever_the_timing_depth_or_name() {
    if !has_ffmpeg() {
        return;
    }
    let folder = Folder::new();
    let ramp = ramp(&folder);
    let expected = values(&plain(&ramp));
    for (name, arguments) in [
        ("-a b:c%d.mkv", "-c:v ffv1"),
        ("deep.mkv", "-c:v ffv1 -pix_fmt yuv420p10le"),
        ("gaps.mkv", "-c:v ffv1 -vf setpts=N*N/25/TB"),
    ] {
        let video = convert(&ramp, arguments, folder.path(name));
        assert_close(&values(&plain(&video)), &expected, 0.02);
    }
    let video = folder.path("gaps.mkv");
    let piped = folder.pipe("pipe", std::fs::read(&video).unwrap());
    assert_close(&values(&plain(piped)), &expected, 0.02);
    let options =
        StreamOptions { size: Some(size(7, 5)), epochs: 2, frames: Some(3), ..plain(video) };
    let shapes: Vec<_> = inputs(&options).into_iter().map(|input| input.shape).collect();
    assert_eq!(shapes, [[1, 3, 5, 7]; 6]);
}

#[test]
fn a_rotated_video_is_turned_upright() {
    if !has_ffmpeg() {
        return;
    }
    let folder = Folder::new();
    let mut bytes = std::fs::read(convert(
        &ramp(&folder),
        "-c:v rawvideo -pix_fmt rgb24",
        folder.path("a.mov"),
    ))
    .unwrap();
    // The track's matrix, set to a quarter turn clockwise.
    let matrix = bytes.windows(4).position(|name| name == b"tkhd").unwrap() + 44;
    let turn = [0, 1 << 16, 0, -1 << 16, 0].map(i32::to_be_bytes).concat();
    bytes[matrix..][..turn.len()].copy_from_slice(&turn);
    let first = inputs(&plain(folder.write("b.mov", &bytes))).remove(0);
    assert_eq!(first.shape, [1, 3, 33, 17]);
    assert_close(&first.data[..34], &[[0.0; 17], [0.196; 17]].concat(), 0.01);
}

#[test]
fn a_truncated_or_false_video_is_an_error() {
    if !has_ffmpeg() {
        return;
    }
    let folder = Folder::new();
    let ramp = ramp(&folder);
    for (name, arguments) in [
        ("a.mkv", "-c:v rawvideo"),
        ("a.avi", "-c:v rawvideo"),
        ("a.mov", "-c:v rawvideo -pix_fmt rgb24 -movflags faststart"),
    ] {
        let bytes = std::fs::read(convert(&ramp, arguments, folder.path(name))).unwrap();
        let cut = folder.write(name, &bytes[..bytes.len() * 2 / 3]);
        assert_fails(items(&plain(cut)), "is truncated or damaged");
    }
    assert_fails(
        Stream::open(&plain(folder.write("a.mp4", b"no video"))),
        "cannot be read as video",
    );
}

#[test]
fn a_video_outlives_the_thread_that_opened_it() {
    if !has_ffmpeg() {
        return;
    }
    let folder = Folder::new();
    let video = convert(&ramp(&folder), "-c:v ffv1", folder.path("a.mkv"));
    // Frames too large for the pipe, so that ffmpeg is still running when the thread ends.
    let options = StreamOptions { size: Some(size(200, 200)), ..plain(video) };
    let stream = std::thread::spawn(move || Stream::open(&options).unwrap()).join().unwrap();
    assert_eq!(stream.collect::<Result<Vec<_>>>().unwrap().len(), 20);
}

#[test]
fn a_missing_ffmpeg_points_to_y4m() {
    let folder = Folder::new();
    let mut command = ffmpeg::command();
    command.env("PATH", folder.path(""));
    assert_fails(ffmpeg::Ffmpeg::start(command, Path::new("a.mp4")), "install it, or use Y4M");
}
