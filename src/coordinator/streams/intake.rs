//! Checks a sample against the network, so that nothing unfit reaches a worker.

use std::sync::Arc;

use super::client_loss::Gradient;
use crate::coordinator::health::guard::{Ranges, Reading};
use crate::coordinator::health::watchdog::Peaks;
use crate::error::{Error, Result, invalid};
use crate::model::Loss;
use crate::model::loss::{Feed, FittedLoss, FittedTarget, Labels};
use crate::ops::FusedLoss;
use crate::program::{Bound, Compiler, Layout};
use crate::tensor::{
    AnyTensor, DType, Data, LateTarget, Sample, ValueType, all_finite, long_sides,
};

/// A sample that fits its pipeline.
#[derive(Debug)]
pub struct Admitted {
    inputs: Arc<[AnyTensor]>,
    pub resets_state: bool,
    /// None if every row is ignored.
    row_weights: Option<Vec<f32>>,
    /// The first parts of the target's message; empty if the sample has no loss.
    scoring: Vec<Part>,
    /// Under `--loss client`, for a sample that is learned from: its gradient, and how long that is.
    gradient: Option<(Gradient, usize)>,
    /// If the pipeline learns or has state: each real input's and target's place among the [tensors](Self::tensor),
    /// its shape and its ranges.
    ranges: Vec<(usize, Vec<usize>, Ranges)>,
    peaks: Peaks,
}

#[derive(Debug)]
enum Part {
    Input(usize),
    Own(Data),
}

/// A late target that fits the pipeline's loss.
pub struct AdmittedTarget {
    /// Empty if none will come.
    pub targets: Vec<Data>,
    pub baseline: Option<AnyTensor>,
}

impl AdmittedTarget {
    pub fn new(
        LateTarget { targets, baseline, .. }: LateTarget,
        compiler: &Compiler,
    ) -> Result<Self> {
        let Some(loss) = compiler.loss.as_ref().filter(|loss| !loss.targets.is_empty()) else {
            invalid!(
                "the pipeline has no loss that takes targets; start it with one, such as --loss mse"
            );
        };
        let output = compiler.network.type_of(compiler.network.model.outputs[0]);
        let fit = |AnyTensor { shape, data }| {
            if !same_sizes(&shape, &output.shape) {
                invalid!(
                    "its baseline has the shape {shape:?}, not the output's, {:?}",
                    output.shape
                );
            }
            Ok(AnyTensor { shape, data: fitted("baseline", data, output.dtype)? })
        };
        let targets =
            if targets.is_empty() { Vec::new() } else { fitted_targets(targets, loss, compiler)? };
        Ok(Self { targets, baseline: baseline.map(fit).transpose()? })
    }
}

impl Admitted {
    pub fn new(sample: Sample, compiler: &Compiler) -> Result<Self> {
        let Sample { inputs, targets, ignored_rows, resets_state } = sample;
        let wanted = compiler.network.input_types();
        if inputs.len() != wanted.len() {
            invalid!("it has {} inputs, but the model takes {}", inputs.len(), wanted.len());
        }
        let input = |(index, (input, wanted)): (usize, (AnyTensor, &ValueType))| {
            if input.shape != wanted.shape {
                invalid!(
                    "its shape is {:?}, but this pipeline takes {:?}; send that shape, or start the pipeline with a matching --size and --window",
                    input.shape,
                    wanted.shape
                );
            }
            let data = fitted("input", input.data, wanted.dtype)?;
            check_bounds(&data, Feed::Input(index), compiler)?;
            Ok(AnyTensor { shape: input.shape, data })
        };
        let inputs =
            inputs.into_iter().zip(wanted).enumerate().map(input).collect::<Result<_>>()?;
        let row_weights = row_weights(compiler.network.batch(), &ignored_rows)?;
        if compiler.loss.as_ref().is_some_and(|loss| loss.mixes_rows)
            && !ignored_rows.is_empty()
            && row_weights.is_some()
            && (!targets.is_empty() || compiler.targets().is_empty())
        {
            invalid!(
                "it ignores rows, but the loss combines the batch's rows by itself; let it keep the batch's dimension, or leave --window out"
            );
        }
        let scoring = match (&compiler.learning, &compiler.loss) {
            (Some(_), None) if !targets.is_empty() || !ignored_rows.is_empty() => invalid!(
                "it has a target or ignored rows, but under --loss client the client computes the loss; leave them out"
            ),
            (_, Some(loss)) if loss.targets.is_empty() || !targets.is_empty() => {
                let targets = fitted_targets(targets, loss, compiler)?;
                row_weights
                    .clone()
                    .map(|weights| message(loss, weights, targets))
                    .unwrap_or_default()
            }
            _ => Vec::new(),
        };
        let mut admitted = Self {
            inputs,
            resets_state,
            row_weights,
            scoring,
            gradient: None,
            ranges: Vec::new(),
            peaks: Peaks::default(),
        };
        if compiler.learning.is_some() || compiler.state_slots > 0 {
            admitted.measure(compiler);
        }
        Ok(admitted)
    }

