//! A table of readings as samples: each row, or a sliding window that ends with it.

use std::collections::VecDeque;

use super::bytes::Bytes;
use super::{Content, Origin, Record, Request, Source, TableInput};
use crate::error::Result;
use crate::model::Input;
use crate::stream::Classes;
use crate::stream::options::sample_values;
use crate::stream::table::{Labels, Numbers, Table, is_gap};
use crate::tensor::Tensor;

/// How a window lies in a sample.
#[derive(Debug, PartialEq)]
struct Fit {
    /// Without the batch.
    shape: Vec<usize>,
    rows: usize,
    /// `[columns, rows]` rather than `[rows, columns]`.
    columns_first: bool,
}

impl Fit {
    /// The error completes "the model takes [...], which ".
    fn new(input: &Input, columns: usize, rows: Option<usize>) -> Result<Self, String> {
        let fit = |rows, columns_first| Self { shape: input.shape.clone(), rows, columns_first };
        let sizes: Vec<usize> = input.shape.iter().copied().filter(|&size| size > 1).collect();
        let found = match (&input.shape[..], &sizes[..]) {
            (&[channels, _], _) if input.resizable && channels == columns => {
                let rows = rows.ok_or("leaves the number of rows open; give --rows")?;
                Some(Self { shape: vec![columns, rows], rows, columns_first: true })
            }
            _ if input.resizable && input.shape.len() > 1 => None,
            (&[features], _) => rows
                .or(Some(1))
                .filter(|&rows| rows.checked_mul(columns) == Some(features))
                .map(|rows| fit(rows, false)),
            (_, &[]) => (columns == 1).then(|| fit(1, false)),
            (_, &[size]) => [1, size].contains(&columns).then(|| fit(size / columns, false)),
            (_, &[a, b]) if a == columns && b == columns => {
                return Err("may be [columns, rows] or [rows, columns]; give the model another number of rows, or give the samples as .npy".into());
            }
            (_, &[a, b]) if a == columns => Some(fit(b, true)),
            (_, &[a, b]) if b == columns => Some(fit(a, false)),
            _ => None,
        };
        found.filter(|found| rows.is_none_or(|rows| rows == found.rows)).ok_or_else(|| match rows {
            Some(rows) => format!("does not fit {rows} rows of them; change --columns or --rows"),
            None if input.shape.len() == 1 => {
                "does not fit them; choose with --columns, or join rows with --rows".into()
            }
            None => "does not fit them; choose with --columns".into(),
        })
    }
}

pub struct Sensors {
    table: Table,
    columns: Vec<usize>,
    numbers: Numbers,
    labels: Option<Labels>,
    /// The column, and its name.
    key: Option<(usize, String)>,
    /// Of a sample, without the batch.
    shape: Vec<usize>,
    described: TableInput,
    /// Row by row, the oldest first.
    window: VecDeque<f32>,
}

