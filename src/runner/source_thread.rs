//! Reads a source on a thread of its own, and pairs each result with what was known of its sample.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio_util::sync::CancellationToken;

use crate::coordinator::Outcome;
use crate::error::{Error, Result};
use crate::handover;

/// The notes of the samples that have been read, in order.
pub struct Notes<T>(mpsc::Receiver<T>);

/// The samples end early, without an error, once `stop` is cancelled.
pub fn read<M: Send + 'static, T: Send + 'static>(
    mut source: impl Iterator<Item = Result<(M, T)>> + Send + 'static,
    stop: &CancellationToken,
) -> Result<(BoxStream<'static, Result<M>>, Notes<T>)> {
    let ((samples, groups), (notes, noted)) = (handover::queue(), mpsc::channel());
    let reader = move || {
        // A panic must not pass for the source's end.
        let failed = |_| Some(Err(Error::System("the reader of the input has failed".into())));
        while let Some(item) =
            catch_unwind(AssertUnwindSafe(|| source.next())).unwrap_or_else(failed)
        {
            let is_last = item.is_err();
            let sample = item.map(|(sample, note)| {
                let _ = notes.send(note);
                sample
            });
            if !samples.put(sample) || is_last {
                return;
            }
        }
    };
    std::thread::Builder::new()
        .name("source".into())
        .spawn(reader)
        .map_err(|e| Error::system("start a thread", e))?;
    let samples = groups.take_until(stop.clone().cancelled_owned()).flat_map(stream::iter);
    Ok((samples.boxed(), Notes(noted)))
}

impl<T> Notes<T> {
    /// The next result with its sample's note; none at the end of the stream.
    pub async fn next(
        &self,
        results: &mut BoxStream<'static, Result<Outcome>>,
    ) -> Result<Option<(Outcome, T)>> {
        let Some(outcome) = results.next().await.transpose()? else { return Ok(None) };
        let note = self.0.try_recv().map_err(|_| {
            Error::System("the coordinator sent a result that was not asked for".into())
        })?;
        Ok(Some((outcome, note)))
    }
}

pub fn check_learning(outcome: &Outcome) -> Result<()> {
    outcome.warning.iter().for_each(|warning| tracing::warn!("{warning}"));
    if outcome.diverged {
        let sample = outcome.sample;
        return Err(Error::Invalid(format!(
            "the loss had blown up or was not finite by sample {sample}, and no rollback is left, so learning has stopped; lower --lr, or scale the inputs and targets down"
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reader_that_panics_ends_its_samples_with_an_error() {
        let source = (0..3).map(|k| if k == 1 { panic!("on purpose") } else { Ok((k, ())) });
        let (samples, _notes) = read(source, &CancellationToken::new()).unwrap();
        let samples: Vec<_> = samples.map(Result::ok).collect().await;
        assert_eq!(samples, [Some(0), None]);
    }
}
