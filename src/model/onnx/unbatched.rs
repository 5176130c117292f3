//! Graph networks as PyTorch Geometric has them: nodes of `[nodes, features]` and edges of
//! `[2, edges]`, with no batch dimension in common.

use super::Read;
use super::graph::sizes;
use super::importer::{Importer, Known, Reader};
use super::proto::{self, kind};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "partime.Unbatch" => |im| match im.first()? {
            (x, shape) if shape.first() == Some(&1) => im.reshaped(x, shape[1..].into()),
            _ => Err("its inputs have no batch dimension; leave --window out".into()),
        },
        "partime.Batch" => batch,
        _ => return None,
    })
}

fn batch(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    im.reshaped(x, [&[1], &shape[..]].concat())
}

/// Gives such a graph's inputs, and its first `shown` outputs, a batch of one.
pub fn add_batch(graph: &mut proto::Graph, shown: usize) {
    let proto::Graph { nodes, initializers, inputs, outputs, .. } = graph;
    let is_given =
        |info: &&mut proto::ValueInfo| initializers.iter().all(|it| it.name != info.name);
    let given: Vec<_> = inputs.iter_mut().filter(is_given).collect();
    let is_edges = |info: &proto::ValueInfo| {
        let tensor = info.kind.as_ref().and_then(|kind| kind.tensor.as_ref());
        tensor.is_some_and(|it| it.kind == kind::INT64) && matches!(sizes(info)[..], [Some(2), _])
    };
    if !given.iter().any(|it| is_edges(it))
        || given.iter().all(|it| sizes(it).first() == Some(&Some(2)))
    {
        return;
    }
    let (mut first, mut last) = (Vec::new(), Vec::new());
    let inner = |name: &str| format!("{name}/unbatched");
    let node = |operator: &str, from: String, to: String| proto::Node {
        operator: operator.into(),
        domain: "partime".into(),
        inputs: vec![from],
        outputs: vec![to],
        ..Default::default()
    };
    for info in given {
        first.push(node("Unbatch", info.name.clone(), inner(&info.name)));
        if let Some(shape) = info.kind.as_mut().and_then(|it| it.tensor.as_mut()?.shape.as_mut()) {
            shape.dimensions.insert(0, proto::Dimension::default());
            shape.dimensions[0].size = Some(1);
        }
    }
    for info in outputs.iter().take(shown) {
        last.push(node("Batch", inner(&info.name), info.name.clone()));
    }
    let outer: Vec<&String> = first
        .iter()
        .flat_map(|it| &it.inputs)
        .chain(last.iter().flat_map(|it| &it.outputs))
        .collect();
    let names = nodes.iter_mut().flat_map(|node| node.inputs.iter_mut().chain(&mut node.outputs));
    names.filter(|name| outer.contains(&&**name)).for_each(|name| *name = inner(name));
    *nodes = first.into_iter().chain(nodes.drain(..)).chain(last).collect();
}
