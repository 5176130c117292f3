//! The file that `partime doctor --report` writes.

use serde_json::{Value, json};

use crate::stand_in::StandIn;
use crate::support::process::partime;

/// With whether the command succeeded.
fn report(machine: &StandIn) -> (bool, Value) {
    let work = tempfile::tempdir().unwrap();
    let mut doctor = partime(work.path(), "doctor --report r.json --size 1x1 --seconds 0.01");
    doctor.envs(machine.variables()).envs([("NCCL_DEBUG", "WARN"), ("PARTIME_TOKEN", "a secret")]);
    let status = doctor.output().unwrap().status;
    let text = std::fs::read_to_string(work.path().join("r.json")).unwrap();
    assert!(!text.contains("a secret"));
    (status.success(), serde_json::from_str(&text).unwrap())
}

#[test]
fn a_report_holds_the_machine_its_checks_its_warnings_and_its_speeds() {
    let Some(machine) = StandIn::new() else { return };
    let machine = machine.with("STAND_IN_GPUS", 2).with("STAND_IN_NCCL_FAILS_ON", 1);
    let (succeeded, report) = report(&machine);
    assert!(succeeded && report["problem"].is_null(), "{report:#}");
    assert_eq!(report["gpus"][1]["peers"], json!([0]));
    assert_eq!(report["gpus"][1]["pci_address"], "ffff:a1:00.0");
    assert_eq!(report["libraries"][4]["version"], "2.32.3");
    assert_eq!(report["environment"]["NCCL_DEBUG"], "WARN");
    assert!(report["warnings"][0].as_str().unwrap().contains("cuda:0 to cuda:1"));
    let all = |list: &Value, key: &str| -> Value {
        list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
    };
    assert_eq!(all(&report["checks"], "passed"), Value::from(vec![true; 7]));
    let runs = &report["experiment_a"]["runs"];
    assert_eq!(all(runs, "stages"), json!([1, 1, 2, 2]));
    assert_eq!(all(runs, "graphs"), json!([true, false, true, false]));
    let rate = |run: usize| runs[run]["frames_per_second"].as_f64().unwrap();
    assert_eq!(all(runs, "speed_up"), json!([1.0, 1.0, rate(2) / rate(0), rate(3) / rate(1)]));
}

#[test]
fn a_report_is_written_when_the_gpus_cannot_be_used() {
    let Some(machine) = StandIn::new() else { return };
    let (succeeded, found) = report(&machine.without("libcudnn.so.9"));
    assert!(!succeeded && found["problem"].as_str().unwrap().contains("cuDNN"), "{found:#}");
    assert_eq!(found["gpus"].as_array().unwrap().len(), 8);

    let (succeeded, found) = report(&StandIn::new().unwrap().with("STAND_IN_GPUS", 0));
    assert!(succeeded && found["problem"].as_str().unwrap().contains("no GPU"), "{found:#}");
    assert!(found["experiment_a"].is_null());
}