    /// Whether a late target could score it.
    pub fn lacks_target(&self, compiler: &Compiler) -> bool {
        let takes = |loss: &FittedLoss| {
            !loss.targets.is_empty() && (!loss.mixes_rows || self.ignored_rows().is_empty())
        };
        !self.is_scored() && self.row_weights.is_some() && compiler.loss.as_ref().is_some_and(takes)
    }

    /// The same inputs, for a sample that [lacks a target](Self::lacks_target).
    pub fn with_targets(&self, targets: Vec<Data>, compiler: &Compiler) -> Self {
        let scoring = compiler.loss.as_ref().zip(self.row_weights.clone());
        let mut admitted = Self {
            inputs: self.inputs.clone(),
            resets_state: false,
            row_weights: self.row_weights.clone(),
            scoring: scoring.map(|(loss, rows)| message(loss, rows, targets)).unwrap_or_default(),
            gradient: None,
            ranges: self.ranges.clone(),
            peaks: self.peaks,
        };
        admitted.measure(compiler);
        admitted
    }

    pub fn inputs(&self) -> &[AnyTensor] {
        &self.inputs
    }

    pub fn ignored_rows(&self) -> Vec<usize> {
        let weights = self.row_weights.iter().flatten().enumerate();
        weights.filter(|(_, weight)| **weight == 0.0).map(|(row, _)| row).collect()
    }

    /// Its targets, in the order of their feeds.
    fn targets(&self) -> impl Iterator<Item = &Data> {
        self.own_parts().skip(1)
    }

    fn own_parts(&self) -> impl Iterator<Item = &Data> {
        self.scoring
            .iter()
            .filter_map(|part| if let Part::Own(data) = part { Some(data) } else { None })
    }

    pub fn first_target(&self) -> Option<&Data> {
        self.targets().next()
    }

    /// The share of its class labels that `output` gives, if the loss is one of classes.
    pub fn accuracy(&self, output: &AnyTensor, compiler: &Compiler) -> Option<f32> {
        let loss = Some(&compiler.learning.as_ref()?.loss).filter(|loss| loss.has_classes())?;
        // Probabilities follow the class numbers whose place they take.
        let (target, values) = (self.targets().last()?.reals(), output.data.reals());
        let weights = self.row_weights.as_ref()?;
        let rows = values.chunks(values.len() / weights.len());
        let rows = rows.zip(target.chunks((target.len() / weights.len()).max(1))).zip(weights);
        let counted = rows.filter(|(_, weight)| **weight > 0.0);
        let labels = counted.map(|((row, target), _)| loss.labels(&output.shape, row, target));
        labels.fold(Labels::default(), Labels::plus).accuracy().map(|share| share as f32)
    }

    /// The inputs, and then the parts of the target's message.
    fn tensor(&self, place: usize) -> Option<&[f32]> {
        let data = match place.checked_sub(self.inputs.len()).map(|part| self.scoring.get(part)) {
            None => &self.inputs[place].data,
            Some(Some(Part::Own(data))) => data,
            Some(_) => return None,
        };
        if let Data::F32(values) = data { Some(values) } else { None }
    }

    fn measure(&mut self, compiler: &Compiler) {
        let inputs = self.inputs.iter().map(|input| Some(&input.shape));
        let feeds =
            compiler.loss.iter().flat_map(|loss| loss.feeds.iter().zip(loss.network.input_types()));
        let parts = feeds.filter(|(feed, _)| !matches!(feed, Feed::Output(_)));
        let targets =
            parts.map(|(feed, value)| matches!(feed, Feed::Target(_)).then_some(&value.shape));
        let known = if self.ranges.is_empty() { 0 } else { self.inputs.len() };
        for (place, shape) in inputs.chain(targets).enumerate().skip(known) {
            let Some((shape, values)) = shape.zip(self.tensor(place)) else { continue };
            let (ranges, peaks) = (Ranges::of(shape, values), &mut self.peaks);
            let peak = if place < self.inputs.len() { &mut peaks.input } else { &mut peaks.target };
            *peak = peak.max(ranges.peak().into());
            self.ranges.push((place, shape.clone(), ranges));
        }
    }

