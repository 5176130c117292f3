//! Stacks of recurrent layers: one entry of a file, and one layer of the graph for each level.

use super::{Keys, Parsed};
use crate::model::builder::Builder;
use crate::model::{MAX_LAYERS, ValueId};
use crate::ops::{Dropout, Recurrent};

/// The top level has the stack's name, and so do the parameters of all.
pub fn add(
    keys: &Keys,
    net: &mut Builder,
    (name, op): (&str, Recurrent),
    mut inputs: Vec<ValueId>,
) -> Parsed<()> {
    let levels = keys.count("layers", 1..=MAX_LAYERS / 2)?.unwrap_or(1);
    let dropout = keys.real("dropout", 0.0..=0.999)?.unwrap_or(0.0);
    if levels > 1 && (inputs.len() > 1 || keys.has("share")) {
        let problem = "a stack takes no first state and no `share`; write an entry for each layer";
        return keys.refuse("layers", problem);
    }
    for level in 0..levels {
        let is_top = level + 1 == levels;
        let layer = net.layer(name, Recurrent { level, ..op }, inputs);
        if !is_top {
            layer.name = format!("{name}.l{level}");
        }
        if !is_top && dropout > 0.0 {
            net.named(format!("{name}.dropout{level}"), Dropout(dropout));
        }
        inputs = vec![net.last()];
    }
    Ok(())
}
