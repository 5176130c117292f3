"""PyTorch's functions in other words, where an exporter or the importer would lose their meaning."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def _reduced(losses: Tensor, reduction: str, total: Tensor | None = None) -> Tensor:
    if reduction != "mean":
        return losses.sum() if reduction == "sum" else losses
    # Where PyTorch gives NaN and no gradient, this gives 0: NaN would be taken for divergence.
    return losses.mean() if total is None else losses.sum() / total.clamp(min=1e-30)


def _reduction(reduction: str, size_average: bool | None, reduce: bool | None) -> str:
    if size_average is None and reduce is None:
        return reduction
    return "none" if reduce is False else "sum" if size_average is False else "mean"


def _nll_loss(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    ignore_index: int = -100,
    reduce: bool | None = None,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Tensor:
    dim, target = min(input.ndim - 1, 1), target.long()
    counts = target != ignore_index
    classes = torch.where(counts, target, 0)
    shares = counts.float()
    if weight is not None:
        shares = shares * weight.index_select(0, classes.flatten()).reshape(classes.shape)
    losses = -input.gather(dim, classes.unsqueeze(dim)).squeeze(dim) * shares
    if label_smoothing:
        spread = -_weighted(input, weight).mean(dim)
        losses = (1 - label_smoothing) * losses + label_smoothing * spread
    losses = torch.where(counts, losses, 0.0)
    return _reduced(losses, _reduction(reduction, size_average, reduce), shares.sum())


def _weighted(logs: Tensor, weight: Tensor | None) -> Tensor:
    return logs if weight is None else logs * weight.reshape(-1, *[1] * (logs.ndim - 2))


def _cross_entropy(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    ignore_index: int = -100,
    reduce: bool | None = None,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Tensor:
    dim, reduction = min(input.ndim - 1, 1), _reduction(reduction, size_average, reduce)
    logs = input.log_softmax(dim)
    if not target.is_floating_point():
        return _nll_loss(logs, target, weight, None, ignore_index, None, reduction, label_smoothing)
    smooth = target * (1 - label_smoothing) + label_smoothing / input.shape[dim]
    return _reduced(-(_weighted(logs, weight) * smooth).sum(dim), reduction)


def dropped_together(input: Tensor, dims: int, p: float, training: bool) -> Tensor:
    """One draw for each place in the first `dims` dimensions. Unlike other draws, a pause stops it."""
    if not (training and p):
        return input
    if p == 1:
        return input * 0
    return input * F.dropout(input.new_ones([*input.shape[:dims], *[1] * (input.ndim - dims)]), p)


def _channel_dropout(unbatched_rank: int) -> Callable[..., Tensor]:
    def drop(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
        result = dropped_together(input, 1 if input.ndim == unbatched_rank else 2, p, training)
        return input.copy_(result) if inplace and result is not input else result

    return drop


def _average_pool(pool: Callable[..., Tensor], dims: int) -> Callable[..., Tensor]:
    def average(
        input: Tensor,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
        divisor_override: int | None = None,
    ) -> Tensor:
        counts_all = count_include_pad or bool(divisor_override)
        means = pool(input, kernel_size, stride or kernel_size, padding, ceil_mode, counts_all)
        sizes = list(kernel_size) if isinstance(kernel_size, tuple | list) else [kernel_size]
        area = math.prod(sizes) ** (dims // len(sizes))
        return means * (area / divisor_override) if divisor_override else means

    return average


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """ONNX has none that lacks running statistics."""
    if running_mean is not None:
        return F.batch_norm(input, running_mean, running_var, weight, bias, training, momentum, eps)
    channels = input.transpose(0, 1)
    whole = channels.reshape(1, input.shape[1], -1)
    normal = F.instance_norm(whole, weight=weight, bias=bias, eps=eps)
    return normal.reshape(channels.shape).transpose(0, 1).contiguous()


def _std(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Where all values are equal, PyTorch's gradient is 0 and a square root's is infinite."""
    variance = input.var(*args, **kwargs)
    is_flat = variance == 0
    return torch.where(is_flat, 0.0, torch.where(is_flat, 1.0, variance).sqrt())


def _normal_(input: Tensor, mean: float = 0, std: float = 1, *, generator: Any = None) -> Tensor:
    return input.copy_(torch.randn(input.shape) * std + mean)


REWRITTEN: dict[Any, Callable[..., Tensor]] = {
    F.avg_pool2d: _average_pool(F.avg_pool2d, 2),
    F.avg_pool3d: _average_pool(F.avg_pool3d, 3),
    # torch.distributions checks its arguments so, and the exporter does not know it.
    torch._is_all_true: torch.all,
    F.batch_norm: _batch_norm,
    torch.std: _std,
    Tensor.std: _std,
    Tensor.normal_: _normal_,
    F.cross_entropy: _cross_entropy,
    F.nll_loss: _nll_loss,
    F.dropout1d: _channel_dropout(2),
    # PyTorch takes three dimensions for a batch of sequences here.
    F.dropout2d: _channel_dropout(0),
    F.dropout3d: _channel_dropout(4),
}
