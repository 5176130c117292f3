"""From a PyTorch module to an ONNX file whose weights keep their names in the state dict."""

import ast
import copy
import inspect
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ._api import Error
from ._marks import Unsupported, drop_idle, mark
from ._programs import report

Tensors = tuple[Tensor, ...]


class TensorType(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


@dataclass(frozen=True)
class Export:
    flags: dict[str, object]
    """Those that name the file and its shapes."""
    inputs: list[TensorType]
    outputs: list[TensorType]
    """The module's own, even if the file joins them."""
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
    written: set[str]
    """The buffers that a forward pass changes."""
    trains: bool
    """Whether a batch norm or a dropout is in training mode."""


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


@torch.inference_mode(False)
@torch.enable_grad()
def export(
    model: nn.Module, inputs: Tensors, folder: str, learns: bool, join_outputs: bool = False
) -> Export:
    """With `join_outputs`, several outputs become one of shape [batch, all their values]."""
    is_unbatched = all(it.ndim < 2 and it.is_floating_point() for it in inputs)
    if is_unbatched or any(it.ndim < 1 or len(it) != len(inputs[0]) for it in inputs):
        raise ValueError(
            f"inputs of the shapes {[list(it.shape) for it in inputs]} do not start with one batch "
            "dimension; for single samples, add it with unsqueeze(0)"
        )
    file = Path(folder) / "module.onnx"
    flags = {"model": file, "window": len(inputs[0])}
    try:
        arguments = _arguments(model, inputs, keep_whole=True)
        differentiated, written = _rehearse(model, arguments)
    except RuntimeError:
        # It may take floats, and be given pictures as bytes.
        arguments = _arguments(model, inputs, keep_whole=False)
        differentiated, written = _rehearse(model, arguments)
    proto = _trace(model, arguments, file)
    graph = proto.graph
    state, names = model.state_dict(), _first_names(model)
    learned = {names[name] for name in differentiated if learns and name in names}
    _restore(graph, model, state)
    _declare(graph, names, learned)
    onnx.save(proto, file)
    try:
        told = report("layers", **flags)
    except Error as error:
        raise Error(str(error).replace(str(file), type(model).__name__)) from None
    if "input_dtypes" not in told:
        raise Error("the partime programs are older than this package; install them again")
    layers, outputs = told["layers"], _types(told["outputs"], told["output_dtypes"])
    joining_layers = 0
    if join_outputs and len(outputs) > 1:
        _join_outputs(graph, outputs)
        onnx.save(proto, file)
        joining_layers = len(report("layers", **flags)["layers"]) - len(layers)
    return Export(
        flags=flags,
        inputs=_types(told["inputs"], told["input_dtypes"]),
        outputs=outputs,
        layers=layers,
        joining_layers=joining_layers,
        children=_children(model, graph, layers) if isinstance(model, nn.Sequential) else None,
        names=names,
        updates=Counter(it.input[3] for it in graph.node if it.op_type == "BatchNormalization"),
        learned=learned,
        written=written,
        trains=any(map(_trains, graph.node)),
    )


def _types(shapes: list[list[int]], dtypes: list[str]) -> list[TensorType]:
    pairs = zip(shapes, dtypes, strict=True)
    return [TensorType(tuple(shape), getattr(torch, dtype)) for shape, dtype in pairs]


def _arguments(model: nn.Module, inputs: Tensors, keep_whole: bool) -> tuple[Any, ...]:
    def example(tensor: Tensor) -> Tensor:
        is_kept = keep_whole and not tensor.is_floating_point()
        dtype = tensor.dtype if is_kept else torch.float32
        is_short = dtype in (torch.int8, torch.int16)
        return tensor.detach().to("cpu", torch.int64 if is_short else dtype, copy=True)

    examples = tuple(map(example, inputs))
    # An nn.Sequential takes several inputs as one tuple.
    return examples if accepts(model, len(examples)) else (examples,)


def _first_names(model: nn.Module) -> dict[str, str]:
    first: dict[int, str] = {}
    entries = model.state_dict(keep_vars=True).items()
    return {name: first.setdefault(id(it), name) for name, it in entries if isinstance(it, Tensor)}


def _twin(model: nn.Module) -> nn.Module:
    """Tracing runs the module, and so moves its statistics."""
    twin = copy.deepcopy(model).to("cpu", torch.float32)
    if isinstance(twin, nn.Sequential):
        # A child that comes twice would have the same name both times.
        tensors = {id(it): it for it in chain(twin.parameters(), twin.buffers())}
        for name, child in twin._modules.items():
            twin._modules[name] = copy.deepcopy(child, dict(tensors))
    return twin


def _rehearse(model: nn.Module, arguments: tuple[Any, ...]) -> tuple[set[str], set[str]]:
    """What ONNX does not keep: the parameters that a gradient reaches, and `Export.written`."""
    twin = _twin(model)
    before = {name: (it, it._version) for name, it in twin.named_buffers()}
    with torch.random.fork_rng(devices=[]):
        outputs = _tensors(twin(*copy.deepcopy(arguments)))
    seen, nodes = set(), [output.grad_fn for output in outputs]
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    leaves = {id(getattr(node, "variable", None)) for node in seen}
    after = dict(twin.named_buffers())
    return (
        {name for name, it in twin.named_parameters(remove_duplicate=False) if id(it) in leaves},
        {name for name, (it, age) in before.items() if after[name] is not it or it._version != age},
    )


def _tensors(value: object) -> list[Tensor]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


def _trace(model: nn.Module, arguments: tuple[Any, ...], file: Path) -> onnx.ModelProto:
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        # They speak of the exporters' defaults and futures, which are not the caller's affair.
        warnings.simplefilter("ignore")
        theirs = r"(?!(torch|torchvision|partime)\.)"
        warnings.filterwarnings("default", "Converting a tensor", module=theirs)
        try:
            _trace_with_torchscript(mark(_twin(model)), arguments, file)
        except Unsupported:
            raise
        except Exception:
            # The newer exporter takes seconds more, but knows more operators and will stay.
            torch.onnx.export(
                mark(_twin(model)), arguments, file, dynamo=True, optimize=False, verbose=False
            )
    return onnx.load(file)


def _trace_with_torchscript(model: nn.Module, arguments: tuple[Any, ...], file: Path) -> None:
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
            raise ValueError(f"the batch norm {name!r} has momentum=None; give it a number")
        kept = [a for a in node.attribute if a.name not in ("training_mode", "momentum")]
        del node.attribute[:]
        node.attribute.extend(kept)
        node.attribute.append(helper.make_attribute("training_mode", 1))
        node.attribute.append(helper.make_attribute("momentum", 1.0 - norm.momentum))


def _declare(graph: onnx.GraphProto, names: dict[str, str], learned: set[str]) -> None:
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


def _trains(node: onnx.NodeProto) -> bool:
    return node.op_type == "Dropout" or any(
        a.name == "training_mode" and a.i for a in node.attribute
    )


def _join_outputs(graph: onnx.GraphProto, outputs: list[TensorType]) -> None:
    shapes = [output.shape for output in outputs]
    rows = [f"partime.output.{index}" for index in range(len(shapes))]
    for output, row in zip(graph.output, rows, strict=True):
        real = f"{row}.float"
        graph.node.append(
            helper.make_node("Cast", [output.name], [real], real, to=onnx.TensorProto.FLOAT)
        )
        graph.node.append(helper.make_node("Flatten", [real], [row], row))
    joined = "partime.outputs"
    graph.node.append(helper.make_node("Concat", rows, [joined], joined, axis=1))
    del graph.output[:]
    shape = [shapes[0][0], sum(torch.Size(shape[1:]).numel() for shape in shapes)]
    graph.output.append(helper.make_tensor_value_info(joined, onnx.TensorProto.FLOAT, shape))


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
