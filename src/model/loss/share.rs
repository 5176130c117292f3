//! The share of a loss that some of a network's outputs can learn from without the others.

use crate::model::builder::Builder;
use crate::model::{Layer, Network, ValueId};
use crate::ops::{Arithmetic, Cast, Constant, Function, Op};
use crate::tensor::{AnyTensor, Data};

impl Network {
    /// This loss with zeros for all that follows only from its `absent` inputs. `moves` says which
    /// values have a gradient for the outputs at hand. None unless those gradients stay the same,
    /// which they do if the two kinds of values meet only in sums.
    pub fn without(&self, absent: &[bool], moves: &[bool]) -> Option<Self> {
        let (mut lacks, mut net) = (absent.to_vec(), Builder { model: self.model.clone() });
        for (index, layer) in self.model.layers.iter().enumerate() {
            let lacking = layer.inputs.iter().any(|input| lacks[input.0]);
            lacks.extend(layer.outputs().map(|_| lacking));
            if !(lacking && layer.outputs().any(|output| moves[output.0])) {
                continue;
            }
            if !is_linear(layer, |value| !lacks[value.0] && !moves[value.0]) {
                return None;
            }
            for (place, &input) in layer.inputs.iter().enumerate() {
                if lacks[input.0] && !moves[input.0] {
                    let own = self.type_of(input);
                    let data = Data::F32(vec![0.0]).converted(own.dtype).ok()?;
                    let zeros = Constant(AnyTensor { shape: own.shape.clone(), data });
                    net.model.layers[index].inputs[place] =
                        net.layer("zeros", zeros, Vec::new()).first_output;
                }
            }
        }
        let (mut model, count) = (net.model, self.layer_count());
        model.outputs.truncate(1);
        let needed = model.ancestors(&model.outputs, false);
        let order = (count..needed.len()).chain(0..count).filter(|&layer| needed[layer]);
        let is_scored = moves[model.outputs[0].0];
        model.keep(absent.len(), &order.collect::<Vec<_>>());
        Self::of_types(model, self.input_types().to_vec()).ok().filter(|_| is_scored)
    }
}

/// In the inputs that are not `fixed`.
fn is_linear(layer: &Layer, fixed: impl Fn(ValueId) -> bool) -> bool {
    match layer.op {
        Op::Arithmetic(Arithmetic::Add | Arithmetic::Subtract)
        | Op::Function(Function::Affine(..))
        | Op::Cast(Cast::Identity)
        | Op::Sum(_)
        | Op::Concat(_)
        | Op::Reshape(_) => true,
        Op::Arithmetic(Arithmetic::Multiply) => layer.inputs.iter().any(|&input| fixed(input)),
        Op::Arithmetic(Arithmetic::Divide) => fixed(layer.inputs[1]),
        Op::Where(_) => fixed(layer.inputs[0]),
        _ => false,
    }
}
