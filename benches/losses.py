"""The frame rate with each fused loss, over that with the same loss as a graph of operators."""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from peers import output_of
from programs import ROOT

# A target that is an output could have a gradient, so a loss on `same` runs as its graph.
MODEL = """
input = [8, 128, 128]
outputs = ["y", "same"]
loss = [{{ type = "{term}", from = ["y", "{target}"] }}]
layers = [
  {{ type = "identity", name = "same" }},
  {{ type = "conv", channels = 8, kernel = 1 }},
  {{ type = "sigmoid", name = "y" }},
]
"""


def rate(program: Path, term: str, target: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.toml"
        model.write_text(MODEL.format(term=term, target=target))
        flags = "--devices cpu --stages 1 --cores-per-worker 1 --seconds 1 --json"
        [run] = json.loads(output_of([program, "bench", "--model", model, *flags.split()]))["runs"]
    return float(run["frames_per_second"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--partime", type=Path, default=ROOT / "target" / "release" / "partime")
    program = parser.parse_args().partime
    for term in ("mse", "bce", "cross_entropy"):
        ratios = [rate(program, term, "input") / rate(program, term, "same") for _ in range(3)]
        print(f"{term}: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
