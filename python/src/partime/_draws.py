"""Random draws held still, alike in PyTorch and in a graph, so that the two can be compared."""

import math
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch.utils._python_dispatch import TorchDispatchMode

# A dropout of up to 0.6 keeps everything.
_UNIFORM, _NORMAL = 0.39, 0.5


def named_arguments(operator: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    declared = operator._schema.arguments
    given = dict(zip((it.name for it in declared), args, strict=False))
    return {it.name: it.default_value for it in declared} | given | kwargs


class StillDraws(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return result
        given = named_arguments(func, args, kwargs or {})
        match func.overloadpacket.__name__.removesuffix("_like").removesuffix("_"):
            case "bernoulli":
                value = given.get("p", given["self"]) > _UNIFORM
            case "rand" | "uniform":
                low = given.get("from", 0)
                value = low + (given.get("to", 1) - low) * _UNIFORM
            case "randn" | "normal":
                value = given.get("mean", 0) + given.get("std", 1) * _NORMAL
            case "exponential":
                value = -math.log1p(-_UNIFORM) / given["lambd"]
            case _:
                return result
        return result.copy_(torch.as_tensor(value))


def hold_still(graph: onnx.GraphProto, paused: bool) -> None:
    """Changes the graph as `StillDraws` changes PyTorch. In a pause, no dropout draws."""
    nodes = [
        new
        for node in graph.node
        for new in ([node] if paused and node.op_type == "Dropout" else _still(node))
    ]
    del graph.node[:]
    graph.node.extend(nodes)


def _still(node: onnx.NodeProto) -> list[onnx.NodeProto]:
    given = {it.name: helper.get_attribute_value(it) for it in node.attribute}
    nodes: list[onnx.NodeProto] = []

    def add(operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{node.output[0]}/still{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def constant(value: Any, dtype: Any = np.float32) -> str:
        return add("Constant", value=numpy_helper.from_array(np.array(value, dtype)))

    def happens(probability: str) -> str:
        return add("Cast", add("Less", constant(_UNIFORM), probability), to=onnx.TensorProto.FLOAT)

    def filled(value: float) -> None:
        shape = add("Shape", node.input[0]) if node.input else constant(given["shape"], np.int64)
        add("Expand", constant(value), shape)

    match node.op_type.removesuffix("Like"):
        case "Dropout" if len(node.input) == 3:
            kept = add("Sub", constant(1), add("Cast", node.input[1], to=onnx.TensorProto.FLOAT))
            factor = add("Where", node.input[2], add("Div", happens(kept), kept), constant(1))
            add("Mul", node.input[0], factor)
        case "Bernoulli":
            happens(node.input[0])
        case "RandomUniform":
            low = given.get("low", 0)
            filled(low + (given.get("high", 1) - low) * _UNIFORM)
        case "RandomNormal":
            filled(given.get("mean", 0) + given.get("scale", 1) * _NORMAL)
        case _:
            return [node]
    nodes[-1].output[0] = node.output[0]
    return nodes
