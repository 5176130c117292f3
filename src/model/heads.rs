//! Local learning on a plain classifier: a head and a stop for the gradient after some layers.
//!
//! The heads are the model's last outputs. The loss scores them as it does the first, and users see
//! neither them nor their weights.

use super::builder::Builder;
use super::{Init, Model, Network, Parameter, ValueId, suggest};
use crate::error::{Result, invalid};
use crate::ops::{AxisMap, Cast, Linear, Op, Resample, Reshape};
use crate::tensor::DType;

/// A head averages a picture down to so many cells a side.
const GRID: usize = 4;
const PREFIX: &str = "local_head";

/// Of the inputs that a model was fitted for, if not for its own example.
type Shapes<'a> = Option<&'a [Vec<usize>]>;

impl Model {
    /// Makes `count` blocks, each with about as many of the layers that have work to do.
    pub fn split_into_blocks(&mut self, count: usize, shapes: Shapes) -> Result<()> {
        let network = self.example(shapes)?;
        let learns = |layer| network.parameters_of(layer).any(Parameter::can_learn);
        let first = (0..self.layers.len()).find(|&layer| learns(layer)).unwrap_or(usize::MAX);
        let ends_block = |&layer: &usize| {
            let made = network.crossing(layer + 1).into_iter().filter(|v| v.0 >= self.inputs.len());
            layer >= first
                && self.layers[layer + 1].op.is_heavy()
                && learns(layer + 1)
                && made.eq([self.output_of(layer)])
                && network.tie_after(layer).is_none()
        };
        let ends: Vec<usize> = (0..self.layers.len() - 1).filter(ends_block).collect();
        let most = ends.len() + 1;
        if !(1..=most).contains(&count) {
            invalid!(
                "the model {:?} makes from 1 to {most} blocks for local learning, not {count}; ask for fewer, or name their ends with --local-after",
                self.name
            );
        }
        let name = |block: usize| self.layers[ends[block * most / count - 1]].name.clone();
        self.attach_heads(&(1..count).map(name).collect::<Vec<_>>(), shapes)
    }

    /// Ends a block after each of these layers.
    pub fn attach_heads(&mut self, after: &[String], shapes: Shapes) -> Result<()> {
        if after.is_empty() {
            return Ok(());
        }
        if !self.heads.is_empty() {
            invalid!("the model has its blocks for local learning already; ask for them once");
        }
        let with_heads = self.example(shapes)?.with_heads(after)?;
        *self = Self { source: self.source.take(), ..with_heads };
        Ok(())
    }

    fn example(&self, shapes: Shapes) -> Result<Network> {
        let batch = self.source.as_ref().map_or(1, super::onnx::Source::batch);
        Network::new(self.clone(), shapes.unwrap_or(&self.input_shapes(batch)))
    }

    /// Whether a parameter is of a head that was attached.
    pub fn is_of_head(&self, parameter: &Parameter) -> bool {
        !self.heads.is_empty() && self.layers[parameter.users[0]].name.starts_with(PREFIX)
    }
}

impl Network {
    /// A parameter that learns, or a state, that is used both up to `layer` and after it.
    fn tie_after(&self, layer: usize) -> Option<&str> {
        let spans = |p: &&Parameter| p.users[0] <= layer && p.users.last() > Some(&layer);
        let shared = self.parameters.iter().filter(|p| p.can_learn()).find(spans);
        let mut loops = self.model.feedback.iter().map(|feedback| feedback.layers(&self.model));
        let state = loops.find(|layers| layers.contains(&layer) && layers.contains(&(layer + 1)));
        shared
            .map(|p| &p.name[..])
            .or(state.map(|layers| &self.model.layers[*layers.start()].name[..]))
    }

    pub(super) fn with_heads(&self, after: &[String]) -> Result<Model> {
        let (model, count) = (&self.model, self.layer_count());
        let &[_, classes] = self.shape(model.outputs[0]) else {
            invalid!(
                "heads for local learning need an output of [batch, classes], but the model gives {:?}; write heads of your own, as docs/local-learning.md shows",
                self.shape(model.outputs[0])
            );
        };
        if let Some(layer) = model.layers.iter().find(|layer| layer.name.starts_with(PREFIX)) {
            invalid!("the heads for local learning need the name {:?}; choose another", layer.name);
        }
        let mut ends = after.iter().map(|name| self.block_end(name)).collect::<Result<Vec<_>>>()?;
        ends.sort_unstable();
        ends.dedup();
        let (mut net, mut order, mut start) = (Builder { model: model.clone() }, Vec::new(), 0);
        for (number, &end) in (1..).zip(&ends) {
            let (name, added) = (format!("{PREFIX}{number}"), net.model.layers.len());
            let mut x = model.output_of(end);
            let mut then = |name: String, op: Op| {
                let layer = net.layer(name, op, vec![x]);
                (layer.init, x) = (Init::PyTorch, layer.first_output);
            };
            if self.shape(model.output_of(end)).len() == 4 {
                let pool = Resample::spatial([AxisMap::Bins(GRID), AxisMap::Bins(GRID)]);
                then(format!("{name}.pool"), pool.into());
            }
            then(format!("{name}.flatten"), Reshape::Flatten.into());
            then(name.clone(), Linear::new(classes, true).into());
            net.model.outputs.push(x);
            net.model.heads.push(model.layers[end].name.clone());
            // An earlier block's value has its stop already.
            let is_own =
                |v: &ValueId| *v >= model.output_of(start) && self.type_of(*v).dtype == DType::F32;
            for (index, value) in self.crossing(end + 1).into_iter().filter(is_own).enumerate() {
                let later = &model.layers[end + 1..];
                if later.iter().any(|layer| layer.inputs.contains(&value)) {
                    let name = format!("{name}.stop{index}");
                    let stopped = net.layer(name, Cast::StopGradient, vec![value]).first_output;
                    let read =
                        net.model.layers[end + 1..count].iter_mut().flat_map(|l| &mut l.inputs);
                    read.filter(|input| **input == value).for_each(|input| *input = stopped);
                }
            }
            order.extend((start..=end).chain(added..net.model.layers.len()));
            start = end + 1;
        }
        order.extend(start..count);
        net.model.keep(model.inputs.len(), &order);
        Ok(net.model)
    }

    fn block_end(&self, name: &str) -> Result<usize> {
        let names: Vec<&str> = self.model.layers.iter().map(|layer| &layer.name[..]).collect();
        let Some(layer) = names.iter().position(|&own| own == name) else {
            invalid!(
                "there is no layer {name:?} to attach a head to (`partime layers` lists them); {}",
                suggest(name, &names)
            );
        };
        let value = self.type_of(self.model.output_of(layer));
        if self.model.producer(self.model.outputs[0]) <= Some(layer) {
            invalid!(
                "the model's output is made by layer {name:?} or before it; end blocks earlier"
            );
        }
        if value.dtype != DType::F32 || value.shape.first() != Some(&self.batch()) {
            invalid!(
                "a head needs float32 with the batch first, but layer {name:?} gives {} of {:?}; choose another",
                value.dtype,
                value.shape
            );
        }
        if let Some(tie) = self.tie_after(layer) {
            invalid!("{tie:?} is used on both sides of layer {name:?}; end the block elsewhere");
        }
        Ok(layer)
    }
}
