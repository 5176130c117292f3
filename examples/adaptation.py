"""Wins back accuracy on corrupted pictures, with no labels (Tent; Wang et al., 2021).

    python examples/adaptation.py data_batch_1.bin test_batch.bin

The files are in CIFAR-10's binary layout. A small network is trained on the first. It then answers
corrupted copies of the second while it minimises the entropy of its own answers, and only its batch
norms' scales and shifts learn. Each picture is scored before it is learned from.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from partime.pipeline import Pipeline

BATCH = 50
CORRUPTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "noise": lambda x: (x + 0.15 * torch.randn_like(x)).clamp(0, 1),
    "blur": lambda x: F.avg_pool2d(x, 5, 1, 2, count_include_pad=False),
    "contrast": lambda x: x.lerp(x.mean((2, 3), keepdim=True), 0.8),
}


def read(path: str) -> tuple[Tensor, Tensor]:
    records = torch.from_numpy(np.fromfile(path, np.uint8)).view(-1, 3073)
    records = records[: len(records) // BATCH * BATCH]
    return records[:, 1:].reshape(-1, 3, 32, 32) / 255, records[:, 0].long()


def network() -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in [(3, 16), (16, 32), (32, 64)]:
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs)]
        layers += [nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(1024, 10))


def train(net: nn.Module, pictures: Tensor, labels: Tensor, epochs: int) -> None:
    optimizer = torch.optim.AdamW(net.parameters(), weight_decay=0.05)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, epochs * len(labels) // BATCH)
    for _ in range(epochs):
        for rows in torch.randperm(len(labels)).split(BATCH):
            optimizer.zero_grad()
            F.cross_entropy(net(pictures[rows]), labels[rows]).backward()
            optimizer.step()
            rates.step()


def entropy(logits: Tensor) -> Tensor:
    return -(logits.softmax(1) * logits.log_softmax(1)).sum(1).mean()


def accuracy(pipeline: Pipeline, pictures: Tensor, labels: Tensor) -> float:
    results: list[Any] = [pipeline.forward(batch)[0][0] for batch in pictures.split(BATCH)]
    answers = [it for it in results if it is not None] + [it for it, _ in pipeline.drain()]
    return (torch.cat(answers).argmax(1) == labels).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--lr", type=float, default=1e-3)
    options = parser.parse_args()
    torch.manual_seed(0)
    net, (pictures, labels) = network(), read(options.test)
    train(net, *read(options.train), options.epochs)

    for module in net:
        module.requires_grad_(isinstance(module, nn.BatchNorm2d))
    adam = (torch.optim.Adam, {"lr": options.lr})
    with Pipeline(
        net, pictures[:BATCH], [4, -1], loss_function=entropy, optimizer_settings=adam
    ) as pipeline:
        print(f"clean: {accuracy(pipeline.eval(), pictures, labels):.1%}")
        print(f"{'':10}{'as trained':>12}{'statistics':>12}{'entropy':>12}")
        for name, corrupt in CORRUPTIONS.items():
            corrupted, scores = corrupt(pictures), []
            # At a rate of 0, the norms only take each batch's own statistics.
            for adapts, rate in [(False, 0), (True, 0), (True, options.lr)]:
                pipeline.load_state_dict(net.state_dict())
                pipeline.set_learning_rate(rate)
                scores.append(accuracy(pipeline.train(adapts), corrupted, labels))
            print(f"{name:10}" + "".join(f"{score:12.1%}" for score in scores))


if __name__ == "__main__":
    main()
