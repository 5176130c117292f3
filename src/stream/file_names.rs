//! Tables whose rows name the images that they label.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::source::is_image;
use super::table::{Labels, Table};
use super::{composed, extension};
use crate::error::Result;

/// Finds images by their name, with or without its extension, and with any folders before it.
pub struct FileNames<'a> {
    files: &'a [PathBuf],
    by_name: HashMap<String, Vec<usize>>,
    pub column: usize,
    /// Some rows name the images' own folder, so those that name another are for another set.
    has_own_folder: bool,
}

impl<'a> FileNames<'a> {
    /// None if no column but the `targets` names images. One does if it has their extensions; and
    /// the first does if it names each of them, or nothing else.
    pub fn of(files: &'a [PathBuf], mut table: Table, targets: &[usize]) -> Result<Option<Self>> {
        let others: Vec<usize> = table.columns().filter(|c| !targets.contains(c)).collect();
        let extensions = files.iter().map(|file| extension(file));
        let own: HashSet<_> = extensions.filter(|e| e.starts_with(char::is_alphabetic)).collect();
        let is_name = |cell: &Path| is_image(cell) || own.contains(&extension(cell));
        let has_images =
            |&&c: &&usize| table.examples().iter().any(|row| is_name(Path::new(row.cell(c))));
        let certain = others.iter().find(has_images);
        let Some(&column) = certain.or(others.first().filter(|_| table.columns().count() > 1))
        else {
            return Ok(None);
        };
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for (index, file) in files.iter().enumerate() {
            for name in [file.file_name(), file.file_stem()].into_iter().flatten() {
                by_name.entry(composed(&name.to_string_lossy())).or_default().push(index);
            }
        }
        let mut names = Self { files, by_name, column, has_own_folder: false };
        let (mut named, mut rows) = (HashSet::new(), 0);
        while let Some(row) = table.read()? {
            let (images, folders) = names.find(row.cell(column));
            named.extend(images);
            names.has_own_folder |= folders > 0;
            rows += usize::from(!row.is_blank());
        }
        Ok((certain.is_some() || named.len() >= rows.min(files.len())).then_some(names))
    }

    /// The images that have the most folders in common with the `cell`, and how many those are.
    fn find(&self, cell: &str) -> (Vec<usize>, usize) {
        let cell = composed(cell);
        let mut parts = cell.rsplit(['/', '\\']).filter(|&part| part != ".");
        let named = parts.next().and_then(|name| self.by_name.get(name)).into_iter().flatten();
        let common = |&index: &usize| {
            let folders = self.files[index].iter().rev().skip(1).zip(parts.clone());
            folders.take_while(|(own, given)| composed(&own.to_string_lossy()) == *given).count()
        };
        let most = named.clone().map(common).max().unwrap_or(0);
        let is_elsewhere = most == 0 && self.has_own_folder && parts.clone().next().is_some();
        (named.copied().filter(|index| !is_elsewhere && common(index) == most).collect(), most)
    }

    /// One row for each image, with NaN where the table has none.
    pub fn read(&self, table: &mut Table, labels: &mut Labels) -> Result<Vec<f32>> {
        let width = labels.columns.len();
        let (mut values, mut lines) = (vec![f32::NAN; self.files.len() * width], HashMap::new());
        while let Some(row) = table.read()? {
            let refuse = |problem: &str| Err(table.cell_error(&row, self.column, problem));
            let image = match self.find(row.cell(self.column)).0[..] {
                [] => continue,
                [image] => image,
                _ => return refuse("fits several images; give its folder and extension too"),
            };
            if let Some(earlier) = lines.insert(image, row.line) {
                return refuse(&format!("names the same image as line {earlier}; remove one"));
            }
            if let Some(target) = labels.read(table, &row)? {
                values[image * width..][..width].copy_from_slice(&target);
            }
        }
        if lines.is_empty() {
            let example = self.files[0].display();
            let problem =
                format!("is not among the images, such as {example}, nor is any other row");
            return Err(table.cell_error(&table.examples()[0], self.column, &problem));
        }
        Ok(values)
    }
}
