"""Experiments A, B and C: the frame rate on several stages over that on one.

Stages get real devices where the machine has enough. Beyond that they get simulated ones, each of
which waits as long as its layers took on a real one, while processes and links stay real.
"""

from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise, product
from pathlib import Path
from statistics import median
from typing import Any

from programs import report

from experiments import paper
from experiments.results import Row, figure, grouped, note, save

MODELS = {"a": "pixelwise", "b": "classifier", "c": "resnet152"}
CUTS = ["measured", "equal layer counts", "forward times"]


@dataclass(frozen=True)
class Size:
    # Each stands for one of the paper's.
    resolutions: tuple[int, ...]
    # Of `pixelwise`, and of the classifiers.
    outputs: tuple[tuple[int, ...], tuple[int, ...]]
    stages: tuple[int, ...]
    layers: int
    resnet: str
    seconds: float
    # Turns for each kind of cuts on real devices.
    rounds: int


SIZES = {
    "paper": Size(paper.RESOLUTIONS, (paper.OUTPUTS,) * 2, paper.STAGES, 150, "resnet152", 10, 5),
    "reduced": Size((64, 128), (paper.OUTPUTS, (10,)), paper.STAGES, 30, "resnet152", 1, 3),
    "tiny": Size((40,), ((10,), (10,)), (2, 4), 4, "resnet18", 0.01, 1),
}


@cache
def machine() -> tuple[int, bool]:
    """How many devices there are, and whether they are GPUs."""
    stages = report("plan --model pixelwise:layers=8 --size 8x8")["stages"]
    return len(stages), stages[0]["device"].startswith("cuda")


@cache
def planned(flags: str, stages: int) -> Any:
    return report(f"plan {flags} --workers {stages}")


def commas(numbers: list[Any]) -> str:
    return ",".join(map(str, numbers))


