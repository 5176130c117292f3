//! A table of readings as samples: each row, or a sliding window that ends with it.

use super::bytes::Bytes;
use super::fit::Fit;
use super::gaps::RowWindow;
use super::{Content, Origin, Record, Request, Source, TableInput};
use crate::error::Result;
use crate::stream::options::sample_values;
use crate::stream::table::{Labels, Numbers, Row, Table, is_gap};
use crate::stream::{Classes, Fault, Faults, Gaps};
use crate::tensor::Tensor;

/// What is taken from a table.
struct Choice {
    columns: Vec<usize>,
    targets: Vec<usize>,
    fit: Fit,
}

fn known_columns(table: &Table, names: &[String]) -> Option<Vec<usize>> {
    let mut places = std::collections::HashMap::<_, std::collections::VecDeque<_>>::new();
    (0..table.width()).for_each(|c| places.entry(table.column_name(c)).or_default().push_back(c));
    let found: Option<Vec<usize>> =
        names.iter().map(|name| places.get_mut(name)?.pop_front()).collect();
    found.filter(|found| !found.is_empty())
}

impl Choice {
    fn new(table: &Table, request: &Request) -> Result<Self> {
        let Request { options, input, .. } = *request;
        let targets = request.target_columns.map_or(Ok(Vec::new()), |list| table.choose(list))?;
        let is_input = |&column: &usize| match targets.contains(&column) {
            true => options.targets_are_inputs && table.has_numbers(column),
            false => table.has_numbers(column) && !(options.any_table && table.is_key(column)),
        };
        let columns = match request.columns {
            Some(list) => table.choose(list)?,
            None => known_columns(table, &options.known_columns)
                .filter(|known| {
                    options.targets_are_inputs || !known.iter().any(|c| targets.contains(c))
                })
                .unwrap_or_else(|| table.columns().filter(is_input).collect()),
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
        Ok(Self { columns, targets, fit })
    }

    /// The first rows of a live table may lack columns. It is read on for as long as that delays
    /// no sample: until the columns fit the model, and the rows fill a window.
    fn when_known(table: &mut Table, request: &Request) -> Result<Self> {
        let Request { options, input, columns, target_columns, .. } = *request;
        let is_bounded =
            !(options.any_table || input.resizable) && columns.or(target_columns).is_none();
        let most = if is_bounded { input.shape.iter().product() } else { usize::MAX };
        let mut has_warned = false;
        loop {
            let choice = Self::new(table, request);
            let rows = choice.as_ref().map_or(usize::MAX, |choice| choice.fit.rows);
            let has_all =
                table.columns().filter(|&column| table.has_numbers(column)).count() >= most;
            if table.examples().len() >= rows || has_all || !table.may_gain_columns() {
                return choice;
            }
            if let (Err(problem), true, false) = (&choice, table.is_live, has_warned) {
                tracing::warn!("{problem} (waiting for rows with more readings)");
                has_warned = true;
            }
            if !table.look_further()? {
                return choice;
            }
        }
    }
}

pub struct Sensors {
    table: Table,
    columns: Vec<usize>,
    numbers: Numbers,
    labels: Option<Labels>,
    /// The column, and its name.
    key: Option<(usize, String)>,
    /// Of a sample, as a batch of one.
    shape: Vec<usize>,
    described: TableInput,
    window: RowWindow,
    gaps: Gaps,
    faults: Faults,
    has_given_sample: bool,
    /// Of a followed log: the lines before its file, and the rows of that file in the window so far.
    file: (u64, usize),
}

impl Sensors {
    pub fn open(origin: &Origin, bytes: Bytes, request: &Request) -> Result<Self> {
        let (options, lists) = (request.options, [request.columns, request.target_columns]);
        let mut table = Table::open(bytes, &lists, options)?;
        let choice = Choice::when_known(&mut table, request);
        table.warn_of_guesses();
        let Choice { columns, targets, fit } = choice?;
        let reopen =
            || origin.can_repeat().then(|| Table::open(Bytes::open(origin)?, &lists, options));
        let labels = |_| Labels::new(&table, targets.clone(), &options.classes, reopen);
        let names = |columns: &[usize]| columns.iter().map(|&c| table.column_name(c)).collect();
        Ok(Self {
            labels: request.target_columns.map(labels).transpose()?,
            numbers: table.numbers(&columns),
            key: table.key(&targets).map(|column| (column, table.column_name(column))),
            shape: [&[1], &fit.shape[..]].concat(),
            described: TableInput {
                columns: names(&columns),
                target_columns: names(&targets),
                rows: fit.rows,
                columns_first: fit.columns_first,
            },
            window: RowWindow::new(fit.rows, columns.len(), options.gaps),
            gaps: options.gaps,
            faults: options.faults.clone(),
            has_given_sample: false,
            file: (0, 0),
            table,
            columns,
        })
    }

