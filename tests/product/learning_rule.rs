//! Real worker processes against the learning rule in PyTorch.

use std::time::Duration;

use crate::support::data::{bits, noise};
use crate::support::golden::{self, Results};
use crate::support::process::{partime, succeeds};
use crate::support::server::results;

fn check_network(network: &str) {
    let cases: Vec<_> =
        golden::cases().into_iter().filter(|case| case.network == network).collect();
    assert!(!cases.is_empty());
    cases.iter().for_each(|case| case.run_and_check(|command| command.args(["--devices", "cpu"])));
}

#[test]
fn a_residual_network_learns_as_in_pytorch_for_every_cut_rule_and_optimizer() {
    check_network("residual");
}

#[test]
fn every_kind_of_layer_learns_as_in_pytorch() {
    check_network("zoo");
    check_network("general");
}

#[test]
fn losses_on_pixels_learn_as_in_pytorch() {
    check_network("dense");
}

#[test]
fn fast_convolutions_learn_as_in_pytorch() {
    check_network("wide");
}

#[test]
fn the_portable_kernels_learn_as_in_pytorch() {
    for name in ["wide_2-stages_matched_sgd_mse", "residual_4-stages_latest_adam_cross-entropy"] {
        golden::case(name).run_and_check(|command| {
            command.args(["--devices", "cpu"]).env("PARTIME_CPU_ISA", "portable")
        });
    }
}

#[test]
fn inference_gives_the_same_bits_wherever_it_is_cut() {
    let case = golden::case("zoo_3-stages_matched_plain-sgd_mse");
    let work = tempfile::tempdir().unwrap();
    case.model_flags(work.path());
    case.stream_flags(work.path());
    let outputs = |balance: &str| {
        let flags =
            "--devices cpu --model model.toml --weights initial.safetensors --input inputs.npy";
        succeeds(&mut partime(
            work.path(),
            &format!("run {flags} --balance {balance} {}", Results::FLAGS),
        ));
        Results::read(work.path()).outputs
    };
    let whole = outputs("-1");
    for balance in ["2,1,-1", "10,1,-1", &["1"; 20].join(",")] {
        assert_eq!(bits(&outputs(balance)), bits(&whole), "{balance}");
    }
}

#[tokio::test]
async fn pauses_in_the_stream_change_no_bit() {
    for name in [
        "residual_8-stages_matched_adam_cross-entropy",
        "residual_3-stages_latest_adam_cross-entropy_gaps",
    ] {
        let (case, work) = (golden::case(name), tempfile::tempdir().unwrap());
        succeeds(case.command(work.path()).args(["--devices", "cpu"]));

        let server = case.serve(work.path(), "");
        let mut session = server.open(Default::default()).await.unwrap();
        let mut responses = Vec::new();
        for (sent, (request, chance)) in
            (1..).zip(case.requests().into_iter().zip(noise(7, case.samples)))
        {
            session.send(request).await;
            // Every result must come out with no further sample to push it.
            while (chance < 0.4 || sent == case.samples) && responses.len() < sent {
                responses.push(session.receive().await.unwrap());
            }
            tokio::time::sleep(Duration::from_secs_f32(0.03 * (0.7 - chance).max(0.0))).await;
        }
        assert_eq!(results(&server, &responses).await, Results::read(work.path()));
    }
}