    /// Each with a place that is the same in all samples.
    pub fn readings(&self) -> impl Iterator<Item = (usize, Reading<'_>)> {
        self.ranges.iter().filter_map(|(place, shape, ranges)| {
            Some((*place, Reading { shape, values: self.tensor(*place)?, ranges }))
        })
    }

    pub fn peaks(&self) -> Peaks {
        self.peaks
    }

    pub fn await_gradient(&mut self, gradient: Gradient, compiler: &Compiler) {
        self.gradient = Some((gradient, compiler.target_layout().len));
    }

    pub fn gradient(&self) -> Option<&Gradient> {
        self.gradient.as_ref().map(|(gradient, _)| gradient)
    }

    pub fn first_input(&self) -> &AnyTensor {
        &self.inputs[0]
    }

    /// Whether targets or a gradient will follow it to the last stage.
    pub fn is_scored(&self) -> bool {
        !self.scoring.is_empty() || self.gradient.is_some()
    }

    pub fn bytes(&self) -> usize {
        let own = self.own_parts();
        let tensors =
            self.inputs.iter().map(|input| &input.data).chain(own).map(|data| data.as_ref().len());
        // The constant stands for the vectors' and the queue's own memory.
        tensors.sum::<usize>() + self.gradient.as_ref().map_or(0, |(_, len)| 4 * len) + 512
    }

    pub fn write_inputs(&self, message: &mut [f32], layout: &Layout) {
        (0..).zip(self.inputs()).for_each(|(part, input)| layout.write(message, part, &input.data));
    }

    /// Returns how many words of the message that fills.
    pub fn write_targets(&self, message: &mut [f32], layout: &Layout) -> usize {
        for (index, part) in self.scoring.iter().enumerate() {
            layout.write(
                message,
                index,
                match part {
                    Part::Input(input) => &self.inputs[*input].data,
                    Part::Own(data) => data,
                },
            );
        }
        layout.parts[..self.scoring.len()].last().map_or(0, |part| part.end)
    }
}

/// `targets` are in the order of their feeds, and may lack the last.
fn message(loss: &FittedLoss, row_weights: Vec<f32>, targets: Vec<Data>) -> Vec<Part> {
    let mut own = [Data::F32(row_weights)].into_iter().chain(targets);
    let part = |feed: &Feed| match *feed {
        Feed::Output(_) => None,
        Feed::Input(index) => Some(Part::Input(index)),
        Feed::RowWeights | Feed::Target(_) | Feed::Probabilities => own.next().map(Part::Own),
    };
    loss.feeds.iter().filter_map(part).collect()
}

/// In the type that the pipeline takes, and finite.
pub fn fitted(what: &str, data: Data, dtype: DType) -> Result<Data> {
    match data {
        Data::F32(values) if !all_finite(&values) => {
            invalid!("its {what} holds NaN or infinity; remove the sample or replace those values")
        }
        data => data
            .converted(dtype)
            .map_err(|problem| Error::Invalid(format!("its {what} holds {problem}"))),
    }
}

fn check_bounds(data: &Data, tensor: Feed, compiler: &Compiler) -> Result<()> {
    for Bound { range, layer: (kind, name), .. } in
        compiler.bounds.iter().filter(|bound| bound.tensor == tensor)
    {
        let has_pixels = data.len() > compiler.network.batch();
        let is_void = |class| *kind == "cross_entropy" && FusedLoss::is_void(class, has_pixels);
        let outside = |index: &i64| !range.contains(index) && !is_void(*index);
        let stray = match data {
            Data::I64(values) => values.iter().copied().find(outside),
            Data::U8(values) | Data::Bool(values) => {
                values.iter().map(|&value| value.into()).find(outside)
            }
            Data::F32(_) => None,
        };
        let (first, last) = (range.start, range.end - 1);
        match (stray, *kind) {
            (None, _) => {}
            (Some(class), "cross_entropy") => {
                invalid!(
                    "its target names class {class}, but the model has the classes 0 to {last}"
                )
            }
            (Some(index), _) => invalid!(
                "it holds the index {index}, but the {kind} {name:?} takes {first} to {last}"
            ),
        }
    }
    Ok(())
}

/// None if every row is ignored.
fn row_weights(batch: usize, ignored: &[usize]) -> Result<Option<Vec<f32>>> {
    let mut weights = vec![1.0; batch];
    for &row in ignored {
        let past = || {
            Error::Invalid(format!(
                "it ignores row {row}, but its batch has {batch} rows, numbered from 0"
            ))
        };
        *weights.get_mut(row).ok_or_else(past)? = 0.0;
    }
    let count = weights.iter().filter(|&&weight| weight > 0.0).count();
    Ok((count > 0).then(|| weights.into_iter().map(|weight| weight / count as f32).collect()))
}

