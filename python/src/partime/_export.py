"""From a PyTorch module to an ONNX file whose weights keep their names in the state dict."""

import ast
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ._api import Error
from ._carry import feed_back
from ._marks import Unsupported, drop_idle
from ._programs import report
from ._rehearsal import Rehearsal
from ._tracers import Tracer, trace
from ._values import TensorType, joined_rows, tensors_in


@dataclass(frozen=True)
class Export:
    file: Path
    tracer: Tracer
    rehearsal: Rehearsal
    inputs: list[TensorType]
    outputs: list[TensorType]
    """The module's own, even if the file joins them."""
    joins: bool
    """Whether several outputs have become one, for a loss to give a gradient of."""
    apart: Path | None
    """If it stops a gradient: the file without that, in which each head can learn locally."""
    layers: list[dict[str, Any]]
    """As `partime layers` tells them, but for those that only join the outputs."""
    joining_layers: int
    children: list[int] | None
    """For an nn.Sequential: how many layers each child became."""
    names: dict[str, str]
    """Each tensor of the state dict by its name in the file, which is the first of several."""
    updates: Counter[str]
    """How often a sample moves each running mean."""
    learned: set[str]
    """The parameters that a gradient of the outputs reaches, if the module is to learn."""
    moving: set[str]
    """Those, and the running statistics."""
    built_in: set[str]
    """The tensors of the state dict that may have gone into constants of the graph."""
    trains: bool
    """Whether a batch norm or a dropout is in training mode."""

    @property
    def flags(self) -> dict[str, object]:
        """Those that name the file and its shapes."""
        return {"model": self.file, "window": self.inputs[0].shape[0]}

    @property
    def idle_loss(self) -> str:
        """For not learning. Only a pipeline that has a loss runs in training mode."""
        return "mse" if self.trains else "none"


def export(
    tracer: Tracer, model: nn.Module, rehearsal: Rehearsal, folder: Path, learns: bool
) -> Export:
    file = folder / "module.onnx"
    flags = {"model": file, "window": len(tensors_in(rehearsal.arguments)[0])}
    proto = trace(tracer, model, rehearsal, file)
    graph = proto.graph
    names = _first_names(model)
    learned = {names[name] for name in rehearsal.differentiated if learns and name in names}
    _restore(graph, model, model.state_dict())
    _settle_dropouts(graph)
    moving = _declare(graph, names, learned)
    feed_back(graph, len(tensors_in(rehearsal.arguments)), rehearsal.state)
    onnx.save(proto, file)
    try:
        told = report("layers", **flags)
    except Error as error:
        raise Error(str(error).replace(str(file), type(model).__name__)) from None
    if "input_dtypes" not in told:
        raise Error("the partime programs are older than this package; install them again")
    layers, outputs = told["layers"], _types(told["outputs"], told["output_dtypes"])
    held = {it["name"]: it["frozen"] for layer in layers for it in layer["parameters"]}
    if lost := sorted(name for name in learned if held.get(name, True)):
        raise ValueError(
            f"{lost[0]!r} belongs to no layer that can learn; set its requires_grad to False"
        )
    joins, joining_layers = learns and len(outputs) > 1, 0
    apart = None
    if joins:
        stops = any(layer["type"] == "stop_gradient" for layer in layers)
        rows = {(it.shape[:1], it.dtype) for it in outputs} == {((flags["window"],), torch.float32)}
        apart = file.rename(folder / "apart.onnx") if stops and rows else None
        _join_outputs(graph, outputs)
        onnx.save(proto, file)
        joining_layers = len(report("layers", **flags)["layers"]) - len(layers)
    norms = [it for it in graph.node if it.op_type == "BatchNormalization" and _trains(it)]
    return Export(
        file=file,
        tracer=tracer,
        rehearsal=rehearsal,
        inputs=_types(told["inputs"], told["input_dtypes"]),
        outputs=outputs,
        joins=joins,
        apart=apart,
        layers=layers,
        joining_layers=joining_layers,
        children=_children(model, graph, layers) if isinstance(model, nn.Sequential) else None,
        names=names,
        updates=Counter(norm.input[3] for norm in norms),
        learned=learned,
        moving=moving & held.keys() & names.keys(),
        built_in=_built_in(graph, rehearsal, set(names.values()) - moving, set(held)),
        trains=any(map(_trains, graph.node)),
    )


def _types(shapes: list[list[int]], dtypes: list[str]) -> list[TensorType]:
    pairs = zip(shapes, dtypes, strict=True)
    return [TensorType(tuple(shape), getattr(torch, dtype)) for shape, dtype in pairs]


def _first_names(model: nn.Module) -> dict[str, str]:
    first: dict[int, str] = {}
    entries = model.state_dict(keep_vars=True).items()
    return {name: first.setdefault(id(it), name) for name, it in entries if isinstance(it, Tensor)}


