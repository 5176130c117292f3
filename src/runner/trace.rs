//! `--trace`: the stages' timelines in the Trace Event format, which Perfetto opens.

use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::{Value, json};

use crate::atomic_file::AtomicFile;
use crate::coordinator::Pipeline;
use crate::error::{Error, Result};
use crate::worker::Span;

/// One pipeline's name, and each stage's device and spans.
type Timeline = (String, Vec<(String, Vec<Span>)>);

pub struct Trace {
    file: Option<AtomicFile>,
    timelines: Vec<Timeline>,
}

impl Trace {
    /// Without a path it does nothing.
    pub fn create(path: Option<&Path>) -> Result<Self> {
        Ok(Self { file: path.map(AtomicFile::create).transpose()?, timelines: Vec::new() })
    }

    pub async fn add(&mut self, name: &str, pipeline: &Pipeline) {
        if self.file.is_some() {
            let devices = pipeline
                .overview()
                .workers
                .into_iter()
                .map(|worker| worker.device.spec.to_string());
            self.timelines.push((name.into(), devices.zip(pipeline.take_trace().await).collect()));
        }
    }

    pub fn finish(self) -> Result<()> {
        let Some(mut file) = self.file else { return Ok(()) };
        let write = |file: &mut AtomicFile| -> std::io::Result<()> {
            let mut out = BufWriter::new(file.file());
            out.write_all(b"{\"traceEvents\":[")?;
            for (index, event) in (1..)
                .zip(&self.timelines)
                .flat_map(|(pid, timeline)| events(pid, timeline))
                .enumerate()
            {
                write!(out, "{}\n{event}", if index > 0 { "," } else { "" })?;
            }
            out.write_all(b"\n]}\n")?;
            out.flush()
        };
        write(&mut file).map_err(|e| Error::system("write the trace", e))?;
        file.commit()
    }
}

fn events(pid: usize, (name, stages): &Timeline) -> impl Iterator<Item = Value> {
    let origin = stages
        .iter()
        .flat_map(|(_, spans)| spans.first())
        .map(|span| span.start)
        .fold(f64::INFINITY, f64::min);
    let tracks = stages.iter().enumerate().flat_map(move |(stage, (device, spans))| {
        let tid = 1000 * pid + stage;
        let title = json!({ "ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": { "name": format!("stage {stage} ({device})") } });
        let slices = spans.iter().map(move |span| {
            let (ts, dur) = (1e6 * (span.start - origin), 1e6 * span.seconds);
            json!({ "ph": "X", "name": span.activity.name(), "pid": pid, "tid": tid, "ts": ts, "dur": dur, "args": { "sample": span.sample } })
        });
        [title].into_iter().chain(slices)
    });
    [json!({ "ph": "M", "name": "process_name", "pid": pid, "args": { "name": name } })]
        .into_iter()
        .chain(tracks)
}
