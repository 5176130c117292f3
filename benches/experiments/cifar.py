"""Experiment D: CIFAR-10 as a stream, with and without the replay window."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import mean

from programs import attempt, logged, report, running

from experiments.results import Row, figure, grouped, note, save, spread, title

CNN = Path(__file__).with_name("cnn.toml")
# Fixed, since what is learned depends on the cuts. Eight stages have one layer with weights each.
CNN_CUTS = {1: "19", 2: "5,14", 4: "5,5,6,3", 8: "3,2,3,2,3,3,2,1"}
NORMALISE = "--mean 0.49,0.48,0.45 --std 0.25"
RULES = ["compensated", "matched", "latest"]
IMAGE_BYTES = 3073
# How often a run with a window is tested on its way.
TESTS = 4


@dataclass(frozen=True)
class Size:
    model: str | Path
    lr: float
    epochs: int
    windows: tuple[int, ...]
    # Of one pass with a window, if not all.
    window_samples: int | None
    # The stages to try without a window.
    stages: tuple[int, ...]
    seeds: int


SIZES = {
    "paper": Size("resnet50:classes=10", 1e-3, 5, (64, 256, 1024), None, (), 3),
    "reduced": Size(CNN, 3e-4, 1, (16, 64), 2000, (1, 2, 4, 8), 3),
    "tiny": Size(CNN, 3e-4, 1, (4,), 40, (1, 8), 1),
}


def learn(
    size: Size, train: Path, flags: str, samples: int, tests: int
) -> list[tuple[int, float, Path]]:
    """Returns the samples, the seconds and the weights at some points, the end among them."""
    points: list[tuple[int, float, Path]] = []
    last = train.with_name("last.safetensors")
    line = (
        f"run --loss cross-entropy --lr {size.lr} {NORMALISE} --epochs {size.epochs} {flags} --json"
    )
    paths = "--model", size.model, "--input", train, "--save", last
    with running("partime", f"{line} --listen 127.0.0.1:0", *paths) as run:
        address = logged(run, "listening on ")
        while True:
            try:
                printed, log = run.communicate(timeout=1)
                break
            except subprocess.TimeoutExpired:
                if len(points) >= tests:
                    continue
            # Both calls fail if the run has just ended.
            done = json.loads(attempt(f"status --json --to {address}").stdout or "{}").get(
                "samples_out", 0
            )
            weights = train.with_name(f"{len(points)}.safetensors")
            due = done >= samples * (len(points) + 1) / (tests + 1)
            if due and attempt(f"control --to {address} save", weights).returncode == 0:
                points.append((done, time.monotonic(), weights))
        start = time.monotonic()
        if run.returncode != 0:
            sys.exit(f"partime {line} failed:\n{log}")
    summary = json.loads(printed)
    # The run's own clock leaves out its start.
    start -= summary["seconds"]
    timed = [(done, max(moment - start, 0.0), weights) for done, moment, weights in points]
    return [*timed, (summary["samples"], summary["seconds"], last)]


def measure(size: Size, train: Path, test: Path) -> list[Row]:
    rows: list[Row] = []
    images = train.stat().st_size // IMAGE_BYTES
    pairs = [*product(size.windows, [1, 2]), *product([1], size.stages)]
    for (window, stages), rule, seed in product(pairs, RULES, range(size.seeds)):
        # The rules are one on a single stage, and the window is there for the paper's.
        if rule != "latest" and (stages == 1 or window > 1):
            continue
        frames = min(images, size.window_samples or images) if window > 1 else images
        flags = f"--window {window} --frames {frames} --gradients {rule} --seed {seed} "
        flags += f"--balance {CNN_CUTS[stages]}" if size.model == CNN else f"--workers {stages}"
        # Where time is compared, a stage has as much CPU as the sequential run.
        flags += " --cores-per-worker 1" * (window > 1)
        for samples, seconds, weights in learn(
            size, train, flags, frames * size.epochs, TESTS * (window > 1)
        ):
            paths = "--model", size.model, "--input", test, "--weights", weights
            accuracy = report(f"eval {NORMALISE} --workers 1", *paths)["accuracy"]
            note(
                rows,
                window=window,
                stages=stages,
                rule=rule if stages > 1 else "-",
                seed=seed,
                samples=samples,
                seconds=seconds,
                accuracy=100.0 * accuracy,
            )
    return rows


def run(size: Size, train: list[Path], test: Path, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        joined = Path(folder) / "train.bin"
        joined.write_bytes(b"".join(path.read_bytes() for path in train))
        rows = measure(size, joined, test)
    save(out / "d.csv", rows)
    sheet = figure(len(size.windows) + bool(size.stages), width=3.8)
    for (window, stages, rule), own in grouped(rows, "window", "stages", "rule").items():
        curves, label = list(grouped(own, "seed").values()), title(stages, rule)
        ends = [curve[-1]["accuracy"] for curve in curves]
        seconds = mean(curve[-1]["seconds"] for curve in curves)
        print(f"window {window}, {label}: {spread(ends, '.1f')} percent, in {seconds:.0f} s")
        colour = {"-": "C0", "latest": "C1", "matched": "C2", "compensated": "C3"}[str(rule)]
        if window == 1:
            axes = sheet.axes[-1]
            axes.plot([own[0]["stages"]] * len(ends), ends, "o", color=colour)
            axes.lines[-1].set_label(
                "sequential" if stages == 1 else rule if stages == size.stages[-1] else ""
            )
            axes.set(title="no window", xlabel="stages", xticks=size.stages)
        else:
            axes = sheet.axes[size.windows.index(own[0]["window"])]
            for curve in curves:
                axes.plot(
                    [r["seconds"] for r in curve],
                    [r["accuracy"] for r in curve],
                    ".-",
                    color=colour,
                )
            axes.lines[-1].set_label(label)
            axes.set(title=f"window of {window}", xlabel="seconds")
    for axes in sheet.axes:
        axes.set(ylabel="test accuracy, %", ylim=(0, 5 + max(row["accuracy"] for row in rows)))
        axes.legend()
    save(out / "d.png", sheet)
