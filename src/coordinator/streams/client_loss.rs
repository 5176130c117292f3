//! `--loss client`: the last stage sends a sample's output, and then waits for its gradient.
//!
//! Every wait ends. A gradient is settled once, by the client's answer or else as "none", and stays
//! with its sample in the journal, so a replay learns the same without asking again.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::intake::fitted;
use crate::coordinator::{Outcome, Totals};
use crate::error::{Error, Result, invalid};
use crate::tensor::{AnyTensor, DType};

/// How long a pipeline that is stopping still waits for a gradient.
const LAST_CALL: Duration = Duration::from_secs(3);

/// A sample's gradient, or that it has none, once that is settled.
pub type Gradient = Arc<OnceLock<Option<Vec<f32>>>>;

/// A gradient and its loss.
type Answer = (Option<Vec<f32>>, Option<f32>);

/// Comes with a result whose gradient the last stage waits for. Dropping it answers "none".
#[derive(Debug, Clone)]
pub struct GradientSlot {
    sample: u64,
    shape: Vec<usize>,
    answer: mpsc::Sender<Answer>,
    gradient_source: GradientSource,
}

impl GradientSlot {
    pub fn sample(&self) -> u64 {
        self.sample
    }

    /// Takes the gradient of the loss with respect to the first output, or none to learn nothing.
    /// The `loss` only goes into the statistics. A refused gradient counts as none.
    pub fn fill(self, gradient: Option<AnyTensor>, loss: Option<f32>) -> Result<()> {
        let Self { sample, shape, answer, gradient_source } = self;
        let values = |gradient: AnyTensor| {
            if gradient.shape != shape {
                invalid!(
                    "the gradient of sample {sample} was refused: its shape is {:?}, but the first output's is {shape:?}",
                    gradient.shape
                );
            }
            let data = fitted("gradient", gradient.data, DType::F32)
                .map_err(|e| Error::Invalid(format!("sample {sample} was not learned: {e}")))?;
            Ok(AnyTensor { data, ..gradient }.into_reals().data)
        };
        let gradient = gradient.map(values).transpose()?;
        answer.try_send((gradient, loss)).map_err(|_| gradient_source.too_late())
    }
}

/// A stream that answers its results with gradients.
#[derive(Debug, Clone)]
pub struct GradientSource {
    patience: Duration,
    /// Once one gradient is late, none of its others is waited for.
    pub given_up: CancellationToken,
}

impl GradientSource {
    pub fn new(patience: Duration) -> Self {
        Self { patience, given_up: CancellationToken::new() }
    }

    pub fn too_late(&self) -> Error {
        Error::Conflict(format!(
            "a gradient did not come within {:?} of its result, or before the pipeline stopped; answer each result at once, or open the stream with a longer timeout",
            self.patience
        ))
    }

    pub fn expect_gradient(&self) -> PendingGradient {
        PendingGradient { gradient: Gradient::default(), gradient_source: self.clone() }
    }
}

/// The duty to settle a gradient. Dropping it settles it as none.
pub struct PendingGradient {
    pub gradient: Gradient,
    gradient_source: GradientSource,
}

impl PendingGradient {
    /// Puts a slot into the sample's outcome, and settles the gradient when that is filled or late.
    pub fn ask(
        self,
        outcome: Outcome,
        totals: Arc<Mutex<Totals>>,
        stopping: CancellationToken,
    ) -> Result<Outcome> {
        let gradient_source = self.gradient_source.clone();
        if gradient_source.given_up.is_cancelled() {
            return Err(gradient_source.too_late());
        }
        let (answer, mut answers) = mpsc::channel::<Answer>(1);
        let (sample, shape) = (outcome.sample, outcome.outputs[0].shape.clone());
        tokio::spawn(async move {
            let answer = tokio::select! {
                biased;
                answer = answers.recv() => answer,
                () = self.deadline(stopping) => {
                    tracing::warn!("a stream sent no gradient for its sample {sample}, and is closed");
                    self.gradient_source.given_up.cancel();
                    None
                }
            };
            let (gradient, loss) = answer.unwrap_or_default();
            totals.lock().unwrap_or_else(PoisonError::into_inner).count_loss(loss);
            self.gradient.get_or_init(|| gradient);
        });
        Ok(Outcome {
            gradient: Some(GradientSlot { sample, shape, answer, gradient_source }),
            ..outcome
        })
    }

    async fn deadline(&self, stopping: CancellationToken) {
        if stopping.run_until_cancelled(sleep(self.gradient_source.patience)).await.is_none() {
            sleep(LAST_CALL).await;
        }
    }
}

impl Drop for PendingGradient {
    fn drop(&mut self) {
        self.gradient.get_or_init(|| None);
    }
}
