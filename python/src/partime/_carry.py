"""`state=`: a module that takes its state as a last argument, and returns the next as a last result."""

from collections.abc import Callable
from typing import Any

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from ._values import mapped, tensors_in

Carried = tuple[Any, ...]
"""The initial state as the one more argument that it is; empty if there is none."""


def carried(state: Any) -> Carried:
    if state is None:
        return ()
    tensors = tensors_in(state)
    if not (tensors and all(it.is_floating_point() for it in tensors)):
        raise TypeError("state must be a tensor of floats, or a tuple of them")
    own = mapped(state, lambda it: it.detach().to("cpu", torch.float32, copy=True).contiguous())
    if not all(it.isfinite().all() for it in tensors_in(own)):
        raise ValueError("state holds NaN or infinity; start it from finite values")
    return (own,)


def without_state(result: Any, state: Carried) -> Any:
    """The outputs among what a module has returned."""
    if not state:
        return result
    wanted = [list(it.shape) for it in tensors_in(state)]
    is_pair = isinstance(result, tuple | list) and len(result) > 1
    if not is_pair or [list(it.shape) for it in tensors_in(result[-1])] != wanted:
        raise ValueError(
            f"with state=, the module must return (output, next state), and that state must have "
            f"the shapes {wanted}, but it returns {[list(it.shape) for it in tensors_in(result)]}"
        )
    return result[:-1] if result[2:] else result[0]


def carrying(model: nn.Module, state: Carried) -> Callable[..., Any]:
    """Calls the module as a pipeline does for one stream."""

    def call(*arguments: Any) -> Any:
        nonlocal state
        result = model(*arguments, *mapped(state, Tensor.clone))
        outputs = without_state(result, state)
        state = mapped((result[-1],), Tensor.detach) if state else ()
        return outputs

    return call


def feed_back(graph: onnx.GraphProto, inputs: int, state: Carried) -> None:
    """Takes the state from the graph's outputs, and lists it for the importer."""
    tensors, pairs = tensors_in(state), []
    if not tensors:
        return
    if len(graph.input) != inputs + len(tensors):
        raise ValueError(
            "the module does not read all of its inputs and its state; leave those out"
        )
    given = zip(graph.input[inputs:], graph.output[-len(tensors) :], tensors, strict=True)
    for index, (own, output, start) in enumerate(given):
        name = f"partime.next.{index}"
        graph.node.append(helper.make_node("Identity", [output.name], [name], name))
        pairs.append(f"{own.name}={name}")
        if start.any():
            graph.initializer.append(numpy_helper.from_array(start.numpy(), own.name))
    del graph.output[-len(tensors) :]
    graph.metadata_props.add(key="partime.state", value="\n".join(pairs))
