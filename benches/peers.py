"""Runs PARTIME and its peers in turn, on the same cores and networks, and prints frame rates.

Build with `cargo build --release` first. To choose the cores, start this under `taskset`.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parents[1]
CANDLE = ROOT / "benches" / "candle"

OURS, ALONE, APART = "partime", "one-worker", "workers-apart"
OWN = {OURS, ALONE, APART}
TORCH = ["eager-nchw", "eager-nhwc", "compile-nchw", "compile-nhwc"]
ONNX = ["onnxruntime", "onnxruntime-streams"]
RECURRENT = ["eager-lstm", "eager-cells", "compile-cells"]
PEERS = [ALONE, APART, *TORCH, *ONNX, "candle", *RECURRENT]

# Keeps freed memory, on huge pages. Otherwise a peer pays for page faults in every frame.
ALLOCATOR = "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=68719476736:glibc.malloc.hugetlb=1"


@dataclass(frozen=True)
class Case:
    model: str
    # A picture's side, or the steps of a sequence.
    size: int
    loss: str
    # The others have no twins, and only show the speed-up over one worker.
    has_twins: bool = True

    @property
    def is_recurrent(self) -> bool:
        return self.model.startswith("lstm")

    def suits(self, peer: str) -> bool:
        if self.is_recurrent or peer in RECURRENT:
            suiting = RECURRENT if self.size == 1 else RECURRENT[:1]
            return self.is_recurrent and peer in [*OWN, *suiting]
        return peer in OWN or (self.has_twins and (peer not in ONNX or self.loss == "none"))


CASES = {
    "pixelwise-learn": Case("pixelwise:layers=30", 256, "mse"),
    "pixelwise-infer": Case("pixelwise:layers=30", 256, "none"),
    "pixelwise-32-learn": Case("pixelwise:layers=30", 32, "mse"),
    "ndconv-learn": Case("ndconv", 128, "flow"),
    "resnet50-learn": Case("resnet50", 256, "cross-entropy"),
    "resnet50-infer": Case("resnet50", 256, "none"),
    "lstm-window-learn": Case("lstm-window.toml", 96, "mse"),
    "lstm-carried-learn": Case("lstm-carried.toml", 1, "mse"),
    "classifier-learn": Case("classifier", 256, "cross-entropy", has_twins=False),
    "resnet152-learn": Case("resnet152", 256, "cross-entropy", has_twins=False),
}

# Takes the seconds to run for, and returns frames per second.
Contestant = Callable[[float], float]
Rates = dict[str, list[float]]


def output_of(command: list[str | Path], **environment: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode != 0:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def run_partime(program: Path, case: Case, workers: int, seconds: float) -> float:
    model = ROOT / "benches" / case.model if case.is_recurrent else case.model
    flags = "" if case.is_recurrent else f"--size {case.size}x{case.size}"
    flags += f" --loss {case.loss} --devices cpu"
    flags += f" --stages {workers} --cores-per-worker 1 --seconds {seconds} --json"
    [run] = json.loads(output_of([program, "bench", "--model", model, *flags.split()]))["runs"]
    return float(run["frames_per_second"])


def run_apart(program: Path, case: Case, seconds: float) -> float:
    """A whole network on each core, with nothing between them: the most that the cores can give."""

    def run_on(core: int) -> float:
        # This pins only the calling thread, and the process that it starts.
        os.sched_setaffinity(0, {core})
        return run_partime(program, case, 1, seconds)

    cores = os.sched_getaffinity(0)
    with ThreadPoolExecutor(len(cores)) as threads:
        return sum(threads.map(run_on, cores))


def build_candle() -> Path:
    """candle picks its instruction set when it is compiled."""
    command: list[str | Path] = ["cargo", "build", "--release", "--target-dir", CANDLE / "target"]
    command += ["--manifest-path", CANDLE / "Cargo.toml"]
    output_of(command, RUSTFLAGS="-C target-cpu=native")
    return CANDLE / "target" / "release" / "candle-peer"


def run_candle(program: Path, case: Case, seconds: float) -> float:
    mode = "infer" if case.loss == "none" else "learn"
    command: list[str | Path] = [program, case.model, str(case.size), mode, str(seconds)]
    return float(output_of(command, GLIBC_TUNABLES=ALLOCATOR))


def call_python_peers(function: str, *arguments: object) -> float:
    """Runs in the peers' process. Only that one loads PyTorch."""
    import python_peers

    rate: float = getattr(python_peers, function)(*arguments)
    return rate