@dataclass(frozen=True)
class Work:
    letter: str
    size: Size
    resolution: int
    outputs: int

    def flags(self, mode: str) -> str:
        model, loss = {
            "a": (f"pixelwise:layers={self.size.layers},features={self.outputs}", "mse"),
            "b": (f"classifier:layers={self.size.layers},classes={self.outputs}", "cross-entropy"),
            "c": (f"{self.size.resnet}:classes={self.outputs}", "cross-entropy"),
        }[self.letter]
        flags = f"--model {model} --size {self.resolution}x{self.resolution} --gradients latest"
        return f"{flags} --loss {loss if mode == 'learning' else 'none'}"

    def layer_seconds(self, mode: str) -> list[float]:
        """Timed apart from the plans that choose cuts, so that those are not judged by their own noise."""
        return [
            x["seconds"] for x in planned(f"{self.flags(mode)} --cores-per-worker 1", 1)["layers"]
        ]

    def balance(self, cuts: str, mode: str, stages: int) -> list[int]:
        if cuts == "equal layer counts":
            count = len(self.layer_seconds(mode))
            return [(h + 1) * count // stages - h * count // stages for h in range(stages)]
        return list(
            planned(self.flags(mode if cuts == "measured" else "inference"), stages)["balance"]
        )

    def bench(self, mode: str, flags: str) -> Any:
        return report(f"bench {self.flags(mode)} --seconds {self.size.seconds} {flags}")["runs"]

    def simulated(self, mode: str, balance: list[int]) -> float:
        seconds = self.layer_seconds(mode)
        waits = [1e3 * sum(seconds[a:b]) for a, b in pairwise(accumulate(balance, initial=0))]
        [run] = self.bench(mode, f"--balance {commas(balance)} --simulate {commas(waits)}")
        return float(run["frames_per_second"] * sum(seconds))


def speed_ups(letter: str, size: Size) -> list[Row]:
    rows: list[Row] = []
    devices, gpus = machine()
    real = [stages for stages in size.stages if stages <= devices]
    resolutions = zip(size.resolutions, paper.RESOLUTIONS, strict=False)
    for (resolution, theirs), outputs, mode in product(
        resolutions, size.outputs[letter != "a"], ["inference", "learning"]
    ):
        work, results = Work(letter, size, resolution, outputs), []
        for graphs in [True, False][: bool(real) + bool(real and gpus)]:
            flags = f"--stages {commas([1, *real])} {'' if graphs else '--no-cuda-graph'}"
            kind = f"GPUs, graphs {'on' if graphs else 'off'}" if gpus else "CPU cores"
            results += [
                (r["stages"], kind, graphs, r["speed_up"]) for r in work.bench(mode, flags)[1:]
            ]
        for stages in size.stages[len(real) :]:
            gain = work.simulated(mode, work.balance("measured", mode, stages))
            results.append((stages, "simulated", True, gain))
        for stages, kind, graphs, gain in results:
            note(
                rows,
                mode=mode,
                resolution=resolution,
                outputs=outputs,
                stages=stages,
                devices=kind,
                speed_up=gain,
                paper_resolution=theirs,
                paper_speed_up=paper.speed_up(letter, mode, theirs, outputs, stages, graphs),
            )
    return rows


def compare_cuts(letter: str, size: Size) -> list[Row]:
    """While learning, at the larger resolution and with 10 outputs."""
    rows: list[Row] = []
    work, (devices, gpus) = Work(letter, size, size.resolutions[-1], 10), machine()
    for stages in size.stages:
        balances = [work.balance(cuts, "learning", stages) for cuts in CUTS]
        if stages <= devices:
            flags = [f"--balance {commas(balance)} --cores-per-worker 1" for balance in balances]
            turns = [[work.bench("learning", f)[0] for f in flags] for _ in range(size.rounds)]
            rates = [
                median(r["frames_per_second"] for r in runs) for runs in zip(*turns, strict=True)
            ]
        else:
            rates = [work.simulated("learning", balance) for balance in balances]
        for cuts, balance, rate in zip(CUTS, balances, rates, strict=True):
            note(
                rows,
                stages=stages,
                devices="simulated" if stages > devices else "GPUs" if gpus else "CPU cores",
                cuts=cuts,
                balance=commas(balance),
                measured_cuts_over_these=rates[0] / rate,
            )
    return rows


def run(letter: str, size: Size, out: Path) -> None:
    rows = speed_ups(letter, size)
    save(out / f"{letter}.csv", rows)
    sheet = figure(2 if letter == "a" else 3, width=3.8)
    for axes, ((mode,), own) in zip(sheet.axes, grouped(rows, "mode").items(), strict=False):
        axes.plot([1, size.stages[-1]], [1, size.stages[-1]], ":", color="grey", label="ideal")
        theirs = [r["stages"] + 0.2 for r in own], [r["paper_speed_up"] for r in own]
        axes.plot(*theirs, "x", color="black", label="the paper, on GPUs")
        for (kind,), some in grouped(own, "devices").items():
            points = [r["stages"] - 0.1 for r in some], [r["speed_up"] for r in some]
            axes.plot(*points, "o", fillstyle="none" if kind == "simulated" else "full", label=kind)
        axes.set(
            title=f"{MODELS[letter]}, {mode}",
            xlabel="stages",
            ylabel="speed-up",
            xticks=size.stages,
        )
        axes.legend()
    if letter != "a":
        cuts, axes = compare_cuts(letter, size), sheet.axes[2]
        save(out / f"{letter}-cuts.csv", cuts)
        for shift, name in zip([-0.2, 0.2], CUTS[1:], strict=True):
            some = [row for row in cuts if row["cuts"] == name]
            gains = [row["measured_cuts_over_these"] for row in some]
            axes.bar([i + shift for i in range(len(some))], gains, 0.4, label=f"over {name}")
            axes.set_xticks(range(len(some)), [f"{r['stages']}\n{r['devices']}" for r in some])
        axes.axhline(1, color="grey", linestyle=":")
        axes.set(title="measured cuts, learning", ylabel="frame rate over other cuts")
        axes.legend(loc="lower right")
    save(out / f"{letter}.png", sheet)
