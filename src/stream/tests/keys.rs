use super::*;

fn any_table(folder: &Folder, text: &str) -> StreamOptions {
    let options = plain(folder.write("log", text.as_bytes()));
    StreamOptions { any_table: true, rows: Some(2), ..options }
}

fn keys(options: &StreamOptions) -> Vec<String> {
    items(options).unwrap().into_iter().filter_map(|item| item.key).collect()
}

#[test]
fn a_table_s_key_is_told_from_its_readings() {
    let folder = Folder::new();
    for (text, name, key, columns) in [
        ("date,a\n2016-07-01 00:00,1\n2016-07-01 01:00,2\n", "date", "2016-07-01 01:00", "a"),
        ("unit,at,a\npump,10:00,1\npump,10:01,2\n", "at", "10:01", "a"),
        ("a,when\n1,1700000000.50\n2,1700000001.50\n", "when", "1700000001.50", "a"),
        ("1700000000000,1.5\n1700000000100,2.5\n", "1", "1700000000100", "2"),
        ("id,Time (s),a\n1,0.0,5\n2,0.10,4\n", "Time (s)", "0.10", "a"),
        ("t,a\n0,5\n1,4\n", "t", "1", "a"),
        (",a\n0,5.5\n1,4.5\n", "1", "1", "a"),
        ("name,t,index\nx,21.5,3.5\ny,21.6,3.7\n", "name", "y", "t index"),
    ] {
        let options = any_table(&folder, text);
        let stream = Stream::open(&options).unwrap();
        assert_eq!((stream.key_name(), keys(&options)), (Some(name), vec![key.into()]));
        assert_eq!(stream.table().unwrap().columns, words(columns), "{text}");
        assert_eq!(stream.input_shapes(), [[1, 2, words(columns).len()]]);
    }
    assert_eq!(Stream::open(&any_table(&folder, "time\n3\n1\n2\n")).unwrap().key_name(), None);
    assert_fails(
        Stream::open(&StreamOptions {
            any_table: true,
            ..plain(folder.array("a.npy", &[1], &[0.0]))
        }),
        "is not a table",
    );
}

#[test]
fn other_models_keep_a_numeric_key_as_input_and_targets_may_stay_inputs() {
    let folder = Folder::new();
    let any = any_table(&folder, "time,a,b\n1,2,3\n4,5,6\n");
    let any = StreamOptions { target_columns: words("b"), ..any };
    let other =
        StreamOptions { any_table: false, rows: None, model_inputs: fixed(&[2]), ..any.clone() };
    assert_eq!((values(&other), keys(&other)), (vec![1.0, 2.0, 4.0, 5.0], words("1 4")));
    assert_eq!(values(&any), [2.0, 5.0]);
    let both = StreamOptions { targets_are_inputs: true, epochs: 2, ..any };
    assert_eq!(values(&both), [2.0, 3.0, 5.0, 6.0].repeat(2));
    let (columns, target_columns) = (words("a b"), words("b"));
    let table = TableInput { columns, target_columns, rows: 2, columns_first: false };
    assert_eq!(Stream::open(&both).unwrap().table(), Some(table));
    let breaks = items(&StreamOptions { epochs: 2, ..other }).unwrap();
    let breaks: Vec<_> = breaks.iter().map(|item| item.follows_break).collect();
    assert_eq!(breaks, [false, false, true, false]);
}

#[test]
fn an_image_s_key_is_its_name_within_the_folder() {
    let folder = Folder::new();
    ["set/cat/1.png", "set/dog/1.png"].iter().for_each(|name| folder.pixel(name, 0));
    assert_eq!(keys(&plain(folder.path("set"))), words("cat/1.png dog/1.png"));
    assert_eq!(keys(&plain(folder.path("set/cat/1.png"))), words("1.png"));
}
