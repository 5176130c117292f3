"""PyTorch's two ways from a module to an ONNX graph."""

import contextlib
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ._backwards import inlining
from ._graphs import fixed_edges
from ._marks import mark
from ._rehearsal import Rehearsal
from ._twin import capturable_twin
from ._values import mapped

Tracer = Callable[[nn.Module, tuple[Any, ...], Path], None]


def trace(tracer: Tracer, model: nn.Module, rehearsal: Rehearsal, file: Path) -> onnx.ModelProto:
    with _quiet(), fixed_edges(), inlining(rehearsal.scaling if tracer is with_export else set()):
        marked = mark(capturable_twin(model), rehearsal.answers)
        tracer(marked, mapped(rehearsal.arguments + rehearsal.state, Tensor.clone), file)
    return onnx.load(file)


def with_export(model: nn.Module, arguments: tuple[Any, ...], file: Path) -> None:
    program = torch.export.export(model, arguments, strict=False)
    try:
        translate = _translator()
    except (ImportError, AttributeError, TypeError):
        torch.onnx.export(program, (), file, dynamo=True, optimize=False, verbose=False)
    else:
        translate(program).save(file)


@contextlib.contextmanager
def _without_stdout() -> Iterator[None]:
    """TorchScript's exporter prints a graph that it fails on, from C++."""
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            print(end="", flush=True)
            undo.callback(os.close, kept := os.dup(1))
            undo.callback(os.dup2, kept, 1)
            os.dup2(nowhere.fileno(), 1)
        yield


@_without_stdout()
def with_torchscript(model: nn.Module, arguments: tuple[Any, ...], file: Path) -> None:
    torch.onnx.export(
        model,
        arguments,
        str(file),
        dynamo=False,
        do_constant_folding=False,
        training=torch.onnx.TrainingMode.PRESERVE,
        # Otherwise weights that happen to be equal become one.
        keep_initializers_as_inputs=True,
    )


@cache
def _translator() -> Callable[[Any], Any]:
    """`torch.onnx.export` spends most of its time on a table that it builds anew for each call."""
    from inspect import signature

    from torch.onnx._internal.exporter import _core, _registration

    registry = _registration.ONNXRegistry.from_torchlib(opset_version=20)
    options: dict[str, Any] = {"registry": registry, "optimize": False, "opset_version": 20}
    signature(_core.export).bind(None, **options)
    return lambda program: _core.export(program, verbose=False, **options)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters warn of their defaults and futures, and print the graphs that they fail on."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
