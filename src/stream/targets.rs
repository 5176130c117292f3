//! Targets from a file of their own: an array, or a table that lists them in order or by image.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::feed::Feed;
use super::options::MAX_SAMPLE_VALUES;
use super::source::{Bytes, Npy, Origin, is_image, is_table};
use super::table::{Labels, Row, Table};
use super::{Classes, StreamOptions, npy_header};
use crate::error::{Error, Result, invalid};
use crate::tensor::Tensor;

enum Values {
    Array(Box<Npy>),
    /// Row after row, with NaN for the gaps.
    Table(std::vec::IntoIter<f32>),
}

pub struct Targets {
    pub name: PathBuf,
    /// As a batch of one.
    pub shape: Vec<usize>,
    /// A range, since the blank lines that end a table may or may not stand for gaps.
    pub count: RangeInclusive<u64>,
    pub classes: Option<Classes>,
    pub remark: Option<String>,
    values: Values,
}

impl Targets {
    /// The first `lead` are passed over.
    pub fn open(
        origin: &Origin,
        feeds: &[Feed],
        lead: u64,
        options: &StreamOptions,
    ) -> Result<Self> {
        let bytes = origin.open_bytes()?;
        let mut targets = if bytes.starts_with(npy_header::MAGIC) || !is_table(&origin.name) {
            if options.target_columns.is_some() {
                invalid!(
                    "--target-columns is for tables, but --targets is not a .csv or .tsv file"
                );
            }
            check_order(feeds)?;
            let array = Npy::open(bytes)?;
            Self {
                name: origin.name.clone(),
                shape: array.shape().to_vec(),
                count: array.rows()..=array.rows(),
                classes: None,
                remark: None,
                values: Values::Array(Box::new(array)),
            }
        } else if origin.can_repeat() {
            Self::from_table(origin, feeds, lead, options)?
        } else {
            return Err(bytes.error("is a pipe, but a table of targets must be a file"));
        };
        for _ in 0..lead.min(*targets.count.end()) {
            targets.read()?;
        }
        Ok(targets)
    }

    fn from_table(
        origin: &Origin,
        feeds: &[Feed],
        lead: u64,
        options: &StreamOptions,
    ) -> Result<Self> {
        let list = options.target_columns.as_deref();
        let open = || Table::open(Bytes::open(origin)?, &[list], options);
        let mut table = open()?;
        let chosen = list.map(|list| table.choose(list)).transpose()?;
        let mut by_file = None;
        if let Some((feed, files)) =
            feeds.iter().find_map(|feed| Some((feed, feed.source.files()?)))
        {
            let (names, chosen) = (FileNames::new(files), chosen.as_deref().unwrap_or_default());
            by_file = names.column(open()?, chosen)?.map(|column| (feed, names, column));
        }
        let key = by_file.as_ref().map(|&(_, _, column)| column);
        let columns = chosen.map_or_else(|| default_columns(&table, key), Ok)?;
        let mut labels = Labels::new(&table, columns, &options.classes, || Some(open()))?;
        let (width, mut remark) = (labels.columns.len(), table.describe(&labels.columns));
        let (values, spare) = if let Some((feed, names, column)) = by_file {
            let mut values = names.read(&mut table, column, &mut labels)?;
            let labelled = values.chunks(width).filter(|row| !row[0].is_nan()).count();
            remark += &format!(", for {labelled} of the {} images", names.count);
            // A pair has the target of its later frame.
            values.drain(..width * usize::from(feed.is_paired()));
            (values, 0)
        } else {
            check_order(feeds)?;
            remark += ", in order";
            let wanted = feeds.iter().find_map(Feed::count).map(|count| count + lead);
            read_in_order(&mut table, &mut labels, wanted)?
        };
        let count = (values.len() / width) as u64;
        Ok(Self {
            name: origin.name.clone(),
            shape: vec![1, width],
            count: count - spare..=count,
            classes: labels.classes,
            remark: Some(format!("the targets are the columns {remark}")),
            values: Values::Table(values.into_iter()),
        })
    }

    pub fn read(&mut self) -> Result<Option<Tensor>> {
        match &mut self.values {
            Values::Array(array) => array.read_row(),
            Values::Table(values) => {
                let row: Vec<f32> = values.take(self.shape[1]).collect();
                Ok((!row.is_empty()).then(|| Tensor::new(self.shape.clone(), row)))
            }
        }
    }
}

fn check_order(feeds: &[Feed]) -> Result<()> {
    let is_mixed = |feed: &&Feed| feed.source.files().is_some() && feed.source.classes().is_some();
    let problem =
        "holds its images in subfolders, so --targets must be a table with a column of file names";
    feeds.iter().find(is_mixed).map_or(Ok(()), |feed| Err(Error::file(&feed.name, problem)))
}

