"""Experiment E: optical flow learned online, with no labels."""

import tempfile
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.image import imread
from numpy.typing import NDArray
from programs import report

from experiments.results import Row, figure, grouped, note, save, spread, title

Picture = NDArray[np.float32]

PIPELINES = [(1, "-"), *product([2, 4], ["compensated", "matched", "latest"])]
# Fixed, since what is learned depends on the cuts.
CUTS = {"flow": {1: "10", 2: "5,5", 4: "3,2,2,3"}, "ndconv": {1: "15", 2: "8,7", 4: "6,2,2,5"}}
# Gives the earlier frame of each pair.
EARLIER = 'input = [6, -1, -1]\nlayers = [{ type = "slice", end = 3 }]'
# The pair of frames that the picture shows.
SHOWN = 85


@dataclass(frozen=True)
class Size:
    model: str
    # For one or two stages, and for four.
    rates: tuple[float, float]
    resolution: str
    epochs: int
    # The frames whose losses make one point.
    window: int
    scene_frames: int
    scene_rates: tuple[float, float]
    seeds: int


SIZES = {
    "paper": Size("ndconv", (1e-5, 1e-6), "448x192", 1, 1440, 20000, (1e-5, 1e-6), 1),
    "reduced": Size("flow", (1.5e-4, 1.5e-4), "112x48", 8, 83, 800, (4e-4, 4e-4), 3),
    "tiny": Size("flow", (4e-4, 4e-4), "32x24", 2, 5, 10, (4e-4, 4e-4), 1),
}


def model_flags(size: Size, stages: int, rule: str, seed: int) -> str:
    flags = f"--model {size.model} --balance {CUTS[size.model][stages]} --seed {seed}"
    # Adam's usual momentum, whatever the preset has.
    flags += " --momentum 0.9 --beta2 0.999"
    return f"{flags} --lr {size.rates[stages > 2]} --gradients {'matched' if rule == '-' else rule}"


def last_picture(size: Size, video: Path, *model: str | Path) -> Picture:
    with tempfile.TemporaryDirectory() as folder:
        line = f"run --loss none --workers 1 --size {size.resolution} --frames {SHOWN}"
        report(line, "--input", video, "--outputs", f"{folder}/", *model)
        return imread(max(Path(folder).iterdir()))


def show(panels: dict[str, Picture], path: Path) -> None:
    height, width = next(iter(panels.values())).shape[:2]
    sheet = figure(3, 3, 2.6, 2.6 * height / width + 0.4)
    for axes in sheet.axes:
        axes.set_axis_off()
    for axes, (label, picture) in zip(sheet.axes, panels.items(), strict=False):
        axes.imshow(picture)
        axes.set_title(label)
    save(path, sheet)


def plot_losses(curves: list[Row], window: int, path: Path) -> None:
    sheet, sequential = figure(2, width=5.4), None
    for (stages, rule), own in grouped(curves, "stages", "rule").items():
        label, points = title(stages, rule), grouped(own, "frame")
        frames = [some[0]["frame"] for some in points.values()]
        means = np.array([np.mean([row["loss"] for row in some]) for some in points.values()])
        sequential = means if sequential is None else sequential
        sheet.axes[0].plot(frames, means, label=label)
        sheet.axes[1].plot(frames, means / sequential, label=label)
    for axes, quantity in zip(sheet.axes, ["loss", "loss over sequential"], strict=True):
        axes.set(xlabel=f"frame, in windows of {window}", ylabel=quantity)
    sheet.legend(*sheet.axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(path, sheet)


def on_video(size: Size, video: Path, folder: Path, out: Path) -> None:
    rows: list[Row] = []
    curves: list[Row] = []
    losses, weights, earlier = (
        folder / "losses.csv",
        folder / "w.safetensors",
        folder / "earlier.toml",
    )
    earlier.write_text(EARLIER)
    panels = {"frame": last_picture(size, video, "--model", earlier)}
    for (stages, rule), seed in product(PIPELINES, range(size.seeds)):
        line = f"run {model_flags(size, stages, rule, seed)} --size {size.resolution} --epochs {size.epochs}"
        passes = report(line, "--input", video, "--losses", losses, "--save", weights)["passes"]
        ratios = [each["loss"] / each["zero_flow_loss"] for each in passes]
        gains = {"gain_last_pass": 1 - ratios[-1], "gain_all_passes": 1 - sum(ratios) / len(ratios)}
        note(
            rows,
            stages=stages,
            rule=rule,
            seed=seed,
            zero_flow_loss=passes[-1]["zero_flow_loss"],
            **gains,
        )
        values = np.loadtxt(losses, delimiter=",", skiprows=1, ndmin=2)[:, 1]
        for start in range(0, len(values), size.window):
            loss = float(values[start : start + size.window].mean())
            curves.append(
                {"stages": stages, "rule": rule, "seed": seed, "frame": start, "loss": loss}
            )
        if seed == 0:
            panels[title(stages, rule)] = last_picture(
                size, video, "--model", size.model, "--weights", weights
            )
    save(out / "e-video.csv", rows)
    save(out / "e-losses.csv", curves)
    show(panels, out / "e-video.png")
    plot_losses(curves, size.window, out / "e-losses.png")
    for key, own in grouped(rows, "stages", "rule").items():
        print(
            f"{title(*key)}: last pass {spread([r['gain_last_pass'] for r in own], '.1%')} below zero flow"
        )


def on_scene(size: Size, folder: Path, out: Path) -> None:
    """The generated scene of `partime demo`, whose true flow is known."""
    rows: list[Row] = []
    panels: dict[str, Picture] = {}
    for (stages, rule), seed in product(PIPELINES, range(size.seeds)):
        line = f"demo {model_flags(size, stages, rule, seed)} --frames {size.scene_frames}"
        errors = report(line, "--picture", folder / "scene.png")
        del errors["frames_per_second"]
        note(rows, stages=stages, rule=rule, seed=seed, **errors)
        if seed == 0:
            frame, truth, learned = np.array_split(imread(folder / "scene.png"), 3, axis=1)
            panels |= {"frame": frame, "true flow": truth, title(stages, rule): learned}
    save(out / "e-scene.csv", rows)
    show(panels, out / "e-scene.png")
    for key, own in grouped(rows, "stages", "rule").items():
        print(
            f"{title(*key)}: end-point error {spread([r['end_point_error'] for r in own], '.3f')} px"
        )


def run(size: Size, video: Path, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        on_video(size, video, Path(folder), out)
        on_scene(replace(size, rates=size.scene_rates), Path(folder), out)
