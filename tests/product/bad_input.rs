//! Each mistake gets one clear message, a failing exit, and no half-written file.

use crate::fixture::Fixture;
use crate::support::data::{noise, read_losses, read_tensors, write_npy};
use crate::support::golden::Results;
use crate::support::process::{fails, succeeds};

fn files(work: &Fixture) -> Vec<String> {
    let mut names: Vec<_> = std::fs::read_dir(work.path())
        .unwrap()
        .map(|e| e.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn mistakes_are_named_before_anything_is_written() {
    let work = Fixture::new();
    let model = std::fs::read_to_string(work.file("model.toml")).unwrap();
    for (name, right, wrong) in [
        ("typo", "\"global_avg_pool\"", "\"global_avgpool\""),
        ("wider", "channels = 4", "channels = 7"),
        ("biased", "padding = 1, bias = false", "padding = 1"),
    ] {
        std::fs::write(work.file(&format!("{name}.toml")), model.replace(right, wrong)).unwrap();
    }
    for (name, from) in [("cut.npy", "inputs.npy"), ("cut.safetensors", "initial.safetensors")] {
        let bytes = std::fs::read(work.file(from)).unwrap();
        std::fs::write(work.file(name), &bytes[..bytes.len() - 10]).unwrap();
    }
    work.write_noise("large.npy", &[2, 3, 12, 12]);
    work.write_noise("rows.npy", &[24, 5]);
    let before = files(&work);
    let good = "--model model.toml --input inputs.npy";
    for (flags, words) in [
        ("--model model.toml --input large.npy", &["[batch, 3, 9, 8]", "[1, 3, 12, 12]"][..]),
        (
            "--model typo.toml --input inputs.npy",
            &["typo.toml: line 17", "did you mean \"global_avg_pool\""],
        ),
        (
            "--model wider.toml --weights initial.safetensors --input inputs.npy",
            &["\"2.weight\"", "[4, 5, 3, 3]", "[7, 5, 3, 3]"],
        ),
        (
            "--model biased.toml --weights initial.safetensors --input inputs.npy",
            &["lacks \"2.bias\""],
        ),
        ("--model model.toml --input cut.npy", &["cut.npy"]),
        ("--model pixelwize --input inputs.npy", &["did you mean \"pixelwise\""]),
        ("--model pixelwise:layer=3 --input inputs.npy", &["did you mean \"layers\""]),
        (
            "--model resnet18 --loss mean-square --input inputs.npy",
            &["one value per channel", "norm=frozen"],
        ),
        (&format!("{good} --weights cut.safetensors"), &["cut.safetensors", "not a whole"]),
        (&format!("{good} --balance 4,5"), &["adds up to 9", "16 layers"]),
        (&format!("{good} --balance 0,-1"), &["--balance", "1 or more"]),
        (&format!("{good} --balance 4,-1 --workers 3"), &["2 stages", "--workers is 3"]),
        (&format!("{good} --workers 17"), &["too many", "16 layers"]),
        (&format!("{good} --loss mse"), &["needs targets"]),
        (&format!("{good} --loss mse --targets rows.npy"), &["sample 0", "[1, 5]", "[1, 4]"]),
        (&format!("{good} --loss flow"), &["pair of frames"]),
        (&format!("{good} --trace nowhere/trace.json"), &["folder does not exist"]),
    ] {
        fails(&mut work.partime(&format!("run {flags} {}", Results::FLAGS)), words);
        assert_eq!(files(&work), before, "{flags}");
    }
}

#[test]
fn a_sample_with_nan_or_infinity_never_reaches_the_weights() {
    let work = Fixture::new();
    succeeds(&mut work.run("--frames 9"));
    let first_nine = work.take_results();
    for poison in [f32::NAN, f32::NEG_INFINITY] {
        let mut inputs = work.case.inputs();
        inputs[9 * 216 + 100] = poison;
        write_npy(&work.file("inputs.npy"), &[24, 3, 9, 8], &inputs);
        fails(&mut work.run(""), &["sample 9", "NaN or infinity"]);
        assert_eq!(work.take_results(), first_nine);
    }
}

#[test]
fn without_the_guard_a_loss_that_is_not_finite_stops_learning_and_spares_the_saved_weights() {
    let work = Fixture::new();
    let mut targets = noise(5, 24 * 4);
    targets[6 * 4] = 1e30;
    write_npy(&work.file("huge.npy"), &[24, 4], &targets);
    let before = read_tensors(&work.file("initial.safetensors"));
    let flags =
        "--model model.toml --loss mse --input inputs.npy --targets huge.npy --losses losses.csv";
    let command =
        format!("run {flags} --workers 2 --no-guard --max-rollbacks 0 --save initial.safetensors");
    fails(&mut work.partime(&command), &["not finite by sample 6", "--lr"]);
    assert_eq!(read_losses(&work.file("losses.csv")).len(), 6);
    assert_eq!(read_tensors(&work.file("initial.safetensors")), before);
}

#[test]
fn a_model_too_large_for_memory_is_refused_with_the_remedy() {
    let work = Fixture::new();
    fails(
        &mut work.partime("plan --model pixelwise:layers=4000 --size 4096x4096 --loss mse"),
        &["not enough memory", "smaller"],
    );

    // One set of activations takes a tenth of the machine's memory, and `matched` keeps 16 on average.
    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap();
    let kib: f64 = meminfo
        .split_whitespace()
        .skip_while(|word| *word != "MemAvailable:")
        .nth(1)
        .unwrap()
        .parse()
        .unwrap();
    let side = (0.1 * kib * 1024.0 / (1600.0 * 32.0 * 4.0)).sqrt() as usize;
    let command = format!(
        "plan --model pixelwise:layers=1600 --size {side}x{side} --loss mse --balance {}",
        ["200"; 16].join(",")
    );
    fails(&mut work.partime(&command), &["not enough memory", "--gradients latest would fit"]);
}

#[test]
fn a_missing_ffmpeg_is_named() {
    let work = Fixture::new();
    std::fs::write(work.file("clip.mp4"), b"\0\0\0\x18ftypmp42").unwrap();
    fails(work.partime("run --input clip.mp4").env("PATH", work.path()), &["ffmpeg", "Y4M"]);
}