fn default_columns(table: &Table, key: Option<usize>) -> Result<Vec<usize>> {
    let columns: Vec<usize> = table.columns().filter(|&column| Some(column) != key).collect();
    match columns.len() {
        0 => Err(table.error("has no column of targets")),
        2.. if !columns.iter().all(|&column| table.has_numbers(column)) => {
            let columns = table.describe(&columns);
            Err(table.error(format!("has the columns {columns}; choose with --target-columns")))
        }
        _ => Ok(columns),
    }
}

fn check_size(table: &Table, rows: usize, width: usize) -> Result<()> {
    if rows.saturating_mul(width) > MAX_SAMPLE_VALUES {
        let problem =
            format!("is past the limit of {MAX_SAMPLE_VALUES} targets in a table; use .npy");
        return Err(table.error(problem));
    }
    Ok(())
}

/// With the number of blank rows at the end. Where the table has only targets, a blank row is a
/// gap, unless the other rows are as many as are `wanted`.
fn read_in_order(
    table: &mut Table,
    labels: &mut Labels,
    wanted: Option<u64>,
) -> Result<(Vec<f32>, u64)> {
    let width = labels.columns.len();
    let (mut values, mut blank) = (Vec::new(), Vec::new());
    while let Some(row) = table.read()? {
        if !row.is_blank() || width >= table.width() {
            check_size(table, blank.len() + 1, width)?;
            blank.push(row.is_blank());
            values.extend(labels.read(table, &row)?.unwrap_or_else(|| vec![f32::NAN; width]));
        }
    }
    if wanted == Some(blank.iter().filter(|&&blank| !blank).count() as u64) {
        let kept = values.chunks(width).zip(blank).filter(|(_, blank)| !blank);
        return Ok((kept.flat_map(|(row, _)| row).copied().collect(), 0));
    }
    Ok((values, blank.iter().rev().take_while(|&&blank| blank).count() as u64))
}

/// Finds images by their name, with or without its extension, and with any folders before it.
struct FileNames<'a> {
    files: &'a [PathBuf],
    count: usize,
    by_name: HashMap<String, Vec<usize>>,
}

impl<'a> FileNames<'a> {
    fn new(files: &'a [PathBuf]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for (index, file) in files.iter().enumerate() {
            for name in [file.file_name(), file.file_stem()].into_iter().flatten() {
                by_name.entry(name.to_string_lossy().into()).or_default().push(index);
            }
        }
        Self { files, count: files.len(), by_name }
    }

    /// The images whose folders agree with those in the `cell` for the longest way.
    fn find(&self, cell: &str) -> Vec<usize> {
        let mut parts = cell.rsplit(['/', '\\']);
        let named =
            parts.next().and_then(|name| self.by_name.get(name)).map_or(&[][..], Vec::as_slice);
        let agreement = |&index: &usize| {
            let folders = self.files[index].iter().rev().skip(1);
            folders.zip(parts.clone()).take_while(|(own, given)| own == given).count()
        };
        let best = named.iter().map(agreement).max();
        named.iter().copied().filter(|index| Some(agreement(index)) == best).collect()
    }

    /// The column that names images: by their extensions, or else the first, if it names each of
    /// them or nothing else.
    fn column(&self, mut table: Table, targets: &[usize]) -> Result<Option<usize>> {
        let others: Vec<usize> = table.columns().filter(|c| !targets.contains(c)).collect();
        let has_images =
            |&c: &usize| table.examples().iter().any(|row| is_image(Path::new(row.cell(c))));
        if let Some(column) = others.iter().copied().find(has_images) {
            return Ok(Some(column));
        }
        let Some(&first) = others.first().filter(|_| table.columns().count() > 1) else {
            return Ok(None);
        };
        let (mut named, mut rows) = (HashSet::new(), 0);
        while let Some(row) = table.read()? {
            named.extend(self.find(row.cell(first)));
            rows += usize::from(!row.is_blank());
        }
        Ok((named.len() >= rows.min(self.count)).then_some(first))
    }

    /// One row for each image.
    fn read(&self, table: &mut Table, key: usize, labels: &mut Labels) -> Result<Vec<f32>> {
        let width = labels.columns.len();
        check_size(table, self.count, width)?;
        let (mut values, mut lines) = (vec![f32::NAN; self.count * width], HashMap::new());
        while let Some(row) = table.read()? {
            let refuse = |row: &Row, problem: &str| Err(table.cell_error(row, key, problem));
            let image = match self.find(row.cell(key))[..] {
                [] => continue,
                [image] => image,
                _ => return refuse(&row, "fits several images; give its folder and extension too"),
            };
            if let Some(earlier) = lines.insert(image, row.line) {
                return refuse(
                    &row,
                    &format!("names the same image as line {earlier}; remove one"),
                );
            }
            if let Some(target) = labels.read(table, &row)? {
                values[image * width..][..width].copy_from_slice(&target);
            }
        }
        if lines.is_empty() {
            let problem = format!(
                "is not among the images, such as {}, and nor is any other row",
                self.files[0].display()
            );
            return Err(table.cell_error(&table.examples()[0], key, &problem));
        }
        Ok(values)
    }
}
