"""Wrote this folder with the programs of release 0.1.0 (commit 14d3b20). Never run it again.

Each case has a checkpoint after one pass, and the losses and the weights after a second.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

HERE = Path(__file__).parent
SAMPLES = 8
# The model, its inputs' shapes, its target's, and its flags.
NETWORKS = {
    "zoo": ("../zoo.toml", [[2, 11, 10]], [3], "--balance 5,-1,1 --loss bce --optimizer adamw"),
    "general": ("../general.toml", [[4, 9, 8]], [3], "--balance 16,-1,1 --loss l1"),
    "rest": ("rest.toml", [[3, 6], [4]], [2], "--balance 8,10,-1,1 --loss mse --window 2"),
    "block": ("block.onnx", [[2, 6]], [], "--balance 7,-1,1 --loss cross-entropy --freeze stem"),
}


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.norm, self.mix = nn.Conv1d(2, 4, 3), nn.GroupNorm(2, 4), nn.Linear(4, 4)
        self.place, self.head = nn.Parameter(torch.randn(1, 4, 4)), nn.Linear(8, 3)

    def forward(self, x):
        x = self.norm(self.stem(x)).transpose(1, 2) + self.place
        x = self.mix(self.mix(x).tanh()) * self.place
        left, right = x.chunk(2, -1)
        return self.head((left * right.sigmoid()).flatten(1))


def main(program):
    torch.manual_seed(0)
    torch.onnx.export(Block(), (torch.zeros(1, 2, 6),), HERE / "block.onnx", dynamo=False)
    random, cases = np.random.default_rng(0), {}
    for name, (model, inputs, target, flags) in NETWORKS.items():
        flags = f"--model {model} --devices cpu --lr 0.01 {flags}"
        if "--optimizer" not in flags:
            flags += " --optimizer sgd --momentum 0.5"
        for index, shape in enumerate(inputs):
            np.save(HERE / f"{name}-{index}.npy", random.random([SAMPLES, *shape], np.float32))
            flags += f" --input {name}-{index}.npy"
        targets = random.random([SAMPLES, *target], np.float32)
        np.save(HERE / f"{name}-targets.npy", targets if target else np.floor(3 * targets))
        for rule in ("matched", "latest"):
            case = HERE / f"{name}-{rule}"
            cases[case.name] = f"{flags} --targets {name}-targets.npy --gradients {rule}"
            run = [program, "run", *cases[case.name].split(), "--checkpoint-dir"]
            subprocess.run([*run, case / "kept"], cwd=HERE, check=True)
            (case / "kept/lock").unlink()
            with tempfile.TemporaryDirectory() as copy:
                shutil.copytree(case / "kept", copy, dirs_exist_ok=True)
                files = ["--losses", case / "losses.csv", "--save", case / "weights.safetensors"]
                subprocess.run([*run, copy, "--epochs=2", *files], cwd=HERE, check=True)
    (HERE / "cases.json").write_text(json.dumps(cases, indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
