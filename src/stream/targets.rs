//! Targets from a file of their own: an array, or a table that lists them in order or by image.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::feed::Feed;
use super::file_names::FileNames;
use super::options::MAX_SAMPLE_VALUES;
use super::source::{Bytes, Npy, Origin, Source};
use super::table::{Labels, Table};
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
    /// A range, since the blank lines that end a table may or may not stand for gaps, and
    /// more arrays may come on a pipe.
    pub count: RangeInclusive<u64>,
    pub classes: Option<Classes>,
    pub remark: Option<String>,
    values: Values,
}

impl Targets {
    /// The first `lead` are passed over.
    pub fn open(
        origin: &Origin,
        columns: Option<&str>,
        feeds: &[Feed],
        lead: u64,
        options: &StreamOptions,
    ) -> Result<Self> {
        let bytes = origin.open_bytes()?;
        if !bytes.members.is_empty() {
            return Err(bytes.several_files());
        }
        let mut targets = if bytes.starts_with(npy_header::MAGIC) || !bytes.is_table() {
            if columns.is_some() {
                invalid!("--target-columns is for tables, but --targets is not one");
            }
            check_order(feeds)?;
            let array = Npy::open(bytes)?;
            Self {
                name: origin.name.clone(),
                shape: array.shape().to_vec(),
                count: count_of(&array),
                classes: None,
                remark: None,
                values: Values::Array(Box::new(array)),
            }
        } else if origin.can_repeat() {
            Self::from_table(origin, columns, feeds, lead, options)?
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
        list: Option<&str>,
        feeds: &[Feed],
        lead: u64,
        options: &StreamOptions,
    ) -> Result<Self> {
        let open = || Table::open(Bytes::open(origin)?, &[list], options);
        let mut table = open()?;
        table.warn_of_guesses();
        let chosen = list.map(|list| table.choose(list)).transpose()?;
        let images = feeds.iter().find_map(|feed| Some((feed, feed.source.files()?)));
        let names = match images {
            Some((_, files)) => {
                FileNames::of(files, open()?, chosen.as_deref().unwrap_or_default())?
            }
            None => None,
        };
        let key = names.as_ref().map(|names| names.column);
        let columns = chosen.map_or_else(|| default_columns(&table, key), Ok)?;
        let mut labels = Labels::new(&table, columns, &options.classes, || Some(open()))?;
        let (width, mut remark) = (labels.columns.len(), table.describe(&labels.columns));
        let (values, spare) = if let Some((names, (feed, files))) = names.zip(images) {
            check_size(&table, files.len(), width)?;
            let mut values = names.read(&mut table, &mut labels)?;
            let labelled = values.chunks(width).filter(|row| !row[0].is_nan()).count();
            remark += &format!(", for {labelled} of the {} images", files.len());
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
            remark: Some(format!("the targets are the columns {remark}{}", table.remark())),
            values: Values::Table(values.into_iter()),
        })
    }

    pub fn read(&mut self) -> Result<Option<Tensor>> {
        match &mut self.values {
            Values::Array(array) => {
                let row = array.read_row()?;
                let seen = array.rows_so_far();
                self.count = if row.is_some() { count_of(array) } else { seen..=seen };
                Ok(row)
            }
            Values::Table(values) => {
                let row: Vec<f32> = values.take(self.shape[1]).collect();
                Ok((!row.is_empty()).then(|| Tensor::new(self.shape.clone(), row)))
            }
        }
    }

    pub fn is_counted(&self) -> bool {
        *self.count.end() < u64::MAX
    }

    /// Reads on until it is known whether there are more than `rows`.
    pub fn count_past(&mut self, rows: u64) -> Result<()> {
        while !self.is_counted() && *self.count.start() <= rows && self.read()?.is_some() {}
        Ok(())
    }
}

fn count_of(array: &Npy) -> RangeInclusive<u64> {
    array.count().map_or(array.rows_so_far()..=u64::MAX, |count| count..=count)
}

fn check_order(feeds: &[Feed]) -> Result<()> {
    let is_mixed = |feed: &&Feed| feed.source.files().is_some() && feed.source.classes().is_some();
    let problem =
        "holds its images in subfolders, so --targets must be a table with a column of file names";
    feeds.iter().find(is_mixed).map_or(Ok(()), |feed| Err(Error::file(&feed.name, problem)))
}

fn default_columns(table: &Table, key: Option<usize>) -> Result<Vec<usize>> {
    if let Some(named) =
        ["label", "class", "target"].iter().find_map(|name| table.choose(name).ok())
    {
        return Ok(named);
    }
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
