"""PyTorch Geometric's layers with fixed shapes.

They take self-loops out of a list of edges, which would change its length with each sample. Here
such an edge stays and gets -1 at both ends, as padding has. What it carries goes to a spare node,
which is then cut off.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from ._equivalents import EQUIVALENTS
from ._values import Tensors

_PADDING = -1
_PACKAGE = "torch_geometric"


def is_edge_list(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.int64 and value.shape[:-1] == (2,)


def unpadded(inputs: Tensors) -> Tensors:
    """An example that PyTorch Geometric itself can run."""
    if _PACKAGE not in sys.modules or not any(it.is_floating_point() for it in inputs):
        return inputs
    return tuple(it.where(it != _PADDING, 0) if is_edge_list(it) else it for it in inputs)


@contextmanager
def fixed_edges() -> Iterator[None]:
    """Gives this thread the functions below, wherever the originals have been imported to."""
    with ExitStack() as patches:
        if _PACKAGE in sys.modules:
            utils = sys.modules[f"{_PACKAGE}.utils"]
            ours = [_scatter, _softmax, _degree, _remove_self_loops, _add_remaining_self_loops]
            for function in ours:
                name = function.__name__.removeprefix("_")
                original = getattr(utils, name)
                patch = _in_this_thread(function, original)
                for module in list(sys.modules.values()):
                    if getattr(module, "__dict__", {}).get(name) is original:
                        patches.enter_context(mock.patch.object(module, name, patch))
        yield


def _in_this_thread(ours: Any, original: Any) -> Callable[..., Any]:
    owner = threading.get_ident()

    def function(*args: Any, **kwargs: Any) -> Any:
        is_ours = threading.get_ident() == owner
        return ours(original, *args, **kwargs) if is_ours else original(*args, **kwargs)

    return function


def _checked(index: Tensor, nodes: int) -> Tensor:
    """Looking the nodes up makes the pipeline refuse one that it does not have."""
    return torch.arange(nodes)[index]


def _with_spare(index: Tensor, nodes: int) -> Tensor:
    return torch.where(index < 0, nodes, _checked(index, nodes))


def _scatter(
    original: Any,
    src: Tensor,
    index: Tensor,
    dim: int = 0,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Any:
    if dim_size is None:
        return original(src, index, dim, dim_size, reduce)
    dim, nodes = dim % src.ndim, int(dim_size)
    index, size = _with_spare(index, nodes), [*src.shape[:dim], nodes + 1, *src.shape[dim + 1 :]]
    along = [-1 if axis == dim else 1 for axis in range(src.ndim)]
    counts = torch.zeros(nodes + 1).index_add(0, index, torch.ones(index.shape)).view(along)
    if reduce in ("sum", "add", "mean"):
        sums = src.new_zeros(size).index_add(dim, index, src)
        result = sums / counts.clamp(min=1) if reduce == "mean" else sums
    elif reduce in ("max", "amax", "min", "amin"):
        start = src.new_full(size, -torch.inf if "max" in reduce else torch.inf)
        peaks = start.scatter_reduce(dim, index.view(along).expand_as(src), src, f"a{reduce[-3:]}")
        result = torch.where(counts > 0, peaks, 0)
    else:
        result = original(src, index, dim, nodes + 1, reduce)
    return result.narrow(dim, 0, nodes).clone()


def _softmax(
    original: Any,
    src: Tensor,
    index: Tensor | None = None,
    ptr: Tensor | None = None,
    num_nodes: int | None = None,
    dim: int = 0,
) -> Any:
    if index is None or num_nodes is None:
        return original(src, index, ptr, num_nodes, dim)
    return original(src, _with_spare(index, int(num_nodes)), None, int(num_nodes) + 1, dim)


def _degree(original: Any, index: Tensor, num_nodes: int | None = None, dtype: Any = None) -> Any:
    if num_nodes is None:
        return original(index, num_nodes, dtype)
    return _scatter(None, torch.ones(index.shape), index, 0, num_nodes).to(dtype or torch.float32)


def _remove_self_loops(_: Any, edge_index: Tensor, edge_attr: Tensor | None = None) -> Any:
    return torch.where(edge_index[:1] == edge_index[1:], _PADDING, edge_index), edge_attr


def _add_remaining_self_loops(
    original: Any,
    edge_index: Tensor,
    edge_attr: Tensor | None = None,
    fill_value: Any = None,
    num_nodes: int | None = None,
) -> Any:
    if num_nodes is None:
        return original(edge_index, edge_attr, fill_value, num_nodes)
    others, _ = _remove_self_loops(None, edge_index)
    nodes, utils = int(num_nodes), sys.modules[f"{_PACKAGE}.utils"]
    if edge_attr is not None:
        # A node that has a loop keeps that loop's attributes.
        filled = utils.loop.compute_loop_attr(edge_index, edge_attr, nodes, False, fill_value)
        looped = torch.where(edge_index[0] == edge_index[1], edge_index[0], _PADDING)
        loops = torch.cat([filled, filled[:1]]).index_put((_with_spare(looped, nodes),), edge_attr)
        edge_attr = torch.cat([edge_attr, loops[:nodes]])
    return utils.add_self_loops(others, num_nodes=nodes)[0], edge_attr


def _take_padding(layer: nn.Module) -> None:
    """Lets a copy of a `MessagePassing` layer take an edge with -1 at either end."""
    node_dim: Any = layer.node_dim

    def tidy(_: object, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        x: Any = args[0] if args else kwargs.get("x")

        def edges(given: Any) -> Any:
            if not is_edge_list(given):
                return given
            has_nodes = isinstance(x, Tensor) and x.is_floating_point() and x.ndim > 1
            nodes = _checked(given, int(x.shape[node_dim])) if has_nodes else given
            return torch.where((given[:1] < 0) | (given[1:] < 0), _PADDING, nodes)

        return tuple(map(edges, args)), {name: edges(it) for name, it in kwargs.items()}

    def read(values: Tensor, index: Tensor) -> Tensor:
        return values.index_select(node_dim, index.clamp(min=0))

    layer.register_forward_pre_hook(tidy, with_kwargs=True)
    vars(layer)["_index_select"] = read


EQUIVALENTS[f"{_PACKAGE}.nn.conv.message_passing.MessagePassing"] = _take_padding
