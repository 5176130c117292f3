"""Keeps each level of nn.RNN, nn.LSTM and nn.GRU one node of an export, with dropout between."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def node(
    name: str, inputs: Sequence[Tensor | None], shapes: Sequence[Sequence[int]], **attributes: Any
) -> Sequence[Tensor]:
    """The outputs of an ONNX node, which have no values. Only `torch.export` takes attributes."""
    if torch.compiler.is_exporting():
        outputs = torch.onnx.ops.symbolic_multi_out(
            name, inputs, attributes, dtypes=[torch.float32] * len(shapes), shapes=shapes
        )
        return [output.requires_grad_(torch.is_grad_enabled()) for output in outputs]
    sizes = [[int(size) for size in shape] for shape in shapes]

    class Node(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
            return tuple(tensors[0].new_zeros(shape) for shape in sizes)

        @staticmethod
        def symbolic(graph: Any, *values: Any) -> Any:
            outputs = zip(graph.op(name, *values, outputs=len(sizes)), sizes, strict=True)
            return tuple(it.setType(values[0].type().with_sizes(shape)) for it, shape in outputs)

    results: Sequence[Tensor] = Node.apply(*inputs)
    return results


def _stack(kind: Callable[..., Any], *args: Any) -> Any:
    """Takes the place of `kind`, such as `torch.lstm`. Exporters lose its dropout."""
    x, state, weights, has_biases, levels, dropout, trains, both_ways, batch_first = args
    if not isinstance(has_biases, bool):
        raise ValueError("packed sequences are not supported; give all sequences one length")
    states = list(state) if kind is torch.lstm else [state]
    if states[0].shape[-1] != states[-1].shape[-1]:
        raise ValueError("an LSTM with proj_size is not supported; put a linear layer after it")
    x, count, ways = x.transpose(0, 1) if batch_first else x, len(weights) // levels, 1 + both_ways
    lasts = []
    for level in range(levels):
        if level and dropout and trains:
            x = F.dropout(x, dropout)
        own = weights[level * count : (level + 1) * count]
        first = [it[level * ways : (level + 1) * ways] for it in states] if levels > 1 else states
        if kind in _ACTIVATIONS and torch.compiler.is_exporting():
            x, *last = _rnn(x, first[0], own, _ACTIVATIONS[kind])
        else:
            given = first if kind is torch.lstm else first[0]
            x, *last = kind(x, given, own, has_biases, 1, 0.0, trains, both_ways, False)
        lasts.append(last)
    joined = (torch.cat(parts) if levels > 1 else parts[0] for parts in zip(*lasts, strict=True))
    return x.transpose(0, 1) if batch_first else x, *joined


def _rnn(x: Tensor, h: Tensor, weights: list[Tensor], activation: str) -> tuple[Tensor, Tensor]:
    """`torch.export` would unroll it."""
    (steps, batch, _), (ways, _, units) = x.shape, h.shape
    each = [weights] if ways == 1 else [weights[: len(weights) // 2], weights[len(weights) // 2 :]]
    kernels = [torch.stack([own[index] for own in each]) for index in (0, 1)]
    biases = torch.stack([torch.cat(own[2:]) for own in each]) if each[0][2:] else None
    y, last = node(
        "RNN",
        [x, *kernels, biases, None, h],
        [(steps, ways, batch, units), h.shape],
        hidden_size=units,
        direction="forward" if ways == 1 else "bidirectional",
        activations=[activation] * ways,
    )
    return y.transpose(1, 2).reshape(steps, batch, ways * units), last


_ACTIVATIONS: dict[Any, str] = {torch.rnn_tanh: "Tanh", torch.rnn_relu: "Relu"}
STACKS = {kind: partial(_stack, kind) for kind in (torch.lstm, torch.gru, *_ACTIVATIONS)}
