//! Image files: one, or a folder of them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};

use super::bytes::cannot_read;
use super::{Record, Source, folder};
use crate::error::{Error, Result};
use crate::stream::{Classes, Size, StreamOptions, extension, picture};
use crate::tensor::Tensor;

pub const EXTENSIONS: [&str; 11] =
    ["png", "jpg", "jpeg", "bmp", "tif", "tiff", "webp", "pbm", "pgm", "ppm", "pnm"];

pub fn is_image(path: &Path) -> bool {
    EXTENSIONS.contains(&extension(path).as_str())
}

pub struct Images {
    folder: PathBuf,
    files: Vec<PathBuf>,
    /// For each file, if they are in a subfolder for each class.
    labels: Vec<f32>,
    classes: Option<Classes>,
    next: usize,
    size: Option<Size>,
    first_size: Option<Size>,
}

impl Images {
    pub fn single(path: &Path, size: Option<Size>) -> Self {
        Self {
            folder: path.parent().unwrap_or(path).into(),
            files: vec![path.into()],
            labels: Vec::new(),
            classes: None,
            next: 0,
            size,
            first_size: None,
        }
    }

    pub fn folder(path: &Path, size: Option<Size>, options: &StreamOptions) -> Result<Self> {
        let (files, names) = folder::list(path)?;
        let mut images = Self { folder: path.into(), files, ..Self::single(path, size) };
        if !names.is_empty() {
            // With --targets, the classes that are given are those of its labels.
            let given = Classes::given(&options.classes).filter(|_| options.targets.is_empty());
            let classes = given.unwrap_or_else(|| Classes::found(names.iter().cloned().collect()));
            let label =
                |name: &String| classes.number(name).map_err(|e| Error::file(path.join(name), e));
            images.labels = names.iter().map(label).collect::<Result<_>>()?;
            images.classes = Some(classes);
        }
        Ok(images)
    }
}

impl Source for Images {
    fn read(&mut self) -> Result<Option<Record>> {
        let Some(path) = self.files.get(self.next) else { return Ok(None) };
        let target = self.labels.get(self.next).map(|&class| Tensor::filled(vec![1], class));
        self.next += 1;
        let file = File::open(path).map_err(|e| cannot_read(path, e))?;
        let decoded = decode(BufReader::new(file))
            .map_err(|e| Error::file(path, format!("cannot be read as an image: {e}")))?;
        let input = picture::resized(decoded, self.size);
        let size = picture::size_of(&input);
        let first = *self.first_size.get_or_insert(size);
        if size != first {
            let problem = format!(
                "is {size}, but the images before it are {first}; give --size {first} to resize all"
            );
            return Err(Error::file(path, problem));
        }
        let key = path.strip_prefix(&self.folder).unwrap_or(path).to_string_lossy().into();
        Ok(Some(Record { target, key: Some(key), ..input.into() }))
    }

    fn count(&self) -> Option<u64> {
        Some(self.files.len() as u64)
    }

    fn target_shape(&self) -> Option<Vec<usize>> {
        self.classes.as_ref().map(|_| vec![1])
    }

    fn classes(&self) -> Option<&Classes> {
        self.classes.as_ref()
    }

    fn files(&self) -> Option<&[PathBuf]> {
        Some(&self.files)
    }

    fn key_name(&self) -> Option<&str> {
        Some("file")
    }
}

fn decode(mut file: BufReader<File>) -> Result<Tensor, Box<dyn std::error::Error>> {
    if image::guess_format(file.fill_buf()?).is_ok_and(|format| format == ImageFormat::Jpeg) {
        find_jpeg_end(&mut file).map_err(|_| "it is truncated")?;
        file.rewind()?;
    }
    let size = |(w, h): (u32, u32)| Size { width: w as usize, height: h as usize };
    let mut decoder = ImageReader::new(file).with_guessed_format()?.into_decoder()?;
    size(decoder.dimensions()).checked()?;
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    let size = size((image.width(), image.height()));
    Ok(match image.color().bytes_per_pixel() / image.color().channel_count() {
        1 => picture::from_pixels(&image.into_rgb8(), u8::MAX.into(), size),
        2 => picture::from_pixels(&image.into_rgb16(), u16::MAX.into(), size),
        _ => picture::from_pixels(&image.into_rgb32f(), 1.0, size),
    })
}

/// Fails if a JPEG file lacks its end marker. The decoder would make up the missing part.
fn find_jpeg_end(file: &mut BufReader<File>) -> io::Result<()> {
    let (mut marker, mut length) = ([0], [0; 2]);
    loop {
        file.skip_until(0xFF)?;
        file.read_exact(&mut marker)?;
        match marker[0] {
            0xD9 => return Ok(()),
            0xFF => file.seek_relative(-1)?,
            // Application segments may hold a thumbnail, with an end marker of its own.
            0xE0..=0xEF => {
                file.read_exact(&mut length)?;
                file.seek_relative(u16::from_be_bytes(length).saturating_sub(2).into())?;
            }
            _ => {}
        }
    }
}
