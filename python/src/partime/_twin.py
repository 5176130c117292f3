"""Copies of a user's module, which may be run and changed in its place."""

import copy
import random
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._equivalents import EQUIVALENTS


@contextmanager
def undisturbed() -> Iterator[None]:
    """Turns autograd on, and puts the generators of random numbers back afterwards."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def duplicate(model: nn.Module, shared: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy with its gradient hooks, whose closures hold the copy in the original's place."""
    memo = dict(shared or {})
    held = [value for module in model.modules() for value in _entries(vars(module))]
    # deepcopy refuses what autograd has computed, such as the weight under `weight_norm`.
    for _, _, value in held:
        if isinstance(value, Tensor) and not value.is_leaf:
            memo[id(value)] = value.detach().clone()
    try:
        result = copy.deepcopy(model, memo)
    except Exception as error:
        raise ValueError(
            f"{type(model).__name__} cannot be copied ({error}); keep that object outside the module"
        ) from error
    for weight in model.parameters():
        own = memo.get(id(weight), weight)
        if own is not weight and own.requires_grad:
            for hook in (weight._backward_hooks or {}).values():
                own.register_hook(_rebound(hook, memo))
            for hook in (weight._post_accumulate_grad_hooks or {}).values():
                own.register_post_accumulate_grad_hook(_rebound(hook, memo))
    for module in result.modules():
        for holder, key, value in _entries(vars(module)):
            if not isinstance(holder, tuple) and (own := _rebound(value, memo)) is not value:
                holder[key] = own
    return result


def twin(model: nn.Module) -> nn.Module:
    """A duplicate as the pipeline computes: in float32, wherever the original is."""
    return duplicate(model).to("cpu", torch.float32)


def capturable_twin(model: nn.Module) -> nn.Module:
    result = twin(model)
    if isinstance(result, nn.Sequential):
        # A child that comes twice would have the same name both times.
        tensors = {id(it): it for it in chain(result.parameters(), result.buffers())}
        seen = set()
        for name, child in result._modules.items():
            if child is not None and id(child) in seen:
                result._modules[name] = duplicate(child, tensors)
            seen.add(id(child))
    for module in list(result.modules()):
        # A graph has no place for them. The check tells whether they change a gradient.
        module._backward_hooks.clear()
        module._backward_pre_hooks.clear()
        # torch.export miscounts buffers that are None.
        for name in [name for name, it in module._buffers.items() if it is None]:
            vars(module)[name] = module._buffers.pop(name)
        names = (f"{kind.__module__}.{kind.__name__}" for kind in type(module).__mro__)
        if adapt := next((EQUIVALENTS[name] for name in names if name in EQUIVALENTS), None):
            adapt(module)
    return result


def _entries(holder: Any, depth: int = 3) -> list[tuple[Any, Any, Any]]:
    """The holder, key and value of everything in nested dicts, lists and tuples."""
    if not (depth and isinstance(holder, dict | list | tuple)):
        return []
    pairs = holder.items() if isinstance(holder, dict) else enumerate(holder)
    return [
        it for key, value in pairs for it in [(holder, key, value), *_entries(value, depth - 1)]
    ]


def _rebound(function: Any, memo: dict[int, Any]) -> Any:
    if not (isinstance(function, types.FunctionType) and function.__closure__):
        return function
    cells = list(function.__closure__)
    for index, cell in enumerate(cells):
        with suppress(ValueError, KeyError):
            cells[index] = types.CellType(memo[id(cell.cell_contents)])
    if all(new is old for new, old in zip(cells, function.__closure__, strict=True)):
        return function
    own = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, tuple(cells)
    )
    own.__kwdefaults__ = function.__kwdefaults__
    return own
