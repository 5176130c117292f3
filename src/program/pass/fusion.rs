//! How a layer's kernel takes in the layers after it.

use super::Pass;
use crate::ops::{Function, Op};
use crate::program::{Call, Epilogue, Output, View};

impl Pass<'_> {
    /// For a layer that is being fused, and so has read nothing.
    pub fn input_as_it_lies(&self, index: usize) -> View {
        self.view(self.current().inputs[index])
    }

    /// The next layer, if that is a function that needs its input for its slope, and nothing else
    /// reads this layer's output.
    pub fn activation_after(&self) -> Option<Function> {
        let value = self.current().first_output;
        let next = self.network.model.layers[..self.layers.end].get(self.layer + 1)?;
        let Op::Function(function) = next.op else { return None };
        (function.ends_epilogue() && next.inputs == [value] && self.analysis.readers(value) == 1)
            .then_some(function)
    }

    /// Says that the layer has applied the [activation after it](Self::activation_after), and that its
    /// backward pass will apply the slope.
    pub fn take_in_activation(&mut self) {
        self.layer += 1;
        self.gated.insert(self.current().first_output);
    }

    /// Emits a call that writes rows of `channels`. Its epilogue takes in the layers that follow,
    /// for as long as nobody else needs the values in between.
    pub fn fused(
        &mut self,
        mut epilogue: Epilogue,
        channels: usize,
        call: impl FnOnce(Output) -> Call,
    ) -> View {
        let (first, mut last) = (self.layer, self.layer);
        while self.layer + 1 < self.layers.end && epilogue.activation.is_none() {
            self.layer += 1;
            // The operands of the next layer may stand between.
            if let Op::Weight(_) | Op::Constant(_) = self.current().op {
                self.run_layer();
                continue;
            }
            let value = self.network.model.layers[last].first_output;
            let index = self.current().inputs.iter().position(|&input| input == value);
            let index =
                index.filter(|&i| self.analysis.readers(value) == 1 && self.reads_in_place(i));
            if !index.is_some_and(|i| self.current().op.fuse(self, i, channels, &mut epilogue)) {
                break;
            }
            last = self.layer;
        }
        self.layer = last;
        let form = self.form();
        self.layer = first;
        let y = self.call(form, |buffer| call(Output { epilogue, buffer }));
        self.layer = last;
        y
    }
}
