//! The walk through a graph's nodes, and what every kind of node is read with.

use std::collections::{BTreeMap, HashMap};

use super::constant::Constant;
use super::graph::{Graph, Node};
use super::names::{self, Imported};
use super::{
    Read, attention, branches, conv, dense, elementwise, formulas, indexing, layout, logic, losses,
    norm, patterns, pool, random, recurrent, reduce, resize, warp,
};
use crate::model::builder::{Builder, TypedBuilder};
use crate::model::{Layer, MAX_LAYERS, ValueId};
use crate::ops::shape::check_size;
use crate::ops::{self, Cast, Op, Permute, Reshape, Weight};
use crate::tensor::{DType, Tensor, ValueType};

/// For all computed constants together.
const MAX_COMPUTED: usize = 1 << 28;
const NO_TENSOR: &str = "a sequence is not supported as its input";

#[derive(Clone)]
pub enum Known {
    /// Depends on the sample, or learns.
    Value(ValueId),
    Constant(Constant),
    /// A node's several outputs, or a sequence.
    List(Vec<Known>),
}

pub type Reader = fn(&mut Importer) -> Read<Known>;

/// What becomes of a layer's names and weights once all layers are known.
pub struct Draft {
    pub module: String,
    /// In the order of its parameters, and in their shapes.
    pub weights: Vec<Constant>,
}

pub struct Importer<'a> {
    pub graph: &'a Graph,
    pub node: &'a Node,
    known: HashMap<&'a str, Known>,
    built: TypedBuilder,
    drafts: Vec<Draft>,
    /// The layers that initializers have become.
    parameters: HashMap<String, ValueId>,
    /// How many nodes read each value, under any of its names.
    readers: HashMap<ValueId, usize>,
    computed: usize,
}

impl<'a> Importer<'a> {
    pub fn run(graph: &'a Graph, shapes: &[Vec<usize>]) -> Read<Imported> {
        shapes.iter().try_for_each(|shape| check_size("its input", shape))?;
        let node = graph.nodes.first().ok_or("has no nodes")?;
        let name = graph.path.file_stem().unwrap_or_default().to_string_lossy();
        let mut net = Builder::new(&name, graph.inputs.clone());
        for (input, shape) in net.model.inputs.iter_mut().zip(shapes) {
            if graph.wholly_dynamic.contains(&input.name) {
                input.shape[0] = shape[1];
            }
        }
        let stored =
            graph.initializers.iter().map(|(name, c)| (&name[..], Known::Constant(c.clone())));
        let given = graph
            .inputs
            .iter()
            .zip(0..)
            .map(|(input, i)| (&input.name[..], Known::Value(ValueId(i))));
        let typed = graph.inputs.iter().zip(shapes);
        let types =
            typed.map(|(input, shape)| ValueType { shape: shape.clone(), dtype: input.dtype });
        let (known, built) =
            (stored.chain(given).collect(), TypedBuilder { net, types: types.collect() });
        let (drafts, parameters, readers) = Default::default();
        let mut this = Self { graph, node, known, built, drafts, parameters, readers, computed: 0 };
        this.read_nodes()?;
        for name in &graph.outputs {
            let known = this.known.get(&name[..]).cloned();
            let value = this.value_of(match known {
                Some(Known::Constant(c)) if !c.is_real() => {
                    Known::Constant(Constant::real(c.shape.clone(), c.reals()))
                }
                known => known.ok_or_else(|| format!("no node makes its output {name:?}"))?,
            })?;
            let is_alone = this.drafts.is_empty();
            let value = if is_alone { this.layer(Cast::Identity, &[value])? } else { value };
            this.built.net.model.outputs.push(value);
        }
        names::finish(graph, this.built.net.model, this.drafts, &this.built.types)
    }

