"""A small student segments every frame of a video, and learns from a slow teacher meanwhile.

    python examples/online_distillation.py [FRAMES]

This is online distillation (Mullapudi et al., 2019). The teacher labels every eighth frame, and its
labels come six frames late. Here the video is generated and the teacher is a costly filter; put your
camera and a large network in their place.
"""

import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import partime

SIZE, EVERY, DELAY = 32, 8, 6
COLOURS = np.array([[0.4, 0.4, 0.4], [0.9, 0.3, 0.2], [0.2, 0.5, 0.9]])
STUDENT = f"""
input = [3, {SIZE}, {SIZE}]
layers = [
  {{ type = "scale", factor = 3, shift = -1.3 }},
  {{ type = "conv", channels = 16, kernel = 3, padding = "same" }},
  {{ type = "relu" }},
  {{ type = "conv", channels = 3, kernel = 3, padding = "same", init = "zero" }},
]
"""

Frame = NDArray[np.float64]
Labels = NDArray[np.intp]


def video(count: int) -> Iterator[Frame]:
    """Two discs that wander through noise."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[:SIZE, :SIZE] / SIZE - 0.5
    for time in range(count):
        kinds = np.zeros((SIZE, SIZE), int)
        for kind, speed in (1, 0.05), (2, -0.03):
            across, down = 0.3 * np.sin(speed * time + kind), 0.3 * np.cos(1.3 * speed * time)
            kinds[np.hypot(x - across, y - down) < 0.2] = kind
        yield (COLOURS[kinds] + 0.2 * random.standard_normal((SIZE, SIZE, 3))).transpose(2, 0, 1)


def teacher(frame: Frame) -> Labels:
    """For each pixel, the colour nearest to the median of its surroundings."""
    padded = np.pad(frame, [(0, 0), (2, 2), (2, 2)], "edge")
    medians = np.median(np.lib.stride_tricks.sliding_window_view(padded, (5, 5), (1, 2)), (3, 4))
    labels: Labels = np.linalg.norm(medians - COLOURS[:, :, None, None], axis=1).argmin(0)
    return labels


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "student.toml")).write_text(STUDENT)
        client = partime.serve(model=model, loss="cross-entropy", lr=0.01)
    asked: deque[tuple[int, Labels, Future[Labels]]] = deque()
    agreements = []
    with client, client.open(late_targets=True) as stream, ThreadPoolExecutor(1) as teaching:
        for number, frame in enumerate(video(count)):
            stream.send(frame[None])
            answer = stream.receive().output[0].argmax(0)
            if number % EVERY == 0:
                asked.append((number, answer, teaching.submit(teacher, frame)))
            else:
                stream.send_target(number, None)
            if asked and number == asked[0][0] + DELAY:
                earlier, given, labels = asked.popleft()
                stream.send_target(earlier, labels.result()[None])
                agreements.append(np.mean(given == labels.result()))
    for fifth, part in enumerate(np.array_split(agreements, 5), 1):
        print(f"fifth {fifth}: the student agrees with the teacher on {part.mean():.1%} of pixels")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 800)
