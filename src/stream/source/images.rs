//! Image files: one, or a folder of them.

use std::path::{Path, PathBuf};

use super::folder::Listing;
use super::{Record, Source, still};
use crate::error::{Error, Result};
use crate::stream::{Classes, Size, StreamOptions, picture};
use crate::tensor::Tensor;

pub struct Images {
    folder: PathBuf,
    files: Vec<PathBuf>,
    /// For each file, if they are in a subfolder for each class.
    labels: Vec<f32>,
    classes: Option<Classes>,
    next: usize,
    size: Option<Size>,
    first_size: Option<Size>,
    remark: Option<String>,
    warned: Vec<&'static str>,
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
            remark: None,
            warned: Vec::new(),
        }
    }

    pub fn folder(path: &Path, size: Option<Size>, options: &StreamOptions) -> Result<Self> {
        let listing = Listing::of(path, &options.classes)?;
        let (remark, files, names) = (listing.remark(path), listing.files, listing.classes);
        let mut images = Self { folder: path.into(), files, remark, ..Self::single(path, size) };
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
        let still = still::read(path)?;
        if let Some(warning) = still.warning.filter(|warning| !self.warned.contains(warning)) {
            let others = if self.files.len() > 1 { "; others like it are not named" } else { "" };
            tracing::warn!("{}: {warning}{others}", path.display());
            self.warned.push(warning);
        }
        let input = picture::resized(still.picture, self.size);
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

    fn remark(&self) -> Option<String> {
        self.remark.clone()
    }
}
