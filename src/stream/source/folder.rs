//! The images in a folder, or in its subfolders, one for each class.

use std::path::{Path, PathBuf};

use super::bytes::cannot_read;
use super::{name_order, still};
use crate::error::{Error, Result};

/// Far beyond any real data set, but it ends a loop of links.
const MAX_DEPTH: usize = 16;
/// Of the things that are skipped, a message names this many.
const NAMED: usize = 3;

#[derive(Default)]
pub struct Listing {
    pub files: Vec<PathBuf>,
    /// The name of each file's class; empty if the folder holds them itself.
    pub classes: Vec<String>,
    /// What holds no image, or is hidden.
    others: Vec<PathBuf>,
    /// Images beside the classes' folders, or folders beside the images.
    strays: Vec<PathBuf>,
    assumed_order: Option<String>,
}

impl Listing {
    /// `given` are the names of `--classes`.
    pub fn of(folder: &Path, given: &[String]) -> Result<Self> {
        let mut own = Self::default();
        let folders = own.add_images(folder)?;
        let mut below = Self { others: own.others.clone(), ..Self::default() };
        let listing = match below.add_classes(&folders) {
            Err(error) if own.files.is_empty() => return Err(error),
            Ok(classes) if below.outweighs(own.files.len(), classes, given) => {
                Self { strays: own.files, ..below }
            }
            _ => Self { strays: folders, ..own },
        };
        if listing.files.is_empty() {
            let found = listing.remark(folder).map_or(String::new(), |said| format!("; {said}"));
            return Err(Error::file(
                folder,
                format!("holds no images ({}){found}", still::FORMATS),
            ));
        }
        Ok(listing)
    }

    /// Whether these `classes` are the data, rather than the `loose` images beside them: a preview
    /// is fewer than a class, and frames are no fewer than their thumbnails or masks.
    fn outweighs(&self, loose: usize, classes: usize, given: &[String]) -> bool {
        let are_given = classes > 0 && self.classes.iter().all(|name| given.contains(name));
        let count = self.files.len();
        are_given || loose <= 1 && loose < count || classes > 1 && loose * classes < count
    }

    /// Returns the folder's subfolders.
    fn add_images(&mut self, folder: &Path) -> Result<Vec<PathBuf>> {
        let (mut images, mut folders) = (Vec::new(), Vec::new());
        for entry in folder.read_dir().map_err(|e| cannot_read(folder, e))? {
            let entry = entry.map_err(|e| cannot_read(folder, e))?;
            let path = entry.path();
            let list = match path.metadata() {
                _ if entry.file_name().as_encoded_bytes().starts_with(b".") => &mut self.others,
                Ok(kind) if kind.is_dir() => &mut folders,
                Ok(kind) if !kind.is_file() => &mut self.others,
                // A broken link or image stays in the list, to be reported rather than skipped.
                _ if still::is_image(&path) || still::starts_as_image(&path) => &mut images,
                _ => &mut self.others,
            };
            list.push(path);
        }
        let assumed = name_order::sort(&mut images).or(name_order::sort(&mut folders));
        self.assumed_order = self.assumed_order.take().or(assumed);
        self.files.append(&mut images);
        Ok(folders)
    }

    fn add_images_below(&mut self, folder: &Path, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            let problem = format!(
                "is past the limit of {MAX_DEPTH} folders deep; look for a link that loops"
            );
            return Err(Error::file(folder, problem));
        }
        self.add_images(folder)?
            .iter()
            .try_for_each(|folder| self.add_images_below(folder, depth + 1))
    }

    /// Returns how many hold images. Each class is spread evenly over the list: a learner that met
    /// one after the other would forget all but the last.
    fn add_classes(&mut self, folders: &[PathBuf]) -> Result<usize> {
        let (mut placed, mut classes) = (Vec::new(), 0);
        for class in folders {
            let name = class.file_name().unwrap_or_default().to_string_lossy();
            self.add_images_below(class, 1)?;
            match self.files.is_empty() {
                true => self.others.push(class.clone()),
                false => classes += 1,
            }
            let count = self.files.len() as f64;
            let place = |(index, image)| ((index as f64 + 0.5) / count, image, name.to_string());
            placed.extend(self.files.drain(..).enumerate().map(place));
        }
        placed.sort_by(|a, b| a.0.total_cmp(&b.0));
        (self.files, self.classes) =
            placed.into_iter().map(|(_, image, class)| (image, class)).unzip();
        Ok(classes)
    }

    /// What was skipped or assumed.
    pub fn remark(&self, folder: &Path) -> Option<String> {
        let skipped = |paths: &[PathBuf], why: &str| {
            let mut names: Vec<_> =
                paths.iter().map(|p| p.strip_prefix(folder).unwrap_or(p)).collect();
            names.sort_by_key(|&name| (name.to_string_lossy().starts_with('.'), name));
            let mut said: Vec<_> =
                names.iter().take(NAMED).map(|name| format!("{name:?}")).collect();
            said.extend((names.len() > NAMED).then(|| format!("and {} more", names.len() - NAMED)));
            (!names.is_empty()).then(|| format!("skipping {why}: {}", said.join(", ")))
        };
        let strays = match self.classes.is_empty() {
            true => "the subfolders beside its images, unless --classes names them",
            false => "the images beside its classes' folders",
        };
        let parts = [
            skipped(&self.strays, strays),
            skipped(&self.others, "what is hidden or is no image"),
            self.assumed_order.clone(),
        ];
        Some(parts.into_iter().flatten().collect::<Vec<_>>().join("; ")).filter(|s| !s.is_empty())
    }
}
