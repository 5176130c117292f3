//! A source's items as a stream's messages, each with what must be known when its result comes.

use std::collections::VecDeque;
use std::sync::Arc;

use super::forecast::{Forecast, Horizon};
use crate::coordinator::{LateTargets, StreamSettings};
use crate::forecast::ForecastLayout;
use crate::model::Loss;
use crate::ops::FusedLoss;
use crate::stream::Item;
use crate::tensor::{Message, Sample, Tensor};

#[derive(Debug, Clone, Default)]
pub struct Note {
    pub epoch: u64,
    pub row: usize,
    pub key: Option<String>,
    /// The flow loss of answering "nothing moves".
    pub zero_flow_loss: Option<f32>,
    /// If it holds class labels, or a table's next rows.
    pub target: Option<Vec<f32>>,
}

pub fn row_of<'a>(shape: &[usize], values: &'a [f32], row: usize) -> &'a [f32] {
    let len = values.len() / shape[0];
    &values[row * len..][..len]
}

fn zero_flow_loss(input: &Tensor, row: usize) -> f32 {
    const LANES: usize = 16;
    let pair = row_of(&input.shape, &input.data, row);
    let (earlier, later) = pair.split_at(pair.len() / 2);
    // Sums that are independent of each other can be vectorised.
    let mut sums = [0.0f64; LANES];
    for (a, b) in earlier.chunks(LANES).zip(later.chunks(LANES)) {
        for ((sum, a), b) in sums.iter_mut().zip(a).zip(b) {
            *sum += f64::from(((b - a).powi(2) + FusedLoss::FLOW_EPSILON.powi(2)).sqrt());
        }
    }
    (sums.iter().sum::<f64>() / earlier.len() as f64) as f32
}

/// What a pipeline does with a source.
#[derive(Clone, Default)]
pub struct Task {
    pub loss: Option<Loss>,
    pub forecast: Option<Forecast>,
}

impl Task {
    /// As far as they follow from it.
    pub fn stream_settings(&self) -> StreamSettings {
        let late_targets =
            if self.delay() > 0 { LateTargets::Expected } else { LateTargets::Never };
        StreamSettings { late_targets, forecast: self.layout(), ..StreamSettings::default() }
    }

    /// If forecasts of a table are scored.
    pub fn layout(&self) -> Option<Arc<ForecastLayout>> {
        self.forecast.as_ref().filter(|_| self.delay() > 0)?.layout.clone()
    }

    /// The samples after one until its target is whole; 0 if targets do not come late.
    pub fn delay(&self) -> usize {
        self.forecast.as_ref().filter(|_| self.loss.is_some()).map_or(0, |it| it.horizon)
    }
}

pub struct Messages {
    task: Task,
    horizon: Option<Horizon<Note>>,
    /// The number that the pipeline gives the next sample.
    next: u64,
    ready: VecDeque<(Message, Note)>,
}

impl Messages {
    pub fn new(task: Task, first: u64) -> Self {
        let horizon = task.forecast.clone().filter(|_| task.loss.is_some()).map(Horizon::new);
        Self { task, horizon, next: first, ready: VecDeque::new() }
    }

    /// A sample goes before the targets that it completes, so that its answer waits for nothing.
    pub fn push(&mut self, mut item: Item) {
        let note =
            Note { epoch: item.epoch, row: item.row, key: item.key.take(), ..Note::default() };
        let late = self.horizon.as_mut().map(|it| it.push(self.next, &mut item, note.clone()));
        self.next += 1;
        let (loss, sample) = (self.task.loss.as_ref(), item.sample);
        let zero_flow_loss = matches!(loss, Some(Loss::Flow { .. }))
            .then(|| zero_flow_loss(&sample.inputs[0], item.row));
        let labels = sample.targets.first().filter(|_| loss.is_some_and(Loss::has_classes));
        let target = labels.map(|labels| row_of(&labels.shape, &labels.data, item.row).to_vec());
        let sample = Sample { resets_state: item.follows_break, ..sample.into() };
        self.ready.push_back((Message::Sample(sample), Note { zero_flow_loss, target, ..note }));
        let is_table = self.task.layout().is_some();
        for (late, note) in late.into_iter().flatten() {
            let target = late.targets.first().filter(|_| is_table).map(|it| it.data.reals().into());
            self.ready.push_back((Message::Target(late), Note { target, ..note }));
        }
    }

    /// For a sample that the pipeline had before a restart. It may lack the targets after the last.
    pub fn recall(&mut self, item: Item) {
        self.ready.clear();
        self.push(item);
        self.ready.pop_front();
    }

    pub fn pop(&mut self) -> Option<(Message, Note)> {
        self.ready.pop_front()
    }
}
