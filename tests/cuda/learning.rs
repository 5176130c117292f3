//! What GPU stages compute.

use crate::Gpus;
use crate::stand_in::StandIn;
use crate::support::data::{assert_close, noise, read_tensors, write_npy};
use crate::support::golden::{self, Case, Results};
use crate::support::process::{partime, succeeds};

fn run(gpus: &Gpus, case: &Case, flags: &str) -> Results {
    let work = tempfile::tempdir().unwrap();
    succeeds(gpus.apply(&mut case.command(work.path()), flags));
    Results::read(work.path())
}

fn check_cases(gpus: Option<Gpus>, flags: &str, wanted: impl Fn(&Case) -> bool) {
    let Some(gpus) = gpus else { return };
    let cases: Vec<Case> = golden::cases().into_iter().filter(wanted).collect();
    for stages in [1, 2, 4, 8] {
        let covered =
            |rule| cases.iter().any(|case| case.balance.len() == stages && case.gradients == rule);
        assert!(covered("matched") && covered("latest"));
    }
    cases.iter().for_each(|case| case.check(&run(&gpus, case, flags)));
}

#[test]
fn graphs_learn_as_in_pytorch() {
    check_cases(Gpus::new(), "--devices cuda", |_| true);
}

/// Both keep a finished job on the thread that began it, where the next communicator trips on it.
#[test]
fn old_versions_of_nccl_learn_as_in_pytorch() {
    let machine =
        |version: u32| Some(Gpus::StandIn(StandIn::new()?.with("STAND_IN_NCCL", version)));
    check_cases(machine(22105), "--devices cuda", |case| case.name.contains("_adam_"));
    machine(22501).map(|gpus| gpus.check(&golden::case(DEEP), "--devices cuda"));
}

#[test]
fn gpus_of_several_architectures_work_together() {
    // The last of each is newer than NVRTC, and so gets PTX.
    for (cuda, architectures) in [(12, "70,80,89,100"), (13, "75,90,120,130")] {
        let Some(machine) = StandIn::new() else { return };
        let machine = machine.with("STAND_IN_CUDA", cuda).with("STAND_IN_CUDNN", 91002);
        Gpus::StandIn(machine.with("STAND_IN_ARCHITECTURE", architectures))
            .check(&golden::case("residual_4-stages_matched_adam_cross-entropy"), "--devices cuda");
    }
}

#[test]
fn direct_launches_learn_as_in_pytorch() {
    check_cases(Gpus::new(), "--devices cuda --no-cuda-graph", |case| case.name.contains("_adam_"));
}

const DEEP: &str = "residual_8-stages_matched_adam_cross-entropy";

#[test]
fn links_and_graphs_change_no_bit() {
    let (Some(gpus), case) = (Gpus::new(), golden::case(DEEP)) else { return };
    let expected = run(&gpus, &case, "--devices cuda");
    for flags in [
        "--devices cuda --no-nccl",
        "--devices cuda --no-cuda-graph",
        "--devices cuda:0 --workers 8",
    ] {
        assert_eq!(run(&gpus, &case, flags), expected, "{flags}");
    }
}

#[test]
fn gpu_and_cpu_stages_mix() {
    let (Some(gpus), case) =
        (Gpus::new(), golden::case("residual_4-stages_matched_adam_cross-entropy"))
    else {
        return;
    };
    for devices in ["cpu,cuda:0,cpu,cuda:0", "cuda:0,cuda:0,cpu,cpu"] {
        case.check(&run(&gpus, &case, &format!("--devices {devices}")));
    }
}

#[test]
fn nccl_joins_only_stages_that_own_their_gpus_and_never_deadlocks_on_one_queue() {
    let Some(machine) = StandIn::new() else { return };
    let (gpus, case) = (Gpus::StandIn(machine.with("STAND_IN_SERIAL", 1)), golden::case(DEEP));
    case.check(&run(
        &gpus,
        &case,
        "--devices cuda:0,cuda:0,cuda:1,cuda:2,cuda:3,cpu,cuda:4,cuda:5",
    ));
    let linked: Vec<bool> =
        gpus.stand_in().processes().iter().map(|process| process.counts.sends > 0).collect();
    assert_eq!(linked, [false, false, true, true, true, true, true]);
}

