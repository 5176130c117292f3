//! A loss made into a network of its own, for the shapes of the network that it scores.

use std::collections::{HashMap, HashSet};

use super::terms::{Terms, classes_shape};
use super::{Action, Graph, Loss, Step, TargetShape, Term};
use crate::error::{Error, Result, invalid};
use crate::model::builder::{Builder, TypedBuilder};
use crate::model::{Input, Network, ValueId, suggest};
use crate::ops::{Arithmetic, Function, Op};
use crate::tensor::{DType, ValueType};

/// Where an input of a loss comes from. All but the outputs travel in the target's message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feed {
    Output(usize),
    RowWeights,
    Input(usize),
    Target(usize),
    /// What a sample may bring in place of the first target's class numbers. It comes last, so that
    /// other samples need not send it.
    Probabilities,
}

#[derive(Debug, Clone)]
pub struct FittedTarget {
    pub name: String,
    pub value: ValueType,
    /// Its values must lie between 0 and 1.
    pub is_probability: bool,
}

#[derive(Debug, Clone)]
pub struct FittedLoss {
    /// Its first output is what learning minimises, and its last the loss that users see.
    pub network: Network,
    /// One for each input of that network.
    pub feeds: Vec<Feed>,
    pub targets: Vec<FittedTarget>,
    /// Whether it combines rows of the batch by itself, and so cannot leave any out.
    pub mixes_rows: bool,
}

impl Loss {
    /// None for [`Loss::Client`].
    pub fn fit(&self, network: &Network) -> Result<Option<FittedLoss>> {
        let (outputs, heads) = (network.model.outputs.len(), network.model.heads.len());
        if heads > 0 && !matches!(self, Self::CrossEntropy | Self::Mse | Self::L1) {
            invalid!(
                "attached heads learn by cross-entropy, mse or l1, not by the loss {self}; use one of those, or write heads of your own, as docs/local-learning.md shows"
            );
        }
        let mut fitting = Fitting::new(network);
        let first = network.type_of(network.model.outputs[0]);
        let (term, given) = match *self {
            Self::Client => return Ok(None),
            Self::Graph(ref graph) => {
                return fitting
                    .graph(graph)
                    .map(Some)
                    .map_err(|e| Error::Invalid(format!("the loss: {e}")));
            }
            Self::Mse => (Term::Mse, vec![fitting.target("target", ValueType::real(&first.shape))]),
            Self::L1 => (Term::L1, vec![fitting.target("target", ValueType::real(&first.shape))]),
            Self::Bce => (Term::Bce, vec![fitting.target("target", ValueType::real(&first.shape))]),
            Self::CrossEntropy => {
                let classes = fitting.target("target", class_numbers(&first.shape));
                (
                    Term::CrossEntropy,
                    vec![classes, fitting.feed(Feed::Probabilities, ValueType::real(&first.shape))],
                )
            }
            Self::MeanSquare => (Term::MeanSquare, Vec::new()),
            Self::Flow { smoothness } => (Term::Flow { smoothness }, vec![fitting.input(0)]),
        };
        let (mut terms, inputs) = (fitting.terms(), [vec![ValueId(0)], given].concat());
        fitting.note_probabilities(term, &inputs);
        let value = terms.term(term, &inputs).map_err(Error::Invalid)?;
        let mut total = value;
        for head in (outputs - heads..outputs).map(ValueId) {
            let own = terms.term(term, &[&[head], &inputs[1..]].concat());
            total = own
                .and_then(|own| terms.add(Arithmetic::Add, &[total, own]))
                .map_err(Error::Invalid)?;
        }
        fitting.finish(terms, [total, value]).map(Some).map_err(Error::Invalid)
    }
}

fn class_numbers(output: &[usize]) -> ValueType {
    ValueType { shape: classes_shape(output), dtype: DType::I64 }
}

struct Fitting<'a> {
    scored: &'a Network,
    feeds: Vec<(Feed, ValueType)>,
    targets: Vec<FittedTarget>,
    names: HashMap<String, ValueId>,
    mixes_rows: bool,
}

