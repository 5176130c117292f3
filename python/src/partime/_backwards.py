"""An autograd.Function whose backward only scales each value's gradient, as plain operators.

Gradient reversal, straight-through estimators and spiking networks' surrogates are of this kind.
"""

import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from ._marks import stopped


def scaling_functions(steps: set[Any]) -> set[type]:
    """Those of a backward graph whose every use is of that kind."""
    uses = [(step._forward_cls, _scales(step)) for step in steps if hasattr(step, "_forward_cls")]
    return {kind for kind, _ in uses} - {kind for kind, scales in uses if not scales}


@torch.no_grad()
def _scales(step: Any) -> bool:
    if step._forward_cls.__module__.startswith("torch.") or sum(step.needs_input_grad) != 1:
        return False
    with suppress(Exception):
        (output,), place = step._input_metadata, step.needs_input_grad.index(True)
        noise = torch.randn(tuple(output.shape))
        slope = _pick(step.apply(torch.ones_like(noise)), place)
        return slope.shape == noise.shape and all(
            torch.allclose(_pick(step.apply(size * noise), place), size * noise * slope, atol=0)
            for size in (1e-6, 1e6)
        )
    return False


def _pick(gradients: Any, place: int) -> Tensor:
    gradient: Tensor = gradients[place] if isinstance(gradients, tuple) else gradients
    return gradient


class _Context:
    def __init__(self, needs_input_grad: tuple[bool, ...]) -> None:
        self.needs_input_grad = needs_input_grad

    def save_for_backward(self, *tensors: Tensor) -> None:
        self.saved_tensors = self.saved_variables = tensors


def _with_backward(kind: Any) -> Any:
    """A `forward` for the class, whose graph has the gradient that its `backward` gives."""
    own, thread = kind.forward, threading.get_ident()
    takes_context = kind.setup_context is torch.autograd.Function.setup_context

    @wraps(own)
    def forward(*given: Any, **named: Any) -> Any:
        args = given[takes_context:]
        wanting = tuple(isinstance(it, Tensor) and it.requires_grad for it in args)
        if named or sum(wanting) != 1 or threading.get_ident() != thread:
            return own(*given, **named)
        context, place = _Context(wanting), wanting.index(True)
        if takes_context:
            value = own(context, *args)
        else:
            kind.setup_context(context, args, value := own(*args))
        slope = _pick(kind.backward(context, torch.ones_like(value)), place)
        # The difference is zero, and has the slope one.
        return stopped(value) + (args[place] - stopped(args[place])) * stopped(slope)

    return staticmethod(forward)


@contextmanager
def inlining(kinds: set[type]) -> Iterator[None]:
    before: dict[Any, Any] = {kind: inspect.getattr_static(kind, "forward") for kind in kinds}
    try:
        for kind in before:
            kind.forward = _with_backward(kind)
        yield
    finally:
        for kind, forward in before.items():
            kind.forward = forward