impl Sensors {
    pub fn open(origin: &Origin, bytes: Bytes, request: &Request) -> Result<Self> {
        let Request { options, input, .. } = *request;
        let lists = [request.columns, request.target_columns];
        let table = Table::open(bytes, &lists, options)?;
        let reopen =
            || origin.can_repeat().then(|| Table::open(Bytes::open(origin)?, &lists, options));
        let labels = |list| Labels::new(&table, table.choose(list)?, &options.classes, reopen);
        let labels = request.target_columns.map(labels).transpose()?;
        let targets = labels.as_ref().map_or(&[][..], |labels| &labels.columns);
        let is_input = |&column: &usize| match targets.contains(&column) {
            true => options.targets_are_inputs && table.has_numbers(column),
            false => table.has_numbers(column) && !(options.any_table && table.is_key(column)),
        };
        let columns = match request.columns {
            Some(list) => table.choose(list)?,
            None => table.columns().filter(is_input).collect(),
        };
        if columns.is_empty() {
            return Err(table.error("has no column of numbers to take as input"));
        }
        // Beside inputs that take windows, one may take single rows.
        let is_single = options.inputs.len() > 1 && input.shape == [columns.len()];
        let fit = match options.rows.filter(|_| !is_single) {
            Some(rows) if options.any_table => {
                Ok(Fit { shape: vec![rows, columns.len()], rows, columns_first: false })
            }
            rows => Fit::new(input, columns.len(), rows),
        };
        let fit = fit.map_err(|problem| {
            let size = |(axis, size): (usize, &usize)| match input.resizable && axis > 0 {
                true => "any".into(),
                false => size.to_string(),
            };
            let shape: Vec<String> = input.shape.iter().enumerate().map(size).collect();
            table.error(format!(
                "gives {} columns ({}), but the model takes [{}], which {problem}",
                columns.len(),
                table.describe(&columns),
                shape.join(", ")
            ))
        })?;
        sample_values(&fit.shape).map_err(|e| table.error(e))?;
        let numbers = table.numbers(&columns);
        let key = table.key(targets).map(|column| (column, table.column_name(column)));
        let names = |columns: &[usize]| columns.iter().map(|&c| table.column_name(c)).collect();
        let Fit { shape, rows, columns_first } = fit;
        let described = TableInput {
            columns: names(&columns),
            target_columns: names(targets),
            rows,
            columns_first,
        };
        Ok(Self { table, columns, numbers, labels, key, shape, described, window: VecDeque::new() })
    }

    fn sample(&mut self) -> Tensor {
        let (window, columns) = (self.window.make_contiguous(), self.columns.len());
        let data = match self.described.columns_first {
            true => {
                (0..columns).flat_map(|c| window[c..].iter().step_by(columns)).copied().collect()
            }
            false => window.to_vec(),
        };
        self.window.drain(..columns);
        Tensor::new([&[1], &self.shape[..]].concat(), data)
    }
}

impl Source for Sensors {
    fn read(&mut self) -> Result<Option<Record>> {
        while let Some(row) = self.table.read()? {
            if row.is_blank() {
                continue;
            }
            for &column in &self.columns {
                let value = match row.cell(column) {
                    cell if is_gap(cell) => {
                        Err("is a gap, which only targets may have; fill it in, or remove the row"
                            .into())
                    }
                    cell => self.numbers.parse(cell),
                };
                self.window.push_back(value.map_err(|e| self.table.cell_error(&row, column, &e))?);
            }
            if self.window.len() == self.described.rows * self.columns.len() {
                let target = self.labels.as_mut().map(|labels| labels.read(&self.table, &row));
                let target = target.transpose()?.flatten();
                let target = target.map(|values| Tensor::new(vec![1, values.len()], values));
                let key = self.key.as_ref().map(|&(column, _)| row.cell(column));
                let key = key.filter(|key| !key.is_empty()).map(String::from);
                return Ok(Some(Record { target, key, ..self.sample().into() }));
            }
        }
        Ok(None)
    }

    fn count(&self) -> Option<u64> {
        None
    }

    fn content(&self) -> Content<'_> {
        Content::Table(&self.described)
    }

    fn key_name(&self) -> Option<&str> {
        self.key.as_ref().map(|(_, name)| name.as_str())
    }

    fn target_shape(&self) -> Option<Vec<usize>> {
        self.labels.as_ref().map(|labels| vec![1, labels.columns.len()])
    }

    fn classes(&self) -> Option<&Classes> {
        self.labels.as_ref()?.classes.as_ref()
    }

    fn remark(&self) -> Option<String> {
        let (line, inputs) = (self.table.examples()[0].line, self.table.describe(&self.columns));
        let targets = self.labels.as_ref().map(|labels| self.table.describe(&labels.columns));
        let targets = targets.map(|targets| format!(", and the targets {targets}"));
        Some(format!(
            "from line {line}, the inputs are the columns {inputs}{}",
            targets.unwrap_or_default()
        ))
    }
}
