"""Prints CIFAR-10's test accuracy after one pass in f32 and in bf16, with experiment D's network."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import sched_getaffinity
from pathlib import Path
from statistics import mean, stdev

from programs import ROOT, partime, report

FLAGS = "--mean 0.49,0.48,0.45 --std 0.25 --devices cpu --workers 1 --cores-per-worker 1"


def accuracy(args: argparse.Namespace, precision: str, seed: int) -> float:
    flags = f"{FLAGS} --precision {precision}"
    with tempfile.TemporaryDirectory() as folder:
        weights, model = Path(folder) / "learned.safetensors", ("--model", args.model)
        learn = f"run {flags} --loss cross-entropy --lr 0.0003 --seed {seed}"
        partime(learn, *model, "--input", args.train, "--save", weights)
        score = report(f"eval {flags}", *model, "--input", args.test, "--weights", weights)
    return 100 * float(score["accuracy"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a CIFAR-10 .bin file")
    parser.add_argument("test", type=Path, help="another")
    parser.add_argument("--model", default=ROOT / "benches" / "experiments" / "cnn.toml")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    if args.seeds < 2:
        parser.error("--seeds must be 2 or more")
    scores = {}
    with ThreadPoolExecutor(len(sched_getaffinity(0))) as threads:
        for precision in ["f32", "bf16"]:
            own = list(threads.map(partial(accuracy, args, precision), range(args.seeds)))
            print(f"{precision}: {mean(own):.1f}% ({min(own):.1f} to {max(own):.1f})")
            scores[precision] = own
    gains = [bf16 - f32 for f32, bf16 in zip(scores["f32"], scores["bf16"], strict=True)]
    if any(gains):
        error = stdev(gains) / len(gains) ** 0.5
        print(f"bf16 less f32: {mean(gains):+.1f} points, with a standard error of {error:.1f}")
    else:
        print("every seed scored alike, so this processor rounded no layer of this network")


if __name__ == "__main__":
    main()
