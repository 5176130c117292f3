import csv
import sys

import numpy as np
import pytest
from conftest import ROOT
from matplotlib.image import imread


def experiment(work, line, *pictures):
    work.run([sys.executable, ROOT / "benches/experiments", *line.split(), "--size", "tiny"])
    for name in pictures:
        assert imread(work.folder / f"results/{name}.png").std() > 0


def table(work, name):
    with (work.folder / f"results/{name}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("letter", "paper"), [("a", 1.68), ("b", 0.99), ("c", 1.77)])
def test_speed_ups_stand_beside_the_paper_s(work, letter, paper):
    experiment(work, letter, letter)
    rows = table(work, letter)
    assert [(row["mode"][0], row["stages"]) for row in rows] == [
        (mode, stages) for mode in "il" for stages in "24"
    ]
    assert float(rows[0]["paper_speed_up"]) == paper
    assert all(float(row["speed_up"]) > 0 for row in rows)
    assert letter == "a" or len(table(work, f"{letter}-cuts")) == 6


def test_online_classification_tells_dark_from_bright(work):
    random = np.random.default_rng(0)
    labels = random.integers(0, 2, (300, 1))
    images = np.hstack([labels, random.integers(0, 100, (300, 3072)) + 150 * labels])
    images.astype("u1").tofile(work.folder / "images.bin")
    experiment(work, "d --train images.bin --test images.bin", "d")
    ends = {(r["window"], r["stages"], r["rule"]): float(r["accuracy"]) for r in table(work, "d")}
    assert len(ends) == 6
    assert ends["1", "1", "-"] == ends["1", "8", "matched"] == 100
    assert ends["1", "8", "compensated"] == 100


def test_optical_flow_gives_curves_and_pictures(work):
    wide = np.random.default_rng(0).integers(0, 256, (24, 44), "u1")
    frames = (b"FRAME\n" + wide[:, shift : shift + 32].tobytes() for shift in range(11))
    (work.folder / "clip.y4m").write_bytes(b"YUV4MPEG2 W32 H24 F25:1 Cmono\n" + b"".join(frames))
    experiment(work, "e --video clip.y4m", "e-losses", "e-video", "e-scene")
    assert len(table(work, "e-losses")) == 7 * 4
    assert all(0 < float(row["end_point_error"]) < 5 for row in table(work, "e-scene"))
