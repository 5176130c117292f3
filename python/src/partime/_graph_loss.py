"""A Python loss as a graph, which runs in the last worker."""

import logging
from pathlib import Path
from typing import Any

import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ._capture import capture
from ._export import Export
from ._losses import OwnLoss, to_array
from ._rehearsal import backward_steps
from ._surroundings import Opaque, Surroundings
from ._twin import undisturbed
from ._values import Tensors, TensorType, join, mapped, shaped_like, split, tensors_in

_log = logging.getLogger("partime")


class Outdated(Exception):
    """The graph no longer stands for the function."""


class GraphLoss:
    def __init__(self, own: OwnLoss, exported: Export, target: Any, folder: Path) -> None:
        self.own = own
        self._surroundings = Surroundings(own.function)
        output = join(tensors_in(exported.rehearsal.result)).float().clone().requires_grad_()
        given = own.arguments(target)[0] or ()
        self._try(output, given)
        parts = split(output.detach(), own.outputs) if exported.apart else (output,)
        targets = _numbers_as_tensors(given)
        self._rows, self._layout = len(output), _layout(targets)
        batched = self._batched(targets)
        folder.mkdir()
        graph = capture(
            _Scoring(own, parts, targets),
            (*parts, *batched),
            folder,
            learns=True,
            checks=True,
            counts_layers=False,
        )
        if any(not name.startswith("gains.") for name in graph.learned) or graph.trains:
            raise Opaque("it has parameters or a dropout of its own")
        _remove_gains(graph.file)
        self.name = str(graph.file)
        self._types = graph.inputs[len(parts) :]

    def arrays(self, target: Any) -> list[NDArray[Any]]:
        if name := self._surroundings.changed():
            raise Outdated(f"{name!r} has changed")
        given = self.own.arguments(target)[0]
        if not given:
            return []
        targets = _numbers_as_tensors(given)
        if _layout(targets) != self._layout:
            raise Outdated("a target is not shaped and typed like sample_target")
        pairs = zip(self._batched(targets), self._types, strict=True)
        try:
            return [to_array(*pair, "target") for pair in pairs]
        except ValueError:
            raise Outdated("a target is not finite") from None

    def _try(self, output: Tensor, targets: tuple[Any, ...]) -> None:
        try:
            loss = self.own.score(split(output, self.own.outputs), targets)
        finally:
            written = self._surroundings.changed()
            self._surroundings.restore()
        if written:
            raise Opaque(f"it changes {written!r}")
        steps = backward_steps((loss,))
        if {id(step.variable) for step in steps if hasattr(step, "variable")} != {id(output)}:
            raise Opaque("its gradient goes elsewhere than to the outputs")
        if not loss.isfinite():
            raise Opaque("it is not finite for sample_input and sample_target")

    def _batched(self, targets: tuple[Any, ...]) -> Tensors:
        """All inputs of a graph start with the same dimension."""
        return tuple(
            it if it.shape[:1] == (self._rows,) else it.expand(self._rows, *it.shape)
            for it in tensors_in(targets)
        )


@undisturbed()
def graph_loss(own: OwnLoss, exported: Export, target: Any, folder: Path) -> GraphLoss | OwnLoss:
    try:
        return GraphLoss(own, exported, target, folder)
    except Exception as reason:
        tell_why_in_python(reason)
        return own


def tell_why_in_python(reason: Exception) -> None:
    _log.info("the loss runs in Python, and the last stage waits for it: %s", reason)


class _Scoring(nn.Module):
    """The loss as a module. Its parameters let the check compare the outputs' gradient."""

    def __init__(self, own: OwnLoss, parts: Tensors, targets: tuple[Any, ...]) -> None:
        super().__init__()
        self.gains = nn.ParameterList(map(torch.ones_like, parts))
        self.function, self.call = own.function, own.ways[0]
        self.outputs: list[TensorType] = own.outputs
        self.targets = mapped(targets, lambda it: torch.empty(it.shape, device="meta"))

    def forward(self, *given: Tensor) -> Tensor:
        parts = tuple(part * gain for part, gain in zip(given, self.gains, strict=False))
        pairs = zip(given[len(parts) :], tensors_in(self.targets), strict=True)
        targets = tuple(it if it.shape == like.shape else it[0] for it, like in pairs)
        outputs = parts if parts[1:] else split(parts[0], self.outputs)
        loss = self.call(self.function, outputs, shaped_like(self.targets, targets))
        return loss.float().reshape(1)


def _remove_gains(file: Path) -> None:
    proto = onnx.load(file)
    for node in proto.graph.node:
        if node.op_type == "Mul" and node.input[1].startswith("gains."):
            node.op_type = "Identity"
            del node.input[1]
    onnx.save(proto, file)


def _numbers_as_tensors(targets: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(torch.tensor(it) if isinstance(it, float) else it for it in targets)


def _layout(targets: tuple[Any, ...]) -> str:
    """Everything but the tensors' values."""
    if not _is_plain(targets):
        raise Outdated("a target holds other objects than tensors and numbers")
    return repr(mapped(targets, lambda it: (it.shape, it.dtype)))


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | tuple | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Tensor | int | float | str | None)