    /// Goes on after a problem, so that one message can list them all.
    fn read_nodes(&mut self) -> Read<()> {
        let mut problems: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        let families = [
            dense::reader,
            conv::reader,
            pool::reader,
            reduce::reader,
            formulas::reader,
            patterns::reader,
            resize::reader,
            warp::reader,
            super::unbatched::reader,
            random::reader,
            attention::reader,
            losses::reader,
            norm::reader,
            elementwise::reader,
            logic::reader,
            layout::reader,
            indexing::reader,
            recurrent::reader,
            branches::reader,
        ];
        for node in &self.graph.nodes {
            self.node = node;
            if !branches::runs(self) {
                self.known.extend(node.outputs.iter().map(|n| (&n[..], Known::List(Vec::new()))));
                continue;
            }
            let lacking =
                node.inputs.iter().find(|n| !n.is_empty() && !self.known.contains_key(&n[..]));
            let result = match (families.iter().find_map(|reader| reader(&node.operator)), lacking)
            {
                (None, _) => Err("this operator is not supported".into()),
                (Some(_), Some(_)) if !problems.is_empty() => continue,
                (Some(_), Some(name)) => Err(format!("no earlier node makes its input {name:?}")),
                (Some(read), None) => read(self).and_then(|result| self.keep(result)),
            };
            if let Err(problem) = result {
                problems
                    .entry(format!("{}: {problem}", node.operator))
                    .or_default()
                    .push(&node.name);
            }
        }
        let line = |(problem, nodes): (&String, &Vec<&str>)| {
            let shown: Vec<String> = nodes.iter().take(3).map(|name| format!("{name:?}")).collect();
            let more = if nodes.len() > 3 {
                format!(" and {} more", nodes.len() - 3)
            } else {
                String::new()
            };
            format!("\n  {problem} (node {}{more})", shown.join(", "))
        };
        match problems.iter().map(line).collect::<String>() {
            lines if lines.is_empty() => Ok(()),
            lines => Err(format!(
                "these nodes cannot be imported; replace or remove their layers:{lines}"
            )),
        }
    }

    fn keep(&mut self, result: Known) -> Read<()> {
        let results = match result {
            Known::List(parts) if !self.node.operator.contains("Sequence") => parts,
            single => vec![single],
        };
        let names = &self.node.outputs;
        if names
            .iter()
            .skip(results.len())
            .any(|n| !n.is_empty() && self.graph.uses.contains_key(n))
        {
            return Err("only its first output is supported".into());
        }
        for (name, known) in names.iter().zip(results) {
            if let Known::Constant(constant @ Constant { origin: None, .. }) = &known {
                self.count(constant.len())?;
            }
            if let Known::Value(value) = known {
                // A node that only hands a value on gives way to its own readers.
                let readers = self.readers.entry(value).or_insert(1);
                *readers = (*readers + self.graph.uses.get(name).unwrap_or(&0)).saturating_sub(1);
            }
            self.known.insert(name, known);
        }
        Ok(())
    }

    pub fn count(&mut self, computed: usize) -> Read<()> {
        self.computed += computed;
        if self.computed > MAX_COMPUTED {
            return Err(format!("the graph computes more than {MAX_COMPUTED} constant values"));
        }
        Ok(())
    }

    pub fn optional(&self, index: usize) -> Option<Known> {
        self.named(self.node.inputs.get(index)?)
    }

    pub fn named(&self, name: &str) -> Option<Known> {
        self.known.get(name).filter(|_| !name.is_empty()).cloned()
    }

    pub fn input(&self, index: usize) -> Read<Known> {
        self.optional(index).ok_or_else(|| format!("it lacks input {index}"))
    }

    pub fn value(&mut self, index: usize) -> Read<ValueId> {
        self.value_of(self.input(index)?)
    }

    pub fn optional_constant(&self, index: usize) -> Read<Option<Constant>> {
        match self.optional(index) {
            None => Ok(None),
            Some(Known::Constant(constant)) => Ok(Some(constant)),
            Some(_) => {
                Err(format!("its input {index} is computed, and only a constant is supported"))
            }
        }
    }

    pub fn constant(&self, index: usize) -> Read<Constant> {
        self.optional_constant(index)?.ok_or_else(|| format!("it lacks input {index}"))
    }

    /// Later operator sets have made inputs of many attributes.
    pub fn setting(&self, attribute: &str, index: usize) -> Read<Option<Constant>> {
        let own = self.node.numbers.get(attribute).cloned();
        Ok(own.or(self.optional_constant(index)?))
    }

    pub fn wholes(&self, attribute: &str, index: usize) -> Read<Option<Vec<i64>>> {
        Ok(self.setting(attribute, index)?.map(|constant| constant.wholes()))
    }

    pub fn number(&self, attribute: &str, default: f64) -> f64 {
        self.node.numbers.get(attribute).and_then(Constant::uniform).unwrap_or(default)
    }

    pub fn flag(&self, attribute: &str, default: bool) -> bool {
        self.number(attribute, default.into()) != 0.0
    }

