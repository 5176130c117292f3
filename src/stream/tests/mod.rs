//! Streams and sinks as their callers see them, on files that the tests write.

mod arrays;
mod compressed;
mod folders;
mod gaps;
mod json;
mod keys;
mod labels;
mod layouts;
mod loggers;
mod logs;
mod passes;
mod pictures;
mod scene;
mod several;
mod sinks;
mod tables;
mod video;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::error::Result;
use crate::model::Input;
use crate::tensor::Tensor;

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> PathBuf {
        std::fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    fn array(&self, name: &str, shape: &[usize], values: &[f32]) -> PathBuf {
        let data: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        self.write(name, &npy("<f4", false, shape, &data))
    }

    /// An image of one grey pixel, with any folders that its name has.
    fn pixel(&self, name: &str, grey: u8) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        image::GrayImage::from_pixel(1, 1, [grey].into()).save(self.path(name)).unwrap();
    }

    fn is_empty(&self) -> bool {
        self.0.path().read_dir().unwrap().next().is_none()
    }

    /// A named pipe that delivers `bytes` once.
    fn pipe(&self, name: &str, bytes: Vec<u8>) -> PathBuf {
        let path = self.fifo(name);
        std::thread::spawn(move || std::fs::write(path, bytes));
        self.path(name)
    }

    /// A named pipe that has delivered `text`, and stays open for more.
    fn open_pipe(&self, name: &str, text: &str) -> (PathBuf, File) {
        // Opening a pipe for both directions does not wait for its other end.
        let mut pipe = File::options().read(true).write(true).open(self.fifo(name)).unwrap();
        pipe.write_all(text.as_bytes()).unwrap();
        (self.path(name), pipe)
    }

    fn fifo(&self, name: &str) -> PathBuf {
        let path = self.path(name);
        assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
        path
    }
}

fn npy(descr: &str, fortran: bool, shape: &[usize], data: &[u8]) -> Vec<u8> {
    let order = if fortran { "True" } else { "False" };
    let shape: String = shape.iter().map(|size| format!("{size}, ")).collect();
    let text = format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(text.len() as u16).to_le_bytes()[..], text.as_bytes(), data].concat()
}

fn y4m(fields: &str, frames: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("YUV4MPEG2 {fields} F25:1\n").into_bytes();
    frames.iter().for_each(|frame| bytes.extend([b"FRAME\n", *frame].concat()));
    bytes
}

fn plain(input: impl AsRef<Path>) -> StreamOptions {
    StreamOptions::new(channels(3), vec![input.as_ref().into()])
}

/// Of a model that takes pictures of any size.
fn channels(count: usize) -> Vec<Input> {
    vec![Input { shape: vec![count, 128, 128], resizable: true, ..Input::default() }]
}

/// Of a model that takes one shape only.
fn fixed(shape: &[usize]) -> Vec<Input> {
    vec![Input { shape: shape.to_vec(), resizable: false, ..Input::default() }]
}

fn size(width: usize, height: usize) -> Size {
    Size { width, height }
}

fn counting(count: usize) -> Vec<f32> {
    (0..count).map(|value| value as f32).collect()
}

fn items(options: &StreamOptions) -> Result<Vec<Item>> {
    Stream::open(options)?.collect()
}

fn inputs(options: &StreamOptions) -> Vec<Tensor> {
    items(options).unwrap().into_iter().flat_map(|item| item.sample.inputs).collect()
}

fn values(options: &StreamOptions) -> Vec<f32> {
    inputs(options).into_iter().flat_map(|input| input.data).collect()
}

fn next_values(stream: &mut Stream) -> Vec<f32> {
    stream.next().unwrap().unwrap().sample.inputs.remove(0).data
}

/// The first value of each sample's target.
fn targets(options: &StreamOptions) -> Vec<Option<f32>> {
    items(options)
        .unwrap()
        .into_iter()
        .map(|item| Some(item.sample.targets.first()?.data[0]))
        .collect()
}

fn words(list: &str) -> Vec<String> {
    list.split_whitespace().map(String::from).collect()
}

#[track_caller]
fn assert_fails<T>(result: Result<T>, words: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32], tolerance: f32) {
    assert_eq!(found.len(), expected.len());
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tolerance, "value {index}: {found}, not {expected}");
    }
}

fn has_ffmpeg() -> bool {
    let found = std::process::Command::new("ffmpeg").arg("-version").output().is_ok();
    if !found {
        crate::testing::skip("ffmpeg is not installed");
    }
    found
}

fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

fn intact_files() -> impl Strategy<Value = (&'static str, Vec<u8>)> {
    prop::sample::select(vec![
        ("a.npy", npy("<i2", false, &[3, 2, 4], &[7; 48])),
        ("a.npy", npy(">f8", true, &[3, 2], &[7; 48])),
        ("a.y4m", y4m("W3 H3 C420jpeg", &[&[99; 17], &[99; 17]])),
        ("a.y4m", y4m("W2 H1 C422p10", &[&[1; 8], &[2; 8]])),
    ])
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_file_fails_or_gives_no_more_than_it_holds(
        (name, mut bytes) in intact_files(),
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..2usize, prop_oneof![
                prop::collection::vec(any::<u8>(), 0..2),
                prop::collection::vec(b'0'..=b'9', 1..21),
                prop::collection::vec(prop::sample::select(b"(),' \n-".to_vec()), 1..3),
            ]),
            1..4,
        ),
        mend_length in any::<bool>(),
    ) {
        let length = bytes.len();
        for (place, removed, inserted) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..at + removed, inserted);
        }
        if mend_length && name == "a.npy" {
            bytes[8] = bytes[8].wrapping_add(bytes.len().wrapping_sub(length) as u8);
        }
        let folder = Folder::new();
        match items(&plain(folder.write(name, &bytes))) {
            Ok(items) => {
                let count: usize = items.iter().map(|item| item.sample.inputs[0].data.len()).sum();
                prop_assert!(count <= 3 * bytes.len());
            }
            Err(error) => prop_assert!(error.to_string().contains(name), "{error}"),
        }
    }

    #[test]
    fn a_file_cut_inside_its_last_sample_is_refused_at_open(
        (name, bytes) in intact_files(),
        cut in 1..14usize,
    ) {
        let folder = Folder::new();
        assert_fails(Stream::open(&plain(folder.write(name, &bytes[..bytes.len() - cut]))), "truncated");
    }
}
