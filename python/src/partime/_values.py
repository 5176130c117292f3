"""The tensors that go into a module and come out of it."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]


class TensorType(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


def accepts(function: Any, count: int) -> bool:
    """Whether it may be called with so many arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def mapped(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """`value` with each tensor in its tuples, lists, dicts and dataclasses changed, in order."""
    if isinstance(value, Tensor):
        return change(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [it.name for it in dataclasses.fields(value) if it.init]
        return type(value)(**{name: mapped(getattr(value, name), change) for name in fields})
    if isinstance(value, Mapping):
        return {key: mapped(item, change) for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = [mapped(item, change) for item in value]
        return getattr(value, "_make", list if isinstance(value, list) else tuple)(items)
    return value


def tensors_in(value: Any) -> Tensors:
    if isinstance(value, Tensor):
        return (value,)
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    mapped(value, note)
    return tuple(found)


def shaped_like(example: Any, tensors: Tensors) -> Any:
    """The other way round."""
    remaining = iter(tensors)
    return mapped(example, lambda _: next(remaining))


def varied(example: Any, seed: int, only_shuffled: bool = False) -> Any:
    """Other values that a module is likely to take too: shuffled, and if real, scaled a little."""
    chance = torch.Generator().manual_seed(seed)

    def vary(tensor: Tensor) -> Tensor:
        order = torch.randperm(tensor.numel(), generator=chance)
        other = tensor.flatten()[order].reshape(tensor.shape)
        if only_shuffled or not tensor.is_floating_point():
            return other
        factor = torch.rand(tensor.shape, generator=chance)
        return other * (0.5 + 0.5 * factor) if tensor.any() else factor

    return mapped(example, vary)


def joined_rows(outputs: list[TensorType]) -> int:
    """Several outputs travel as one matrix, with a row for each of the batch if all have that."""
    firsts = {output.shape[0] if output.shape else 1 for output in outputs}
    return firsts.pop() if len(firsts) == 1 else 1


def join(outputs: Tensors) -> Tensor:
    if len(outputs) == 1:
        return outputs[0]
    rows = joined_rows([TensorType(tuple(it.shape), it.dtype) for it in outputs])
    return torch.cat([output.float().reshape(rows, -1) for output in outputs], 1)


def split(joined: Tensor, outputs: list[TensorType]) -> Tensors:
    if len(outputs) == 1:
        return (joined,)
    parts = joined.split([torch.Size(it.shape).numel() // len(joined) for it in outputs], 1)
    return tuple(
        part.reshape(it.shape).to(it.dtype) for part, it in zip(parts, outputs, strict=True)
    )
