//! State dicts: safetensors and PyTorch files, under PyTorch's names and layouts.

mod notes;
mod pickle;
mod pytorch;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use half::{bf16, f16};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};

use super::{Network, Parameter, Role};
use crate::error::{Error, Result};
use crate::tensor::Tensor;

pub use notes::InputNotes;

const COUNTER: &str = "num_batches_tracked";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Weights {
    pub tensors: BTreeMap<String, Tensor>,
    /// Each batch norm's `num_batches_tracked`, which PyTorch keeps as an integer.
    pub counters: BTreeMap<String, i64>,
    pub notes: InputNotes,
    /// The file that they came from, for messages.
    pub source: PathBuf,
}

impl Weights {
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| {
            // The length stops a device file from being read for ever.
            let length = file.metadata()?.len();
            if length > crate::host::free_memory() / 2 {
                return Err(std::io::Error::other(
                    "is too large for the free memory; check that it is the right file",
                ));
            }
            file.take(length).read_to_end(&mut bytes)
        });
        read.map_err(|e| Error::file(path, e))?;
        let decode =
            if pytorch::is_pytorch(&bytes) { pytorch::read } else { Self::from_safetensors };
        let weights = decode(&bytes).map_err(|problem| Error::file(path, problem))?;
        Ok(Self { source: path.to_owned(), ..weights })
    }

    pub fn from_safetensors(bytes: &[u8]) -> Result<Self, String> {
        let file = SafeTensors::deserialize(bytes).map_err(|e| {
            format!("is not a whole safetensors or PyTorch file ({e}); save or copy it again")
        })?;
        let mut weights = Self { notes: InputNotes::of_file(bytes), ..Self::default() };
        for (name, view) in file.iter() {
            weights.insert(name, view.dtype(), view.shape(), view.data())?;
        }
        Ok(weights)
    }

    /// `bytes` are its elements, little-endian and row-major.
    fn insert(
        &mut self,
        name: &str,
        kind: Dtype,
        shape: &[usize],
        bytes: &[u8],
    ) -> Result<(), String> {
        if name.ends_with(COUNTER) {
            let count = bytes.try_into().ok().filter(|_| kind == Dtype::I64);
            self.counters.insert(name.into(), count.map_or(0, i64::from_le_bytes));
            return Ok(());
        }
        let data = match kind {
            Dtype::F32 => convert(bytes, f32::from_le_bytes),
            Dtype::F64 => convert(bytes, |b| f64::from_le_bytes(b) as f32),
            Dtype::F16 => convert(bytes, |b| f16::from_le_bytes(b).to_f32()),
            Dtype::BF16 => convert(bytes, |b| bf16::from_le_bytes(b).to_f32()),
            other => {
                return Err(format!("{name:?} holds {other:?} values; save it as floating point"));
            }
        };
        if !crate::tensor::all_finite(&data) {
            return Err(format!(
                "{name:?} holds NaN or infinity; use weights from before the run diverged"
            ));
        }
        self.tensors.insert(name.into(), Tensor::new(shape.to_vec(), data));
        Ok(())
    }

    pub fn to_safetensors(&self) -> Result<Vec<u8>> {
        let floats = self
            .tensors
            .iter()
            .map(|(name, t)| (name, Dtype::F32, t.shape.clone(), bytemuck::cast_slice(&t.data)));
        let counters = self
            .counters
            .iter()
            .map(|(name, count)| (name, Dtype::I64, Vec::new(), bytemuck::bytes_of(count)));
        let views = floats
            .chain(counters)
            .map(|(name, kind, shape, bytes)| Ok((name, TensorView::new(kind, shape, bytes)?)));
        views
            .collect::<Result<Vec<_>, _>>()
            .and_then(|views| safetensors::serialize(views, self.notes.metadata()))
            .map_err(|e| Error::system("encode the weights", e))
    }

    /// Refuses weights that are not exactly the network's.
    pub fn check(&self, network: &Network) -> Result<()> {
        let refuse = |problem: String| Err(Error::file(&self.source, problem));
        let wanted = &network.parameters;
        let names: std::collections::BTreeSet<&String> = wanted.iter().map(|p| &p.name).collect();
        let needed = wanted.iter().filter(|p| is_in_state_dict(p, network)).map(|p| &p.name);
        let missing: Vec<_> = needed.filter(|name| !self.tensors.contains_key(*name)).collect();
        // A state dict lists a shared weight under each of its names.
        let is_alias = |tensor: &Tensor| {
            let mut shared = wanted.iter().filter(|p| p.users.len() > 1);
            shared.any(|p| self.tensors.get(&p.name) == Some(tensor))
        };
        let extra =
            self.tensors.iter().filter(|(name, tensor)| !names.contains(name) && !is_alias(tensor));
        let extra: Vec<_> = extra.map(|(name, _)| name).collect();
        let remedy = "the file must hold this model's state dict, under the same names";
        match (&missing[..], &extra[..]) {
            ([], []) => {}
            (_, []) => return refuse(format!("lacks {}; {remedy}", some_of(&missing))),
            ([], _) => {
                return refuse(format!(
                    "holds {}, which the model lacks; {remedy}",
                    some_of(&extra)
                ));
            }
            _ => {
                return refuse(format!(
                    "lacks {} but holds {}; {remedy}",
                    some_of(&missing),
                    some_of(&extra)
                ));
            }
        }
        match wanted.iter().find(|p| self.tensors.get(&p.name).is_some_and(|t| t.shape != p.shape))
        {
            Some(p) => refuse(format!(
                "{:?} has the shape {:?}, but the model needs {:?}; check the model's sizes and options",
                p.name, self.tensors[&p.name].shape, p.shape
            )),
            None => Ok(()),
        }
    }

    /// Without what only a checkpoint keeps.
    pub fn into_state_dict(mut self, network: &Network) -> Self {
        for parameter in network.parameters.iter().filter(|p| !is_in_state_dict(p, network)) {
            self.tensors.remove(&parameter.name);
        }
        self
    }

    /// Gives every batch norm a counter, and adds `batches` for each use that takes batch statistics.
    pub fn count_batches(&mut self, network: &Network, batches: u64) {
        let means = network.parameters.iter().filter(|p| p.role == Role::RunningMean);
        let counters = means.map(|mean| {
            let name = format!("{}.{COUNTER}", network.model.layers[mean.users[0]].name);
            let before = self.counters.get(&name).copied().unwrap_or(0);
            (name, before.saturating_add_unsigned(batches.saturating_mul(mean.forward_moves)))
        });
        self.counters = counters.collect();
    }
}

fn is_in_state_dict(parameter: &Parameter, network: &Network) -> bool {
    parameter.role != Role::RandomState && !network.model.is_of_head(parameter)
}

pub(super) fn convert<const N: usize, T>(bytes: &[u8], value: impl Fn([u8; N]) -> T) -> Vec<T> {
    bytes.as_chunks().0.iter().map(|&b| value(b)).collect()
}

fn some_of(names: &[&String]) -> String {
    match names {
        [only] => format!("{only:?}"),
        _ => format!("{:?} and {} more", names[0], names.len() - 1),
    }
}
