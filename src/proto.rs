//! The generated gRPC types, and the way between them and the crate's own.

use serde_json::{Value, json};

use crate::error::{Error, Result, invalid};
use crate::tensor::{
    AnyTensor, DType, Data, LateTarget, Message, Sample, ValueType, element_count,
};

pub mod v1 {
    tonic::include_proto!("partime.v1");
}

pub mod internal {
    tonic::include_proto!("partime.internal");
}

/// HTTP/2's own 64 KiB would stall every frame on a round trip.
pub const FLOW_CONTROL_WINDOW: u32 = 4 << 20;

const _: () = assert!(cfg!(target_endian = "little"), "tensors travel as they lie in memory");

pub fn narrow(sizes: &[usize]) -> Vec<u32> {
    sizes.iter().map(|&size| size.try_into().unwrap_or(u32::MAX)).collect()
}

pub fn widen(sizes: &[u32]) -> Vec<usize> {
    sizes.iter().map(|&size| size as usize).collect()
}

impl From<DType> for v1::DataType {
    fn from(dtype: DType) -> Self {
        match dtype {
            DType::F32 => Self::Float32,
            DType::I64 => Self::Int64,
            DType::U8 => Self::Uint8,
            DType::Bool => Self::Bool,
        }
    }
}

/// From a field of the type `DataType`.
pub fn dtype(number: i32) -> Result<DType> {
    let known =
        DType::NAMED.into_iter().find(|(_, dtype)| v1::DataType::from(*dtype) as i32 == number);
    let unknown = || Error::Invalid(format!("there is no data type {number}; use one of DataType"));
    known.map(|(_, dtype)| dtype).ok_or_else(unknown)
}

impl From<&ValueType> for v1::Shape {
    fn from(value: &ValueType) -> Self {
        Self { sizes: narrow(&value.shape), r#type: v1::DataType::from(value.dtype).into() }
    }
}

impl From<AnyTensor> for v1::Tensor {
    fn from(AnyTensor { shape, data }: AnyTensor) -> Self {
        let r#type = v1::DataType::from(data.dtype()).into();
        Self { shape: narrow(&shape), data: prost::bytes::Bytes::from_owner(data), r#type }
    }
}

impl TryFrom<v1::Tensor> for AnyTensor {
    type Error = Error;

