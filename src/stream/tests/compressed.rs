use std::io::Cursor;

use flate2::write::GzEncoder;

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).and_then(|()| encoder.write_all(bytes)).unwrap();
    encoder.finish().unwrap()
}

fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// With the names that they would have.
fn packed(name: &str, bytes: &[u8]) -> [(String, Vec<u8>); 5] {
    let (start, end) = bytes.split_at(bytes.len() / 2);
    [
        (format!("{name}.gz"), gzip(bytes)),
        (name.into(), [gzip(start), gzip(end)].concat()),
        (format!("{name}.ZST"), zstd(bytes)),
        (name.into(), [zstd(start), zstd(end)].concat()),
        ("a.zip".into(), zip(&[("__MACOSX/._a", b"x"), (&format!("in/{name}"), bytes)])),
    ]
}

fn plain_files() -> [(&'static str, Vec<u8>, Vec<Input>); 7] {
    let numbers: Vec<u8> = (0..6).collect();
    let utf16 = "\u{feff}a,b\n1,2\n3,4\n".encode_utf16().flat_map(u16::to_le_bytes);
    [
        ("a.csv", b"a,b\n1,2\n3,4\n".into(), fixed(&[2])),
        ("b.csv", utf16.collect(), fixed(&[2])),
        ("a.jsonl", b"{\"a\":1}\n{\"a\":2}\n".into(), fixed(&[1])),
        ("a.npy", npy("|u1", false, &[3, 2], &numbers), fixed(&[2])),
        ("f.npy", npy("|u1", true, &[3, 2], &numbers), fixed(&[2])),
        ("a.y4m", y4m("W2 H1 Cmono", &[&[1, 2], &[3, 4]]), channels(3)),
        ("a.bin", numbers.repeat(1025)[..2 * 3073].into(), channels(3)),
    ]
}

#[test]
fn every_reader_takes_compressed_files_and_pipes() {
    for (name, bytes, model) in plain_files() {
        let (folder, options) =
            (Folder::new(), |path| StreamOptions::new(model.clone(), vec![path]));
        let expected = values(&options(folder.write(name, &bytes)));
        for (index, (packed_name, bytes)) in packed(name, &bytes).into_iter().enumerate() {
            let twice = StreamOptions { epochs: 2, ..options(folder.write(&packed_name, &bytes)) };
            assert_eq!(values(&twice), expected.repeat(2), "{packed_name}");
            if !["f.npy", "a.bin"].contains(&name) {
                assert_eq!(values(&options(folder.pipe(&index.to_string(), bytes))), expected);
            }
        }
    }
}

#[test]
fn a_compressed_file_that_is_cut_or_changed_is_never_misread() {
    for (name, bytes, model) in plain_files() {
        let (folder, options) =
            (Folder::new(), |path| StreamOptions::new(model.clone(), vec![path]));
        let expected = values(&options(folder.write(name, &bytes)));
        for (name, bytes) in packed(name, &bytes).into_iter().step_by(2) {
            for at in (4..bytes.len()).step_by(1 + bytes.len() / 25) {
                assert_fails(items(&options(folder.write(&name, &bytes[..at]))), &name);
                let mut changed = bytes.clone();
                changed[at] ^= 1;
                if let Ok(items) = items(&options(folder.write(&name, &changed))) {
                    let found = items.iter().flat_map(|item| item.sample.inputs[0].data.clone());
                    assert_eq!(found.collect::<Vec<_>>(), expected, "{name} at {at}");
                }
            }
        }
    }
    let (folder, whole) = (Folder::new(), gzip(b"a\n1\n2\n"));
    let cut = folder.pipe("cut", whole[..whole.len() - 1].into());
    assert_fails(items(&StreamOptions::new(fixed(&[1]), vec![cut])), "gzip data are truncated");
}

#[test]
fn targets_and_labels_may_be_compressed() {
    let folder = Folder::new();
    let input = folder.write("a.csv.gz", &gzip(b"x,y\n1,up\n2,down\n"));
    let options = StreamOptions::new(fixed(&[1]), vec![input]);
    let own = StreamOptions { target_columns: words("y"), ..options.clone() };
    assert_eq!(targets(&own), [Some(1.0), Some(0.0)]);
    for (name, bytes) in
        [("t.csv", b"y\n7\n8\n".into()), ("t.npy", npy("|u1", false, &[2], &[7, 8]))]
    {
        for (name, bytes) in packed(name, &bytes) {
            let apart =
                StreamOptions { targets: vec![folder.write(&name, &bytes)], ..options.clone() };
            assert_eq!(targets(&apart), [Some(7.0), Some(8.0)]);
        }
    }
}

#[test]
fn a_compressed_pipe_gives_each_row_that_is_flushed() {
    let folder = Folder::new();
    let [(first, gzip), (second, zstd)] = ["a", "b"].map(|name| folder.open_pipe(name, ""));
    let gzip: Box<dyn Write> = Box::new(GzEncoder::new(gzip, Default::default()));
    for (path, mut pipe) in
        [(first, gzip), (second, Box::new(zstd::Encoder::new(zstd, 1).unwrap()))]
    {
        let mut send = |text: &[u8]| pipe.write_all(text).and_then(|()| pipe.flush()).unwrap();
        send(b"a,b\n1,2\n");
        let mut stream = Stream::open(&StreamOptions::new(fixed(&[2]), vec![path])).unwrap();
        assert_eq!(next_values(&mut stream), [1.0, 2.0]);
        send(b"3,4\n");
        assert_eq!(next_values(&mut stream), [3.0, 4.0]);
    }
}

#[test]
fn a_run_goes_on_in_a_compressed_log_that_has_grown() {
    let (folder, kept) = (Folder::new(), Folder::new());
    let (old, new) = (gzip(b"a\n1\n2\n"), gzip(b"3\n"));
    let options = StreamOptions::new(fixed(&[1]), vec![folder.write("a.csv.gz", &old)]);
    logs::resume(&options, &kept, "first", 0);
    folder.write("a.csv.gz", &[old, new].concat());
    let (mut stream, name) = logs::resume(&options, &kept, "second", 2);
    assert_eq!((name, next_values(&mut stream)), ("first".into(), vec![3.0]));
    assert_fails(Stream::open(&StreamOptions { follow: true, ..options }), "--follow cannot");
}

#[test]
fn what_cannot_be_unpacked_is_refused_with_its_remedy() {
    let folder = Folder::new();
    for (name, bytes, words) in [
        ("a.zip", zip(&[("a.csv", b"1\n"), ("b.csv", b"2\n")]), "an archive of 2 files"),
        ("a.xlsx", zip(&[("a.xml", b"1\n"), ("b.xml", b"2\n")]), "is a workbook"),
        ("a.csv.xz", b"\xFD7zXZ\0\0".into(), "pipe it through xz"),
        ("a.tar.gz", gzip(b"a.csv\0\0"), "is a tar archive"),
        ("a.gz", gzip(&gzip(b"1\n")), "compressed twice"),
        ("a.gz", gzip(b""), "is empty"),
        ("a.mp4.gz", gzip(b"\0\0\0 ftyp"), "unpack it first"),
        // The frame asks for a window of 2 GiB.
        ("a.zst", b"\x28\xB5\x2F\xFD\0\xA8\x09\0\x001".into(), "limit of 128 MiB"),
    ] {
        assert_fails(items(&plain(folder.write(name, &bytes))), words);
    }
}
