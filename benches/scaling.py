"""How PARTIME scales: with stages, with work and with time, and how well `plan` predicts it.

Build with `cargo build --release` first. Name the parts to run, or none for all.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from programs import ROOT, logged, report, resident_mebibytes, running

STAGE_MS = 20
# 32 channels of 128x64 are 1 MiB.
SIMULATED = "--model pixelwise:layers=32 --size 128x64"
# The best speed-ups in Table I of the paper, on real GPUs.
PAPER = {2: 1.99, 4: 4.11, 8: 7.45}
TWO = "--devices cpu --stages 2 --cores-per-worker 1"


def stages() -> None:
    """Simulated devices: a timed wait stands in for compute; processes, links and payloads are real."""
    import matplotlib.pyplot as plt

    counts = [2, 4, 8, 16, 32]
    _, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    axes.plot([1, 32], [1, 32], ":", color="grey", label="ideal")
    for label, loss, marker in [("learning", "mse", "o"), ("inference", "none", "x")]:
        speed_ups = []
        for count in counts:
            flags = f"{SIMULATED} --loss {loss} --simulate {STAGE_MS * count} --stages 1,{count}"
            speed_ups.append(report(f"bench {flags} --seconds 2")["runs"][1]["speed_up"])
            print(f"simulated devices, {label}: {count} stages give {speed_ups[-1]:.2f} times one")
        axes.plot(counts, speed_ups, marker=marker, label=f"simulated devices, {label}")
    axes.plot(
        list(PAPER),
        list(PAPER.values()),
        "s",
        fillstyle="none",
        ms=10,
        label="the paper's best, on GPUs",
    )
    axes.set(xlabel="stages", ylabel="frame rate over one stage", xscale="log", yscale="log")
    axes.set_title(f"Simulated devices: {STAGE_MS} ms a stage, 1 MiB on each link")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_ticks([1, *counts], map(str, [1, *counts]))
    axes.minorticks_off()
    axes.legend()
    plt.savefig(ROOT / "docs" / "images" / "scaling.png", dpi=110)


def prediction() -> None:
    """`bench` plans as `plan` does, and reports that plan's prediction beside what it measures."""
    for flags in [
        "pixelwise:layers=30 --size 256x256 --loss mse",
        "pixelwise:layers=30 --size 256x256 --loss none",
        "pixelwise:layers=30 --size 32x32 --loss mse",
        "ndconv --size 128x128",
        "resnet50 --size 256x256 --loss cross-entropy",
        "resnet50 --size 256x256 --loss none",
    ]:
        [run] = report(f"bench {TWO} --seconds 4 --model {flags}")["runs"]
        rate = run["predicted_frames_per_second"] / run["frames_per_second"] - 1
        memory = run["predicted_memory_bytes"] / run["peak_memory_bytes"] - 1
        print(
            f"{flags}: the prediction is off by {rate:+.1%} in frame rate, {memory:+.1%} in memory"
        )


def growth() -> None:
    first = None
    for layers, size in [(30, "100x64"), (30, "320x200"), (300, "100x64")]:
        flags = f"--model pixelwise:layers={layers} --size {size} --loss mse"
        [run] = report(f"bench {TWO} --seconds 4 {flags}")["runs"]
        first = first or run
        seconds = first["frames_per_second"] / run["frames_per_second"]
        memory = run["peak_memory_bytes"] / first["peak_memory_bytes"]
        print(
            f"{layers} layers at {size}: {seconds:.1f} times the time, {memory:.1f} times the memory"
        )


PYTORCH_STEPS = """
import resource, networks, torch
net = networks.pixelwise().to(memory_format=torch.channels_last)
optimizer = torch.optim.Adam(net.parameters(), fused=True)
torch.set_flush_denormal(True)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for _ in range(2):
    optimizer.zero_grad()
    torch.nn.functional.mse_loss(net(torch.rand(1, 3, 256, 256)), torch.rand(1, 10, 256, 256)).backward()
    optimizer.step()
print(before / 1024, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def memory() -> None:
    """The 150-layer pixelwise network at 256x256, learning."""
    flags = "--model pixelwise --size 256x256 --loss mse --gradients latest --balance 150,150"
    ours = report(f"bench {TWO} --frames 2 {flags}")["runs"][0]["peak_memory_bytes"] / 2**20
    printed = subprocess.check_output(
        [sys.executable, "-c", PYTORCH_STEPS], cwd=ROOT / "tests" / "golden"
    )
    idle, peak = map(float, printed.split())
    print(
        f"two workers: {ours:.0f} MiB; PyTorch: {peak:.0f} MiB, {idle:.0f} of them before its first sample"
    )


def endurance() -> None:
    with tempfile.TemporaryDirectory() as folder:
        samples = Path(folder) / "samples.npy"
        np.save(samples, np.random.default_rng(0).random((1000, 3, 8, 8), np.float32))
        model = "--model pixelwise:layers=2 --loss mean-square --devices cpu --workers 2"
        with running(
            "partime", f"run {model} --input {samples} --epochs 1000 --listen 127.0.0.1:0"
        ) as run:
            address = logged(run, "listening on ")
            for mark in [10_000, 50_000, 110_000]:
                while (status := report(f"status --to {address}"))["samples_out"] < mark:
                    time.sleep(0.2)
                held = resident_mebibytes([run.pid, *(stage["pid"] for stage in status["stages"])])
                print(f"after {status['samples_out']} samples, all processes hold {held:.1f} MiB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in [stages, prediction, growth, memory, endurance]}
    for name in sys.argv[1:] or parts:
        parts[name]()