def _restore(graph: onnx.GraphProto, model: nn.Module, state: dict[str, Any]) -> None:
    """Undoes what tracing did to the statistics, and what an exporter does to batch norms' modes."""
    weights = {weight.name for weight in graph.initializer}
    inputs = [value for value in graph.input if value.name not in weights]
    del graph.input[:]
    graph.input.extend(inputs)
    for weight in graph.initializer:
        if weight.name in state and weight.data_type == onnx.TensorProto.FLOAT:
            values = state[weight.name].to("cpu", torch.float32).numpy()
            weight.CopyFrom(numpy_helper.from_array(values, weight.name))
    modules = dict(model.named_modules(remove_duplicate=False))
    first_names: dict[str, str] = {}
    for node in graph.node:
        if node.op_type == "Identity":
            first_names[node.output[0]] = first_names.get(node.input[0], node.input[0])
        if node.op_type != "BatchNormalization":
            continue
        # A batch norm's second use reads what its first has made of the statistics.
        node.input[3:] = [first_names.get(name, name) for name in node.input[3:]]
        if node.input[3] not in state:
            continue
        name = node.input[3].rpartition(".")[0]
        norm = modules.get(name)
        if not (isinstance(norm, _BatchNorm) and norm.training):
            continue
        if norm.momentum is None:
            raise Unsupported(f"the batch norm {name!r} has momentum=None; give it a number")
        kept = [a for a in node.attribute if a.name not in ("training_mode", "momentum")]
        del node.attribute[:]
        node.attribute.extend(kept)
        node.attribute.append(helper.make_attribute("training_mode", 1))
        node.attribute.append(helper.make_attribute("momentum", 1.0 - norm.momentum))


def _settle_dropouts(graph: onnx.GraphProto) -> None:
    """Leaves only those that drop. Both exporters forget to switch on attention's."""
    makers = {node.output[0]: node for node in graph.node}

    def is_zero(name: str) -> bool:
        node = makers.get(name)
        if node and node.op_type in ("Cast", "CastLike", "Identity"):
            return is_zero(node.input[0])
        if not node or node.op_type != "Constant":
            return False
        value = helper.get_attribute_value(node.attribute[0])
        return not np.any(
            numpy_helper.to_array(value) if node.attribute[0].HasField("t") else value
        )

    for node in graph.node:
        if node.op_type == "Dropout" and any(map(is_zero, node.input[1:])):
            node.op_type = "Identity"
            del node.input[1:], node.output[1:], node.attribute[:]
        elif node.op_type == "Dropout" and len(node.input) == 2:
            node.input.append("partime.training")
    on = numpy_helper.from_array(np.array(True))
    graph.node.insert(0, helper.make_node("Constant", [], ["partime.training"], value=on))


def _declare(graph: onnx.GraphProto, names: dict[str, str], learned: set[str]) -> set[str]:
    """Stores each tensor once, and says which learn, and which must be one for all their readers."""
    weights = {names.get(it.name, it.name): it for it in graph.initializer}
    del graph.initializer[:]
    for name, weight in weights.items():
        weight.name = name
        graph.initializer.append(weight)
    moving = set(learned)
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        if node.op_type == "BatchNormalization" and _trains(node):
            moving.update(node.input[3:])
    drop_idle(graph, learned)
    for key, listed in [("learned", learned), ("tied", moving)]:
        graph.metadata_props.add(key=f"partime.{key}", value="\n".join(sorted(listed)))
    return moving


def _built_in(
    graph: onnx.GraphProto, rehearsal: Rehearsal, still: set[str], held: set[str]
) -> set[str]:
    read = {name for node in graph.node for name in node.input}
    # The importer works these out ahead, even from a tensor that a layer holds too.
    folding = ("Cast", "Equal", "Greater", "Less", "Where")
    folded = {
        name for node in graph.node if node.op_type.startswith(folding) for name in node.input
    }
    unseen = still - read if rehearsal.answers else set()
    return unseen | (still & ((read - held) | folded))


def _trains(node: onnx.NodeProto) -> bool:
    return node.op_type == "Dropout" or any(
        a.name == "training_mode" and a.i for a in node.attribute
    )


def _join_outputs(graph: onnx.GraphProto, outputs: list[TensorType]) -> None:
    """As `_values.join` does."""

    def add(operator: str, inputs: list[str], name: str, **attributes: Any) -> str:
        graph.node.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    real, rows, parts = onnx.TensorProto.FLOAT, joined_rows(outputs), []
    shape = add("Constant", [], "partime.rows", value=numpy_helper.from_array(np.array([rows, -1])))
    for index, output in enumerate(graph.output):
        values = add("Cast", [output.name], f"partime.output.{index}.float", to=real)
        parts.append(add("Reshape", [values, shape], f"partime.output.{index}"))
    del graph.output[:]
    joined = add("Concat", parts, "partime.outputs", axis=1)
    graph.output.append(helper.make_tensor_value_info(joined, real, None))


def _children(model: nn.Module, graph: onnx.GraphProto, layers: list[dict[str, Any]]) -> list[int]:
    places = {name: index for index, name in enumerate(model._modules)}
    scopes = {node.name: _outermost_module(node) for node in graph.node}
    counts, child = [0] * len(places), 0
    for layer in layers:
        # What a subclass computes between its children stays with the one before.
        child = max(child, places.get(scopes.get(layer["node"], ""), 0))
        counts[child] += 1
    return counts


def _outermost_module(node: onnx.NodeProto) -> str:
    for entry in node.metadata_props:
        if entry.key == "pkg.torch.onnx.name_scopes":
            return str([*ast.literal_eval(entry.value), "", ""][1])
    return str(node.name.removeprefix("/").partition("/")[0])
