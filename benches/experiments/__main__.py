"""Repeats one of the paper's experiments, and writes its tables as CSV and its figures as PNG.

Build with `cargo build --release` first. It needs numpy and matplotlib.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from experiments import cifar, flow, speed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python benches/experiments", description=__doc__)
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "--size",
        choices=["paper", "reduced", "tiny"],
        default="reduced",
        help="the paper's needs GPUs, the reduced one takes minutes, and the tiny one only tests",
    )
    common.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    letters = parser.add_subparsers(dest="letter", required=True)
    for letter, model in speed.MODELS.items():
        letters.add_parser(letter, parents=[common], help=f"speed-up of {model}")
    d = letters.add_parser("d", parents=[common], help="online CIFAR-10")
    d.add_argument("--train", type=Path, nargs="+", required=True, help="CIFAR-10 .bin files")
    d.add_argument("--test", type=Path, required=True, help="a CIFAR-10 .bin file")
    e = letters.add_parser("e", parents=[common], help="online optical flow")
    e.add_argument("--video", type=Path, required=True)
    args = parser.parse_args()

    given = [*vars(args).get("train", []), vars(args).get("test"), vars(args).get("video")]
    for path in filter(None, given):
        if not path.is_file():
            parser.error(f"there is no file {path}")
    args.out.mkdir(parents=True, exist_ok=True)
    if args.letter == "d":
        cifar.run(cifar.SIZES[args.size], args.train, args.test, args.out)
    elif args.letter == "e":
        flow.run(flow.SIZES[args.size], args.video, args.out)
    else:
        speed.run(args.letter, speed.SIZES[args.size], args.out)


main()
