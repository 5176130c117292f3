//! Reads as many of a table's first lines as its layout needs, and no more of a live one than that.

use std::time::{Duration, Instant};

use super::awaited::Awaited;
use super::layout::Layout;
use super::lines::{AnyLines, is_bad_line};
use super::{Table, arff, json};
use crate::error::{Error, Result};

/// The layout is told from this many lines, or from more if over half of them are above the data.
const LINES: usize = 200;
const MAX_LINES: usize = 2000;
const MAX_BYTES: usize = 1 << 20;
/// A live table's first row stands if the lines that come in this time do not show it to be none.
const GRACE: Duration = Duration::from_millis(250);

impl Table {
    pub(super) fn read_head(&mut self) -> Result<()> {
        let mut first_line = None;
        loop {
            let most = self.head.len() + LINES;
            let mut has_more = first_line.is_some() || self.extend_head()?;
            let deadline = Instant::now() + GRACE;
            while has_more && self.head.len() < most && self.has_line_by(deadline)? {
                has_more = self.extend_head()?;
            }
            self.tell_layout();
            let first = self.examples().first().filter(|_| self.layout.is_settled(&self.hints));
            let earlier = std::mem::replace(&mut first_line, first.map(|row| row.line));
            let is_known = match self.head.len() == most {
                true => {
                    first_line.is_some()
                        && self.examples().len() >= LINES / 2
                        && !self.layout.may_be_settings()
                }
                false => {
                    earlier.is_some() && earlier == first_line || self.examples().len() >= LINES
                }
            };
            if is_known || !has_more {
                return Ok(());
            }
        }
    }

    /// Before the first [`read`](Self::read): waits for one more line, and tells the layout anew.
    /// False if there is none, or if as many have been seen as of a file.
    pub fn look_further(&mut self) -> Result<bool> {
        let has_more = self.is_live && self.examples().len() < LINES && self.extend_head()?;
        if has_more {
            self.tell_layout();
        }
        Ok(has_more)
    }

    fn tell_layout(&mut self) {
        let mut layout = Layout::of(&self.head, &self.hints);
        // The cells of a torn row may stand in the wrong columns.
        let fitting: Vec<_> = layout
            .examples
            .iter()
            .filter(|row| self.is_live && layout.fits(row))
            .cloned()
            .collect();
        if !fitting.is_empty() {
            layout.examples = fitting;
        }
        self.layout = layout;
        self.skipped = self.skipped_lines();
    }

    fn skipped_lines(&self) -> Option<(String, String)> {
        let (first_row, end) = (self.examples().first()?.line, self.layout.preamble_end);
        let header = self.layout.header.as_ref().map_or(0, |header| header.line);
        let above = self.head.iter().filter(|line| {
            line.number <= end || line.number < first_row && line.comment().is_some()
        });
        let lines: Vec<_> =
            above.filter(|line| line.number != header && !line.text.trim().is_empty()).collect();
        let ranges = lines.chunk_by(|a, b| (a.number < header) == (b.number < header)).map(|run| {
            match (run[0].number, run[run.len() - 1].number) {
                (first, last) if first == last => format!("line {first}"),
                (first, last) => format!("lines {first} to {last}"),
            }
        });
        Some((
            ranges.collect::<Vec<_>>().join(" and "),
            lines.first()?.text.chars().take(40).collect(),
        ))
    }

    /// Whether the next line, or the end, comes in time. After JSON none is waited for, since that
    /// is no setting.
    fn has_line_by(&mut self, deadline: Instant) -> Result<bool> {
        let is_json = self.head.last().is_some_and(|line| json::is_json(&line.text));
        match self.is_live {
            true if is_json => Ok(false),
            true => self.rest.has_line_by(deadline).map_err(|e| Error::system("start a thread", e)),
            false => Ok(true),
        }
    }

    fn extend_head(&mut self) -> Result<bool> {
        let size: usize = self.head.iter().map(|line| line.text.len()).sum();
        if self.head.len() == MAX_LINES || size >= MAX_BYTES && self.head.len() >= 4 {
            return Ok(false);
        }
        match self.rest.next() {
            None => return Ok(false),
            Some(Ok(line)) if arff::is_start(&line) && !self.hints.is_declared => {
                let mut lines: AnyLines = Box::new(std::mem::take(&mut self.rest));
                let declared = arff::declarations(&mut lines).map_err(|e| self.error(e))?;
                (self.head, self.hints.is_declared) = (vec![declared.header.clone()], true);
                self.declared_classes = declared.classes.clone();
                self.rest = Awaited::new(arff::as_csv(lines, declared));
            }
            Some(Ok(line)) => self.head.push(line),
            Some(Err(error)) if is_bad_line(&error) => {
                // A serial line may start with noise, but more of it before any rows is no table.
                self.bad_lines += 1;
                if self.bad_lines == 2
                    && !Layout::of(&self.head, &self.hints).is_settled(&self.hints)
                {
                    return Err(self.error(error));
                }
                self.pass_over(self.error(error))?;
            }
            Some(Err(error)) => return Err(self.error(error)),
        }
        Ok(true)
    }
}
