//! A table's rows of data: without its headers and totals, and on a live table without damaged ones.

use std::io;

use super::layout::Layout;
use super::lines::{Line, is_bad_line};
use super::{Row, Table, is_number, json, split};
use crate::error::{Error, Result};

pub type AnyLines = Box<dyn Iterator<Item = io::Result<Line>> + Send>;

pub enum Rows {
    Separated(split::Rows<AnyLines>),
    Json(json::Rows<AnyLines>),
}

impl Table {
    /// The next row of data, which may be blank.
    pub fn read(&mut self) -> Result<Option<Row>> {
        while let Some(row) = self.split()? {
            if row.line <= self.layout.preamble_end || self.repeats_header(&row)? {
                continue;
            }
            let (count, width) = (row.cells.len(), self.width());
            let problem = match &row.fault {
                Some(fault) => fault.clone(),
                None if self.layout.separator.is_none() => return Ok(Some(row)),
                None if self.is_totals(&row) && self.faults.is_some() => continue,
                None if self.is_totals(&row) => return self.end_after_totals(&row),
                None if row.is_blank() || row.fits(width) => return Ok(Some(row)),
                None => {
                    let others = match &self.layout.header {
                        Some(header) => format!("the header on line {} has", header.line),
                        None => "the other rows have".into(),
                    };
                    format!(
                        "has {count} cells, but {others} {width}; mend it, and quote cells that hold the separator"
                    )
                }
            };
            self.pass_over(self.error(format!("line {} {problem}", row.line)))?;
        }
        Ok(None)
    }

    /// Fails if it is a header that moves the columns, since the rows after it would be misread.
    fn repeats_header(&self, row: &Row) -> Result<bool> {
        let header = self.layout.header.as_ref().filter(|_| self.layout.separator.is_some());
        let Some(header) = header else { return Ok(false) };
        let is_words = || !row.cells.iter().any(|cell| is_number(cell));
        if header.cells == row.cells {
            return Ok(is_words());
        }
        let has_moved = |(column, name): (usize, &String)| {
            !name.is_empty() && name != header.cell(column) && header.cells.contains(name)
        };
        let is_whole = self.faults.is_some() && row.cells.len() >= self.width();
        if is_whole && is_words() && row.cells.iter().enumerate().any(has_moved) {
            let line = row.line;
            return Err(self.error(format!(
                "line {line} is a new header with the columns in other places; start again from it"
            )));
        }
        Ok(false)
    }

    fn split(&mut self) -> Result<Option<Row>> {
        let mut rows = self.rows.take().unwrap_or_else(|| self.start_rows());
        let row = match &mut rows {
            Rows::Separated(rows) => rows.read().map_err(|e| self.error(e)),
            Rows::Json(rows) => rows.read().map_err(|e| self.error(e)),
        };
        self.rows = Some(rows);
        row
    }

    fn start_rows(&mut self) -> Rows {
        let (name, faults) = (self.name.clone(), self.faults.clone());
        let rest = std::mem::replace(&mut self.rest, Box::new(std::iter::empty()));
        let rest = rest.filter(move |line| match (line, &faults) {
            (Err(error), Some(faults)) if is_bad_line(error) => {
                faults.pass_over(Error::file(&name, error));
                false
            }
            _ => true,
        });
        let lines: AnyLines =
            Box::new(std::mem::take(&mut self.head).into_iter().map(Ok).chain(rest));
        let Layout { separator, header, width, .. } = &self.layout;
        match *separator {
            Some(separator) => {
                let whole_width = self.faults.as_ref().map(|_| *width);
                Rows::Separated(split::Rows::new(lines, separator, whole_width))
            }
            None => {
                let names = header.as_ref().map_or(&[][..], |header| &header.cells);
                Rows::Json(json::Rows::new(lines, names, self.are_chosen))
            }
        }
    }

    /// A column of words may have "total" as a value, so only one of figures is trusted.
    fn is_totals(&self, row: &Row) -> bool {
        let has_digits = |row: &Row| row.cell(0).contains(|c: char| c.is_ascii_digit());
        ["total", "totals", "sum"].iter().any(|word| row.cell(0).eq_ignore_ascii_case(word))
            && self.examples().first().is_some_and(has_digits)
    }

    fn end_after_totals(&mut self, totals: &Row) -> Result<Option<Row>> {
        while let Some(row) = self.split()? {
            if !row.is_blank() {
                return Err(self.cell_error(
                    totals,
                    0,
                    "starts a row of sums amid the data; remove it",
                ));
            }
        }
        Ok(None)
    }
}