fn same_sizes(a: &[usize], b: &[usize]) -> bool {
    a == b || long_sides(a) == long_sides(b)
}

/// A loss that takes no targets passes over any that are given.
fn fitted_targets(
    targets: Vec<AnyTensor>,
    loss: &FittedLoss,
    compiler: &Compiler,
) -> Result<Vec<Data>> {
    if targets.len() != loss.targets.len() && !loss.targets.is_empty() {
        let names: Vec<&String> = loss.targets.iter().map(|target| &target.name).collect();
        invalid!(
            "it has {} targets, but the loss takes {names:?}; send all of them, or none",
            targets.len()
        );
    }
    let name = compiler.learning.as_ref().map(|learning| &learning.loss);
    let output = compiler.network.shape(compiler.network.model.outputs[0]);
    let mut all = Vec::new();
    for (index, (target, FittedTarget { name: own, value, is_probability })) in
        targets.into_iter().zip(&loss.targets).enumerate()
    {
        let (shape, either) = (&target.shape, loss.feeds.contains(&Feed::Probabilities));
        if either && same_sizes(shape, output) {
            all.extend([Data::I64(vec![FusedLoss::NO_CLASSES]), probabilities(target.data)?]);
            continue;
        }
        match name {
            _ if same_sizes(shape, &value.shape) => {}
            Some(Loss::Graph(_)) | None => invalid!(
                "its target {own:?} has the shape {shape:?}, but the loss needs {:?}",
                value.shape
            ),
            Some(name) => {
                let classes = if either {
                    format!(", or class numbers of shape {:?}", value.shape)
                } else {
                    String::new()
                };
                invalid!(
                    "its target has the shape {shape:?}, but {name} needs the output's, {output:?}{classes}"
                )
            }
        }
        let data = if *is_probability { probabilities(target.data)? } else { target.data };
        all.push(fitted("target", data, value.dtype)?);
        check_bounds(&all[index], Feed::Target(index), compiler)?;
    }
    Ok(all)
}

fn probabilities(data: Data) -> Result<Data> {
    let data = fitted("target", data, DType::F32)?;
    if !data.reals().iter().all(|p| (0.0..=1.0).contains(p)) {
        invalid!(
            "its target has values outside 0 to 1, but the loss takes probabilities; scale them or use another loss"
        );
    }
    Ok(data)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{GradientRule, Learning, Model, Network, Optimizer, OptimizerKind};
    use crate::tensor::Tensor;

    /// The words of the target's message that a sample fills, for 1000 classes on four pixels.
    fn filled(target: AnyTensor) -> Result<Vec<f32>> {
        let model = Model::parse(
            "m",
            "input = [1, 2, 2]\nlayers = [{ type = 'conv', channels = 1000, kernel = 1 }]",
        )?;
        let (optimizer, gradients) = (Optimizer::new(OptimizerKind::Sgd), GradientRule::Matched);
        let learning = Learning { loss: Loss::CrossEntropy, optimizer, gradients };
        let compiler = Compiler::new(Network::new(model, &[vec![1, 1, 2, 2]])?, Some(learning))?;
        let inputs = vec![Tensor::filled(vec![1, 1, 2, 2], 0.0).into()];
        let sample = Admitted::new(
            Sample { inputs, targets: vec![target], ignored_rows: Vec::new(), resets_state: false },
            &compiler,
        )?;
        let mut message = vec![0.0; compiler.target_layout().len];
        let len = sample.write_targets(&mut message, compiler.target_layout());
        Ok(message[..len].to_vec())
    }

    #[test]
    fn class_numbers_travel_as_they_are() {
        let classes = |values: [f32; 4]| filled(Tensor::new(vec![1, 2, 2], values.into()).into());
        let message = classes([0.0, 999.0, 1.0, 1.0]).unwrap();
        assert_eq!(bytemuck::pod_collect_to_vec::<_, i64>(&message[16..]), [0, 999, 1, 1]);
        for class in [1000.0, -1.0, 0.5, f32::NAN] {
            assert!(classes([0.0, class, 0.0, 0.0]).is_err());
        }
        assert_eq!(
            filled(Tensor::filled(vec![1, 1000, 2, 2], 0.001).into()).unwrap().len(),
            32 + 4000
        );
    }

    #[test]
    fn ignored_rows_leave_the_mean_to_the_others() {
        assert_eq!(row_weights(4, &[1, 3, 1]).unwrap(), Some(vec![0.5, 0.0, 0.5, 0.0]));
        assert_eq!(row_weights(1, &[0]).unwrap(), None);
        assert!(row_weights(2, &[2]).is_err());
    }
}
