//! Scores the answers that were given, once their targets have come.
//!
//! The stages have other weights by then, so the coordinator runs the loss itself, on a thread.

use std::sync::{Arc, Mutex, mpsc};

use super::intake::Admitted;
use super::waiting::GivenAnswer;
use super::{Outcome, ResultRoute, StreamSettings, TargetFate};
use crate::coordinator::Totals;
use crate::coordinator::totals::Score;
use crate::device::cpu::Cpu;
use crate::device::{Device, Executor, Ports};
use crate::error::{Error, Result};
use crate::program::{Compiler, Layout, Phase, StageSpec, Trailer};
use crate::sync::locked;
use crate::tensor::AnyTensor;

pub struct Job {
    /// With its targets.
    pub sample: Arc<Admitted>,
    pub given: GivenAnswer,
    pub baseline: Option<AnyTensor>,
    pub stream: StreamSettings,
    pub outcome: Outcome,
    pub route: ResultRoute,
}

/// Its thread ends once this is dropped and the jobs are done.
pub struct Scorer(mpsc::Sender<Job>);

impl Scorer {
    pub fn start(compiler: Arc<Compiler>, totals: Arc<Mutex<Totals>>) -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let work = move || {
            let mut loss = LossRunner::new(&compiler);
            for job in queue {
                let outcome =
                    loss.as_mut().map_err(|e| e.clone()).and_then(|it| it.score(&job, &totals));
                job.route.deliver(outcome);
            }
        };
        let spawned = std::thread::Builder::new().name("scorer".into()).spawn(work);
        spawned.map(|_| Self(jobs)).map_err(|e| Error::system("start a thread", e))
    }

    pub fn push(&self, job: Job) {
        let _ = self.0.send(job);
    }
}

/// A last stage with no layers.
struct LossRunner<'a> {
    compiler: &'a Compiler,
    executor: Box<dyn Executor>,
    layout: Layout,
    output: Vec<f32>,
    target: Vec<f32>,
}

impl<'a> LossRunner<'a> {
    fn new(compiler: &'a Compiler) -> Result<Self> {
        let end = compiler.network.layer_count();
        let program = compiler.compile(&StageSpec { layers: end..end, later_stages: 0 });
        let mut executor = Cpu::new(&[])?.load(&program)?;
        executor.run(Phase::Prepare, 0, Ports::default())?;
        let layout = compiler.crossing_layout(end);
        let (output, target) = (vec![0.0; layout.len], vec![0.0; compiler.target_layout().len]);
        Ok(Self { compiler, executor, layout, output, target })
    }

    fn loss(&mut self, first: &AnyTensor, others: &[AnyTensor]) -> Result<f32> {
        for (part, output) in [first].into_iter().chain(others).enumerate() {
            self.layout.write(&mut self.output, part, &output.data);
        }
        let ports = Ports { output: &mut self.output, target: &self.target, ..Ports::default() };
        self.executor.run(Phase::Loss, 0, ports)?;
        Ok(Trailer::of(&self.output).loss)
    }

    fn score(&mut self, job: &Job, totals: &Mutex<Totals>) -> Result<Outcome> {
        let outcome = Outcome { outputs: Vec::new(), ..job.outcome.clone() };
        let Some((first, others)) = job.given.get().and_then(|outputs| outputs.split_first())
        else {
            return Ok(Outcome { target: Some(TargetFate::NotWaiting), loss: None, ..outcome });
        };
        job.sample.write_targets(&mut self.target, self.compiler.target_layout());
        let loss = Some(self.loss(first, others)?);
        let baseline_loss = job.baseline.as_ref().map(|it| self.loss(it, others)).transpose()?;
        if job.route.standing.counts {
            let accuracy = job.sample.accuracy(first, self.compiler);
            let mut totals = locked(totals);
            totals.count_score(Score { loss, baseline_loss, accuracy });
            if let Some((layout, came)) =
                job.stream.forecast.as_ref().zip(job.sample.first_target())
            {
                totals.forecasts.add(layout, outcome.sample, &first.data.reals(), &came.reals());
            }
        }
        Ok(Outcome { target: Some(TargetFate::Scored), loss, baseline_loss, ..outcome })
    }
}