#[test]
fn tf32_is_a_switch() {
    let Some(machine) = StandIn::new() else { return };
    let (gpus, case) =
        (Gpus::StandIn(machine), golden::case("residual_1-stages_matched_sgd_cross-entropy"));
    let [exact, rounded] =
        ["", "--tf32"].map(|flag| run(&gpus, &case, &format!("--devices cuda {flag}")).outputs);
    let gaps = exact.iter().zip(&rounded).map(|(a, b)| (a - b).abs());
    assert!(gaps.clone().all(|gap| gap < 0.1) && gaps.clone().any(|gap| gap > 1e-5));
}

#[test]
fn doctor_finds_all_well_and_runs_every_kernel() {
    let (Some(gpus), work) = (Gpus::new(), tempfile::tempdir().unwrap()) else { return };
    let mut doctor = partime(work.path(), "doctor");
    let used = work.path().join("kernels");
    let report = succeeds(
        gpus.apply(&mut doctor, "--devices cuda")
            .env("STAND_IN_GPUS", "2")
            .env("STAND_IN_KERNELS", &used),
    );
    for line in [
        "cuDNN",
        "ok     pipeline cuda:0 > ",
        "ok     cuda:0 kernels",
        "ok     cuda:0 graph replay",
        "ok     cuda:0 bf16",
        "All is well",
    ] {
        assert!(report.contains(line), "{line:?} is missing from:\n{report}");
    }
    let Gpus::StandIn(machine) = &gpus else { return };
    for line in report.lines().filter(|line| line.starts_with("ok") && !line.contains("bf16")) {
        assert!(line.rsplit(' ').next().unwrap().parse::<f32>().unwrap() < 1e-4, "{line}");
    }
    assert!(machine.processes().iter().any(|process| process.counts.sends > 0));
    let used = std::fs::read_to_string(used).unwrap();
    for file in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/device/cuda/kernels")).unwrap()
    {
        for rest in
            std::fs::read_to_string(file.unwrap().path()).unwrap().split("__global__ void ").skip(1)
        {
            let name = rest.split_once('(').unwrap().0;
            assert!(used.lines().any(|line| line == name), "no case of doctor runs {name}");
        }
    }
}

#[tokio::test]
async fn a_clients_gradients_teach_what_the_built_in_loss_does() {
    let Some(gpus) = Gpus::new() else { return };
    let case = golden::case("residual_3-stages_matched_adam_cross-entropy_gaps");
    for flags in ["--devices cuda", "--devices cuda --no-nccl --no-cuda-graph"] {
        let work = tempfile::tempdir().unwrap();
        let server = gpus.serve(&case.with_client_loss(), work.path(), flags);
        case.check(&case.teach(&server, async |_| {}).await);
    }
}

/// tests/python/test_optimizers.py compares the CPU with PyTorch.
#[test]
fn every_optimizer_moves_its_groups_as_on_the_cpu() {
    let (Some(gpus), work) = (Gpus::new(), tempfile::tempdir().unwrap()) else { return };
    let file = |name: &str| work.path().join(name);
    let layer = "{ type = 'linear', features = 3 }, { type = 'tanh' }";
    std::fs::write(file("net.toml"), format!("input = [3]\nlayers = [{layer}, {layer}]")).unwrap();
    write_npy(&file("x.npy"), &[12, 3], &noise(1, 36));
    write_npy(&file("y.npy"), &[12, 3], &noise(2, 36));
    for optimizer in [
        "sgd --momentum 0.8 --nesterov",
        "adamw --beta2 0.5 --amsgrad --clip-grad-norm 0.1",
        "rmsprop",
        "rmsprop --momentum 0.5 --centered --clip-grad-norm 0.1",
    ] {
        // The first stage makes up for its delay, and the second has none.
        let [found, expected] = ["cuda", "cpu"].map(|devices| {
            let flags = format!(
                "--model net.toml --input x.npy --targets y.npy --loss mse --balance 2,2 --lr 0.01 \
                 --epsilon 0.01 --group *.bias:lr=0.03,weight-decay=0.5 --optimizer {optimizer} \
                 --devices {devices} --save w.safetensors"
            );
            succeeds(gpus.apply(&mut partime(work.path(), "run"), &flags));
            read_tensors(&file("w.safetensors")).into_values().flatten().collect::<Vec<_>>()
        });
        assert_close(optimizer, &found, &expected);
    }
}
