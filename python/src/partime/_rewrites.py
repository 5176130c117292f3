"""PyTorch's functions in other words, where an exporter or the importer would lose their meaning."""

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


REWRITTEN: dict[Any, Callable[..., Tensor]] = {
    F.cross_entropy: _cross_entropy,
    F.nll_loss: _nll_loss,
    F.dropout1d: _channel_dropout(2),
    # PyTorch takes three dimensions for a batch of sequences here.
    F.dropout2d: _channel_dropout(0),
    F.dropout3d: _channel_dropout(4),
}
