"""Remembering across 50 samples, with one step a sample and no stored history.

One of eight channels flashes +1 or -1, and the others hold noise all along. Fifty steps later a
target asks what the flash was. An LRU learns that, and a GRU whose gradient stops at each sample's
start stays at chance.

python examples/long_memory.py
"""

import torch
from torch import Tensor, nn

from partime.nn import LRU
from partime.pipeline import Pipeline

BATCH, CHANNELS, DELAY, ROUNDS, SCORED = 16, 8, 50, 100, 20


class Net(nn.Module):
    def __init__(self, cell: LRU | nn.GRUCell) -> None:
        super().__init__()
        self.cell, self.head = cell, nn.Linear(16, 1)

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        result = self.cell(x, state)
        y, state = result if isinstance(self.cell, LRU) else (result, result)
        return self.head(y), state


def accuracy(net: Net, state: Tensor) -> float:
    x, target = torch.zeros(BATCH, CHANNELS), torch.zeros(BATCH, 1)
    adam, right = (torch.optim.Adam, {"lr": 0.03}), []
    with Pipeline(net, x, [-1], None, True, nn.MSELoss(), target, adam, state=state) as pipeline:
        for _ in range(ROUNDS):
            flash = torch.randn(BATCH, 1).sign()
            steps = 0.3 * torch.randn(DELAY + 1, BATCH, CHANNELS)
            steps[:, :, :1] = 0
            steps[0, :, :1] = flash
            pipeline.reset_state()
            for step, x in enumerate(steps):
                pipeline(x, flash if step == DELAY else None)
            right.append(pipeline.outputs_buffer.sign() == flash)
    return torch.cat(right[-SCORED:]).float().mean().item()


torch.manual_seed(0)
lru = LRU(CHANNELS, 8)
print(f"LRU: {accuracy(Net(lru), lru.start(BATCH)):.0%} right")
print(f"GRU: {accuracy(Net(nn.GRUCell(CHANNELS, 16)), torch.zeros(BATCH, 16)):.0%} right")
