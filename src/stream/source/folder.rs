//! The images in a folder, or in its subfolders, one for each class.

use std::path::{Path, PathBuf};

use super::bytes::cannot_read;
use super::images::{EXTENSIONS, is_image};
use crate::error::{Error, Result};

/// Far beyond any real data set, but it ends a loop of links.
const MAX_DEPTH: usize = 16;

/// Its images and its subfolders, each in natural order.
fn entries(folder: &Path) -> Result<[Vec<PathBuf>; 2]> {
    let (mut images, mut folders) = (Vec::new(), Vec::new());
    for entry in folder.read_dir().map_err(|e| cannot_read(folder, e))? {
        let entry = entry.map_err(|e| cannot_read(folder, e))?;
        let path = entry.path();
        match path.metadata() {
            _ if entry.file_name().as_encoded_bytes().starts_with(b".") => {}
            Ok(kind) if kind.is_dir() => folders.push(path),
            Ok(kind) if !kind.is_file() => {}
            // A broken link stays in the list, to be reported rather than skipped.
            _ if is_image(&path) => images.push(path),
            _ => {}
        }
    }
    Ok([images, folders].map(|mut paths| {
        paths.sort_by(|a, b| {
            natord::compare_ignore_case(&a.to_string_lossy(), &b.to_string_lossy())
                .then_with(|| a.cmp(b))
        });
        paths
    }))
}

fn images_below(folder: &Path, depth: usize) -> Result<Vec<PathBuf>> {
    if depth > MAX_DEPTH {
        let problem =
            format!("is past the limit of {MAX_DEPTH} folders deep; look for a link that loops");
        return Err(Error::file(folder, problem));
    }
    let [mut images, folders] = entries(folder)?;
    for folder in folders {
        images.extend(images_below(&folder, depth + 1)?);
    }
    Ok(images)
}

/// The images, and the name of each one's class: none if the folder holds them itself.
///
/// Each class is spread evenly over the list. A learner that met one after the other would forget
/// all but the last.
pub fn list(folder: &Path) -> Result<(Vec<PathBuf>, Vec<String>)> {
    let [images, folders] = entries(folder)?;
    if !images.is_empty() {
        return Ok((images, Vec::new()));
    }
    let mut placed = Vec::new();
    for class in folders {
        let name = class.file_name().unwrap_or_default().to_string_lossy();
        let images = images_below(&class, 1)?;
        let count = images.len() as f64;
        let place = |(index, image)| ((index as f64 + 0.5) / count, image, name.to_string());
        placed.extend(images.into_iter().enumerate().map(place));
    }
    if placed.is_empty() {
        return Err(Error::file(folder, format!("holds no images ({})", EXTENSIONS.join(", "))));
    }
    placed.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(placed.into_iter().map(|(_, image, class)| (image, class)).unzip())
}
