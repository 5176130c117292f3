use super::*;

fn append(path: &Path, text: &str) {
    File::options()
        .append(true)
        .create(true)
        .open(path)
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
}

/// Of the last two rows of the column "a".
fn followed(path: &Path) -> StreamOptions {
    let options = StreamOptions::new(fixed(&[2]), vec![path.into()]);
    StreamOptions { follow: true, rows: Some(2), columns: words("a"), ..options }
}

#[test]
fn a_log_is_followed_as_it_grows_and_across_both_kinds_of_rotation() {
    let folder = Folder::new();
    let (log, old) = (folder.write("a.csv", b"a\n1\n2\n3"), folder.path("a.csv.1"));
    let options = followed(&log);
    let mut stream = Stream::open(&options).unwrap();
    assert_eq!(next_values(&mut stream), [1.0, 2.0]);
    append(&log, "0\n");
    assert_eq!(next_values(&mut stream), [2.0, 30.0]);

    std::fs::rename(&log, &old).unwrap();
    append(&log, "");
    append(&old, "4\n");
    assert_eq!(next_values(&mut stream), [30.0, 4.0]);
    append(&old, "5\n99");
    append(&log, "a\n6\n");
    assert_eq!([(); 2].map(|()| next_values(&mut stream)), [[4.0, 5.0], [5.0, 6.0]]);
    assert_eq!(options.faults.count(Fault::Damage), 1);

    // Emptied in place, and already longer than it was.
    std::fs::write(&log, "7\n8\n9\n").unwrap();
    assert_eq!([(); 2].map(|()| next_values(&mut stream)), [[6.0, 7.0], [7.0, 8.0]]);

    assert_fails(Stream::open(&StreamOptions { epochs: 2, ..options }), "--epochs");
    assert_fails(Stream::open(&followed(&folder.array("a.npy", &[1], &[0.0]))), "not a table");
    assert_fails(Stream::open(&followed(&folder.fifo("pipe"))), "leave out --follow");
}

/// As `run` does, with a checkpoint at `position`. Gives the stream's name too.
pub fn resume(
    options: &StreamOptions,
    kept: &Folder,
    name: &str,
    position: u64,
) -> (Stream, String) {
    let mut stream = Stream::open(options).unwrap();
    let name = stream.keep_place(&kept.path(""), name.into(), 7).unwrap();
    let before = stream.samples_before(position).unwrap();
    stream.pass_over(before).unwrap();
    (stream, name)
}

#[test]
fn a_file_keeps_its_stream_while_it_only_grows() {
    let (folder, kept) = (Folder::new(), Folder::new());
    let log = folder.write("a.csv", b"a\n1\n2\n");
    let name = |epochs, name| {
        resume(&StreamOptions { follow: false, epochs, ..followed(&log) }, &kept, name, 0).1
    };
    assert_eq!(name(1, "first"), "first");
    append(&log, "3\n");
    assert_eq!(name(1, "second"), "first");
    std::fs::write(&log, "a\n1\n2\n4\n").unwrap();
    assert_eq!(name(2, "first"), "first-2");
    assert_eq!(name(3, "third"), "first-2");
    append(&log, "5\n");
    assert_eq!(name(3, "fourth"), "fourth");
}

#[test]
fn a_followed_log_resumes_in_the_file_that_replaced_its_first() {
    let (folder, kept) = (Folder::new(), Folder::new());
    let log = folder.write("a.csv", b"a\n1\n2\n3\n");
    let (mut stream, _) = resume(&followed(&log), &kept, "first", 0);
    std::fs::rename(&log, folder.path("a.csv.1")).unwrap();
    append(&log, "a\n4\n5\n6\n7\n");
    let newest = [(); 5].map(|()| next_values(&mut stream)[1]);
    assert_eq!(newest, [2.0, 3.0, 4.0, 5.0, 6.0]);
    // The last checkpoint is older than the file, and makes its first sample the stream's second.
    for (position, next) in [(5, [6.0, 7.0]), (4, [5.0, 6.0]), (1, [4.0, 5.0]), (2, [5.0, 6.0])] {
        let (mut stream, name) = resume(&followed(&log), &kept, "second", position);
        assert_eq!((name, next_values(&mut stream)), ("first".into(), next.into()));
    }
}
