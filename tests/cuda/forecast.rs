//! The forecaster, whose forward pass keeps statistics, and whose samples go through twice.

use crate::Gpus;
use crate::support::data::{assert_close, noise, read_npy, read_tensors};
use crate::support::process::{partime, succeeds};

#[test]
fn gpus_forecast_as_the_cpu_does() {
    let Some(gpus) = Gpus::new() else { return };
    let work = tempfile::tempdir().unwrap();
    let rows: String =
        noise(2, 80).chunks(2).map(|row| format!("{},{}\n", row[0], row[1])).collect();
    std::fs::write(work.path().join("t.csv"), format!("a,b\n{rows}")).unwrap();
    let [expected, found] = ["--devices cpu", "--devices cuda"].map(|devices| {
        let line = "run --model forecaster --rows 12 --forecast 3 --input t.csv --balance 33,-1";
        let mut run = partime(work.path(), &format!("{line} --outputs o.npy --save w.safetensors"));
        succeeds(gpus.apply(&mut run, devices));
        (read_npy(&work.path().join("o.npy")), read_tensors(&work.path().join("w.safetensors")))
    });
    assert_close("the forecasts", &found.0, &expected.0);
    assert_close("the scales", &found.1["columns.scale"], &expected.1["columns.scale"]);
    assert_eq!(found.1["columns.count"], [26.0]);
}
