//! A running `partime-coordinator`, and a client generated from the proto.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use super::data::{Tensors, parse_tensors};
use super::golden::Case;
use super::process::{Background, program, signal, wait_for};

pub mod api {
    tonic::include_proto!("partime.v1");
}

pub type Client = api::pipeline_client::PipelineClient<InterceptedService<Channel, Bearer>>;

#[derive(Clone)]
pub struct Bearer(&'static str);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> tonic::Result<tonic::Request<()>> {
        if !self.0.is_empty() {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {}", self.0).parse().unwrap());
        }
        Ok(request)
    }
}

pub struct Server {
    pub process: Background,
    pub address: String,
    log: Arc<Mutex<String>>,
}

impl Server {
    /// Listens on a free port unless `flags` name one.
    pub fn command(folder: &Path, flags: &str) -> Command {
        let listen = if flags.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        program(env!("CARGO_BIN_EXE_partime-coordinator"), folder, &format!("{listen} {flags}"))
    }

    pub fn start(folder: &Path, flags: &str) -> Self {
        Self::spawn(&mut Self::command(folder, &format!("--devices cpu {flags}")))
    }

    /// Returns once it serves.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = Background::start(command);
        let (stderr, log) =
            (process.child().stderr.take().unwrap(), Arc::<Mutex<String>>::default());
        let sink = log.clone();
        std::thread::spawn(move || {
            BufReader::new(stderr)
                .lines()
                .map_while(Result::ok)
                .for_each(|line| *sink.lock().unwrap() += &(line + "\n"))
        });
        let mut server = Self { process, address: String::new(), log };
        server.address = server.await_log("listening on ");
        server
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for a line with `words` in it, and returns what follows them.
    #[track_caller]
    pub fn await_log(&mut self, words: &str) -> String {
        wait_for(words, || {
            let finished = self.process.has_ended() && Arc::strong_count(&self.log) == 1;
            let rest =
                self.log().lines().find_map(|line| Some(line.split_once(words)?.1.to_owned()));
            assert!(
                rest.is_some() || !finished,
                "it ended without saying {words:?}:\n{}",
                self.log()
            );
            rest
        })
    }

    pub async fn client(&self) -> Client {
        self.client_with_token("").await
    }

    pub async fn client_with_token(&self, token: &'static str) -> Client {
        let channel = Channel::from_shared(format!("http://{}", self.address))
            .unwrap()
            .connect()
            .await
            .unwrap();
        api::pipeline_client::PipelineClient::with_interceptor(channel, Bearer(token))
            .max_decoding_message_size(usize::MAX)
    }

    pub async fn status(&self) -> api::GetStatusResponse {
        self.client().await.get_status(api::GetStatusRequest {}).await.unwrap().into_inner()
    }

    pub async fn weights(&self) -> Tensors {
        let mut chunks =
            self.client().await.get_weights(api::GetWeightsRequest {}).await.unwrap().into_inner();
        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.message().await.unwrap() {
            bytes.extend(chunk.data);
        }
        parse_tensors(&bytes)
    }

    pub async fn open(&self, options: api::StreamOptions) -> Result<Session, tonic::Status> {
        Session::open(self.client().await, options).await
    }

    pub fn end(&mut self, by: Signal) -> ExitStatus {
        signal(self.process.pid(), by);
        wait_for("the coordinator to end", || self.process.child().try_wait().unwrap())
    }
}

/// An open stream.
pub struct Session {
    pub requests: mpsc::Sender<api::StreamRequest>,
    pub responses: Streaming<api::StreamResponse>,
    pub next_sample: u64,
}

impl Session {
    pub async fn open(
        mut client: Client,
        options: api::StreamOptions,
    ) -> Result<Self, tonic::Status> {
        let (requests, queue) = mpsc::channel(4096);
        requests
            .send(api::StreamRequest { open: Some(options), ..Default::default() })
            .await
            .unwrap();
        let mut responses = client.stream(ReceiverStream::new(queue)).await?.into_inner();
        let next_sample = responses.message().await?.unwrap().opened.unwrap().next_sample;
        Ok(Self { requests, responses, next_sample })
    }

    /// A stream that has ended says why in its next response.
    pub async fn send(&self, request: api::StreamRequest) {
        let _ = self.requests.send(request).await;
    }

    pub async fn receive(&mut self) -> Result<api::StreamResponse, tonic::Status> {
        Ok(tokio::time::timeout(super::process::PATIENCE, self.responses.message())
            .await
            .unwrap()?
            .unwrap())
    }

    pub async fn ask(
        &mut self,
        request: api::StreamRequest,
    ) -> Result<api::StreamResponse, tonic::Status> {
        self.send(request).await;
        self.receive().await
    }
}

/// A batch of one.
pub fn tensor(shape: &[usize], values: &[f32]) -> api::Tensor {
    let shape = [1].iter().chain(shape).map(|&size| size as u32).collect();
    api::Tensor { shape, data: bytemuck::cast_slice(values).to_vec().into(), ..Default::default() }
}

pub fn values(tensor: &api::Tensor) -> Vec<f32> {
    bytemuck::pod_collect_to_vec(&tensor.data)
}

impl Case {
    /// The case's samples, which must have targets and no window.
    pub fn requests(&self) -> Vec<api::StreamRequest> {
        let (inputs, (shape, targets)) = (self.inputs(), self.targets().unwrap());
        let pairs = inputs
            .chunks(inputs.len() / self.samples)
            .zip(targets.chunks(targets.len() / self.samples));
        let request = |(input, target): (&[f32], &[f32])| api::StreamRequest {
            inputs: vec![tensor(&self.input, input)],
            target: (!target[0].is_nan()).then(|| tensor(shape, target)),
            ..Default::default()
        };
        pairs.map(request).collect()
    }

    pub fn serve(&self, work: &Path, flags: &str) -> Server {
        Server::start(work, &format!("{} {} {flags}", self.model_flags(work), self.balance_flag()))
    }
}

/// The responses and the server's weights, in the form of a run's files.
pub async fn results(server: &Server, responses: &[api::StreamResponse]) -> super::golden::Results {
    super::golden::Results {
        outputs: responses.iter().flat_map(|response| values(&response.outputs[0])).collect(),
        losses: responses.iter().map(|response| (response.sample, response.loss)).collect(),
        weights: server.weights().await,
    }
}
