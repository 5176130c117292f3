use super::*;

fn greys(options: &StreamOptions) -> Vec<u8> {
    inputs(options).iter().map(|input| (255.0 * input.data[0]).round() as u8).collect()
}

#[test]
fn folders_name_the_classes_and_are_mixed_evenly() {
    let folder = Folder::new();
    for (name, grey) in [
        ("cat/1", 1),
        ("cat/2", 2),
        ("cat/10", 3),
        ("cat/more/1", 4),
        ("Dog/a", 5),
        ("Dog/b", 6),
        (".git/a", 7),
    ] {
        folder.pixel(&format!("{name}.png"), grey);
    }
    let options = plain(folder.path(""));
    assert_eq!(greys(&options), [1, 5, 2, 3, 6, 4]);
    assert_eq!(targets(&options), [1.0, 0.0, 1.0, 1.0, 0.0, 1.0].map(Some));
    let check = |options: &StreamOptions, output: &[usize]| {
        Stream::open(options)?.classes().unwrap().check(output)
    };
    assert!(
        check(&options, &[1, 2]).and(check(&options, &[1, 1])).and(check(&options, &[1])).is_ok()
    );
    assert_fails(check(&options, &[1, 3]), "2 classes (Dog,cat), but the model has 3");

    let listed = StreamOptions { classes: words("cat bird Dog"), ..options.clone() };
    assert_eq!(targets(&listed), [0.0, 2.0, 0.0, 0.0, 2.0, 0.0].map(Some));
    assert!(check(&listed, &[1, 5]).is_ok());
    assert_fails(check(&listed, &[1, 2]), "there are 3 classes");
    assert_fails(
        items(&StreamOptions { classes: words("cat"), ..options.clone() }),
        "Dog: is not among",
    );
    assert_fails(items(&StreamOptions { model_inputs: channels(6), ..options.clone() }), "pairs");

    let with = |text: &str| StreamOptions {
        targets: vec![folder.write("t.csv", text.as_bytes())],
        ..options.clone()
    };
    assert_eq!(
        targets(&with("C:\\set\\cat\\1.png,7\nmore/1.png,8\n")),
        [Some(7.0), None, None, None, None, Some(8.0)]
    );
    assert_fails(items(&with("1.png,7\n")), "fits several images");
    assert_fails(items(&with("1\n2\n3\n4\n5\n6\n")), "column of file names");
}

#[test]
fn a_table_labels_images_by_name_or_in_order_with_gaps() {
    let folder = Folder::new();
    (1..=4).for_each(|n| folder.pixel(&format!("set/{n}.png"), n));
    let with = |text: &str| StreamOptions {
        targets: vec![folder.write("t.csv", text.as_bytes())],
        ..plain(folder.path("set"))
    };
    for text in [
        "file,label\n4.png,dog\n1.png,dog\n3.png,cat\n9.png,cat\n",
        "4.png;dog\n2.png;\n1.png;dog\n3.png;cat\n",
        "Pets,\n\nlabel,path\ndog,set/4.png\ndog,set/1.png\ncat,set/3.png\n",
        "test/2.png,cat\nset/4.png,dog\ntest/1.png,cat\nset/1.png,dog\nset/3.png,cat\n",
        "file,Label,who\n4.png,\u{e9}mu,me\n1.png,e\u{301}mu,me\n3.png,cat,you\n",
        "id,label\n4,1\n3,0\n1,1\n",
        ",label\n0,1.0\n1,\n2,0.0\n3,1.0\n",
        "label\ndog\n\ncat\ndog\n\n\n",
        "dog\nNA\ncat\ndog\n",
        "label\n\ndog\n\"NA\"\n\ncat\ndog\n",
        "1\n\"\"\n0\n1\n",
        "True\nnan\nFalse\nTrue\n",
    ] {
        assert_eq!(targets(&with(text)), [Some(1.0), None, Some(0.0), Some(1.0)], "{text}");
    }
    assert_eq!(targets(&with("y\n\n\n5\n\n")), [None, None, Some(5.0), None]);
    let from_one = StreamOptions { classes: words("1 2"), ..with("y\n2.0\n1\n1\n2\n") };
    assert_eq!(targets(&from_one), [1.0, 0.0, 0.0, 1.0].map(Some));
    for (text, words) in [
        ("label\ndog\ncat\ndog\n", "holds 3 targets"),
        ("1.png,a\n1.png,b\n", "same image as line 1"),
        ("7.png,a\n", "is not among the images"),
        ("file,kind,who\n1.png,a,me\n", "choose with --target-columns"),
        ("label\n1\n2\ncat\n3\n", "line 4, column \"label\""),
    ] {
        assert_fails(items(&with(text)), words);
    }
}

#[test]
fn a_live_table_needs_its_classes_listed() {
    let folder = Folder::new();
    let text = b"x,doing\n1,walking up\n2,\n3,sitting\n";
    let options = |input| StreamOptions {
        target_columns: vec!["doing".into()],
        ..StreamOptions::new(fixed(&[1]), vec![input])
    };
    assert_eq!(targets(&options(folder.write("a.csv", text))), [Some(1.0), None, Some(0.0)]);
    assert_fails(items(&options(folder.pipe("first", text.to_vec()))), "--classes");
    let classes = vec!["walking up".into(), "sitting".into()];
    let listed = StreamOptions { classes, ..options(folder.pipe("second", text.to_vec())) };
    assert_eq!(targets(&listed), [Some(0.0), None, Some(1.0)]);
}