impl<'a> Fitting<'a> {
    fn new(scored: &'a Network) -> Self {
        let outputs = scored.model.outputs.iter().map(|&value| scored.type_of(value).clone());
        let mut feeds: Vec<_> = (0..).map(Feed::Output).zip(outputs).collect();
        feeds.push((Feed::RowWeights, ValueType::real(&[scored.batch()])));
        Self { scored, feeds, targets: Vec::new(), names: HashMap::new(), mixes_rows: false }
    }

    fn feed(&mut self, feed: Feed, value: ValueType) -> ValueId {
        self.feeds.push((feed, value));
        ValueId(self.feeds.len() - 1)
    }

    fn input(&mut self, index: usize) -> ValueId {
        self.feed(Feed::Input(index), self.scored.input_types()[index].clone())
    }

    fn target(&mut self, name: &str, value: ValueType) -> ValueId {
        self.targets.push(FittedTarget {
            name: name.into(),
            value: value.clone(),
            is_probability: false,
        });
        self.feed(Feed::Target(self.targets.len() - 1), value)
    }

    fn note_probabilities(&mut self, term: Term, inputs: &[ValueId]) {
        if let (Term::Bce | Term::CrossEntropy, Some(target)) = (term, inputs.get(1))
            && let Some((Feed::Target(index), value)) = self.feeds.get(target.0)
        {
            self.targets[*index].is_probability |= term == Term::Bce || value.dtype == DType::F32;
        }
    }

    /// No feed may be added after this.
    fn terms(&self) -> Terms {
        let net = Builder::new("loss", vec![Input::default(); self.feeds.len()]);
        Terms {
            graph: TypedBuilder {
                net,
                types: self.feeds.iter().map(|feed| feed.1.clone()).collect(),
            },
            row_weights: ValueId(self.scored.model.outputs.len()),
            from_outputs: self.feeds.iter().map(|feed| matches!(feed.0, Feed::Output(_))).collect(),
            name: "loss".into(),
        }
    }

    fn finish(self, terms: Terms, losses: [ValueId; 2]) -> Result<FittedLoss, String> {
        let (feeds, types) = self.feeds.into_iter().unzip();
        let mut model = terms.graph.net.model;
        model.outputs = losses.into();
        let network = Network::of_types(model, types).map_err(|e| e.to_string())?;
        Ok(FittedLoss { network, feeds, targets: self.targets, mixes_rows: self.mixes_rows })
    }

    fn graph(mut self, graph: &Graph) -> Result<FittedLoss, String> {
        let read: HashSet<&String> = graph.steps.iter().flat_map(|step| &step.from).collect();
        if graph.arguments.is_empty() {
            self.bind_by_name(graph, &read)?;
        } else {
            self.bind_by_position(&graph.arguments)?;
        }
        let (mut terms, mut total) = (self.terms(), None);
        for (index, step) in graph.steps.iter().enumerate() {
            let unread = step.outputs.iter().all(|name| !read.contains(name));
            let share = self
                .step(&mut terms, step, unread)
                .map_err(|e| format!("its layer {index}: {e}"))?;
            total = match (total, share) {
                (Some(sum), Some(share)) => Some(terms.add(Arithmetic::Add, &[sum, share])?),
                (sum, share) => sum.or(share),
            };
        }
        match total.filter(|total| terms.from_outputs[total.0]) {
            Some(total) => self.finish(terms, [total; 2]),
            None => Err("it depends on no output of the model; name one in a `from`".into()),
        }
    }