def run_python(process: Executor, peer: str, seconds: float) -> float:
    return process.submit(call_python_peers, "measure", peer, seconds).result()


def line_up(case: Case, args: argparse.Namespace, process: Executor) -> dict[str, Contestant]:
    cores = len(os.sched_getaffinity(0))
    contestants: dict[str, Contestant] = {OURS: partial(run_partime, args.partime, case, cores)}
    for peer in filter(case.suits, args.peers):
        if peer == ALONE:
            contestants[peer] = partial(run_partime, args.partime, case, 1)
        elif peer == APART:
            contestants[peer] = partial(run_apart, args.partime, case)
        elif peer == "candle":
            contestants[peer] = partial(run_candle, build_candle(), case)
        else:
            os.environ["GLIBC_TUNABLES"] = ALLOCATOR
            setup = process.submit(
                call_python_peers, "prepare", peer, case.model, case.size, case.loss
            )
            del os.environ["GLIBC_TUNABLES"]
            setup.result()
            contestants[peer] = partial(run_python, process, peer)
    return contestants


def run_round(contestants: dict[str, Contestant], seconds: float) -> dict[str, float]:
    return {name: run(seconds) for name, run in contestants.items()}


def compare(name: str, args: argparse.Namespace) -> Rates:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        print(f"{name}: preparing", file=sys.stderr)
        contestants = line_up(CASES[name], args, process)
        rates: Rates = {contestant: [] for contestant in contestants}
        for number in range(1, args.rounds + 1):
            results = run_round(contestants, args.seconds)
            line = ", ".join(f"{contestant} {rate:.3g}" for contestant, rate in results.items())
            print(f"{name}: round {number}: {line}", file=sys.stderr)
            for contestant, rate in results.items():
                rates[contestant].append(rate)
            # A peer this far behind cannot turn out the best, and its frames take long.
            best = max((results[peer] for peer in results.keys() - OWN), default=0.0)
            for peer in results.keys() - OWN:
                if results[peer] < best / 2:
                    del contestants[peer]
    return rates


def table(results: dict[str, Rates]) -> str:
    """In Markdown: the median frames per second, and the ratios of the medians."""
    columns = [c for c in [OURS, *PEERS] if any(c in rates for rates in results.values())]
    header = ["case", *columns, "over the best peer", "over one worker"]
    rows = [header, ["---"] * len(header)]
    for name, rates in results.items():
        medians = {contestant: median(values) for contestant, values in rates.items()}
        best = max((medians[peer] for peer in medians.keys() - OWN), default=None)
        cells = [f"{medians[c]:.3g}" if c in medians else "-" for c in columns]
        ratios = [
            f"{medians[OURS] / rate:.2f}" if rate else "-" for rate in (best, medians.get(ALONE))
        ]
        rows.append([name, *cells, *ratios])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--rounds", type=int, default=5, help="turns for each; 0 only compiles")
    parser.add_argument("--seconds", type=float, default=3, help="the length of a turn")
    parser.add_argument("--partime", type=Path, default=ROOT / "target" / "release" / "partime")
    parser.add_argument("--json", action="store_true", help="print every turn's rate instead")
    args = parser.parse_args()
    if args.rounds < 0 or not args.seconds > 0:
        parser.error("--rounds must be 0 or more, and --seconds more than 0")
    if not args.partime.is_file():
        parser.error(f"there is no {args.partime}; run `cargo build --release` or give --partime")
    results = {name: compare(name, args) for name in args.cases}
    if args.rounds > 0:
        print(json.dumps(results) if args.json else table(results))


if __name__ == "__main__":
    main()
