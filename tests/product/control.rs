//! Steering a running pipeline.

use crate::fixture::Fixture;
use crate::support::data::{Tensors, read_tensors};
use crate::support::process::{Background, fails, succeeds};
use crate::support::server::Server;

fn order(work: &Fixture, server: &Server, words: &str) -> String {
    succeeds(&mut work.partime(&format!("control {words} --to {}", server.address)))
}

#[test]
fn learning_pauses_resumes_and_takes_a_new_rate() {
    let work = Fixture::new();
    let (expected, server) = (work.undisturbed(), work.serve(""));
    let pass = || {
        succeeds(&mut work.submit(&server, ""));
        work.take_results()
    };
    order(&work, &server, "pause");
    let paused = pass();
    assert_eq!(paused.weights, read_tensors(&work.file("initial.safetensors")));
    assert!(paused.losses.iter().all(|(_, loss)| loss.is_some()));
    order(&work, &server, "resume");
    assert_eq!(pass(), expected);

    order(&work, &server, "lr 0");
    let learned = |weights: Tensors| {
        weights.into_iter().filter(|(name, _)| name.ends_with(".weight")).collect::<Tensors>()
    };
    assert_eq!(learned(pass().weights), learned(expected.weights));
    fails(
        &mut work.partime(&format!("control checkpoint --to {}", server.address)),
        &["--checkpoint-dir"],
    );
}

#[tokio::test]
async fn a_rebalance_moves_the_optimizer_state_and_loses_no_sample() {
    let work = Fixture::with_samples(400);
    let (expected, server) = (work.undisturbed(), work.serve("--checkpoint-dir kept"));
    let mut submit = Background::start(&mut work.submit(&server, "--fps 400"));
    // With the same cuts, even what is in flight must come through the move.
    while !submit.has_ended() {
        order(&work, &server, "rebalance --balance 3,3,5,5");
    }
    submit.succeeds();
    assert_eq!(work.take_results(), expected);

    let state = || {
        order(&work, &server, "checkpoint");
        let newest = work.checkpoints().pop().unwrap();
        ["weights", "optimizer"]
            .map(|name| read_tensors(&newest.join(format!("{name}.safetensors"))))
    };
    let before = state();
    assert!(order(&work, &server, "rebalance --balance 9,1,1,-1").contains("9,1,1,5"));
    assert_eq!(state(), before);
    assert_eq!(server.status().await.stages[0].stage.as_ref().unwrap().layer_count, 9);

    let submit = Background::start(&mut work.submit(&server, "--fps 400"));
    order(&work, &server, "rebalance");
    submit.succeeds();
    assert!(work.take_results().losses.iter().map(|row| row.0).eq(0..400));
    fails(
        &mut work.partime(&format!("control rebalance --balance 8,8 --to {}", server.address)),
        &["4 stages"],
    );
}
