"""Learns optical flow from a drifting pattern, with numpy alone.

    python examples/numpy_client.py [HOST:PORT]

Without an address it starts a coordinator of its own.
"""

import sys
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import partime


def frame_pairs(count: int) -> Iterator[NDArray[np.float64]]:
    y, x = np.mgrid[:30, :40]
    for time in range(count):
        frames = [np.sin((x - t) / s) * np.cos(y / s) for t in (time, time + 1) for s in (3, 5, 7)]
        yield 0.5 + 0.5 * np.stack(frames)[None]


with partime.Client(sys.argv[1]) if sys.argv[1:] else partime.serve(model="flow") as client:
    for result in client.stream(frame_pairs(20)):
        print(f"sample {result.sample}: loss {result.loss:.5f}, flow {result.output.shape}")
    print(f"learned {len(client.weights())} arrays")
