"""CIFAR-10 with timely labels, and with labels that are late, shuffled and partly missing.

    python benches/late_labels.py cifar10_train.bin

The score is the accuracy of the answers as they were given, over the second half of the images.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from experiments.cifar import CNN, CNN_CUTS
from numpy.typing import NDArray

import partime

DELAYS, MISSING = (25, 75), 0.1


def accuracy(records: NDArray[np.uint8], late: bool, workers: int, seed: int) -> float:
    labels, images = records[:, :1].astype(np.int64), records[:, 1:].reshape(-1, 1, 3, 32, 32)
    random = np.random.default_rng(seed)
    due: dict[int, list[int]] = defaultdict(list)
    balance = CNN_CUTS[workers]
    client = partime.serve(model=CNN, loss="cross-entropy", lr=3e-4, balance=balance, seed=seed)
    with client, client.open() as stream:
        for number, image in enumerate(images):
            stream.send((image / np.float32(255) - 0.47) / 0.25, None if late else labels[number])
            if late and random.random() >= MISSING:
                due[number + int(random.integers(*DELAYS, endpoint=True))].append(number)
            for earlier in due.pop(number, []):
                stream.send_target(earlier, labels[earlier])
        right = [stream.receive().output.argmax() == label[0] for label in labels]
    return float(np.mean(right[len(right) // 2 :]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--workers", type=int, default=2, choices=CNN_CUTS)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    records = np.fromfile(args.images, np.uint8).reshape(-1, 3073)
    for name, late in ("timely", False), ("late", True):
        scores = [accuracy(records, late, args.workers, seed) for seed in range(args.seeds)]
        print(f"{name}: {np.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})")


if __name__ == "__main__":
    main()
