"""PyTorch learning the twins of `lstm-window.toml` and `lstm-carried.toml`."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

FEATURES, UNITS, LEVELS = 32, 256, 2


class Whole(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(FEATURES, UNITS, LEVELS, batch_first=True)
        self.head = nn.Linear(UNITS, FEATURES)

    def forward(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        y, state = self.lstm(x, state)
        return self.head(y), state


class Cells(nn.Module):
    """For one step a sample. `torch.compile` takes these, and not nn.LSTM."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = nn.ModuleList(nn.LSTMCell(size, UNITS) for size in (FEATURES, UNITS))
        self.head = nn.Linear(UNITS, FEATURES)

    def forward(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        y, after = x[:, 0], []
        for cell, own in zip(self.cells, state or [None] * LEVELS, strict=True):
            after.append(cell(y, own))
            y = after[-1][0]
        return self.head(y)[:, None], after


def learner(peer: str, steps: int) -> Callable[[], None]:
    """One frame's work. Samples of one step carry their state."""
    net = Cells() if peer.endswith("-cells") else Whole()
    optimizer = torch.optim.Adam(net.parameters(), fused=True)
    stream, target = cycle(torch.rand(4, 1, steps, FEATURES)), torch.rand(1, steps, FEATURES)
    state = None

    def forward(x: Tensor, state: Any) -> tuple[Tensor, Any]:
        y, state = net(x, state)
        return nn.functional.mse_loss(y, target), state

    run = torch.compile(forward) if peer.startswith("compile") else forward

    def frame() -> None:
        nonlocal state
        optimizer.zero_grad()
        loss, after = run(next(stream), state)
        loss.backward()
        optimizer.step()
        state = tree_map(Tensor.detach, after) if steps == 1 else None

    return frame
