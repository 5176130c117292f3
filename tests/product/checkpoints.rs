//! Checkpoints on disk.

use std::path::Path;

use rustix::process::Signal;

use crate::fixture::Fixture;
use crate::support::data::{noise, read_tensors, write_npy};
use crate::support::process::{fails, partime, succeeds};
use crate::support::server::api::{CheckpointRequest, DescribeRequest, StreamOptions};
use crate::support::server::{Server, Session, results};
use crate::support::{golden, typed};

async fn open_named(server: &Server) -> Session {
    server.open(StreamOptions { name: "camera".into(), ..Default::default() }).await.unwrap()
}

/// Sends the samples from the stream's position to `end`, and takes a checkpoint.
async fn go_on(work: &Fixture, server: &Server, end: usize) -> Result<(), tonic::Status> {
    let mut session = open_named(server).await;
    for request in work.case.requests().drain(session.next_sample as usize..end) {
        session.ask(request).await.unwrap();
    }
    server.client().await.checkpoint(CheckpointRequest {}).await.map(drop)
}

#[tokio::test]
async fn a_stopped_coordinator_goes_on_bit_for_bit() {
    for name in [
        crate::fixture::CASE,
        "residual_3-stages_latest_adam_cross-entropy_gaps",
        "zoo_8-stages_matched_sgd_mse",
        "zoo_3-stages_compensated_plain-sgd_mse_gaps",
    ] {
        let work = Fixture::of(golden::case(name));
        let (expected, mut responses) = (work.undisturbed(), Vec::new());
        for (end, stop) in
            [(1, Signal::TERM), (7, Signal::INT), (17, Signal::TERM), (24, Signal::TERM)]
        {
            let mut server = work.serve("--checkpoint-dir kept");
            let mut session = open_named(&server).await;
            assert_eq!(session.next_sample, responses.len() as u64);
            for request in work.case.requests().drain(responses.len()..end) {
                responses.push(session.ask(request).await.unwrap());
            }
            if end == 24 {
                assert_eq!(results(&server, &responses).await, expected);
            }
            drop(session);
            assert!(tokio::task::spawn_blocking(move || server.end(stop)).await.unwrap().success());
        }
        assert_eq!(work.checkpoints().len(), 3);
    }
}

#[test]
fn the_flow_preset_goes_on_with_the_settings_of_its_checkpoint() {
    let work = tempfile::tempdir().unwrap();
    write_npy(&work.path().join("x.npy"), &[9, 3, 8, 8], &noise(1, 9 * 3 * 64));
    let learn = |flags: &str| {
        let line =
            format!("run --model flow --input x.npy --workers 1 --save w.safetensors {flags}");
        succeeds(&mut partime(work.path(), &line));
        read_tensors(&work.path().join("w.safetensors"))
    };
    learn("--lr 0.0004 --momentum 0.9 --checkpoint-dir kept");
    let resumed = learn("--epochs 2 --checkpoint-dir kept");
    assert_eq!(resumed, learn("--epochs 2 --lr 0.0004 --momentum 0.9"));
}

#[test]
fn whole_numbers_in_flight_and_shared_weights_go_on_bit_for_bit() {
    for rule in ["matched", "latest"] {
        let flags = format!("{} --gradients {rule}", typed::CUTS);
        assert_eq!(typed::learn(&flags, true, |_| {}), typed::learn(&flags, false, |_| {}));
    }
}

#[tokio::test]
async fn a_checkpoint_of_two_workers_opens_on_four() {
    let work = Fixture::of(golden::case("residual_2-stages_matched_adam_cross-entropy"));
    go_on(&work, &work.serve("--checkpoint-dir kept"), 12).await.unwrap();
    let server =
        Server::start(work.path(), &format!("{} --workers 4 --checkpoint-dir kept", work.model));
    go_on(&work, &server, 12).await.unwrap();
    assert_eq!(server.status().await.stages.len(), 4);
    let [two, four] = &work.checkpoints()[..] else { panic!("expected two checkpoints") };
    for name in ["weights.safetensors", "optimizer.safetensors"] {
        assert_eq!(read_tensors(&two.join(name)), read_tensors(&four.join(name)));
    }
    assert!(
        read_tensors(&four.join("optimizer.safetensors"))["0.weight.exp_avg_sq"]
            .iter()
            .all(|&value| value > 0.0)
    );
    go_on(&work, &server, 24).await.unwrap();
}

#[tokio::test]
async fn a_checkpoint_resumes_under_its_own_rule_unless_another_is_named() {
    let work = Fixture::new();
    let unnamed =
        work.model.replace("--gradients matched", "--balance 3,3,5,5 --checkpoint-dir kept");
    let first_moment = || {
        let newest = work.checkpoints().pop().unwrap().join("optimizer.safetensors");
        read_tensors(&newest).remove("0.weight.exp_avg").unwrap()
    };
    // The last two take no sample. A mean that was meant for ten steps must not act for hundreds.
    for (flags, rule, end, has_mean) in [
        ("", "compensated", 8, true),
        ("--gradients latest", "latest", 12, true),
        ("", "latest", 12, true),
        ("--gradients compensated", "compensated", 12, false),
    ] {
        let server = Server::start(work.path(), &format!("{unnamed} {flags}"));
        let description = server.client().await.describe(DescribeRequest {}).await.unwrap();
        assert_eq!(description.get_ref().gradients, rule);
        go_on(&work, &server, end).await.unwrap();
        assert_eq!(first_moment().iter().any(|&mean| mean != 0.0), has_mean);
    }
}

