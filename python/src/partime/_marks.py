"""What a module means and standard ONNX cannot say, as nodes of the domain `partime`."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import onnx
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ._lineage import replaying
from ._lru import lru_node, lru_step
from ._recurrent import STACKS
from ._rewrites import REWRITTEN
from ._values import Tensors, tensors_in

DOMAIN = "partime"


class Unsupported(ValueError):
    """Another exporter would not help."""


def mark(model: nn.Module, answers: dict[str, list[Any]]) -> nn.Module:
    """Makes the module's forward pass leave such nodes in an export, and return a flat tuple."""
    modes = ExitStack()

    def enter(*_: object) -> None:
        modes.enter_context(_Marking())
        modes.enter_context(replaying(answers))

    def leave(_: object, __: object, result: object) -> Tensors:
        modes.close()
        return tensors_in(result)

    if not isinstance(model, torch.jit.ScriptModule):
        model.register_forward_pre_hook(enter, prepend=True)
        model.register_forward_hook(leave, always_call=True)
    return model


def _values_read(node: onnx.NodeProto) -> list[str]:
    """The inputs of which it reads more than the shape or the type."""
    return list(node.input[: {"Shape": 0, "Size": 0, "CastLike": 1}.get(node.op_type)])


def drop_idle(graph: onnx.GraphProto, learned: set[str]) -> None:
    """Takes out each StopGradient and padding index that keeps no gradient from a learned weight."""
    wanting = set(learned)
    for node in graph.node:
        wants = not wanting.isdisjoint(_values_read(node))
        plain = {"StopGradient": "Identity", "Embedding": "Gather"}.get(node.op_type)
        if node.domain == DOMAIN and node.op_type == "StopGradient" and wants:
            continue
        if node.domain == DOMAIN and plain and not wants:
            node.domain, node.op_type = "", plain
            del node.attribute[:]
        if wants:
            wanting.update(node.output)


class _Marking(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        watched = [it for it in tree_leaves((args, kwargs)) if _wants_gradient(it)]
        versions = [it._version for it in watched]
        result = _REPLACED.get(func, func)(*args, **kwargs)
        # Only an autograd.Function turns this off, and its result gets a gradient afterwards.
        if not watched or not (
            torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()
        ):
            return result
        if not torch.is_grad_enabled() and versions != [it._version for it in watched]:
            raise Unsupported(
                "the forward pass changes a tensor in place under no_grad; compute a new one"
            )
        return tree_map_only(Tensor, _stopped_if_detached, result)


def _wants_gradient(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _stopped_if_detached(result: Tensor) -> Tensor:
    if result.requires_grad or not result.is_floating_point():
        return result
    return stopped(result)


def stopped(values: Tensor) -> Tensor:
    return _node("StopGradient", Tensor.clone, [values])


def _node(
    name: str, compute: Callable[..., Tensor], inputs: list[Tensor], **numbers: int
) -> Tensor:
    if not torch._C._is_tracing():
        like = compute(*inputs)
        attributes: dict[str, Any] = numbers
        node = torch.onnx.ops.symbolic(
            f"{DOMAIN}::{name}", inputs, attributes, dtype=like.dtype, shape=like.shape, version=1
        )
        return node.requires_grad_(like.requires_grad)

    class Node(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *tensors: Tensor) -> Tensor:
            return compute(*tensors)

        @staticmethod
        def symbolic(graph: Any, *values: Any) -> Any:
            attributes = {f"{key}_i": number for key, number in numbers.items()}
            return graph.op(f"{DOMAIN}::{name}", *values, **attributes).setType(kind(values))

    def kind(values: tuple[Any, ...]) -> Any:
        return values[0].type().with_sizes(shape)

    result: Tensor = Node.apply(*inputs)
    shape = [int(size) for size in result.shape]
    return result


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    if max_norm is not None or (scale_grad_by_freq and weight.requires_grad):
        raise Unsupported("an embedding has max_norm or scale_grad_by_freq; leave them out")
    if padding_idx is None:
        return F.embedding(input, weight)
    row = padding_idx % int(weight.shape[0])
    return _node("Embedding", torch.embedding, [weight, input], padding_idx=row)


def _index_add(
    input: Tensor, dim: int, index: Tensor, source: Tensor, *, alpha: float = 1
) -> Tensor:
    """The exporters' own form of it is wrong where an index repeats."""
    terms = source if alpha == 1 else source * alpha
    return _node(
        "IndexAdd", lambda x, i, t: x.index_add(dim, i, t), [input, index, terms], axis=dim
    )


def _gumbel_softmax(
    logits: Tensor, tau: float = 1, hard: bool = False, eps: float = 1e-10, dim: int = -1
) -> Tensor:
    """Its `detach` lies inside one of PyTorch's functions, where `_Marking` does not see it."""
    soft = F.gumbel_softmax(logits, tau, False, eps, dim)
    if not hard:
        return soft
    chosen = torch.zeros_like(soft).scatter(dim, soft.argmax(dim, keepdim=True), 1.0)
    return chosen - stopped(soft) + soft


_REPLACED: dict[Any, Callable[..., Any]] = {
    **REWRITTEN,
    F.gumbel_softmax: _gumbel_softmax,
    **STACKS,
    lru_step: lru_node,
    F.embedding: _embedding,
    torch.index_add: _index_add,
    Tensor.index_add: _index_add,
    Tensor.index_add_: lambda x, *args, **kwargs: x.copy_(_index_add(x, *args, **kwargs)),
    # The tracer would take it for a constant.
    Tensor.data.__get__: Tensor.detach,  # type: ignore[attr-defined]
}
