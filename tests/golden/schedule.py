"""The pipelined learning rule in plain PyTorch.

Stages are numbered from 0. Stage h handles sample k like this: forward; then backward with the
gradient that stage h+1 produced while handling sample k-2; then update. No clock is involved.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

Tensors = tuple[Tensor, ...]


def as_tuple(value: Tensor | Tensors) -> Tensors:
    return value if isinstance(value, tuple) else (value,)


class Stage:
    def __init__(self, module: nn.Module, optimizer: Callable, pairing_delay: int) -> None:
        self.module = module
        params = [p for p in module.parameters() if p.requires_grad]
        self.optimizer = optimizer(params) if params else None
        self.passes: deque[tuple[Tensors, Tensors]] = deque(maxlen=pairing_delay + 1)
        self.inbox: deque[Tensors | None] = deque([None, None])

    def forward(self, values: Tensors) -> Tensors:
        inputs = tuple(v.detach().requires_grad_(v.is_floating_point()) for v in values)
        # Saved tensors stay aliases, so a late backward pass sees old activations and new weights.
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t, lambda t: t):
            outputs = as_tuple(self.module(inputs if len(inputs) > 1 else inputs[0]))
        self.passes.append((inputs, outputs))
        return outputs

    def learn(self, gradients: Tensors | None) -> Tensors | None:
        """Backward through the oldest kept pass, update, and return the inputs' gradients."""
        if gradients is None:
            return None
        inputs, outputs = self.passes[0]
        self.module.zero_grad()
        pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
        torch.autograd.backward(*zip(*pairs, strict=True))
        if self.optimizer:
            self.optimizer.step()
        return tuple(torch.zeros_like(v) if v.grad is None else v.grad for v in inputs)


def run(
    net: nn.Sequential,
    balance: list[int],
    stream: Iterable[tuple[Tensor | Tensors, Tensor | None]],
    loss_fn: Callable[[Tensor, Tensor], Tensor],
    optimizer: Callable,
    gradients: str = "latest",
) -> Iterator[tuple[Tensor, float]]:
    """Trains `net` in place and yields each sample's output and loss (NaN without a target)."""
    assert sum(balance) == len(net) and gradients in ("latest", "matched")
    stages, start = [], 0
    for h, count in enumerate(balance):
        delay = 2 * (len(balance) - 1 - h) if gradients == "matched" else 0
        stages.append(Stage(net[start : start + count], optimizer, delay))
        start += count

    for sample, target in stream:
        values = as_tuple(sample)
        for h, stage in enumerate(stages):
            values = stage.forward(values)
            if stage is stages[-1]:
                output = values[0].detach().clone().requires_grad_()
                loss = torch.tensor(torch.nan) if target is None else loss_fn(output, target)
                incoming = None if target is None else torch.autograd.grad(loss, output)
            else:
                incoming = stage.inbox.popleft()
            outgoing = stage.learn(incoming)
            if h > 0:
                stages[h - 1].inbox.append(outgoing)
        yield output.detach(), loss.item()