#[tokio::test]
async fn a_checkpoint_resumes_in_its_own_precision_unless_another_is_named() {
    let work = Fixture::new();
    for (flags, precision, end, changes) in [
        ("", "f32", 4, false),
        ("--precision bf16", "bf16", 8, true),
        ("", "bf16", 12, false),
        ("--precision f32", "f32", 16, true),
    ] {
        let server = work.serve(&format!("--checkpoint-dir kept {flags}"));
        let description = server.client().await.describe(DescribeRequest {}).await.unwrap();
        assert_eq!(description.get_ref().precision, precision);
        go_on(&work, &server, end).await.unwrap();
        assert_eq!(server.log().contains(&format!("goes on in {precision}")), changes);
        assert!(!server.log().contains("left out"), "{}", server.log());
    }
}

#[tokio::test]
async fn a_damaged_checkpoint_gives_way_to_the_one_before() {
    let work = Fixture::new();
    let server = work.serve("--checkpoint-dir kept");
    go_on(&work, &server, 8).await.unwrap();
    go_on(&work, &server, 16).await.unwrap();
    let flags = format!("{} --checkpoint-dir kept", work.model);
    fails(&mut Server::command(work.path(), &flags), &["in use"]);
    drop(server);
    for name in
        ["manifest.json", "weights.safetensors", "optimizer.safetensors", "in-flight.safetensors"]
    {
        let path = work.checkpoints()[1].join(name);
        let (sound, mut damaged) = (std::fs::read(&path).unwrap(), std::fs::read(&path).unwrap());
        damaged[sound.len() * 3 / 4] ^= 1;
        std::fs::write(&path, damaged).unwrap();
        let server = work.serve("--checkpoint-dir kept");
        assert!(server.log().contains(&format!("is damaged ({name}")), "{}", server.log());
        assert_eq!(open_named(&server).await.next_sample, 8);
        std::fs::write(&path, sound).unwrap();
    }
    fails(
        &mut Server::command(work.path(), "--model flow --checkpoint-dir kept"),
        &["made for the model \"model\""],
    );
    work.checkpoints()
        .iter()
        .for_each(|folder| std::fs::remove_file(folder.join("manifest.json")).unwrap());
    fails(&mut Server::command(work.path(), &flags), &["only damaged checkpoints"]);
}

/// A small file system of its own, for as long as this lives.
struct SmallDisk<'a>(&'a Path);

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").arg("--lazy").arg(self.0).status();
    }
}

#[tokio::test]
async fn a_full_disk_is_reported_and_harms_no_earlier_checkpoint() {
    let work = Fixture::new();
    let kept = work.file("kept");
    std::fs::create_dir(&kept).unwrap();
    let mount = std::process::Command::new("mount")
        .args(["-t", "tmpfs", "-o", "size=1m", "tmpfs"])
        .arg(&kept)
        .output();
    if !mount.is_ok_and(|mount| mount.status.success()) {
        return crate::support::skip("mounting a small disk needs root");
    }
    let (_disk, expected) = (SmallDisk(&kept), work.undisturbed());
    let server = work.serve("--checkpoint-dir kept");
    go_on(&work, &server, 8).await.unwrap();
    std::fs::write(kept.join("ballast"), vec![0; 2 << 20]).unwrap_err();
    let refusal = go_on(&work, &server, 16).await.unwrap_err();
    assert!(refusal.message().contains("No space left"), "{refusal}");
    assert!(server.status().await.checkpoint_error.contains("No space left"));
    drop(server);

    std::fs::remove_file(kept.join("ballast")).unwrap();
    let server = work.serve("--checkpoint-dir kept");
    assert_eq!(open_named(&server).await.next_sample, 8);
    go_on(&work, &server, 24).await.unwrap();
    assert_eq!(server.weights().await, expected.weights);
}

/// The fixture was taken after 12 of the golden case's samples, so PyTorch knows how it goes on.
#[test]
fn a_checkpoint_of_format_version_1_goes_on_as_in_pytorch() {
    let work = Fixture::new();
    let (fixture, copy) =
        (golden::folder().join("checkpoint-v1"), work.file("kept/checkpoint-00000001"));
    std::fs::create_dir_all(&copy).unwrap();
    for entry in std::fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), copy.join(entry.file_name())).unwrap();
    }
    succeeds(&mut work.run("--frames 12"));
    let first_half = work.take_results();
    // That release's default must hold with no flag.
    let flags = work.model.replace("--gradients matched", "--workers 4 --checkpoint-dir kept");
    let server = Server::start(work.path(), &flags);
    succeeds(&mut work.submit(&server, "--name camera"));
    let rest = work.take_results();
    work.case.check(&golden::Results {
        outputs: [first_half.outputs, rest.outputs].concat(),
        losses: [first_half.losses, rest.losses].concat(),
        ..rest
    });
}
