use image::codecs::jpeg::JpegEncoder;
use image::{GrayImage, ImageBuffer, ImageEncoder, Luma, Rgb, RgbImage, Rgba, RgbaImage};

use super::*;

#[test]
fn y4m_colours_are_right_in_every_layout_depth_and_range() {
    // Pure red by the tables of BT.601, in frames of 3x3.
    let limited = [81u16, 90, 240];
    let frame = |codes: [u16; 3], chroma: usize, wide: bool| -> Vec<u8> {
        let values = [vec![codes[0]; 9], vec![codes[1]; chroma], vec![codes[2]; chroma]].concat();
        values
            .iter()
            .flat_map(|v| v.to_le_bytes().into_iter().take(1 + usize::from(wide)))
            .collect()
    };
    let folder = Folder::new();
    for (fields, frame, colour) in [
        ("Ip", frame(limited, 4, false), [1.0, 0.0, 0.0]),
        ("C420mpeg2", frame(limited, 4, false), [1.0, 0.0, 0.0]),
        ("C411", frame(limited, 3, false), [1.0, 0.0, 0.0]),
        ("C422p10", frame(limited.map(|code| code << 2), 6, true), [1.0, 0.0, 0.0]),
        ("C444p16", frame(limited.map(|code| code << 8), 9, true), [1.0, 0.0, 0.0]),
        ("C444alpha", [frame(limited, 9, false), vec![9; 9]].concat(), [1.0, 0.0, 0.0]),
        ("C444 XCOLORRANGE=FULL", frame([117, 178, 80], 9, false), [0.195, 0.526, 0.806]),
        ("Cmono", frame([51; 3], 0, false), [0.2; 3]),
        ("Cmono16", frame([13107; 3], 0, true), [0.2; 3]),
        ("Cmono XCOLORRANGE=LIMITED", frame([235; 3], 0, false), [1.0; 3]),
    ] {
        let path = folder.write("a.y4m", &y4m(&format!("W3 H3 {fields}"), &[&frame, &frame]));
        assert_close(&values(&plain(&path)), &colour.map(|c| [c; 9]).concat().repeat(2), 0.005);
        let resized = StreamOptions { size: Some(size(2, 5)), frames: Some(1), ..plain(&path) };
        assert_close(&values(&resized), &colour.map(|c| [c; 10]).concat(), 0.005);
    }
}

#[test]
fn y4m_frames_may_carry_parameters() {
    let folder = Folder::new();
    let path = folder.write("a.y4m", b"YUV4MPEG2 W1 H1 Cmono\nFRAME Ip\n\x00FRAME\n\xFF");
    let options = StreamOptions { model_inputs: channels(1), ..plain(&path) };
    assert_eq!(Stream::open(&options).unwrap().expected_len(), Some(2));
    assert_eq!(values(&options), [0.0, 1.0]);
    assert_fails(
        Stream::open(&StreamOptions { model_inputs: channels(4), ..options }),
        "4 channels",
    );
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn resizing_matches_the_image_crate(sides in prop::array::uniform4(1..24u32)) {
        let [w, h, new_w, new_h] = sides;
        let image = ImageBuffer::from_fn(w, h, |x, y| Luma([((x * 7 + y * y) % 11) as f32 / 10.0]));
        let expected = image::imageops::resize(&image, new_w, new_h, image::imageops::Triangle);
        let plane = picture::from_planes(image.into_raw(), size(w as usize, h as usize));
        let found = picture::resized(plane, Some(size(new_w as usize, new_h as usize)));
        assert_close(&found.data, &expected, 1e-5);
    }
}

#[test]
fn a_folder_is_read_in_natural_order_whatever_the_pixel_type() {
    let folder = Folder::new();
    GrayImage::from_pixel(1, 1, Luma([51])).save(folder.path("f1.png")).unwrap();
    RgbaImage::from_pixel(1, 1, Rgba([255, 0, 51, 9])).save(folder.path("F2.PNG")).unwrap();
    ImageBuffer::from_pixel(1, 1, Rgb([1u16, 0, 65535])).save(folder.path("f10.png")).unwrap();
    folder.write("._f1.png", b"hidden");
    folder.write("notes.txt", b"not an image");
    std::fs::create_dir(folder.path("f3.png")).unwrap();
    let expected = [0.2, 0.2, 0.2, 1.0, 0.0, 0.2, 1.0 / 65535.0, 0.0, 1.0];
    assert_eq!(values(&plain(folder.path(""))), expected);

    let single =
        |count| StreamOptions { model_inputs: channels(count), ..plain(folder.path("F2.PNG")) };
    assert_close(&values(&single(1)), &[0.299 + 0.114 * 0.2], 1e-6);
    assert_fails(Stream::open(&single(6)), "one frame");
    assert_fails(Stream::open(&plain(folder.path("f3.png"))), "no images");
}

#[test]
fn images_of_differing_sizes_need_a_size() {
    let folder = Folder::new();
    RgbImage::new(4, 2).save(folder.path("a.png")).unwrap();
    RgbImage::new(3, 3).save(folder.path("b.bmp")).unwrap();
    let options = plain(folder.path(""));
    assert_fails(items(&options), "b.bmp: is 3x3, but the images before it are 4x2; give --size");
    let resized = inputs(&StreamOptions { size: Some(size(5, 1)), ..options });
    assert_eq!(resized, vec![Tensor::filled(vec![1, 3, 1, 5], 0.0); 2]);
}

#[test]
fn a_jpeg_is_turned_upright_and_refused_if_truncated() {
    let left_half_white = GrayImage::from_fn(16, 8, |x, _| Luma([if x < 8 { 255 } else { 0 }]));
    let mut jpeg = Vec::new();
    let mut encoder = JpegEncoder::new_with_quality(&mut jpeg, 100);
    // Orientation 6, a quarter turn clockwise; then an end marker, as a thumbnail would have.
    let exif = b"MM\0\x2A\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0\xFF\xD9";
    encoder.set_exif_metadata(exif.to_vec()).unwrap();
    left_half_white.write_with_encoder(encoder).unwrap();
    let folder = Folder::new();
    let upright = inputs(&plain(folder.write("a.jpg", &jpeg))).remove(0);
    assert_eq!(upright.shape, [1, 3, 16, 8]);
    assert_close(&upright.data[..128], &[[1.0; 64], [0.0; 64]].concat(), 0.01);
    assert_fails(items(&plain(folder.write("a.jpg", &jpeg[..jpeg.len() - 4]))), "truncated");
}

#[test]
fn cifar_records_carry_their_class() {
    let folder = Folder::new();
    let record = |class: u8| [&[class][..], &[255; 1024], &[0; 1024], &[51; 1024]].concat();
    let path = folder.write("a.bin", &[record(9), record(0)].concat());
    let options = StreamOptions { size: Some(size(1, 1)), ..plain(path) };
    let stream = Stream::open(&options).unwrap();
    assert!(stream.target_shapes().len() == 1 && stream.expected_len() == Some(2));
    let targets: Vec<_> = stream.flat_map(|item| item.unwrap().sample.targets).collect();
    assert_eq!(targets, [9.0, 0.0].map(|class| Tensor::filled(vec![1], class)));
    assert_close(&values(&options), &[1.0, 0.0, 0.2].repeat(2), 1e-5);
    assert_fails(Stream::open(&plain(folder.write("a.bin", &record(1)[1..]))), "truncated");
    assert_fails(Stream::open(&plain(folder.write("a.bin", &record(10)))), "class 10");
}
