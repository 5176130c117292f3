use super::*;

const CLEAN: &str = "time,x,y,label\n10:00,1.5,-2,0\n10:01,1234.25,4,\n10:02,0.125,6,1\n";

fn table(folder: &Folder, text: impl AsRef<[u8]>, shape: &[usize]) -> StreamOptions {
    StreamOptions::new(fixed(shape), vec![folder.write("-a b:c.CSV", text.as_ref())])
}

fn labelled(list: &str, options: StreamOptions) -> StreamOptions {
    StreamOptions { target_columns: vec![list.into()], ..options }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let german = CLEAN.replace(',', ";").replace('.', ",");
    let body = CLEAN.split_once('\n').unwrap().1;
    let texts = [
        CLEAN.into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', "\n\n  \n,,,\n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace("10:01", "\"a, \"\"b\"\"\n\n# c\"").replace("1234.25", " \"1,234.25\""),
        CLEAN.replace("4,\n", "4,NaN\n# a \"remark\ntime,x,y,label\n"),
        CLEAN.replace("time,x,y,label", "Time,X (m/s),Y [g],LABEL"),
        format!("sep=;\n{german}"),
        german.replace("1234", "1.234"),
        format!("Rig 7; second day\nRate,100\nGain,2,,\n\n{CLEAN}"),
        format!(",Readings,,\ntime,x,y,label\ns,m/s2,g,-\n{body}Total,1235.875,8,1\n\n"),
        format!("# {CLEAN}"),
    ];
    let others = [
        utf16(&german, u16::to_le_bytes),
        utf16(&CLEAN.replace('\n', "\r\n"), u16::to_be_bytes),
        [b"caf\xe9 \xb0C\n", CLEAN.as_bytes()].concat(),
    ];
    let folder = Folder::new();
    for bytes in texts.map(String::into_bytes).into_iter().chain(others) {
        println!("{}", String::from_utf8_lossy(&bytes));
        for (columns, target) in [("x,y", "label"), ("2-3", "4"), ("", "4")] {
            let options = labelled(target, table(&folder, &bytes, &[2]));
            let options = StreamOptions { columns: words(columns), ..options };
            assert_eq!(values(&options), [1.5, -2.0, 1234.25, 4.0, 0.125, 6.0]);
            assert_eq!(targets(&options), [Some(0.0), None, Some(1.0)]);
        }
    }
}

#[test]
fn numbers_are_found_without_names() {
    let folder = Folder::new();
    for (text, width) in [
        ("1.5,2,3\n4,5,6\n", 3),
        ("1,5;2\n3;4\n5;6\n", 2),
        ("  1.5e+00   2 3\n4 5 6\n", 3),
        ("# a b\n1.5 2\n3 4\n5 6\n", 2),
        ("0,1,2\n1.5,2,3\n4,5,6\n", 3),
        (",0,1\n0,1.5,2\n1,3,4\n2,5,6\n", 2),
        ("time,1,2\n10:00,1.5,2\n10:01,3,4\n10:02,5,6\n", 2),
        ("1.5\n2\n3\n4\n5\n6\n", 1),
        ("level\n1,5\n2,0\n3,0\n4,0\n5,0\n6,0\n", 1),
    ] {
        assert_eq!(
            values(&table(&folder, text, &[width])),
            [1.5, 2.0, 3.0, 4.0, 5.0, 6.0],
            "{text}"
        );
    }
}

#[test]
fn a_window_slides_in_the_shape_that_the_model_takes() {
    let folder = Folder::new();
    let text = "a,b,y\n1,10,0\n2,20,1\n3,30,2\n4,40,3\n";
    let by_column = [1, 2, 3, 10, 20, 30, 2, 3, 4, 20, 30, 40].map(|v| v as f32);
    let by_row = [1, 10, 2, 20, 3, 30, 2, 20, 3, 30, 4, 40].map(|v| v as f32);
    let open = vec![Input { shape: vec![2, 128], resizable: true, ..Input::default() }];
    for (model_inputs, rows, shape, expected) in [
        (fixed(&[2, 3]), None, &[1, 2, 3][..], by_column),
        (fixed(&[2, 1, 3]), Some(3), &[1, 2, 1, 3], by_column),
        (open.clone(), Some(3), &[1, 2, 3], by_column),
        (fixed(&[3, 2]), None, &[1, 3, 2], by_row),
        (fixed(&[6]), Some(3), &[1, 6], by_row),
    ] {
        let options =
            StreamOptions { model_inputs, rows, ..labelled("y", table(&folder, text, &[])) };
        assert_eq!(inputs(&options)[0].shape, shape);
        assert_eq!(values(&options), expected);
        assert_eq!(targets(&options), [Some(2.0), Some(3.0)]);
        let (mean, deviation) = (vec![vec![1.0, 10.0]], vec![vec![1.0, 10.0]]);
        let plain = expected.map(|v| if v < 10.0 { v - 1.0 } else { v / 10.0 - 1.0 });
        assert_eq!(values(&StreamOptions { mean, deviation, ..options }), plain);
    }
    for (model_inputs, rows, words) in [
        (fixed(&[2, 2]), None, "[columns, rows] or [rows, columns]"),
        (fixed(&[3, 4]), None, "gives 2 columns (\"a\", \"b\"), but the model takes [3, 4]"),
        (fixed(&[2, 3]), Some(4), "4 rows"),
        (fixed(&[6]), None, "--rows"),
        (fixed(&[2, 5]), None, "fewer than the 5 rows"),
        (open.clone(), None, "give --rows"),
        (open, Some(1 << 28), "limit"),
    ] {
        let options =
            StreamOptions { model_inputs, rows, ..labelled("y", table(&folder, text, &[])) };
        assert_fails(Stream::open(&options), words);
    }
    let options = StreamOptions { columns: words("a,b"), ..table(&folder, text, &[2, 3]) };
    let by_rows = vec![folder.array("t.npy", &[4], &counting(4))];
    assert_eq!(
        targets(&StreamOptions { targets: by_rows, ..options.clone() }),
        [Some(2.0), Some(3.0)]
    );
    let by_samples = vec![folder.array("t.npy", &[2], &counting(2))];
    assert_fails(
        items(&StreamOptions { targets: by_samples, ..options }),
        "one target for each row",
    );
}

