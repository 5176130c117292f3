"""How the time of a learning step follows the edges of a graph, with ten edges a node."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import partime

# One head of graph attention, and then a mean and a maximum over the neighbours.
MODEL = """
inputs = [{{ name = "x", shape = [{nodes}, 16] }}, {{ name = "edges", shape = [2, {edges}], dtype = "int64" }}]
loss = "mean-square"
layers = [
  {{ type = "linear", name = "h", from = "x", features = 16 }},
  {{ type = "linear", features = 1 }},
  {{ type = "edge_source", from = "edges" }},
  {{ type = "edge_softmax", name = "shares", from = "edges", nodes = {nodes} }},
  {{ type = "edge_source", from = ["h", "edges"] }},
  {{ type = "mul", from = "shares" }},
  {{ type = "aggregate", from = "edges", nodes = {nodes} }},
  {{ type = "edge_source", from = "edges" }},
  {{ type = "aggregate", from = "edges", nodes = {nodes}, reduce = "mean" }},
  {{ type = "edge_source", from = "edges" }},
  {{ type = "aggregate", from = "edges", nodes = {nodes}, reduce = "max" }},
]
"""


def seconds(nodes: int, edges: int) -> float:
    """For each sample of a stream through one CPU worker."""
    random = np.random.default_rng(0)
    sample = [random.random((1, nodes, 16), np.float32), random.integers(nodes, size=(1, 2, edges))]
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "graph.toml"
        model.write_text(MODEL.format(nodes=nodes, edges=edges))
        flags = {"devices": "cpu", "workers": 1, "cores_per_worker": 1, "lr": 1e-6}
        with partime.serve(token=None, model=model, **flags) as client:
            ends = [time.perf_counter() for _ in client.stream([(sample,)] * 25)]
    return (ends[-1] - ends[4]) / 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    before = None
    for edges in parser.parse_args().edges:
        taken = seconds(edges // 10, edges)
        ratio = f", {taken / before:.1f} times as long" if before else ""
        print(f"{edges} edges: {1000 * taken:.2f} ms{ratio}", flush=True)
        before = taken


if __name__ == "__main__":
    main()