    /// Returns what it adds to the loss, if it is `unread`.
    fn step(
        &mut self,
        terms: &mut Terms,
        step: &Step,
        unread: bool,
    ) -> Result<Option<ValueId>, String> {
        let inputs: Vec<ValueId> =
            step.from.iter().map(|name| self.find(name)).collect::<Result<_, _>>()?;
        terms.name.clone_from(&step.outputs[0]);
        let first = match &step.action {
            Action::Term(term) => {
                self.note_probabilities(*term, &inputs);
                terms.term(*term, &inputs)?
            }
            Action::Op(Op::State(_)) => {
                return Err(
                    "a loss keeps no state; move it into the model, and make it an output".into()
                );
            }
            Action::Op(op) if op.parameters().is_empty() => {
                let first = terms.add(op.clone(), &inputs)?;
                let sums_rows = matches!(op, Op::Sum(sum) if sum.spans(0, terms.shape(inputs[0])));
                self.mixes_rows |= inputs.iter().any(|&input| terms.has_rows(input))
                    && (sums_rows || !terms.has_rows(first));
                first
            }
            Action::Op(op) => {
                return Err(format!(
                    "a loss keeps no parameters; move this {} into the model, and make it an output",
                    op.kind()
                ));
            }
        };
        for (name, value) in step.outputs.iter().zip((first.0..).map(ValueId)) {
            self.name(name, value)?;
        }
        match (unread, step.weight) {
            (true, _) if step.outputs.len() > 1 => Err("no later layer reads its outputs".into()),
            (true, None) => terms.mean(first).map(Some),
            (true, Some(weight)) => {
                let mean = terms.mean(first)?;
                terms.add(Function::Affine(weight, 0.0), &[mean]).map(Some)
            }
            (false, None) => Ok(None),
            (false, Some(_)) => {
                Err("a later layer reads it, so it takes no `weight`; use a scale".into())
            }
        }
    }

    fn name(&mut self, name: &str, value: ValueId) -> Result<(), String> {
        let taken = self.names.insert(name.into(), value);
        taken.map_or(Ok(()), |_| Err(format!("the name {name:?} is taken; choose another")))
    }

    fn find(&self, name: &str) -> Result<ValueId, String> {
        self.names.get(name).copied().ok_or_else(|| {
            let inputs = self.scored.model.inputs.iter().map(|input| &input.name);
            let mut known: Vec<&str> =
                self.names.keys().chain(inputs).map(String::as_str).collect();
            known.sort_unstable();
            known.dedup();
            format!(
                "{name:?} is no output, input, target or earlier layer of the loss; {}",
                suggest(name, &known)
            )
        })
    }

    fn bind_by_name(&mut self, graph: &Graph, read: &HashSet<&String>) -> Result<(), String> {
        let (scored, model) = (self.scored, &self.scored.model);
        self.names.insert("output".into(), ValueId(0));
        self.names.extend(model.output_names.iter().cloned().zip((0..).map(ValueId)));
        for (index, input) in model.inputs.iter().enumerate() {
            if read.contains(&input.name) && !self.names.contains_key(&input.name) {
                let value = self.input(index);
                self.name(&input.name, value)?;
            }
        }
        for target in &graph.targets {
            let shape_of =
                |name: &String| match model.inputs.iter().position(|input| input.name == *name) {
                    Some(input) => Ok(scored.input_types()[input].shape.clone()),
                    None => self.find(name).map(|value| self.feeds[value.0].1.shape.clone()),
                };
            let value = match &target.shape {
                TargetShape::Like(name, dtype) => {
                    ValueType { shape: shape_of(name)?, dtype: *dtype }
                }
                TargetShape::ClassesOf(name) => class_numbers(&shape_of(name)?),
                TargetShape::Row(row, dtype) => {
                    ValueType { shape: [&[scored.batch()], &row[..]].concat(), dtype: *dtype }
                }
            };
            crate::ops::shape::check_size("a target", &value.shape)?;
            if !read.contains(&target.name) {
                return Err(format!(
                    "no layer reads the target {:?}; name it in a `from`",
                    target.name
                ));
            }
            let value = self.target(&target.name, value);
            self.name(&target.name, value)?;
        }
        Ok(())
    }

    fn bind_by_position(&mut self, arguments: &[(String, ValueType)]) -> Result<(), String> {
        let outputs = self.scored.output_types();
        let taken: Vec<&ValueType> =
            arguments.iter().take(outputs.len()).map(|argument| &argument.1).collect();
        if !taken.iter().copied().eq(&outputs) {
            let (taken, given) =
                (taken.iter().map(|value| &value.shape), self.scored.output_shapes());
            return Err(format!(
                "its first inputs are {:?}, but the model's outputs are {given:?}; export it for those, and then the targets",
                taken.collect::<Vec<_>>()
            ));
        }
        for (index, (name, value)) in arguments.iter().enumerate() {
            let value = if index < outputs.len() {
                ValueId(index)
            } else {
                self.target(name, value.clone())
            };
            self.name(name, value)?;
        }
        Ok(())
    }
}
