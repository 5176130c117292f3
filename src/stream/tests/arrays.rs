use super::*;

#[test]
fn every_element_type_is_read_in_both_byte_orders() {
    let folder = Folder::new();
    let cases: [(&str, &[u8], f32); 12] = [
        ("b1", &[1], 1.0),
        ("u1", &[200], 200.0),
        ("i1", &[0xFE], -2.0),
        ("u2", &[0x80, 1], 32769.0),
        ("i2", &[0xFF, 0xFE], -2.0),
        ("u4", &[0x80, 0, 0, 0], 2147483648.0),
        ("i4", &[0xFF, 0xFF, 0xFF, 0xFE], -2.0),
        ("u8", &[0, 0, 0, 1, 0, 0, 0, 0], 4294967296.0),
        ("i8", &[0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFE], -2.0),
        ("f2", &[0x3E, 0], 1.5),
        ("f4", &[0x3F, 0xC0, 0, 0], 1.5),
        ("f8", &[0x3F, 0xF8, 0, 0, 0, 0, 0, 0], 1.5),
    ];
    for (name, big, expected) in cases {
        let little: Vec<u8> = big.iter().rev().copied().collect();
        for (descr, data) in [(format!(">{name}"), big), (format!("<{name}"), &little)] {
            let path = folder.write("a.npy", &npy(&descr, false, &[1], data));
            assert_eq!(inputs(&plain(path)), [Tensor::filled(vec![1, 1], expected)], "{descr}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn fortran_order_gives_the_same_samples(n in 1..30usize, h in 1..9usize, w in 1..9usize) {
        let mut data = Vec::new();
        for x in 0..w {
            for y in 0..h {
                data.extend((0..n).flat_map(|k| (((k * h + y) * w + x) as u32).to_le_bytes()));
            }
        }
        let folder = Folder::new();
        let path = folder.write("a.npy", &npy("<u4", true, &[n, h, w], &data));
        prop_assert_eq!(values(&plain(path)), counting(n * h * w));
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn arrays_one_after_the_other_are_all_read(
        arrays in prop::collection::vec((0..40usize, any::<bool>()), 1..5),
    ) {
        let (mut bytes, mut rows) = (npy("|u1", false, &[1, 2], &[0, 1]), 1);
        for &(count, fortran) in &arrays {
            let place = |at: usize| if fortran { at % count * 2 + at / count } else { at };
            let data = (0..2 * count).flat_map(|at| ((2 * rows + place(at)) as u32).to_le_bytes());
            bytes.extend(npy("<u4", fortran, &[count, 2], &data.collect::<Vec<_>>()));
            rows += count;
        }
        let folder = Folder::new();
        let file = plain(folder.write("a.npy", &bytes));
        prop_assert_eq!(Stream::open(&file).unwrap().expected_len(), Some(rows as u64));
        prop_assert_eq!(values(&file), counting(2 * rows));
        // A block is 25 of these rows.
        if arrays.iter().all(|&(count, fortran)| !fortran || count <= 25) {
            prop_assert_eq!(values(&plain(folder.pipe("x", bytes.clone()))), counting(2 * rows));
            let labelled = StreamOptions { targets: vec![folder.pipe("y", bytes)], ..file };
            let firsts: Vec<_> = (0..rows).map(|row| Some(2.0 * row as f32)).collect();
            prop_assert_eq!(targets(&labelled), firsts);
        }
    }
}

#[test]
fn what_follows_an_array_is_never_left_out() {
    let (folder, array) = (Folder::new(), npy("|u1", false, &[2, 2], &[0; 4]));
    for (index, (rest, words)) in [
        (npy("|u1", false, &[2], &[0; 2]), "after samples of shape [2]"),
        (array[..array.len() - 1].into(), "truncated"),
        (array[..20].into(), "cut short"),
        (b"\n".into(), "past its end"),
    ]
    .into_iter()
    .enumerate()
    {
        let bytes = [array.clone(), rest].concat();
        assert_fails(Stream::open(&plain(folder.write("a.npy", &bytes))), words);
        assert_fails(items(&plain(folder.pipe(&index.to_string(), bytes))), words);
    }
    for (own, piped, words) in [(1, 2, "holds 4 targets"), (2, 1, "holds 2 targets")] {
        let targets = vec![folder.pipe(words, array.repeat(piped))];
        let options = StreamOptions { targets, ..plain(folder.write("a.npy", &array.repeat(own))) };
        assert_fails(items(&options), words);
    }
}

#[test]
fn unusable_arrays_are_refused_with_their_cause() {
    let folder = Folder::new();
    for (bytes, words) in [
        (npy("<c8", false, &[1], &[0; 8]), "type \"<c8\""),
        (npy("|O", false, &[1], &[0; 8]), "plain numbers"),
        (npy("<f4", false, &[], &[0; 4]), "[N, ...]"),
        (npy("<f4", false, &[0, 3], &[]), "no samples"),
        (npy("<f4", false, &[3, 0], &[]), "no values"),
        (npy("<f4", false, &[1], &[0; 8]), "past its end"),
        (npy("<f4", false, &[1, 1 << 20, 1 << 20], &[]), "limit"),
        (npy("<f8", false, &[usize::MAX, 4], &[]), "truncated"),
        (b"1,2,3\n".to_vec(), "not an .npy file"),
        (Vec::new(), "is empty"),
    ] {
        assert_fails(Stream::open(&plain(folder.write("a.npy", &bytes))), words);
    }
}

#[test]
fn a_pipe_is_known_by_its_first_bytes_and_read_once() {
    let folder = Folder::new();
    let array = npy("|u1", false, &[2, 2], &[0, 1, 2, 3]);
    assert_eq!(values(&plain(folder.pipe("array", array.clone()))), counting(4));
    assert_eq!(values(&plain(folder.pipe("video", y4m("W1 H1 Cmono", &[&[255]])))), [1.0; 3]);
    let cut = array[..array.len() - 1].to_vec();
    assert_fails(items(&plain(folder.pipe("cut", cut))), "after 1 of 2");
    let cut = y4m("W2 H1 Cmono", &[&[1, 2], &[3]]);
    assert_fails(items(&plain(folder.pipe("cut video", cut))), "after 1 whole");
    let fortran = npy("|u1", true, &[200, 2], &[0; 400]);
    assert_fails(items(&plain(folder.pipe("fortran", fortran))), "Fortran");
    for input in [folder.path("array"), "-".into()] {
        assert_fails(Stream::open(&StreamOptions { epochs: 2, ..plain(input) }), "only once");
    }
}

#[test]
fn urls_cannot_be_repeated_and_are_shown_without_their_password() {
    use crate::stream::source::Origin;
    let origin = Origin::of(Path::new("rtsp://me:p@ss@camera.invalid/a@b")).unwrap();
    assert!(!origin.can_repeat());
    assert_eq!(origin.name.as_os_str(), "rtsp://camera.invalid/a@b");
}
