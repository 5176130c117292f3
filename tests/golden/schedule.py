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


class Compensated:
    """Takes the place of a PyTorch optimizer in a stage whose gradients are `delay` samples old."""

    def __init__(self, own: torch.optim.Optimizer, delay: int) -> None:
        self.own, self.delay, self.steps = own, delay, 0
        self.param_groups = own.param_groups
        held = [p for group in own.param_groups for p in group["params"]]
        self.moments = {p: torch.zeros(3, *p.shape).to(p) for p in held}

    @torch.no_grad()
    def step(self) -> None:
        self.steps += 1
        for options in self.param_groups:
            for w in options["params"]:
                if w.grad is not None:
                    self.update(w, options)

    def update(self, w: Tensor, options: dict) -> None:
        (mean, square, third), d = self.moments[w], self.delay
        rate, decay = options["lr"], options["weight_decay"]
        momentum, beta2 = options.get("betas") or (options["momentum"], None)
        at_once = (1 + d) ** -0.5
        span = 1 / (1 - momentum) + 10 * d / at_once
        if isinstance(self.own, torch.optim.AdamW):
            g = w.grad
            w *= 1 - rate * decay
        else:
            g = w.grad + decay * w
        if isinstance(self.own, torch.optim.RMSprop):
            square += (1 - options["alpha"]) * (g * g - square)
            third += (1 - options["alpha"]) * (g - third) * options["centered"]
            g = g / ((square - third * third).sqrt() + options["eps"])
        mean += (g - mean) / span
        q = at_once * g + (1 - at_once) * mean
        if beta2 is None:
            w -= rate * q / (1 - momentum)
        else:
            square += (1 - beta2) * (g * g - square)
            third.copy_(third.maximum(square) if options["amsgrad"] else square)
            size = (third / (1 - beta2**self.steps) + d * q * q).sqrt()
            w -= rate * q / (size + options["eps"])


class Stage:
    def __init__(
        self, module: nn.Module, optimizer: Callable, pairing_delay: int, compensate: bool = False
    ) -> None:
        self.module = module
        params = [p for p in module.parameters() if p.requires_grad]
        self.optimizer = optimizer(params) if params else None
        if self.optimizer and compensate and pairing_delay:
            self.optimizer = Compensated(self.optimizer, pairing_delay)
        self.passes: deque[tuple[Tensors, Tensors]] = deque(maxlen=pairing_delay + 1)
        self.inbox: deque[Tensors | None] = deque([None, None])

    def forward(self, values: Tensors) -> Tensors:
        inputs = tuple(v.detach().requires_grad_(v.is_floating_point()) for v in values)
        # Saved tensors stay aliases, so a late backward pass sees old activations and new weights.
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t, lambda t: t):
            outputs = as_tuple(self.module(inputs if len(inputs) > 1 else inputs[0]))
        self.passes.append((inputs, outputs))
        return outputs

    def learn(self, gradients: Tensors | None, clip: float | None) -> Tensors | None:
        """Backward through the oldest kept pass, update, and return the inputs' gradients."""
        if gradients is None:
            return None
        inputs, outputs = self.passes[0]
        self.module.zero_grad()
        pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
        torch.autograd.backward(*zip(*pairs, strict=True))
        if self.optimizer:
            if clip:
                nn.utils.clip_grad_norm_(self.module.parameters(), clip)
            self.optimizer.step()
        return tuple(torch.zeros_like(v) if v.grad is None else v.grad for v in inputs)


def run(
    net: nn.Sequential,
    balance: list[int],
    stream: Iterable[tuple[Tensor | Tensors, Tensor | None]],
    loss_fn: Callable[[Tensor, Tensor], Tensor],
    optimizer: Callable,
    gradients: str = "compensated",
    clip_grad_norm: float | None = None,
) -> Iterator[tuple[Tensor, float]]:
    """Trains `net` in place and yields each sample's output and loss (NaN without a target)."""
    assert sum(balance) == len(net) and gradients in ("latest", "matched", "compensated")
    stages, start = [], 0
    for h, count in enumerate(balance):
        delay = 0 if gradients == "latest" else 2 * (len(balance) - 1 - h)
        stages.append(
            Stage(net[start : start + count], optimizer, delay, gradients == "compensated")
        )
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
            outgoing = stage.learn(incoming, clip_grad_norm)
            if h > 0:
                stages[h - 1].inbox.append(outgoing)
        yield output.detach(), loss.item()