    pub fn text(&self, attribute: &str, default: &'a str) -> &'a str {
        self.node.texts.get(attribute).map_or(default, String::as_str)
    }

    pub fn shape(&self, value: ValueId) -> &[usize] {
        &self.built.types[value.0].shape
    }

    pub fn dtype(&self, value: ValueId) -> DType {
        self.built.types[value.0].dtype
    }

    pub fn cast(&mut self, value: ValueId, dtype: DType) -> Read<ValueId> {
        if self.dtype(value) == dtype { Ok(value) } else { self.layer(Cast::To(dtype), &[value]) }
    }

    pub fn shape_of(&self, known: &Known) -> Read<Vec<usize>> {
        match known {
            Known::Value(value) => Ok(self.shape(*value).to_vec()),
            Known::Constant(constant) => Ok(constant.shape.clone()),
            _ => Err(NO_TENSOR.into()),
        }
    }

    /// The layer that made `value`, unless it is an input.
    pub fn maker(&self, value: ValueId) -> Option<&Layer> {
        self.built.net.model.producer(value).map(|index| &self.built.net.model.layers[index])
    }

    /// Whether this node is the only one to see `value`.
    pub fn is_sole_reader(&self, value: ValueId) -> bool {
        self.readers.get(&value) == Some(&1)
    }

    /// Gives the layer that made `value` one more weight, which makes it `op`.
    pub fn extend(&mut self, value: ValueId, op: impl Into<Op>, weight: Constant) {
        if let Some(index) = self.built.net.model.producer(value) {
            self.built.net.model.layers[index].op = op.into();
            self.drafts[index].weights.push(weight);
        }
    }

    pub fn layer(&mut self, op: impl Into<Op>, inputs: &[ValueId]) -> Read<ValueId> {
        self.layer_with(op, inputs, Vec::new())
    }

    pub fn layer_with(
        &mut self,
        op: impl Into<Op>,
        inputs: &[ValueId],
        weights: Vec<Constant>,
    ) -> Read<ValueId> {
        if self.drafts.len() >= MAX_LAYERS {
            return Err(format!("the model is past the limit of {MAX_LAYERS} layers"));
        }
        let output = self.built.add("", op, inputs)?;
        self.built.net.model.layers[self.drafts.len()].node = Some(self.node.name.clone());
        self.drafts.push(Draft { module: self.node.module.clone(), weights });
        Ok(output)
    }

    /// Whether it is an entry of the state dict, of which nothing may be computed ahead.
    pub fn is_state(&self, constant: &Constant) -> bool {
        constant.origin.as_ref().is_some_and(|origin| self.graph.has_state(&origin.name))
    }

    /// The constant, if results may be computed from it ahead.
    pub fn fixed<'k>(&self, known: &'k Known) -> Option<&'k Constant> {
        if let Known::Constant(c) = known { Some(c).filter(|c| !self.is_state(c)) } else { None }
    }

    pub fn value_of(&mut self, known: Known) -> Read<ValueId> {
        let constant = match known {
            Known::Value(value) => return Ok(value),
            Known::Constant(constant) => constant,
            _ => return Err(NO_TENSOR.into()),
        };
        let Some(origin) = constant.origin.clone().filter(|_| self.is_state(&constant)) else {
            self.count(constant.len())?;
            return self.layer(ops::Constant(constant.tensor()), &[]);
        };
        // Each use of a shared weight is a layer, so that no cut falls between the uses.
        let is_shared =
            self.graph.ties(&origin.name) && self.graph.uses.get(&origin.name) > Some(&1);
        if is_shared || !self.parameters.contains_key(&origin.name) {
            let stored = if origin.transposed {
                constant.clone().permuted(&[1, 0])?
            } else {
                constant.clone()
            };
            let op = Weight(Tensor { shape: origin.shape.clone(), data: Vec::new() });
            let value = self.layer_with(op, &[], vec![stored.reshaped(origin.shape.clone())])?;
            self.parameters.insert(origin.name.clone(), value);
        }
        let stored = self.parameters[&origin.name];
        if origin.transposed {
            self.layer(Permute(vec![1, 0]), &[stored])
        } else if origin.shape != constant.shape {
            self.layer(Reshape::To(constant.shape.iter().map(|&n| n as i64).collect()), &[stored])
        } else {
            Ok(stored)
        }
    }
}
