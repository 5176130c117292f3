//! `--forecast`: each sample's target is made of the samples that follow it.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::{Result, invalid};
use crate::forecast::ForecastLayout;
use crate::stream::{Item, Stream, TableInput};
use crate::tensor::{LateTarget, Tensor, long_sides};

/// For the records that are kept to make targets of.
const MOST_BYTES: usize = 1 << 31;

/// What of a sample is forecast.
#[derive(Debug, Clone)]
enum Observed {
    /// With a horizon of 0.
    Sample,
    Target,
    /// Of a window of so many columns.
    LastRow {
        columns: usize,
        columns_first: bool,
    },
    /// So many of the input's last values: all, or a pair's later frame.
    Record(usize),
}

/// How targets are made for one source and one model.
#[derive(Debug, Clone)]
pub struct Forecast {
    pub horizon: usize,
    observed: Observed,
    /// How many records a target holds: all up to the horizon, or only the one there.
    steps: usize,
    shape: Vec<usize>,
    /// If it is of a table's next rows.
    pub layout: Option<Arc<ForecastLayout>>,
}

impl Forecast {
    /// `output` is the shape of the model's first.
    pub fn new(horizon: usize, source: &Stream, output: &[usize]) -> Result<Self> {
        let (input, targets) = (&source.input_shapes()[0], source.target_shapes());
        match targets.len() {
            2.. => invalid!("--forecast makes one target; give --targets at most once"),
            1 if horizon == 0 => invalid!(
                "with --forecast 0 a sample is its own target, but this input has targets; leave out one of the two"
            ),
            1 if source.classes().is_some() => {
                invalid!("--forecast predicts numbers, but the targets are classes; leave it out")
            }
            _ if horizon > 0 && input[0] > 1 => {
                invalid!(
                    "--forecast {horizon} learns each sample when its target comes, and has no replay; leave --window out"
                )
            }
            _ => {}
        }
        let shape = output.to_vec();
        let (observed, record) = match (source.table(), targets.first()) {
            _ if horizon == 0 => (Observed::Sample, input.clone()),
            (Some(table), target) if target.is_none() || !table.target_columns.is_empty() => {
                return Self::of_rows(horizon, table, shape);
            }
            (_, Some(target)) => (Observed::Target, target.clone()),
            (_, None) => {
                let mut record = input.clone();
                if let ([_, channels @ 6, _, _], [_, 3, _, _]) = (&mut record[..], output) {
                    *channels = 3;
                }
                (Observed::Record(record.iter().product()), record)
            }
        };
        let fits = |steps: usize| {
            let wanted = long_sides(&[&[steps], &record[..]].concat());
            long_sides(output) == wanted || long_sides(output) == [wanted.iter().product::<usize>()]
        };
        let Some(steps) = [1, horizon.max(1)].into_iter().find(|&steps| fits(steps)) else {
            invalid!(
                "--forecast {horizon} needs an output of shape {:?}, but the model gives {:?}; change the model",
                &record[1..],
                &output[1..]
            );
        };
        if (horizon + 1).saturating_mul(4 * record.iter().product::<usize>()) > MOST_BYTES {
            invalid!(
                "--forecast {horizon} would keep over {} GiB of samples; lower it, or --size",
                MOST_BYTES >> 30
            );
        }
        Ok(Self { horizon, observed, steps, shape, layout: None })
    }

