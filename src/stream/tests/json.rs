use super::*;

fn lines(folder: &Folder, text: &str, width: usize) -> StreamOptions {
    StreamOptions::new(fixed(&[width]), vec![folder.write("a.jsonl", text.as_bytes())])
}

#[test]
fn fields_are_columns_in_the_order_of_their_first_coming() {
    let folder = Folder::new();
    let text = r#"{"at": "10:00 \"NaN,\\", "z": 1.234, "acc": {"x": "2", "v": [3, true]}, "y": "on"}

        {"y": "off", "acc": {"v": [-Infinity], "x": NaN}, "z": 5e-1, "at": 1700000000123456789}
        {}"#;
    let options = lines(&folder, &text.replace("-Infinity", "-nan"), 4);
    let options = StreamOptions { target_columns: words("y"), ..options };
    let options = StreamOptions { columns: words("z,acc.x,acc.v.1,acc.v.2"), ..options };
    assert_eq!(values(&options), [1.234, 2.0, 3.0, 1.0, 0.5, 2.0, 3.0, 1.0, 0.5, 2.0, 3.0, 1.0]);
    assert_eq!(targets(&options), [Some(1.0), Some(0.0), None]);
    let keys: Vec<_> = items(&options).unwrap().into_iter().map(|item| item.key).collect();
    assert_eq!(keys, [Some("10:00 \"NaN,\\".into()), Some("1700000000123456789".into()), None]);
    lines(&folder, text, 4);
    assert_fails(items(&options), "line 3, column \"acc.v.1\": \"Infinity\" is not a finite");
    assert_eq!(values(&lines(&folder, "[1, 2]\n[3, 4]\n", 2)), [1.0, 2.0, 3.0, 4.0]);
}

#[test]
fn what_is_not_json_lines_is_refused_with_its_line() {
    let folder = Folder::new();
    let deep = format!("{}1{}", "{\"a\":".repeat(5000), "}".repeat(5000));
    let wide = format!("{{\"a\":[{}1]}}", "1,".repeat(1 << 17));
    for (text, words) in [
        ("{\"a\":1}\n{\"a\":2\n{\"a\":3}", "line 2 is not one JSON object"),
        ("{\"a\":1}{\"a\":2}", "line 1 is not one JSON object"),
        ("{'a': 1}", "line 1 is not one JSON object"),
        ("[{\"a\":1},{\"a\":2}]", "write each on a line of its own"),
        ("{\"a\":\"x\"}", "no column of numbers"),
        ("[\n {\n  \"a\": 1\n }\n]", "JSON that spans lines"),
        ("[\n[1],\n[2]\n]", "JSON that spans lines"),
        (&deep, "past the limit"),
        (&wide, "past the limit"),
    ] {
        assert_fails(items(&lines(&folder, text, 1)), words);
    }
}

#[test]
fn a_live_row_is_held_back_only_until_the_columns_are_known() {
    let folder = Folder::new();
    for (index, (text, columns, expected)) in [
        ("{\"a\":1}\n", "", &[1.0][..]),
        ("3,\"b\":9}\n{\"a\":1,\"b\":2}\n", "", &[1.0, 2.0]),
        ("{\"state\":\"up\"}\n{\"a\":1,\"b\":null}\n{\"b\":2}\n", "", &[1.0, 2.0]),
        ("{\"a\":1}\n{\"b\":2,\"c\":3}\n", "b,a", &[2.0, 1.0]),
    ]
    .into_iter()
    .enumerate()
    {
        let (path, _pipe) = folder.open_pipe(&index.to_string(), text);
        let options = StreamOptions::new(fixed(&[expected.len()]), vec![path]);
        let options = StreamOptions { columns: words(columns), ..options };
        assert_eq!(next_values(&mut Stream::open(&options).unwrap()), expected);
    }
}

const NAMES: [&str; 3] = ["a", "b.c", "d.1"];

/// With its fields turned by `turn` places. A gap is spelled in one of four ways.
fn object(time: usize, readings: &[Result<f32, usize>; 3], turn: usize) -> String {
    let spelled = readings.map(|reading| match reading {
        Ok(value) => Some(format!("{value:?}")),
        Err(gap) => ["null", "NaN", "\"\""].get(gap).map(|&gap| gap.into()),
    });
    let forms = ["\"a\": _", "\"b\":{\"c\":_}", "\"d\":[ _ ]"].iter().zip(spelled);
    let mut fields: Vec<_> = forms.filter_map(|(form, v)| Some(form.replace('_', &v?))).collect();
    fields.push(format!("\"ts\":{}", 1_700_000_000 + time));
    let turn = turn % fields.len();
    fields.rotate_left(turn);
    format!("{{{}}}", fields.join(","))
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn every_row_gives_one_sample_from_a_file_and_from_a_pipe_with_torn_lines(
        first in prop::array::uniform3(-2e6..2e6f32),
        later in prop::collection::vec(
            (prop::array::uniform3(prop::result::maybe_ok(-2e6..2e6f32, 0..4usize)), 0..4usize),
            3..12,
        ),
        tears in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index)>(), 0..4),
        rows in 1..4usize,
        end in prop::sample::select(vec!["\n", "\r\n", "\n\n"]),
    ) {
        let mut text = vec![object(0, &first.map(Ok), 0)];
        let mut held = vec![first];
        for (readings, turn) in &later {
            text.push(object(text.len(), readings, *turn));
            held.push([0, 1, 2].map(|c| readings[c].unwrap_or(held[held.len() - 1][c])));
        }
        let (folder, whole) = (Folder::new(), text.clone());
        for (place, cut) in &tears {
            let line = place.get(&whole);
            text.insert(place.index(text.len()), line[..1 + cut.index(line.len() - 1)].into());
        }
        let file = folder.write("log", whole.join(end).as_bytes());
        for (input, damaged) in [(file, 0), (folder.pipe("pipe", text.join(end).into()), tears.len())] {
            let options = StreamOptions { any_table: true, rows: Some(rows), ..plain(input) };
            let stream = Stream::open(&options).unwrap();
            prop_assert_eq!(stream.table().unwrap().columns, NAMES);
            let found = stream.map(|item| item.map(|mut i| (i.key, i.sample.inputs.remove(0).data)));
            let key = |start: usize| Some((1_700_000_000 + start + rows - 1).to_string());
            let expected = held.windows(rows).enumerate().map(|(at, rows)| (key(at), rows.concat()));
            prop_assert_eq!(found.collect::<Result<Vec<_>>>().unwrap(), expected.collect::<Vec<_>>());
            prop_assert_eq!(options.faults.count(Fault::Damage), damaged as u64);
        }
    }
}
