//! Names for layers and weights, as close to the PyTorch module's as the exporter has left them.
//!
//! Exporters fold batch norms into convolutions, transpose weights, and store equal weights once.
//! A weight keeps its initializer's name if it is that initializer's only reader or is tied, in the
//! same layout. Otherwise it is named after its module.

use std::collections::{HashMap, HashSet};

use super::Read;
use super::constant::Constant;
use super::graph::Graph;
use super::importer::Draft;
use super::proto::{self, entry};
use super::sharing::{self, Stored};
use crate::model::{Layer, Model, ValueId};
use crate::ops::Op;
use crate::tensor::ValueType;

pub struct Imported {
    pub model: Model,
    pub weights: Vec<(String, Constant)>,
    /// A weight that several layers read.
    pub tied: Option<String>,
}

/// The newer exporter lists the modules around a node. The older one makes a path of them, in
/// which a child of an `nn.Sequential` repeats its parent: `/layer1/layer1.0/conv1/Conv`.
pub fn module_of(node: &proto::Node) -> String {
    if let Some(scopes) = entry(&node.metadata, "pkg.torch.onnx.name_scopes") {
        return scopes.split('\'').rev().nth(3).unwrap_or_default().into();
    }
    let path = node.name.strip_prefix('/').and_then(|path| path.rsplit_once('/'));
    let mut parts: Vec<&str> = Vec::new();
    for part in path.into_iter().flat_map(|(modules, _)| modules.split('/')) {
        parts.pop_if(|parent| part.strip_prefix(*parent).is_some_and(|rest| rest.starts_with('.')));
        parts.push(part);
    }
    parts.join(".")
}

/// From lines such as `p_fc_bias: PARAMETER target='fc.bias'`.
pub fn module_state(metadata: &[proto::Entry]) -> Option<HashMap<String, bool>> {
    let entry_of = |line: &str| {
        let (kind, rest) = line.split_once(": ")?.1.split_once(" target='")?;
        let name = rest.split_once('\'')?.0.to_owned();
        ["PARAMETER", "BUFFER"].contains(&kind).then_some((name, kind == "PARAMETER"))
    };
    let signature = entry(metadata, "pkg.torch.export.ExportedProgram.graph_signature")?;
    Some(signature.lines().filter_map(entry_of).collect())
}

/// Names, one on each line.
pub fn listed(metadata: &[proto::Entry], key: &str) -> Option<HashSet<String>> {
    Some(entry(metadata, key)?.lines().map(String::from).collect())
}

impl Graph {
    /// Whether the module has this name, and not just the exporter.
    pub fn has_state(&self, name: &str) -> bool {
        let invented = || name.contains("::") || name.contains('/') || name.parse::<u64>().is_ok();
        self.state.as_ref().map_or_else(|| !invented(), |state| state.contains_key(name))
    }

    /// Whether the module has this parameter, if the exporter says.
    pub fn declares(&self, module: &str, suffix: &str) -> Option<bool> {
        self.state.as_ref().map(|state| state.get(&join(module, suffix)) == Some(&true))
    }

    /// Whether the Python package has made it.
    pub fn is_from_module(&self) -> bool {
        self.learned.is_some()
    }

    /// Whether a weight learns, if the file says.
    pub fn says_learns(&self, weight: &Constant) -> Option<bool> {
        let Some(origin) = &weight.origin else { return Some(false) };
        let listed = self.learned.as_ref().map(|learned| learned.contains(&origin.name));
        listed.or_else(|| self.state.as_ref()?.get(&origin.name).copied())
    }

    fn learns(&self, weight: &Constant) -> bool {
        // The older exporter marks no buffers. These are the usual ones.
        let last = weight.origin.as_ref().and_then(|origin| origin.name.rsplit('.').next());
        let is_usual_buffer = matches!(last, Some("mean" | "std" | "pixel_mean" | "pixel_std"));
        self.says_learns(weight).unwrap_or(self.state.is_some() || !is_usual_buffer)
    }
}

fn join(prefix: &str, suffix: &str) -> String {
    if prefix.is_empty() { suffix.into() } else { format!("{prefix}.{suffix}") }
}

#[derive(Default)]
struct Names {
    taken: HashSet<String>,
    /// The last number given to each wish.
    numbers: HashMap<String, usize>,
}

impl Names {
    fn take(&mut self, wish: String) -> String {
        let wish: String = wish.chars().filter(|c| !c.is_control()).collect();
        let (mut name, number) = (wish.clone(), self.numbers.entry(wish.clone()).or_insert(1));
        while !self.taken.insert(name.clone()) {
            *number += 1;
            name = format!("{wish}_{number}");
        }
        name
    }
}

