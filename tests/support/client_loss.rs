//! A client that computes cross-entropy itself, for `--loss client`.

use super::golden::{Case, Results};
use super::server::api::{Gradient, StreamOptions, StreamRequest, StreamResponse};
use super::server::{Server, results, tensor, values};

pub fn teaching() -> StreamOptions {
    StreamOptions { sends_gradients: true, ..Default::default() }
}

pub fn answer(sample: u64, gradient: Option<&[f32]>, loss: Option<f32>) -> StreamRequest {
    let values = gradient.map(|gradient| tensor(&[gradient.len()], gradient));
    StreamRequest { gradient: Some(Gradient { sample, values, loss }), ..Default::default() }
}

/// The loss and its gradient.
fn cross_entropy(logits: &[f32], class: usize) -> (f32, Vec<f32>) {
    let sum: f32 = logits.iter().map(|logit| logit.exp()).sum();
    let slope = |(index, logit): (usize, &f32)| logit.exp() / sum - f32::from(index == class);
    (sum.ln() - logits[class], logits.iter().enumerate().map(slope).collect())
}

impl Case {
    /// The same, but for the server's `--loss`.
    pub fn with_client_loss(&self) -> Self {
        Self { loss: "client".into(), ..self.clone() }
    }

    /// Streams a cross-entropy case, several samples ahead. `meanwhile` is called with each
    /// sample's number while its gradient is due.
    pub async fn teach(&self, server: &Server, mut meanwhile: impl AsyncFnMut(usize)) -> Results {
        let mut session = server.open(teaching()).await.unwrap();
        let mut requests = self.requests();
        let targets: Vec<_> = requests.iter_mut().map(|request| request.target.take()).collect();
        let (mut requests, mut responses) = (requests.into_iter(), Vec::new());
        for request in requests.by_ref().take(6) {
            session.send(request).await;
        }
        for (sample, target) in targets.into_iter().enumerate() {
            let response = session.receive().await.unwrap();
            assert!(response.awaits_gradient && response.loss.is_none());
            let logits = values(&response.outputs[0]);
            let (loss, gradient) =
                target.map(|class| cross_entropy(&logits, values(&class)[0] as usize)).unzip();
            meanwhile(sample).await;
            session.send(answer(response.sample, gradient.as_deref(), loss)).await;
            responses.push(StreamResponse { loss, ..response });
            if let Some(request) = requests.next() {
                session.send(request).await;
            }
        }
        results(server, &responses).await
    }
}
