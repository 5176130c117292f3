use super::*;
use crate::stream::source::{Origin, Request};

/// The images' names, in the order in which they are read.
fn keys(options: &StreamOptions) -> Vec<String> {
    items(options).unwrap().into_iter().filter_map(|item| item.key).collect()
}

fn remark(options: &StreamOptions) -> String {
    let input = &options.model_inputs[0];
    let request =
        Request { options, input, columns: None, target_columns: None, mean: &[], deviation: &[] };
    Origin::of(&options.inputs[0]).unwrap().open(&request).unwrap().remark().unwrap_or_default()
}

fn with_images(names: &[String]) -> (Folder, StreamOptions) {
    let folder = Folder::new();
    names.iter().for_each(|name| folder.pixel(name, 0));
    let options = plain(folder.path(""));
    (folder, options)
}

#[test]
fn frames_are_ordered_by_the_values_of_their_numbers() {
    for (stems, said) in [
        ("00000 00001 00002 000010 000011 0000100", ""),
        ("f1 F02 f3 f010 f99999999999999999999999 g0", ""),
        ("a a1 a1_2 a1_10 a2", ""),
        ("t0.05s t0.125s t0.5s t1s t1.0625s t10.0s", ""),
        ("1700000000.125 1700000000.250 1700000000.5 1700000001", ""),
        ("0.10 0.25 0.50 1.00", ""),
        ("2024.1.9 2024.1.12 2024.2.1", ""),
        ("cat.9 cat.10 cat.100", ""),
        ("0.125 0.25 0.5", "as decimals, so \"0.125.png\" comes before \"0.25.png\""),
        ("1.1 1.2 1.10 1.11 2.1", "as a counter"),
    ] {
        let names: Vec<_> = words(stems).iter().map(|stem| format!("{stem}.png")).collect();
        let (_folder, options) = with_images(&names);
        assert_eq!(keys(&options), names);
        let remark = remark(&options);
        assert!(remark.contains(said) && remark.is_empty() == said.is_empty(), "{remark}");
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn counters_and_times_come_in_order_however_they_are_padded(
        numbers in prop::collection::btree_map(0..3000u32, 0..4usize, 2..12),
        are_times: bool,
    ) {
        let name = |(&number, &zeros): (&u32, &usize)| {
            let value = f64::from(number) / if are_times { 1000.0 } else { 1.0 };
            format!("cam2_{}{value}.png", "0".repeat(zeros))
        };
        let names: Vec<_> = numbers.iter().map(name).collect();
        prop_assert_eq!(keys(&with_images(&names).1), names);
    }
}

#[test]
fn images_are_known_by_their_content_and_the_rest_is_named() {
    let folder = Folder::new();
    let formats =
        [("1.jfif", "jpg"), ("2", "png"), ("3.gif", "gif"), ("4.txt", "bmp"), ("5.jpg", "ppm")];
    for (name, format) in formats {
        let own = folder.path(&format!("own.{format}"));
        image::RgbImage::from_pixel(1, 1, [255; 3].into()).save(&own).unwrap();
        std::fs::rename(own, folder.path(name)).unwrap();
        assert_close(&values(&plain(folder.path(name))), &[1.0; 3], 0.01);
    }
    folder.write("a.csv", b"BMI,age,weight,height\n1,2,3,4\n");
    folder.write("b.txt", b"P1 P2 P3\n1 2 3\n");
    folder.write("c.NEF", b"MM\0*\0\0\0\x08");
    folder.write(".hidden.png", b"");
    let options = plain(folder.path(""));
    assert_eq!(keys(&options), formats.map(|(name, _)| name));
    assert!(remark(&options).ends_with(r#"no image: "a.csv", "b.txt", "c.NEF", and 1 more"#));
    folder.write("6.jpg", b"<html>");
    assert_fails(items(&options), "6.jpg: cannot be read as an image");
}

#[test]
fn a_table_names_images_of_any_extension() {
    for (extension, header) in [("gif", ""), ("img", "id,file,label\n")] {
        let (folder, _) = with_images(&words("set/a.png set/b.png"));
        for stem in ["set/a", "set/b"].map(|stem| folder.path(stem)) {
            std::fs::rename(stem.with_extension("png"), stem.with_extension(extension)).unwrap();
        }
        let table = format!("{header}1,b.{extension},7\n2,a.{extension},8\n");
        let options = StreamOptions {
            targets: vec![folder.write("labels.csv", table.as_bytes())],
            target_columns: words("3"),
            ..plain(folder.path("set"))
        };
        assert_eq!(targets(&options), [Some(8.0), Some(7.0)]);
    }
}

#[test]
fn strays_hide_neither_classes_nor_frames() {
    for (names, classes, read, skipped) in [
        ("cat/1 dog/1 preview", "", "cat/1 dog/1", "\"preview.png\""),
        ("a/1 a/2 a/3 b/1 b/2 x y", "", "a/1 b/1 a/2 b/2 a/3", "\"x.png\", \"y.png\""),
        ("1 2 masks/1 masks/2 depth/1 depth/2", "", "1 2", "\"depth\", \"masks\""),
        ("1 2 old/1 old/2 old/3", "", "1 2", "\"old\""),
        ("1 2 a/1 b/1", "a b", "a/1 b/1", "\"1.png\", \"2.png\""),
    ] {
        let png = |list| words(list).iter().map(|stem| format!("{stem}.png")).collect::<Vec<_>>();
        let (_folder, options) = with_images(&png(names));
        let options = StreamOptions { classes: words(classes), ..options };
        assert_eq!(keys(&options), png(read));
        assert!(remark(&options).ends_with(skipped), "{}", remark(&options));
    }
}