/// Names the layers that the outputs need, and drops the others.
pub fn finish(
    graph: &Graph,
    mut model: Model,
    drafts: Vec<Draft>,
    types: &[ValueType],
) -> Read<Imported> {
    let mut layers = needed(&model, drafts);
    if layers.is_empty() {
        return Err("computes nothing".into());
    }
    let (mut layer_names, mut weight_names) = (Names::default(), Names::default());
    let (mut stored, mut read, mut tied) = (Vec::new(), HashSet::new(), None);
    for (layer, draft) in layers.iter_mut().filter(|(.., draft)| !draft.weights.is_empty()) {
        let shapes =
            layer.op.parameter_shapes(layer.inputs.first().map_or(&[], |x| &types[x.0].shape));
        let (mut prefix, declarations) = (draft.module.clone(), layer.op.parameters());
        layer.parameters.clear();
        for (index, (weight, wanted)) in draft.weights.iter().zip(shapes).enumerate() {
            let node = layer.node.as_deref().unwrap_or_default();
            if weight.shape != wanted {
                let found = &weight.shape;
                return Err(format!(
                    "the node {node:?} has a weight of {found:?}, but needs {wanted:?}"
                ));
            }
            if !weight.is_finite() {
                return Err(format!("a weight of the node {node:?} holds NaN or infinity"));
            }
            if let Some(name) =
                sharing::tie(graph, &stored, (weight, &draft.module), &mut layer.op)?
            {
                layer.parameters.push(name);
                continue;
            }
            let standalone = matches!(layer.op, Op::Weight(_));
            let usual = join(&prefix, &declarations[index].suffix);
            let own = weight.origin.as_ref().filter(|origin| {
                let alone = graph.uses.get(&origin.name).is_none_or(|&uses| uses == 1)
                    || graph.ties(&origin.name)
                    // The nodes that cut it into gates are not readers of their own.
                    || matches!(layer.op, Op::Recurrent(_));
                standalone || (alone && origin.shape == weight.shape && !origin.transposed)
            });
            let name = weight_names.take(own.map_or(usual, |origin| origin.name.clone()));
            if let Some(origin) = &weight.origin
                && !read.insert(origin.name.clone())
                && weight.uniform().is_none()
            {
                tied = Some(origin.name.clone());
            }
            if index == 0 {
                prefix = if standalone {
                    &name
                } else {
                    name.strip_suffix(".weight").unwrap_or(&prefix)
                }
                .into();
            }
            model.frozen.extend((!graph.learns(weight)).then(|| name.clone()));
            layer.parameters.push(name.clone());
            stored.push(Stored { name, weight: weight.clone(), module: draft.module.clone() });
        }
        layer.name =
            layer_names.take(if prefix.is_empty() { layer.op.kind().into() } else { prefix });
    }
    for (layer, draft) in layers.iter_mut().filter(|(.., draft)| draft.weights.is_empty()) {
        let (module, kind) = (&draft.module, layer.op.kind());
        let is_module =
            matches!(layer.op, Op::Function(_) | Op::Pool(_) | Op::GlobalPool(_) | Op::Dropout(_));
        let free = is_module && !module.is_empty() && !layer_names.taken.contains(module);
        layer.name = layer_names.take(if free { module.clone() } else { join(module, kind) });
        layer.parameters =
            layer.op.parameters().iter().map(|own| own.name_in(&layer.name)).collect();
    }
    model.layers = layers.into_iter().map(|(layer, _)| layer).collect();
    let kept = model.layers.iter().flat_map(Layer::outputs);
    let renumbered: HashMap<_, _> = kept.zip((model.inputs.len()..).map(ValueId)).collect();
    let of_layers = model
        .layers
        .iter_mut()
        .flat_map(|layer| layer.inputs.iter_mut().chain([&mut layer.first_output]));
    for value in of_layers.chain(&mut model.outputs) {
        *value = renumbered.get(value).copied().unwrap_or(*value);
    }
    model.output_names.clone_from(&graph.outputs);
    let weights = stored.into_iter().map(|stored| (stored.name, stored.weight)).collect();
    Ok(Imported { model, weights, tied })
}

fn needed(model: &Model, drafts: Vec<Draft>) -> Vec<(Layer, Draft)> {
    let (mut wanted, mut layers): (HashSet<_>, _) = (model.outputs.iter().collect(), Vec::new());
    for (layer, draft) in model.layers.iter().zip(drafts).rev() {
        if layer.outputs().any(|output| wanted.contains(&output)) {
            wanted.extend(&layer.inputs);
            layers.push((layer.clone(), draft));
        }
    }
    layers.reverse();
    layers
}