#[test]
fn faults_name_their_line_and_column() {
    let folder = Folder::new();
    for (text, columns, expected) in [
        (CLEAN.replace("1.5", "about 2"), "x,y", "line 2, column \"x\": \"about 2\" is not"),
        (CLEAN.replace(",6,1", ",6"), "x,y", "line 4 has 3 cells, but the header on line 1 has 4"),
        (CLEAN.replace(",6,1", ",6,1,7"), "x,y", "line 4 has 5 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n".into(), "1,2", "line 2 has 4 cells"),
        (CLEAN.replace("4,\n", "4,\"\n"), "x,y", "line 3 has a quote that is not closed"),
        ("x\ty\n1,234\t1\n".into(), "x,y", "may be 1234 or 1.234"),
        (CLEAN.into(), "x,lable", "did you mean \"label\""),
        (CLEAN.into(), "2-5", "its columns are 1 to 4"),
        (CLEAN.into(), "0,1", "its columns are 1 to 4"),
        (CLEAN.replace("time", "x"), "x,y", "as columns 1 and 2"),
        ("1,2\n3,4\n".into(), "x,y", "no header"),
        ("ERR,1.5\n2,3\n4,5\n".into(), "1,2", "line 1, column 1"),
        ("inf,1\n2,3\n4,5\n".into(), "1,2", "line 1, column 1"),
        ("x,y\n".into(), "x,y", "no rows"),
        ("SQLite format 3\0\x10\0".into(), "x,y", "save it as CSV"),
        ("1".repeat(5 << 20), "1", "limit of 4 MiB"),
    ] {
        assert_fails(
            items(&StreamOptions { columns: words(columns), ..table(&folder, text, &[2]) }),
            expected,
        );
    }
}

#[test]
fn a_live_table_gives_each_row_as_it_arrives() {
    let folder = Folder::new();
    let (path, mut pipe) = folder.open_pipe("live", "Rig 7\r\nx;y\r\n0,5;1\r");
    let mut stream = Stream::open(&StreamOptions::new(fixed(&[2]), vec![path])).unwrap();
    let mut next = || stream.next().map(|item| item.unwrap().sample.inputs.remove(0).data);
    assert_eq!(next(), Some(vec![0.5, 1.0]));
    pipe.write_all(b"\n2;3\r\n").unwrap();
    assert_eq!(next(), Some(vec![2.0, 3.0]));
    drop(pipe);
    assert_eq!(next(), None);
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn any_numbers_read_back_in_any_dialect(
        rows in prop::collection::vec(prop::array::uniform3(-2e6..2e6f32), 1..8),
        (separator, mark) in prop::sample::select(vec![(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
        above in prop::sample::select(vec!["", "a,b,c\n", "Report\n\na,b,c\n"]),
        end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
    ) {
        let line = |row: &[f32; 3]| row.map(|value| format!("{value:.12}").replace('.', mark)).join(separator) + "\n";
        let text = above.replace(',', separator) + &rows.iter().map(line).collect::<String>();
        let folder = Folder::new();
        prop_assert_eq!(values(&table(&folder, text.replace('\n', end), &[3])), rows.concat());
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_damaged_table_fails_or_gives_no_more_than_it_holds(
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..30usize, prop_oneof![
                prop::collection::vec(any::<u8>(), 0..2),
                prop::collection::vec(prop::sample::select(b",;\t\"# \n\r.-e9".to_vec()), 1..4),
            ]),
            1..4,
        ),
        wide: bool,
        as_targets: bool,
    ) {
        let mut bytes = if wide { utf16(CLEAN, u16::to_le_bytes) } else { CLEAN.into() };
        for (place, removed, inserted) in edits {
            let at = place.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + removed * removed / 30), inserted);
        }
        let folder = Folder::new();
        let mut options = labelled("4", table(&folder, &bytes, &[2]));
        if as_targets {
            options.targets.extend(options.inputs.pop());
            options.inputs.push(folder.array("a.npy", &[3, 2], &counting(6)));
        }
        match items(&options) {
            Ok(items) => prop_assert!(items.len() <= bytes.len()),
            Err(error) => prop_assert!(error.to_string().contains("-a b:c.CSV"), "{error}"),
        }
    }
}
