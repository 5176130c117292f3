"""`Pipeline.forward` on a small network, against a plain PyTorch loop with fused Adam.

python benches/python_forward.py [--rounds 5] [--seconds 1]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from partime.pipeline import Pipeline

Step = Callable[[Tensor, Tensor], object]


def network() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)
    )


def plain_loop() -> Step:
    net, loss = network(), nn.MSELoss()
    optimizer = torch.optim.Adam(net.parameters(), lr=1e-4, fused=True)

    def step(x: Tensor, y: Tensor) -> None:
        optimizer.zero_grad()
        loss(net(x), y).backward()
        optimizer.step()

    return step


def rate(step: Step, samples: list[tuple[Tensor, Tensor]], seconds: float) -> float:
    count, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        for x, y in samples:
            step(x, y)
        count += len(samples)
    return count / elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1)
    args = parser.parse_args()
    # More threads only slow so small a network down.
    torch.set_num_threads(1)
    samples = [(torch.randn(1, 32), torch.randn(1, 1)) for _ in range(100)]
    x, y = samples[0]
    with ExitStack() as pipelines:
        steps = {"PyTorch": plain_loop()}
        for balance in ([5], [2, 3]):
            steps[f"Pipeline, {len(balance)} worker(s)"] = pipelines.enter_context(
                Pipeline(
                    network(),
                    x,
                    balance=balance,
                    devices=["cpu"] * len(balance),
                    loss_function=nn.MSELoss(),
                    sample_target=y,
                    optimizer_settings=(torch.optim.Adam, {"lr": 1e-4}),
                )
            )
        for step in steps.values():
            rate(step, samples, 0.2)
        turns = [
            [rate(step, samples, args.seconds) for step in steps.values()]
            for _ in range(args.rounds)
        ]
    medians = [statistics.median(rates) for rates in zip(*turns, strict=True)]
    for name, median in zip(steps, medians, strict=True):
        print(f"{name:22} {median:7.0f} samples/s  {median / medians[0]:.2f} times PyTorch")


if __name__ == "__main__":
    main()
