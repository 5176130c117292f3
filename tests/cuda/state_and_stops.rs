//! State from sample to sample, and local learning. `tests/python` holds the CPU's results to PyTorch's.

use crate::Gpus;
use crate::support::data::{Tensors, assert_close, noise, read_npy, read_tensors, write_npy};
use crate::support::golden;
use crate::support::process::{partime, succeeds};

/// The outputs and the weights after a run for each of `epochs`, which goes on from the one before.
fn learn(gpus: &Gpus, model: &str, flags: &str, target: &[usize], epochs: &[usize]) -> Tensors {
    let work = tempfile::tempdir().unwrap();
    for (seed, name, shape) in [(1, "x.npy", &[10, 2, 6, 6][..]), (2, "y.npy", target)] {
        write_npy(&work.path().join(name), shape, &noise(seed, shape.iter().product()));
    }
    for epochs in epochs {
        let words = format!(
            "run --input x.npy --targets y.npy --loss mse --optimizer sgd --lr 0.02 --epochs {epochs} \
             --checkpoint-dir kept --outputs outputs.npy --save weights.safetensors"
        );
        succeeds(gpus.apply(&mut partime(work.path(), &words), flags).args(["--model", model]));
    }
    let mut results = read_tensors(&work.path().join("weights.safetensors"));
    results.insert("outputs".into(), read_npy(&work.path().join("outputs.npy")));
    results
}

fn assert_all_close(found: &Tensors, expected: &Tensors) {
    expected.iter().for_each(|(name, values)| assert_close(name, &found[name], values));
}

#[test]
fn gpus_carry_state_as_the_cpu_does_across_a_restart() {
    let (Some(gpus), model) = (Gpus::new(), golden::folder().join("convlstm.toml")) else { return };
    let run = |devices: &str, epochs: &[usize]| {
        let flags = format!("--balance 13,13,1 --state-memory 1 --devices {devices}");
        learn(&gpus, model.to_str().unwrap(), &flags, &[10, 1, 6, 6], epochs)
    };
    assert_all_close(&run("cuda", &[1, 2]), &run("cpu", &[2]));
}

#[test]
fn gpus_learn_locally_as_the_cpu_does_whatever_the_stops() {
    let (Some(gpus), folder) = (Gpus::new(), tempfile::tempdir().unwrap()) else { return };
    let (model, block) = (
        folder.path().join("m.toml"),
        "{ type = 'conv', channels = 3, kernel = 2 }, { type = 'tanh' },",
    );
    let head = "{ type = 'flatten' }, { type = 'linear', features = 4 }";
    std::fs::write(&model, format!("input = [2, 6, 6]\nlayers = [{}{head}]", block.repeat(3)))
        .unwrap();
    let run = |flags: &str, epochs: &[usize]| {
        learn(&gpus, model.to_str().unwrap(), &format!("--local 4 {flags}"), &[10, 4], epochs)
    };
    let expected = run("--devices cuda --workers 1", &[2]);
    assert_all_close(&expected, &run("--devices cpu --workers 1", &[2]));
    assert_eq!(run("--devices cuda --balance 6,6,6,-1", &[1, 2]), expected);
    assert_eq!(run("--devices cuda --balance 11,-1 --no-nccl", &[2]), expected);
}