    fn of_rows(horizon: usize, table: TableInput, shape: Vec<usize>) -> Result<Self> {
        let TableInput { columns, target_columns, columns_first, .. } = table;
        let (observed, columns) = match target_columns.is_empty() {
            true => (Observed::LastRow { columns: columns.len(), columns_first }, columns),
            false => (Observed::Target, target_columns),
        };
        let (count, sides) = (columns.len(), long_sides(&shape));
        let columns_first = match sides[..] {
            // A square output lies like the input.
            [a, b] if [a, b] == [count, horizon] => a != b || columns_first,
            [a, b] if [a, b] == [horizon, count] => false,
            [] | [_] if sides.iter().product::<usize>() == horizon * count => false,
            _ => invalid!(
                "--forecast {horizon} of {count} columns needs an output of shape [{horizon}, {count}], [{count}, {horizon}] or [{}], but the model gives {:?}; change it, or choose --target-columns",
                horizon * count,
                &shape[1..]
            ),
        };
        let layout = Some(Arc::new(ForecastLayout { columns, columns_first }));
        Ok(Self { horizon, observed, steps: horizon, shape, layout })
    }

    /// Such as `load+3`, for a table.
    pub fn value_names(&self) -> Vec<String> {
        let Some(layout) = &self.layout else { return Vec::new() };
        let len = self.horizon * layout.columns.len();
        let mut names = vec![String::new(); len];
        for row in 0..self.horizon {
            for (column, name) in layout.columns.iter().enumerate() {
                names[layout.place(row, column, len)] = format!("{name}+{}", row + 1);
            }
        }
        names
    }

    /// None for a gap. The sample loses its own target, which is not that of its output.
    fn observe(&self, item: &mut Item) -> Option<Vec<f32>> {
        let (target, input) = (item.sample.targets.pop(), &item.sample.inputs[0].data);
        match self.observed {
            Observed::Sample => Some(input.clone()),
            Observed::Target => target.map(|target| target.data),
            Observed::LastRow { columns, columns_first: true } => {
                Some(input.chunks(input.len() / columns).map(|run| run[run.len() - 1]).collect())
            }
            Observed::LastRow { columns: len, .. } | Observed::Record(len) => {
                Some(input[input.len() - len..].to_vec())
            }
        }
    }

    fn join(&self, records: &[&Vec<f32>]) -> Tensor {
        let data = match self.layout.as_ref().is_some_and(|layout| layout.columns_first) {
            true => {
                (0..records[0].len()).flat_map(|c| records.iter().map(move |row| row[c])).collect()
            }
            false => records.iter().copied().flatten().copied().collect(),
        };
        Tensor::new(self.shape.clone(), data)
    }
}

/// The samples whose targets are not yet whole, each with what is to be handed back with that.
pub struct Horizon<T> {
    forecast: Forecast,
    samples: VecDeque<(u64, Option<Vec<f32>>, T)>,
}

impl<T> Horizon<T> {
    pub fn new(forecast: Forecast) -> Self {
        Self { forecast, samples: VecDeque::new() }
    }

    /// Takes in sample `number`, and returns the late targets that follow it. A target that will
    /// never be whole is empty.
    pub fn push(&mut self, number: u64, item: &mut Item, note: T) -> Vec<(LateTarget, T)> {
        let (forecast, observed) = (&self.forecast, self.forecast.observe(item));
        if forecast.horizon == 0 {
            item.sample.targets.extend(observed.map(|own| forecast.join(&[&own])));
            return Vec::new();
        }
        let none = |sample| LateTarget { sample, targets: Vec::new(), baseline: None };
        let broken = self.samples.drain(..if item.follows_break { self.samples.len() } else { 0 });
        let mut late: Vec<_> = broken.map(|(sample, _, note)| (none(sample), note)).collect();
        self.samples.push_back((number, observed, note));
        if self.samples.len() > forecast.horizon
            && let Some((sample, last, note)) = self.samples.pop_front()
        {
            let came = self.samples.range(forecast.horizon - forecast.steps..);
            let target =
                came.map(|later| later.1.as_ref()).collect::<Option<Vec<_>>>().map(|came| {
                    LateTarget {
                        sample,
                        targets: vec![forecast.join(&came).into()],
                        baseline: last
                            .map(|last| forecast.join(&vec![&last; forecast.steps]).into()),
                    }
                });
            late.push((target.unwrap_or_else(|| none(sample)), note));
        }
        late
    }
}
