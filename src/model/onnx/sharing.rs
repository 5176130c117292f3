//! Which readers of a weight share one parameter.
//!
//! A file cannot tell a tied weight from equal ones that were stored once, so its readers get
//! copies unless the user or the Python package says otherwise.

use super::Read;
use super::constant::Constant;
use super::graph::Graph;
use crate::ops::Op;

/// A parameter, as its first reader has it.
pub struct Stored {
    pub name: String,
    pub weight: Constant,
    pub module: String,
}

impl Graph {
    pub fn ties(&self, initializer: &str) -> bool {
        self.ties_all || self.tied.contains(initializer)
    }
}

/// The name of the earlier parameter that `weight` is, if there is one. A linear layer that has it
/// the other way round is turned to fit.
pub fn tie(
    graph: &Graph,
    earlier: &[Stored],
    (weight, module): (&Constant, &str),
    op: &mut Op,
) -> Read<Option<String>> {
    let Some(origin) = weight.origin.as_ref().filter(|origin| graph.ties(&origin.name)) else {
        return Ok(None);
    };
    let varies = weight.uniform().is_none();
    // Whether it is `other`, transposed or not.
    let turned = |other: &Stored| {
        let theirs = other.weight.origin.as_ref()?;
        if theirs.name == origin.name {
            // The newer exporter stores the ones and the zeros of all fresh layers once.
            let by_chance = graph.state.is_some() && !varies && other.module != module;
            return (!by_chance || graph.tied.contains(&origin.name))
                .then_some(theirs.transposed != origin.transposed);
        }
        // An exporter that folds a transposition stores the result under a name of its own.
        let is_folded = !(graph.has_state(&origin.name) && graph.has_state(&theirs.name));
        let is_turned = || {
            weight.shape.len() == 2
                && weight.clone().permuted(&[1, 0]).is_ok_and(|w| w.equals(&other.weight))
        };
        match graph.ties_all && is_folded && varies && weight.len() == other.weight.len() {
            true if weight.equals(&other.weight) => Some(false),
            true => is_turned().then_some(true),
            false => None,
        }
    };
    match (earlier.iter().find_map(|other| Some((other, turned(other)?))), op) {
        (None, _) => Ok(None),
        (Some((other, true)), Op::Linear(linear)) => {
            linear.transposed ^= true;
            Ok(Some(other.name.clone()))
        }
        (Some((other, false)), _) if other.weight.shape == weight.shape => {
            Ok(Some(other.name.clone()))
        }
        (Some((other, _)), _) => Err(format!(
            "layers read {:?} in different shapes, so it cannot be tied; give one of them a weight of its own",
            other.name
        )),
    }
}
