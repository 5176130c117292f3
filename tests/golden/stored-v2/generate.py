"""Wrote this folder with the programs of release 0.2.0. Never run it again.

Each case has a checkpoint after one pass, and the losses and the weights after a second. It runs in
`../stored-v1`, whose models and samples it shares.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).absolute().parent
OLDER = HERE.with_name("stored-v1")
TYPED = [("input", 256, [2, 4, 4]), ("input", 6, [3]), ("targets", 4, []), ("targets", 2, [6])]


def main(program):
    older = json.loads((OLDER / "cases.json").read_text())
    cases = {
        name.removesuffix("-matched"): flags.replace("matched", "compensated")
        for name, flags in older.items()
        if name.endswith("-matched")
    }
    cases["typed"] = (
        "--model ../typed.toml --devices cpu --balance 2,5,7,3 --lr 0.01 --epsilon 0.001"
    )
    random = np.random.default_rng(0)
    for index, (flag, end, shape) in enumerate(TYPED):
        np.save(HERE / f"typed-{index}.npy", random.integers(0, end, [8, *shape]))
        cases["typed"] += f" --{flag} ../stored-v2/typed-{index}.npy"
    for name, flags in cases.items():
        run, case = [program, "run", *flags.split(), "--checkpoint-dir"], HERE / name
        subprocess.run([*run, case / "kept"], cwd=OLDER, check=True)
        (case / "kept/lock").unlink()
        with tempfile.TemporaryDirectory() as copy:
            shutil.copytree(case / "kept", copy, dirs_exist_ok=True)
            files = ["--losses", case / "losses.csv", "--save", case / "weights.safetensors"]
            subprocess.run([*run, copy, "--epochs=2", *files], cwd=OLDER, check=True)
    (HERE / "cases.json").write_text(json.dumps(cases, indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
