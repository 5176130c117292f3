"""Runs PARTIME and its peers in turn, on the same cores and networks, and prints frame rates.

Build with `cargo build --release` first. To choose the cores, start this under `taskset`.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from fnmatch import fnmatchcase
from functools import partial
from multiprocessing import forkserver
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from cases import ALONE, APART, CASES, ONNX_RUNTIME, OPENVINO, OURS, OWN, PEERS, Case
from programs import BUILT, ROOT

CANDLE = ROOT / "benches" / "candle"

# Keeps freed memory, on huge pages. Otherwise a peer pays for page faults in every frame.
ALLOCATOR = "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=68719476736:glibc.malloc.hugetlb=1"

# Takes the seconds to run for, and returns frames per second.
Contestant = Callable[[float], float]
Rates = dict[str, list[float]]


def output_of(command: list[str | Path], **environment: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode != 0:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def run_partime(program: Path, case: Case, workers: int, seconds: float) -> float:
    model: str | Path = case.model
    flags = f"--loss {case.loss} --devices cpu"
    if case.is_exported:
        model = case.file
    elif case.is_recurrent:
        model = ROOT / "benches" / case.model
    else:
        flags += f" --size {case.size}x{case.size}"
    if case.precision != "f32":
        flags += f" --precision {case.precision}"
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


def call_python_peers(function: str, *arguments: object) -> Any:
    """Runs in a peer's process. Only those load PyTorch."""
    import python_peers

    return getattr(python_peers, function)(*arguments)


def start_fork_server() -> None:
    """Each peer gets a fresh process, forked from one that has already imported the libraries."""
    path = os.pathsep.join([str(ROOT / "benches"), *sys.path])
    forkserver.set_forkserver_preload(["python_peers"])
    with patch.dict(os.environ, GLIBC_TUNABLES=ALLOCATOR, PYTHONPATH=path):
        forkserver.ensure_running()


def new_process() -> Executor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))


def run_python(processes: list[Executor], seconds: float) -> float:
    turns = [process.submit(call_python_peers, "measure", seconds) for process in processes]
    return float(sum(turn.result() for turn in turns))


def line_up(case: Case, args: argparse.Namespace, stack: ExitStack) -> dict[str, Contestant]:
    cores, peers = os.sched_getaffinity(0), list(filter(case.suits, args.peers))
    if (case.is_exported or {*peers} & {*ONNX_RUNTIME, *OPENVINO}) and not case.file.is_file():
        case.file.parent.mkdir(parents=True, exist_ok=True)
        with new_process() as process:
            process.submit(call_python_peers, "export", case, case.file).result()
    contestants: dict[str, Contestant] = {
        OURS: partial(run_partime, args.partime, case, len(cores))
    }
    for peer in peers:
        if peer == ALONE:
            contestants[peer] = partial(run_partime, args.partime, case, 1)
        elif peer == APART:
            contestants[peer] = partial(run_apart, args.partime, case)
        elif peer == "candle":
            contestants[peer] = partial(run_candle, build_candle(), case)
        else:
            processes = []
            for share in [{core} for core in cores] if peer.endswith("-apart") else [cores]:
                processes.append(stack.enter_context(new_process()))
                processes[-1].submit(call_python_peers, "prepare", peer, case, share).result()
            contestants[peer] = partial(run_python, processes)
    return contestants


def figure(rate: float) -> str:
    return f"{rate:.3g}" if rate < 100 else f"{rate:.0f}"


def run_round(contestants: dict[str, Contestant], seconds: float) -> dict[str, float]:
    return {name: run(seconds) for name, run in contestants.items()}


def compare(name: str, args: argparse.Namespace) -> Rates:
    with ExitStack() as stack:
        print(f"{name}: preparing", file=sys.stderr)
        contestants = line_up(CASES[name], args, stack)
        rates: Rates = {contestant: [] for contestant in contestants}
        for number in range(1, args.rounds + 1):
            results = run_round(contestants, args.seconds)
            line = ", ".join(f"{contestant} {figure(rate)}" for contestant, rate in results.items())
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
    header = ["case", *columns, "over the best peer", "target", "over one worker"]
    rows = [header, ["---"] * len(header)]
    for name, rates in results.items():
        medians = {contestant: median(values) for contestant, values in rates.items()}
        best = max((medians[peer] for peer in medians.keys() - OWN), default=None)
        cells = [figure(medians[c]) if c in medians else "-" for c in columns]
        ratios = [
            f"{medians[OURS] / rate:.2f}" if rate else "-" for rate in (best, medians.get(ALONE))
        ]
        target = CASES[name].target
        rows.append([name, *cells, ratios[0], f"{target:g}" if target else "-", ratios[1]])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def matching(names: Iterable[str], patterns: list[str]) -> list[str]:
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


def main() -> None:
    names = f"Cases: {', '.join(CASES)}. Peers: {', '.join(PEERS)}. In a name, * is any text."
    parser = argparse.ArgumentParser(description=__doc__, epilog=names)
    parser.add_argument("--cases", nargs="+", default=["*"])
    parser.add_argument("--peers", nargs="*", default=["*"])
    parser.add_argument("--without", nargs="+", default=[], help="cases and peers to leave out")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each; 0 only prepares")
    parser.add_argument("--seconds", type=float, default=3, help="the length of a turn")
    parser.add_argument("--partime", type=Path, default=BUILT / "partime")
    parser.add_argument("--json", action="store_true", help="print every turn's rate instead")
    args = parser.parse_args()
    if args.rounds < 0 or not args.seconds > 0:
        parser.error("--rounds must be 0 or more, and --seconds more than 0")
    if not args.partime.is_file():
        parser.error(f"there is no {args.partime}; run `cargo build --release` or give --partime")
    for known, patterns in [
        (CASES, args.cases),
        (PEERS, args.peers),
        ([*CASES, *PEERS], args.without),
    ]:
        for pattern in patterns:
            if not matching(known, [pattern]):
                parser.error(f"{pattern} is none of {', '.join(known)}")
    left_out = matching([*CASES, *PEERS], args.without)
    args.peers = [peer for peer in matching(PEERS, args.peers) if peer not in left_out]
    start_fork_server()
    cases = [name for name in matching(CASES, args.cases) if name not in left_out]
    results = {name: compare(name, args) for name in cases}
    if args.rounds > 0:
        print(json.dumps(results) if args.json else table(results))


if __name__ == "__main__":
    main()
