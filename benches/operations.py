"""What it costs to keep a pipeline running: recovery, checkpoints, re-balancing, overload, the page.

Build with `cargo build --release` first. Name the parts to run, or none for all. It expects two cores.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from programs import ROOT, logged, partime, report, resident_mebibytes, running

SHAPE = (3, 64, 64)
MODEL = "--model pixelwise:layers=30 --size 64x64 --loss mean-square --lr 1e-5 --devices cpu --workers 2"


@dataclass
class Served:
    process: subprocess.Popen[str]
    address: str
    page: str

    def status(self) -> Any:
        return report(f"status --to {self.address}")

    def rate(self, seconds: float) -> float:
        before = self.status()
        time.sleep(seconds)
        after = self.status()
        frames, elapsed = (after[key] - before[key] for key in ["samples_out", "uptime_seconds"])
        return float(frames / elapsed)

    def load(self, seconds: float) -> tuple[float, float]:
        """The frame rate, and the share of the cores' time that goes to anything but the stages."""
        tasks = [
            task
            for stage in self.status()["stages"]
            for task in Path(f"/proc/{stage['pid']}/task").iterdir()
        ]
        computing = [task for task in tasks if (task / "comm").read_text() == "compute\n"]

        def others() -> float:
            ticks = [int(count) for count in Path("/proc/stat").read_text().split()[1:8]]
            busy = (sum(ticks) - ticks[3] - ticks[4]) / os.sysconf("SC_CLK_TCK")
            return (
                busy
                - sum(int((task / "schedstat").read_text().split()[0]) for task in computing) / 1e9
            )

        before, rate = others(), self.rate(seconds)
        return rate, (others() - before) / seconds / len(computing)


def compare(what: str, pairs: list[list[tuple[float, float]]]) -> None:
    """Each pair is a turn without it and a turn with it. CPU time is far steadier than frame rate."""
    turns = np.array(pairs)
    ratios, shares = turns[:, 1, 0] / turns[:, 0, 0], 100 * (turns[:, 1, 1] - turns[:, 0, 1])
    rate, share = (
        f"{x.mean():.3f} ± {x.std(ddof=1) / np.sqrt(len(x)):.3f}" for x in (ratios, shares)
    )
    print(
        f"with {what}, the frame rate is {rate} of that without; it takes {share} % of the cores' time"
    )


@contextmanager
def serving(flags: str) -> Iterator[Served]:
    with running(
        "partime-coordinator", f"{MODEL} {flags} --listen 127.0.0.1:0 --http 127.0.0.1:0"
    ) as process:
        page = logged(process, "watch it at ")
        yield Served(process, logged(process, "listening on "), page)


@contextmanager
def loaded(served: Served) -> Iterator[subprocess.Popen[str]]:
    """A client that sends as fast as it can."""
    np.save("samples.npy", np.random.default_rng(0).random((100, *SHAPE), np.float32))
    flags = "--input samples.npy --epochs 1000000 --losses losses.csv"
    with running("partime", f"submit --to {served.address} {flags}") as client:
        time.sleep(1)
        yield client


def recovery() -> None:
    times = []
    with serving("--max-restarts 10") as served, loaded(served):
        for restart in range(1, 7):
            time.sleep(0.7)
            os.kill(served.status()["stages"][restart % 2]["pid"], signal.SIGKILL)
            start = time.monotonic()
            while (status := served.status())["restarts"] < restart or status["state"] != "running":
                time.sleep(0.01)
            back = time.monotonic() - start
            while served.status()["samples_out"] == status["samples_out"]:
                time.sleep(0.01)
            times.append((back, time.monotonic() - start))
    back, answering = np.max(times, axis=0)
    print(
        f"at worst, the workers were back after {back:.2f} s, and answered after {answering:.2f} s"
    )