    /// With NaN for the gaps.
    fn readings(&mut self, row: &Row) -> Result<Vec<f32>> {
        let reading = |&column: &usize| match row.cell(column) {
            cell if is_gap(cell) => Ok(f32::NAN),
            cell => self.numbers.parse(cell).map_err(|e| self.table.cell_error(row, column, &e)),
        };
        self.columns.iter().map(reading).collect()
    }

    fn target(&mut self, row: &Row) -> Result<Option<Tensor>> {
        let labels = self.labels.as_mut().filter(|_| self.window.is_nearly_full());
        let values = labels.map(|labels| labels.read(&self.table, row)).transpose()?.flatten();
        Ok(values.map(|values| Tensor::new(vec![1, values.len()], values)))
    }

    fn note_gap(&self, row: &Row, column: usize) -> Result<()> {
        let gap = |words| self.table.cell_error(row, column, &format!("is a gap{words}"));
        let warning = match self.gaps {
            Gaps::Hold => gap(", so the last reading is held; see --gaps"),
            Gaps::Skip => gap(", so its row is dropped"),
            Gaps::Error => return Err(gap("; fill it in, or give --gaps hold or --gaps skip")),
        };
        self.faults.add(Fault::Gap);
        self.faults.warn(Fault::Gap, warning);
        Ok(())
    }

    /// The record that ends with this row, if there is one.
    fn take(&mut self, row: &Row) -> Result<Option<Record>> {
        let readings = match self.readings(row) {
            Ok(readings) => readings,
            Err(damage) => return self.table.pass_over(damage).map(|()| None),
        };
        let target = match self.target(row) {
            Ok(target) => target,
            // If the very first is wrong, the flags are the likelier cause.
            Err(error) if !self.has_given_sample => return Err(error),
            Err(damage) => return self.table.pass_over(damage).map(|()| None),
        };
        let gap = readings.iter().position(|value| value.is_nan());
        gap.map_or(Ok(()), |gap| self.note_gap(row, self.columns[gap]))?;
        let earlier_lines = self.table.earlier_lines();
        if self.file.0 != earlier_lines && row.line > earlier_lines {
            self.file = (earlier_lines, 0);
        }
        self.file.1 += usize::from(gap.is_none() || self.gaps == Gaps::Hold);

        let Some(window) = self.window.push(&readings) else { return Ok(None) };
        let columns = readings.len();
        let data = match self.described.columns_first {
            true => {
                (0..columns).flat_map(|c| window[c..].iter().step_by(columns)).copied().collect()
            }
            false => window.to_vec(),
        };
        let key = self.key.as_ref().map(|&(column, _)| row.cell(column));
        let key = key.filter(|&key| !["", "null"].contains(&key)).map(String::from);
        self.has_given_sample = true;
        Ok(Some(Record { target, key, ..Tensor::new(self.shape.clone(), data).into() }))
    }
}

impl Source for Sensors {
    fn read(&mut self) -> Result<Option<Record>> {
        while let Some(row) = self.table.read()? {
            if !row.is_blank()
                && let Some(record) = self.take(&row)?
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    fn skipped(&self) -> u64 {
        self.window.skipped
    }

    fn opens_file(&self) -> bool {
        self.file.0 > 0 && self.file.1 == self.described.rows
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
        let (line, inputs) =
            (self.table.examples().first()?.line, self.table.describe(&self.columns));
        let targets = self.labels.as_ref().map(|labels| self.table.describe(&labels.columns));
        let targets = targets.map(|targets| format!(", and the targets {targets}"));
        Some(format!(
            "from line {line}, the inputs are the columns {inputs}{}{}",
            targets.unwrap_or_default(),
            self.table.remark()
        ))
    }
}
