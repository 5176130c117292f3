use super::*;

const GAPPY: &str = "a,b,y\n1,,0\n2,20,1\nNaN,30,2\n4,40,3\n5,null,4\n";

fn with(gaps: Gaps, rows: usize, input: PathBuf) -> StreamOptions {
    let options = StreamOptions::new(fixed(&[2 * rows]), vec![input]);
    StreamOptions { gaps, rows: Some(rows), columns: words("a,b"), ..options }
}

#[test]
fn a_gap_is_held_dropped_or_refused() {
    let folder = Folder::new();
    let path = folder.write("a.csv", GAPPY.as_bytes());
    for (gaps, rows, expected, labels) in [
        // The first row has nothing to hold.
        (Gaps::Hold, 1, &[2, 20, 2, 30, 4, 40, 5, 40][..], &[1, 2, 3, 4][..]),
        (Gaps::Hold, 4, &[1, 20, 2, 20, 2, 30, 4, 40, 2, 20, 2, 30, 4, 40, 5, 40], &[3, 4]),
        (Gaps::Skip, 1, &[2, 20, 4, 40], &[1, 3]),
        (Gaps::Skip, 2, &[2, 20, 4, 40], &[3]),
    ] {
        let options = with(gaps, rows, path.clone());
        assert_eq!(values(&options), expected.iter().map(|&v| v as f32).collect::<Vec<_>>());
        assert_eq!(options.faults.count(Fault::Gap), 3);

        // Whatever goes in step with the table loses the same rows.
        let labels: Vec<_> = labels.iter().map(|&label| Some(label as f32)).collect();
        let numbers = folder.array("n.npy", &[5, 1], &counting(5));
        let own = StreamOptions { target_columns: words("y"), ..options.clone() };
        assert_eq!(targets(&own), labels);
        let apart = StreamOptions { targets: vec![numbers.clone()], ..options.clone() };
        assert_eq!(targets(&apart), labels);
        let mut beside = options;
        beside.inputs.push(numbers);
        beside.model_inputs.extend(fixed(&[1]));
        let second = |item: Item| Some(item.sample.inputs[1].data[0]);
        assert_eq!(items(&beside).unwrap().into_iter().map(second).collect::<Vec<_>>(), labels);
        beside.inputs[1] = folder.array("n.npy", &[6, 1], &counting(6));
        assert_fails(items(&beside), "make them equal");
    }
    assert_fails(items(&with(Gaps::Error, 1, path)), "line 2, column \"b\": \"\" is a gap");
    let empty = folder.write("a.csv", b"a,b\n1,\n2,\n");
    assert_fails(items(&with(Gaps::Hold, 1, empty)), "too many gaps");
}

#[test]
fn a_live_table_passes_over_damaged_rows_and_a_file_does_not() {
    let folder = Folder::new();
    let long = "7".repeat(5 << 20);
    let damaged = ["7", "7,7,7,7,7", "x,ERR,7", "x,inf,7", "\"x,7", "x,7,\0\0\x007", &long];
    for (index, damage) in damaged.iter().enumerate() {
        let text = format!("note,a,b\nx,1,2\n{damage}\n\"two\nlines\",3,4\n{damage}\nx,5,6\n");
        // After an open quote, only a whole row shows where the next one starts.
        let text = if damage.starts_with('"') { text.replace("two\n", "") } else { text };
        let options = with(Gaps::Hold, 1, folder.pipe(&index.to_string(), text.clone().into()));
        assert_eq!(values(&options), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0], "{index}");
        assert_eq!(options.faults.count(Fault::Damage), 2, "{index}");
        assert!(items(&with(Gaps::Hold, 1, folder.write("a.csv", text.as_bytes()))).is_err());
    }
    let torn = folder.pipe("torn", b"a,b\n1,2\n3\n5,6\n".into());
    let targets = vec![folder.array("t.npy", &[3], &counting(3))];
    assert_fails(items(&StreamOptions { targets, ..with(Gaps::Hold, 1, torn) }), "line 3 has 1");
    let moved = folder.pipe("moved", b"a,b\n1,2\nb,a\n4,3\n".into());
    assert_fails(items(&with(Gaps::Hold, 1, moved)), "line 3 is a new header");
}

#[test]
fn a_column_that_starts_with_a_gap_is_found_on_a_pipe_too() {
    let folder = Folder::new();
    let (path, _pipe) = folder.open_pipe("live", "a,b,c\n1,2,\n3,4,5\n");
    let options = StreamOptions { any_table: true, rows: Some(2), ..plain(path) };
    assert_eq!(next_values(&mut Stream::open(&options).unwrap()), [1.0, 2.0, 5.0, 3.0, 4.0, 5.0]);
    let (path, _pipe) = folder.open_pipe("faulty", "a,b\n1,inf\n3,4\n");
    let mut stream = Stream::open(&StreamOptions::new(fixed(&[2]), vec![path])).unwrap();
    assert_eq!(next_values(&mut stream), [3.0, 4.0]);
    // More rows could not make these fit, so none is waited for.
    let (path, _pipe) = folder.open_pipe("wide", "{\"a\":1,\"b\":2}\n");
    assert_fails(Stream::open(&StreamOptions::new(fixed(&[1]), vec![path])), "gives 2 columns");
}
