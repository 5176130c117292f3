//! A model file's `loss` and `targets`.

use std::sync::Arc;

use super::{Keys, Parsed, name_of, op, output_names, sources};
use crate::model::loss::{Action, Graph, Step, Target, TargetShape, Term};
use crate::model::{Loss, MAX_LAYERS};
use crate::ops::Reads;

const TERMS: [(&str, Term); 4] = [
    ("mse", Term::Mse),
    ("l1", Term::L1),
    ("bce", Term::Bce),
    ("cross_entropy", Term::CrossEntropy),
];

pub fn read(top: &Keys) -> Parsed<Option<Loss>> {
    let targets: Vec<Target> = top.tables("targets")?.iter().map(target).collect::<Parsed<_>>()?;
    if let Ok(name) = top.text("loss") {
        if !targets.is_empty() {
            return top.refuse("targets", "`targets` are for a `loss` that is a list of layers");
        }
        return name.map_or(Ok(None), |name| Loss::parse(&name).or_else(|e| top.refuse("loss", e)));
    }
    let (listed, mut steps) = (top.tables("loss")?, Vec::new());
    if listed.is_empty() || listed.len() > MAX_LAYERS {
        return top.refuse("loss", format!("a loss needs from 1 to {MAX_LAYERS} layers"));
    }
    for keys in &listed {
        steps.push(step(keys, &steps)?);
    }
    Ok(Some(Loss::Graph(Arc::new(Graph { targets, steps, ..Graph::default() }))))
}

fn target(keys: &Keys) -> Parsed<Target> {
    keys.allow(&["name", "like", "classes_of", "shape", "dtype"])?;
    let shape = match (keys.text("like")?, keys.text("classes_of")?, keys.has("shape")) {
        (Some(output), None, false) => TargetShape::Like(output, keys.dtype()?),
        (None, Some(output), false) if !keys.has("dtype") => TargetShape::ClassesOf(output),
        (None, None, true) => TargetShape::Row(keys.shape()?, keys.dtype()?),
        _ => {
            let problem = "a target needs one of `like`, `classes_of` (which is int64) and `shape`";
            return keys.refuse("name", problem);
        }
    };
    Ok(Target { name: keys.needed("name", keys.text("name")?)?, shape })
}

fn step(keys: &Keys, earlier: &[Step]) -> Parsed<Step> {
    let kind = keys.text("type")?.unwrap_or_default().replace('-', "_");
    let (action, reads, outputs) = match TERMS.iter().find(|term| term.0 == kind) {
        Some(&(_, term)) => {
            keys.allow(&["type", "name", "from", "weight"])?;
            (Action::Term(term), Reads::Exactly(2), 1)
        }
        None => {
            let op = op(keys, &["weight"])?;
            let (reads, outputs) = (op.reads(), op.output_count());
            (Action::Op(op), reads, outputs)
        }
    };
    // The model's layers are named by their positions too.
    let name = if keys.has("name") { name_of(keys, 0)? } else { format!("loss.{}", earlier.len()) };
    let before = earlier.last().and_then(|step| step.outputs.last()).cloned();
    let from = sources(keys, reads, keys.texts("from")?.unwrap_or_default(), before)?;
    let weight = keys.real("weight", f32::MIN..=f32::MAX)?;
    Ok(Step { outputs: output_names(&name, outputs), action, from, weight })
}
