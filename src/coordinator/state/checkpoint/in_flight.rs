//! What a stage has in flight, by name and in PyTorch's layout, so that it outlives any change to
//! where a program keeps it.

use std::collections::BTreeMap;

use crate::program::{Compiler, Form, Program, Space, StageSpec};
use crate::tensor::{AnyTensor, DType, Data};
use crate::worker::{Floats, InFlight};

pub type Tensors = BTreeMap<String, AnyTensor>;

/// [`InFlight`], with each of its blocks as named tensors.
#[derive(Default)]
pub struct Named {
    pub ticks: u64,
    pub saved: Vec<Tensors>,
    pub gradients: [Option<Tensors>; 2],
}

/// Where a tensor lies in a block of words.
pub struct Part {
    pub name: String,
    pub offset: usize,
    pub form: Form,
    /// `int64`, or else `float32`.
    pub dtype: DType,
}

impl Part {
    /// Calls `pair(word of the tensor, word of the block)`.
    fn for_each_word(&self, mut pair: impl FnMut(usize, usize)) {
        let width = self.dtype.bytes() / 4;
        self.form.for_each_index(|theirs, ours| {
            (0..width)
                .for_each(|word| pair(theirs * width + word, self.offset + ours * width + word));
        });
    }
}

/// A slot of saved activations, or a message of gradients.
pub struct Block {
    pub parts: Vec<Part>,
    pub len: usize,
}

impl Block {
    fn take_apart(&self, words: &Floats) -> Option<Tensors> {
        let tensor = |part: &Part| {
            let mut own = vec![0.0f32; part.form.len() * part.dtype.bytes() / 4];
            part.for_each_word(|theirs, ours| own[theirs] = words.0[ours]);
            let data = Data::from_bytes(part.dtype, bytemuck::cast_slice(&own));
            (part.name.clone(), AnyTensor { shape: part.form.shape.clone(), data })
        };
        (words.0.len() == self.len).then(|| self.parts.iter().map(tensor).collect())
    }

    /// Fails with the name of a tensor that is missing.
    fn put_together(&self, tensors: &Tensors) -> Result<Floats, String> {
        let mut words = vec![0.0; self.len];
        for part in &self.parts {
            let fits = |tensor: &&AnyTensor| {
                tensor.shape == part.form.shape && tensor.data.dtype() == part.dtype
            };
            let tensor = tensors.get(&part.name).filter(fits).ok_or_else(|| part.name.clone())?;
            let own: &[f32] = bytemuck::cast_slice(tensor.data.as_ref());
            part.for_each_word(|theirs, ours| words[ours] = own[theirs]);
        }
        Ok(words.into())
    }
}

/// How one stage keeps what it has in flight.
pub struct Blocks {
    pub slot: Block,
    pub gradients: Block,
}

impl Blocks {
    pub fn of(compiler: &Compiler, stage: &StageSpec) -> Self {
        let program: Program = compiler.compile(stage);
        let saved = program.saved.iter().map(|saved| Part {
            name: saved.name.clone(),
            offset: program.buffers[saved.view.buffer.0].offset,
            form: saved.view.form.clone(),
            dtype: if saved.view.dtype == DType::I64 { DType::I64 } else { DType::F32 },
        });
        let (start, layout) = (stage.layers.start, compiler.gradient_layout(stage.layers.start));
        let gradients = compiler.crossing_gradients(start).into_iter().zip(layout.parts).map(
            |(value, part)| Part {
                name: compiler.network.model.value_name(value),
                offset: part.start,
                form: compiler.form(value).clone(),
                dtype: DType::F32,
            },
        );
        Self {
            slot: Block { parts: saved.collect(), len: program.space_len(Space::Saved) },
            gradients: Block { parts: gradients.collect(), len: layout.len },
        }
    }

    /// None if its blocks have other lengths.
    pub fn name(&self, raw: &InFlight) -> Option<Named> {
        let saved =
            raw.saved.iter().map(|slot| self.slot.take_apart(slot)).collect::<Option<_>>()?;
        let [older, newer] = raw.gradients.each_ref().map(|sent| {
            sent.as_ref().map_or(Some(None), |words| self.gradients.take_apart(words).map(Some))
        });
        Some(Named { ticks: raw.ticks, saved, gradients: [older?, newer?] })
    }

    /// Fails with the name of a tensor that is missing.
    pub fn lay_out(&self, named: &Named) -> Result<InFlight, String> {
        let saved = named
            .saved
            .iter()
            .map(|slot| self.slot.put_together(slot))
            .collect::<Result<_, _>>()?;
        let [older, newer] = named.gradients.each_ref().map(|sent| {
            sent.as_ref().map(|tensors| self.gradients.put_together(tensors)).transpose()
        });
        Ok(InFlight { ticks: named.ticks, saved, gradients: [older?, newer?] })
    }
}
