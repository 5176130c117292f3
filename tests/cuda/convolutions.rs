//! Which of cuDNN's algorithms a stage takes.

use std::path::Path;

use rustix::process::Signal;

use crate::Gpus;
use crate::stand_in::StandIn;
use crate::support::golden;
use crate::support::process::{partime, signal, succeeds};
use crate::support::server::{Server, api, tensor};

const TWO: &str = "residual_2-stages_matched_adam_cross-entropy";

#[test]
fn an_algorithm_that_does_not_fit_or_does_not_run_gives_way_to_the_next() {
    let results = |variable: &str, value: u32| {
        let machine = StandIn::new()?.with("STAND_IN_MEGABYTES", 256).with(variable, value);
        Some(Gpus::StandIn(machine).check(&golden::case(TWO), "--devices cuda").0)
    };
    let Some(second) = results("STAND_IN_WINOGRAD_REFUSES", 1) else { return };
    assert!(results("STAND_IN_WINOGRAD_MEGABYTES", 64).unwrap() != second);
    assert!(results("STAND_IN_WINOGRAD_MEGABYTES", 512).unwrap() == second);
    // This one could be allocated, but would take what is kept for graphs and NCCL.
    assert!(results("STAND_IN_WINOGRAD_MEGABYTES", 200).unwrap() == second);
}

const MODEL: &str = r#"input = [2, 5, 5]
layers = [{ type = "conv", channels = 4, kernel = 3, padding = 1 }, { type = "conv", channels = 4, kernel = 3, padding = 1 }]"#;
const FLAGS: &str = "--model m.toml --loss mse --devices cuda";

/// On the first, cuDNN's favourite is the slowest algorithm; on the second it is the fastest.
fn machines() -> Option<([Gpus; 2], tempfile::TempDir)> {
    let machine = |slow| Some(Gpus::StandIn(StandIn::new()?.with("STAND_IN_SLOW_WINOGRAD", slow)));
    let work = tempfile::tempdir().unwrap();
    std::fs::write(work.path().join("m.toml"), MODEL).unwrap();
    Some(([machine(1)?, machine(-1)?], work))
}

fn serve(gpus: &Gpus, work: &Path, flags: &str) -> Server {
    Server::spawn(gpus.apply(&mut Server::command(work, FLAGS), flags))
}

async fn outputs(server: &Server, samples: std::ops::Range<usize>) -> Vec<Vec<api::Tensor>> {
    let (mut session, mut outputs) = (server.open(Default::default()).await.unwrap(), Vec::new());
    for k in samples {
        let wave = |len| (0..len).map(|i| ((i + k) as f32).sin()).collect::<Vec<_>>();
        let request = api::StreamRequest {
            inputs: vec![tensor(&[2, 5, 5], &wave(50))],
            target: Some(tensor(&[4, 5, 5], &wave(100))),
            ..Default::default()
        };
        outputs.push(session.ask(request).await.unwrap().outputs);
    }
    outputs
}

#[tokio::test]
async fn the_fastest_algorithm_is_taken_and_a_plan_repeats_it() {
    let Some(([slow, fast], work)) = machines() else { return };
    let run = async |gpus, flags| outputs(&serve(gpus, work.path(), flags), 0..5).await;
    let (timed, favourite) = (run(&slow, "--workers 2").await, run(&fast, "--workers 2").await);
    assert!(timed != favourite);
    assert!(run(&slow, "--balance 1,1").await == favourite, "given cuts leave nothing to timing");

    let mut plan = partime(work.path(), "plan --workers 2 --save-plan p.toml");
    succeeds(slow.apply(&mut plan, FLAGS));
    let text = std::fs::read_to_string(work.path().join("p.toml")).unwrap();
    let line = "\"input gradient of 1x4x5x5 to 4, kernel 3x3, stride 1x1, padding 1x1, dilation 1x1, groups 1\" = 1";
    assert!(text.contains(line), "{text}");
    assert!(run(&fast, "--plan p.toml").await == timed);
    serve(&fast, work.path(), "--plan p.toml --tf32").await_log("were not timed on");

    std::fs::write(work.path().join("p.toml"), text.split("[algorithms").next().unwrap()).unwrap();
    assert!(run(&slow, "--plan p.toml").await == favourite);
}

#[tokio::test]
async fn a_recovery_and_a_checkpoint_keep_the_timed_algorithms() {
    let Some(([slow, fast], work)) = machines() else { return };
    let expected = outputs(&serve(&slow, work.path(), "--workers 2"), 0..9).await;

    let flags = "--workers 2 --checkpoint-dir kept";
    let server = serve(&slow, work.path(), flags);
    let mut found = outputs(&server, 0..3).await;
    signal(server.status().await.stages[1].pid, Signal::KILL);
    found.extend(outputs(&server, 3..6).await);
    assert_eq!(server.status().await.restarts, 1);
    server.client().await.checkpoint(api::CheckpointRequest {}).await.unwrap();
    drop(server);
    found.extend(outputs(&serve(&fast, work.path(), flags), 6..9).await);
    assert!(found == expected);
}