    fn try_from(tensor: v1::Tensor) -> Result<Self> {
        if tensor.shape.len() > 8 {
            invalid!("a tensor has {} dimensions; the limit is 8", tensor.shape.len());
        }
        let (shape, bytes, dtype) =
            (widen(&tensor.shape), tensor.data.len(), dtype(tensor.r#type)?);
        if element_count(&shape).and_then(|count| count.checked_mul(dtype.bytes())) != Some(bytes) {
            invalid!(
                "a tensor of shape {shape:?} has {bytes} bytes; send one {dtype} for each value, or set its `type`"
            );
        }
        Ok(Self { shape, data: Data::from_bytes(dtype, &tensor.data) })
    }
}

impl From<Sample> for v1::StreamRequest {
    fn from(sample: Sample) -> Self {
        let mut targets = sample.targets.into_iter().map(Into::into);
        Self {
            inputs: sample.inputs.into_iter().map(Into::into).collect(),
            target: targets.next(),
            more_targets: targets.collect(),
            ignored_rows: narrow(&sample.ignored_rows),
            reset_state: sample.resets_state,
            ..Self::default()
        }
    }
}

impl From<Message> for v1::StreamRequest {
    fn from(message: Message) -> Self {
        match message {
            Message::Sample(sample) => sample.into(),
            Message::Target(LateTarget { sample, targets, baseline }) => {
                let (targets, baseline) =
                    (targets.into_iter().map(Into::into).collect(), baseline.map(Into::into));
                Self {
                    late_target: Some(v1::LateTarget { sample, targets, baseline }),
                    ..Self::default()
                }
            }
        }
    }
}

impl TryFrom<v1::StreamRequest> for Message {
    type Error = Error;

    fn try_from(mut request: v1::StreamRequest) -> Result<Self> {
        match request.late_target.take() {
            None => request.try_into().map(Self::Sample),
            Some(_) if request != v1::StreamRequest::default() => {
                invalid!("`late_target` belongs in a request that holds nothing else")
            }
            Some(v1::LateTarget { sample, targets, baseline }) => Ok(Self::Target(LateTarget {
                sample,
                targets: targets.into_iter().map(TryInto::try_into).collect::<Result<_>>()?,
                baseline: baseline.map(TryInto::try_into).transpose()?,
            })),
        }
    }
}

impl TryFrom<v1::StreamRequest> for Sample {
    type Error = Error;

    fn try_from(request: v1::StreamRequest) -> Result<Self> {
        if request.open.is_some() {
            invalid!("`open` belongs in a first request that holds nothing else");
        }
        if request.gradient.is_some() {
            invalid!(
                "`gradient` belongs in a request that holds nothing else, on a stream opened with `sends_gradients`"
            );
        }
        if request.late_target.is_some() {
            invalid!("a stream that sends gradients has no late targets; use a built-in --loss");
        }
        if request.target.is_none() && !request.more_targets.is_empty() {
            invalid!("it has `more_targets` but no `target`; put the first there");
        }
        Ok(Self {
            inputs: request.inputs.into_iter().map(TryInto::try_into).collect::<Result<_>>()?,
            targets: request
                .target
                .into_iter()
                .chain(request.more_targets)
                .map(TryInto::try_into)
                .collect::<Result<_>>()?,
            ignored_rows: widen(&request.ignored_rows),
            resets_state: request.reset_state,
        })
    }
}

/// Weights travel in pieces of this size.
pub const WEIGHTS_CHUNK_BYTES: usize = 1 << 20;

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) | Error::File { .. } => tonic::Code::InvalidArgument,
            Error::Conflict(_) => tonic::Code::FailedPrecondition,
            Error::OutOfMemory(_) => tonic::Code::ResourceExhausted,
            Error::LinkClosed | Error::Stage { .. } | Error::Unavailable(_) => {
                tonic::Code::Unavailable
            }
            Error::Device(_) | Error::System(_) => tonic::Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        let message = status.message().to_owned();
        // Only a failure of the transport itself has a source.
        if std::error::Error::source(&status).is_some() {
            return Self::Unavailable(format!(
                "the connection to the coordinator broke ({message}); if it serves TLS, pass --tls-ca"
            ));
        }
        match status.code() {
            tonic::Code::Unavailable | tonic::Code::Cancelled => Self::Unavailable(message),
            tonic::Code::ResourceExhausted => Self::OutOfMemory(message),
            tonic::Code::Internal | tonic::Code::Unknown => Self::System(message),
            _ => Self::Invalid(message),
        }
    }
}

impl v1::GetStatusResponse {
    pub fn to_json(&self, model: &str) -> Value {
        let stage = |s: &v1::StageStatus| {
            let stage = s.stage.clone().unwrap_or_default();
            json!({
                "device": stage.device, "first_layer": stage.first_layer, "layers": stage.layer_count, "pid": s.pid,
                "samples": s.samples, "updates": s.updates, "peak_memory_bytes": s.peak_memory_bytes,
                "forward_seconds": s.forward_seconds, "backward_seconds": s.backward_seconds,
                "transfer_seconds": s.transfer_seconds, "waiting_seconds": s.waiting_seconds,
            })
        };
        json!({
            "model": model, "state": self.state_name(), "uptime_seconds": self.uptime_seconds,
            "samples_in": self.samples_in, "samples_out": self.samples_out, "samples_dropped": self.samples_dropped,
            "recent_loss": self.recent_loss, "diverged": self.diverged, "learning_rate": self.learning_rate,
            "outliers": self.outliers, "rollbacks": self.rollbacks, "samples_learned": self.samples_learned,
            "recent_accuracy": self.recent_accuracy, "recent_baseline_loss": self.recent_baseline_loss,
            "samples_waiting": self.samples_waiting, "samples_expired": self.samples_expired, "targets_missed": self.targets_missed,
            "paused": self.paused, "restarts": self.restarts, "checkpoint_age_seconds": self.checkpoint_age_seconds,
            "checkpoint_error": self.checkpoint_error, "stages": self.stages.iter().map(stage).collect::<Vec<_>>(),
        })
    }

    /// Such as `waiting_for_shapes`.
    pub fn state_name(&self) -> String {
        self.state().as_str_name().trim_start_matches("STATE_").to_lowercase()
    }
}
