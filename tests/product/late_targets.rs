//! Targets that a client sends after their samples, against a plain loop.

use std::collections::HashMap;
use std::path::Path;

use rustix::process::Signal;

use crate::support::data::{assert_close, noise};
use crate::support::process::{children, signal};
use crate::support::server::api::{self, TargetFate};
use crate::support::server::{Server, Session, tensor, values};

const RATE: f32 = 0.05;

/// The only weights are in the last stage, where no gradient is late.
fn serve(work: &Path, inputs: usize, flags: &str) -> Server {
    let layers = "[{ type = 'scale' }, { type = 'linear', features = 1, init = 'zero' }]";
    std::fs::write(work.join("m.toml"), format!("input = [{inputs}]\nlayers = {layers}")).unwrap();
    let learning = format!("--loss mse --optimizer sgd --lr {RATE}");
    Server::start(work, &format!("--model m.toml --balance 1,1 {learning} {flags}"))
}

fn input(sample: u64) -> Vec<f32> {
    noise(sample + 1, 3)
}

fn truth(sample: u64) -> f32 {
    input(sample).iter().zip([1.0, -2.0, 0.5]).map(|(x, w)| x * w).sum()
}

fn sample(values: &[f32]) -> api::StreamRequest {
    api::StreamRequest { inputs: vec![tensor(&[values.len()], values)], ..Default::default() }
}

fn target(sample: u64, values: &[f32]) -> api::StreamRequest {
    let targets = values.iter().map(|&value| tensor(&[1], &[value])).collect();
    let late = api::LateTarget { sample, targets, baseline: Some(tensor(&[1], &[0.25])) };
    api::StreamRequest { late_target: Some(late), ..Default::default() }
}

#[derive(Clone, Copy)]
enum Event {
    Sample(u64),
    Target(u64),
}

/// Each target comes up to 20 samples late, and a tenth never do.
fn events(count: u64) -> Vec<Event> {
    let mut timed = Vec::new();
    for (k, chance) in (0..count).zip(noise(7, 2 * count as usize).chunks(2)) {
        timed.push((k as f32, Event::Sample(k)));
        timed.extend((chance[0] > 0.1).then(|| (k as f32 + 20.0 * chance[1], Event::Target(k))));
    }
    timed.sort_by(|a, b| a.0.total_cmp(&b.0));
    timed.into_iter().map(|(_, event)| event).collect()
}

/// For each event, the answer or its loss.
fn plain_loop(events: &[Event]) -> Vec<f32> {
    let (mut weights, mut given) = ([0.0f32; 4], HashMap::new());
    let features = |k| [input(k), vec![1.0]].concat();
    let answer = |w: &[f32; 4], k| features(k).iter().zip(w).map(|(x, w)| x * w).sum::<f32>();
    let step = |event: &Event| match *event {
        Event::Sample(k) => *given.entry(k).or_insert(answer(&weights, k)),
        Event::Target(k) => {
            let error = answer(&weights, k) - truth(k);
            weights.iter_mut().zip(features(k)).for_each(|(w, x)| *w -= RATE * 2.0 * error * x);
            (given[&k] - truth(k)).powi(2)
        }
    };
    events.iter().map(step).collect()
}

async fn play(session: &mut Session, events: &[Event]) -> Vec<f32> {
    for event in events {
        let request = match *event {
            Event::Sample(k) => sample(&input(k)),
            Event::Target(k) => target(k, &[truth(k)]),
        };
        session.send(request).await;
    }
    let mut found = Vec::new();
    for event in events {
        let response = session.receive().await.unwrap();
        found.push(match *event {
            Event::Sample(k) => {
                assert_eq!((response.sample, response.loss), (k, None));
                values(&response.outputs[0])[0]
            }
            Event::Target(k) => {
                assert_eq!((response.sample, response.target_fate()), (k, TargetFate::Scored));
                let baseline = [response.baseline_loss.unwrap()];
                assert_close("the baseline's loss", &baseline, &[(0.25 - truth(k)).powi(2)]);
                response.loss.unwrap()
            }
        });
    }
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn the_answer_that_was_given_is_scored_and_then_learned_from() {
    for late_targets in [None, Some(true)] {
        let work = tempfile::tempdir().unwrap();
        let (server, events) = (serve(work.path(), 3, ""), events(200));
        let options = api::StreamOptions { late_targets, ..Default::default() };
        let mut session = server.open(options).await.unwrap();
        assert_close("the results", &play(&mut session, &events).await, &plain_loop(&events));
        let (status, targets) = (server.status().await, events.len() as u64 - 200);
        assert_eq!((status.samples_out, status.samples_waiting), (200, 200 - targets));
        assert_eq!(status.stages[1].updates, targets);
        assert!(status.recent_loss.unwrap() < status.recent_baseline_loss.unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_samples_survive_a_killed_worker_and_a_checkpoint() {
    let (work, events) = (tempfile::tempdir().unwrap(), events(90));
    let options = api::StreamOptions { name: "pump".into(), ..Default::default() };
    let mut found = Vec::new();
    for part in events.chunks(60) {
        let mut server = serve(work.path(), 3, "--checkpoint-dir kept");
        let mut session = server.open(options.clone()).await.unwrap();
        let (before, after) = part.split_at(part.len() / 2);
        found.extend(play(&mut session, before).await);
        signal(children(server.process.pid())[0], Signal::KILL);
        found.extend(play(&mut session, after).await);
        assert!(server.end(Signal::TERM).success());
    }
    assert_close("the results", &found, &plain_loop(&events));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_that_finds_no_sample_is_told_why_and_counted() {
    let work = tempfile::tempdir().unwrap();
    // Three of these fit.
    let (server, large) = (serve(work.path(), 70_000, "--waiting-memory 1"), vec![0.0; 70_000]);
    let mut session = server.open(api::StreamOptions::default()).await.unwrap();
    let inferring = api::StreamOptions { inference_only: true, ..Default::default() };
    let mut other = server.open(inferring).await.unwrap();
    for _ in 0..5 {
        session.ask(sample(&large)).await.unwrap();
    }
    other.ask(sample(&large)).await.unwrap();
    for (number, values, fate) in [
        (1, &[1.0][..], TargetFate::Expired),
        (2, &[1.0], TargetFate::Scored),
        (2, &[1.0], TargetFate::NotWaiting),
        (3, &[], TargetFate::Withdrawn),
        (3, &[1.0], TargetFate::NotWaiting),
        (9, &[1.0], TargetFate::NotWaiting),
    ] {
        let response = session.ask(target(number, values)).await.unwrap();
        assert_eq!((response.target_fate(), response.dropped), (fate, false), "{number}");
    }
    let status = server.status().await;
    assert_eq!((status.samples_waiting, status.samples_expired, status.targets_missed), (1, 3, 4));
    let refusal = session.ask(target(4, &[f32::NAN])).await.unwrap_err();
    assert!(refusal.message().contains("the target of sample 4 was refused"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_drops_samples_answers_every_target() {
    let work = tempfile::tempdir().unwrap();
    let server = serve(work.path(), 3, "");
    let options = api::StreamOptions { drop_oldest: true, ..Default::default() };
    let mut session = server.open(options).await.unwrap();
    for k in 0..1500 {
        session.send(sample(&input(k))).await;
        session.send(target(k, &[truth(k)])).await;
    }
    for k in 0..1500 {
        let (own, late) = (session.receive().await.unwrap(), session.receive().await.unwrap());
        let fate = if own.dropped { TargetFate::NotWaiting } else { TargetFate::Scored };
        assert_eq!((own.sample, late.sample, late.target_fate()), (k, k, fate));
    }
}
