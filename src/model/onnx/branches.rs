//! `If` nodes whose condition is known during the import, and the inputs that a user fixes for that.
//!
//! The nodes of both branches move into the main graph, each with the conditions under which it
//! runs. The importer passes over the others, and the `If` hands on what its branch has made.

use std::collections::{HashMap, HashSet};

use super::Read;
use super::graph::sizes;
use super::importer::{Importer, Known, Reader};
use super::proto::{self, kind};
use crate::model::suggest;

/// The attributes of an `If`, and the keys under which a moved node's metadata has its conditions.
const BRANCHES: [&str; 2] = ["then_branch", "else_branch"];

pub fn reader(operator: &str) -> Option<Reader> {
    (operator == "If").then_some(choose)
}

/// Makes constants of the inputs that a list such as `sr=16000,mode=1` names.
pub fn fix_inputs(graph: &mut proto::Graph, list: &str) -> Read<()> {
    for entry in list.split(',').filter(|entry| !entry.trim().is_empty()) {
        let pair = entry.split_once('=').map(|(name, value)| (name.trim(), value.trim().parse()));
        let Some((name, Ok::<f64, _>(value))) = pair else {
            return Err(format!("takes INPUT=NUMBER after its colon, not {entry:?}"));
        };
        let names: Vec<&str> = graph.inputs.iter().map(|input| &input.name[..]).collect();
        let Some(place) = names.iter().position(|&own| own == name) else {
            return Err(format!("has no input {name:?}; {}", suggest(name, &names)));
        };
        let input = graph.inputs.remove(place);
        let own = input.kind.as_ref().and_then(|kind| Some(kind.tensor.as_ref()?.kind));
        let is_real = own.is_some_and(|own| kind::REALS.contains(&own));
        let is_single = sizes(&input).iter().all(|size| size.is_none_or(|size| size == 1));
        if !is_single || !value.is_finite() || !(is_real || value.fract() == 0.0) {
            return Err(format!("its input {name:?} cannot be the one number {value}"));
        }
        let tensor = proto::Tensor {
            sizes: vec![1; sizes(&input).len()],
            kind: if is_real { kind::DOUBLE } else { kind::INT64 },
            doubles: vec![value],
            longs: vec![value as i64],
            ..Default::default()
        };
        let value = proto::Attribute { tensor: Some(tensor.into()), kind: 4, ..Default::default() };
        let (operator, outputs, attributes) = ("Constant".into(), vec![input.name], vec![value]);
        graph.initializers.retain(|default| default.name != name);
        graph.nodes.insert(0, proto::Node { operator, outputs, attributes, ..Default::default() });
    }
    Ok(())
}

/// Each `If` then reads its condition, the results of its first branch, and those of its second.
pub fn flatten(graph: &mut proto::Graph) -> Read<()> {
    let mut taken = own_names(graph).map(|name| name.clone()).collect();
    flatten_into(graph, &mut taken)
}

fn flatten_into(graph: &mut proto::Graph, taken: &mut HashSet<String>) -> Read<()> {
    for mut node in std::mem::take(&mut graph.nodes) {
        for key in BRANCHES.into_iter().filter(|_| node.operator == "If") {
            let attribute = node.attributes.iter_mut().find(|attribute| attribute.name == key);
            let branch = attribute.and_then(|attribute| attribute.graph.take());
            let branch = branch.filter(|branch| branch.outputs.len() == node.outputs.len());
            let (Some(mut branch), Some(condition)) = (branch, node.inputs.first().cloned()) else {
                return Err(format!("its node {:?} lacks its condition or a branch", node.name));
            };
            // Branches may use the same names as each other.
            let mut renamed = HashMap::new();
            for name in own_names(&mut branch).filter(|name| !name.is_empty()) {
                let (mut free, mut number) = (name.clone(), taken.len());
                while !taken.insert(free.clone()) {
                    (free, number) = (format!("{name}_{number}"), number + 1);
                }
                renamed.insert(std::mem::replace(name, free.clone()), free);
            }
            rename_reads(&mut branch, &renamed);
            flatten_into(&mut branch, taken)?;
            for inner in &mut branch.nodes {
                inner.metadata.push(proto::Entry { key: key.into(), value: condition.clone() });
            }
            node.inputs.extend(branch.outputs.into_iter().map(|output| output.name));
            graph.initializers.append(&mut branch.initializers);
            graph.nodes.append(&mut branch.nodes);
        }
        graph.nodes.push(node);
    }
    Ok(())
}

fn own_names(graph: &mut proto::Graph) -> impl Iterator<Item = &mut String> {
    let given = graph.inputs.iter_mut().map(|input| &mut input.name);
    let stored = graph.initializers.iter_mut().map(|tensor| &mut tensor.name);
    given.chain(stored).chain(graph.nodes.iter_mut().flat_map(|node| &mut node.outputs))
}

/// In inner branches too.
fn rename_reads(graph: &mut proto::Graph, renamed: &HashMap<String, String>) {
    let rename = |name: &mut String| *name = renamed.get(name).unwrap_or(name).clone();
    graph.outputs.iter_mut().for_each(|output| rename(&mut output.name));
    for node in &mut graph.nodes {
        node.inputs.iter_mut().for_each(rename);
        for inner in node.attributes.iter_mut().filter_map(|attribute| attribute.graph.as_mut()) {
            rename_reads(inner, renamed);
        }
    }
}

/// The values that must be true, or false, for a node to run.
pub fn conditions(node: &proto::Node) -> Vec<(String, bool)> {
    let entries = node.metadata.iter().filter(|entry| BRANCHES.contains(&&entry.key[..]));
    entries.map(|entry| (entry.value.clone(), entry.key == BRANCHES[0])).collect()
}

fn truth(known: Option<Known>) -> Option<bool> {
    let Known::Constant(constant) = known? else { return None };
    (constant.len() == 1).then(|| constant.at(0) != 0.0)
}

/// Whether the node at hand lies in no branch but those that are taken.
pub fn runs(im: &Importer) -> bool {
    im.node.conditions.iter().all(|(name, wanted)| truth(im.named(name)) == Some(*wanted))
}

fn choose(im: &mut Importer) -> Read<Known> {
    let Some(holds) = truth(im.optional(0)) else {
        return Err("its condition depends on the sample; fix the input that decides it, as in --model net.onnx:NAME=VALUE".into());
    };
    let count = im.node.outputs.len();
    let first = if holds { 1 } else { 1 + count };
    (first..first + count).map(|index| im.input(index)).collect::<Read<_>>().map(Known::List)
}
