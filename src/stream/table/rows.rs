//! A table's rows of data: without its headers and totals, and on a live table without damaged ones.

use super::layout::{Format, Layout};
use super::lines::{AnyLines, is_bad_line};
use super::{Row, Table, fields, is_number, split};
use crate::error::{Error, Result};

pub enum Rows {
    Separated(split::Rows<AnyLines>),
    Fields(fields::Rows<AnyLines>),
}

impl Table {
    /// The next row of data, which may be blank.
    pub fn read(&mut self) -> Result<Option<Row>> {
        while let Some(row) = self.split()? {
            if row.line <= self.layout.preamble_end {
                continue;
            }
            if let Some(reason) = self.layout.skips(&row) {
                self.note_skipped(&row, reason);
                continue;
            }
            self.check_for_new_header(&row)?;
            let (count, width) = (row.cells.len(), self.width());
            let problem = match &row.fault {
                Some(fault) => fault.clone(),
                None if self.dialect().is_none() => return Ok(Some(row)),
                None if self.is_totals(&row) => {
                    self.note_skipped(&row, "is a row of sums");
                    match self.faults {
                        Some(_) => continue,
                        None => return self.end_after_totals(&row),
                    }
                }
                None if row.is_blank() || self.layout.fits(&row) => return Ok(Some(row)),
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

    /// Those above the data are in the [`remark`](Self::remark).
    fn note_skipped(&self, row: &Row, reason: &'static str) {
        let is_among_data = self.examples().first().is_some_and(|first| first.line < row.line);
        if is_among_data && self.said.is_first(&self.name, reason) {
            let (name, line) = (self.name.display(), row.line);
            tracing::info!(
                "{name}: line {line} {reason}, so it is skipped, as are any more like it"
            );
        }
    }

    /// The rows after a header that moves the columns would be misread.
    fn check_for_new_header(&self, row: &Row) -> Result<()> {
        let header = self.layout.header.as_ref().filter(|_| self.dialect().is_some());
        let Some(header) = header else { return Ok(()) };
        let is_words = || !row.cells.iter().any(|cell| is_number(cell));
        let has_moved = |(column, name): (usize, &String)| {
            !name.is_empty() && name != header.cell(column) && header.cells.contains(name)
        };
        let is_whole = self.faults.is_some() && row.cells.len() >= self.layout.least_width;
        if is_whole && is_words() && row.cells.iter().enumerate().any(has_moved) {
            let line = row.line;
            return Err(self.error(format!(
                "line {line} is a new header with the columns in other places; start again from it"
            )));
        }
        Ok(())
    }

    fn split(&mut self) -> Result<Option<Row>> {
        let mut rows = self.rows.take().unwrap_or_else(|| self.start_rows());
        let row = match &mut rows {
            Rows::Separated(rows) => rows.read().map_err(|e| self.error(e)),
            Rows::Fields(rows) => rows.read().map_err(|e| self.error(e)),
        };
        self.rows = Some(rows);
        row
    }

    fn start_rows(&mut self) -> Rows {
        let (name, faults) = (self.name.clone(), self.faults.clone());
        let rest = std::mem::take(&mut self.rest).filter(move |line| match (line, &faults) {
            (Err(error), Some(faults)) if is_bad_line(error) => {
                faults.pass_over(Error::file(&name, error));
                false
            }
            _ => true,
        });
        let lines: AnyLines =
            Box::new(std::mem::take(&mut self.head).into_iter().map(Ok).chain(rest));
        let Layout { format, header, least_width, preamble_end, .. } = &self.layout;
        match *format {
            Format::Separated(dialect) => {
                let whole_width = self.faults.as_ref().map(|_| *least_width);
                Rows::Separated(split::Rows::new(lines, dialect, whole_width))
            }
            format => {
                let names = header.as_ref().map_or(&[][..], |header| &header.cells);
                let end = *preamble_end;
                let lines =
                    lines.skip_while(move |line| line.as_ref().is_ok_and(|l| l.number <= end));
                Rows::Fields(fields::Rows::new(Box::new(lines), format, names, self.are_chosen))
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
            if !row.is_blank() && !row.is_comment {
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