def checkpoints() -> None:
    """The default's cost is lost in the noise, so this takes 60 times as many checkpoints."""

    def turn(served: Served) -> tuple[float, float]:
        with loaded(served):
            return served.load(3)

    often = "--checkpoint-dir kept --checkpoint-every 0.5"
    with serving("--balance 30,30") as plain, serving(f"--balance 30,30 {often}") as kept:
        compare("two checkpoints a second", [[turn(plain), turn(kept)] for _ in range(6)])


def rebalance() -> None:
    with serving("--balance 30,30") as served, loaded(served) as client:
        alone = served.rate(4)
        core = served.status()["stages"][1]["device"].split(":")[1]
        with subprocess.Popen(["taskset", "-c", core, "sh", "-c", "while :; do :; done"]) as rival:
            try:
                slowed = served.rate(4)
                plan = partime(f"control rebalance --to {served.address}").strip()
                time.sleep(1)
                moved = served.rate(6)
            finally:
                rival.kill()
        client.terminate()
        client.wait()
        taken = served.status()["samples_in"]
    whole = np.array_equal(np.loadtxt("losses.csv", delimiter=",", skiprows=1)[:, 0], range(taken))
    print(
        f"frames/s: {alone:.1f} alone, {slowed:.1f} beside a rival, {moved:.1f} after a re-balance"
    )
    print(f"{plan}; all {taken} samples were answered in order: {whole}")


def overload(seconds: float = 300) -> None:
    """Latency as a Python client sees it, from sending a frame to holding its result."""
    import grpc

    protoc = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        f"-I{ROOT}/proto",
        "partime/v1/pipeline.proto",
    ]
    subprocess.run([*protoc, "--python_out=.", "--grpc_python_out=."], check=True)
    sys.path.insert(0, os.getcwd())
    from partime.v1 import pipeline_pb2 as api
    from partime.v1.pipeline_pb2_grpc import PipelineStub

    frame = api.Tensor(
        shape=(1, *SHAPE), data=np.random.default_rng(0).random(SHAPE, np.float32).tobytes()
    )

    def stream(served: Served, rate: float, seconds: float) -> float:
        sent: list[float] = []

        def requests() -> Iterator[Any]:
            yield api.StreamRequest(open=api.StreamOptions(drop_oldest=True))
            start = time.monotonic()
            for number in range(int(rate * seconds)):
                time.sleep(max(0, start + number / rate - time.monotonic()))
                sent.append(time.monotonic())
                yield api.StreamRequest(inputs=[frame])

        pids = [served.process.pid, *(stage["pid"] for stage in served.status()["stages"])]
        latencies, held = [], []
        with grpc.insecure_channel(served.address) as channel:
            for result in PipelineStub(channel).Stream(requests()):
                if result.outputs:
                    latencies.append(time.monotonic() - sent[result.sample])
                if result.sample % int(rate * seconds / 5) == int(rate * seconds / 10):
                    held.append(round(resident_mebibytes(pids), 1))
        middle, tail = 1e3 * np.quantile(latencies, [0.5, 0.99])
        print(
            f"{rate:.1f} frames/s in, {len(latencies) / seconds:.1f} out: median {middle:.1f} ms, p99 {tail:.1f} ms; MiB {held}"
        )
        return float(tail)

    with serving("") as served:
        with loaded(served):
            rate = served.rate(3)
        unloaded = stream(served, rate / 3, seconds / 15)
        print(
            f"p99 at twice the pipeline's rate is {stream(served, 2 * rate, seconds) / unloaded:.2f} times the unloaded one"
        )


def page() -> None:
    """Headless Chromium shares the pipeline's cores, and draws in software."""
    from playwright.sync_api import sync_playwright

    with serving("") as served, loaded(served), sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        tab = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=quiet
        ).new_page()

        def turn(url: str) -> tuple[float, float]:
            tab.goto(url)
            time.sleep(1)
            return served.load(3)

        compare("the page open", [[turn("about:blank"), turn(served.page)] for _ in range(8)])


if __name__ == "__main__":
    parts: dict[str, Any] = {
        part.__name__: part for part in (recovery, checkpoints, rebalance, overload, page)
    }
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            parts[name]()
