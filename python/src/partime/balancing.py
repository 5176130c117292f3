"""Chooses how a PyTorch module is cut into stages."""

import inspect
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, overload

import torch
from torch import nn

from ._capture import capture
from ._placement import Device, device_names, even_cuts
from ._programs import report

__all__ = ["MeasuredBalance", "balance_pipeline_partitions"]


@dataclass(frozen=True)
class MeasuredBalance:
    """Cuts that `Pipeline` will measure, once it knows the sample and the loss."""

    stages: int

    def __len__(self) -> int:
        return self.stages


@overload
def balance_pipeline_partitions(
    network: nn.Module, devices: Sequence[Device], n_partitions: int | None = None
) -> MeasuredBalance: ...


@overload
def balance_pipeline_partitions(
    devices: Sequence[Device],
    network: nn.Module,
    sample_input_size: Sequence[int] | Sequence[Sequence[int]],
    n_trials: int = 20,
    n_warmup_trials: int = 2,
    n_partitions: int | None = None,
) -> tuple[list[int], list[torch.device]]: ...


def balance_pipeline_partitions(*args: Any, **kwargs: Any) -> Any:
    """Has two spellings. Each makes `n_partitions` stages, or one for each device.

    `(network, devices, n_partitions)`, as in the paper, returns a balance for `Pipeline` to measure.

    `(devices, network, sample_input_size)`, as in its authors' library, times learning now. It
    returns the balance as a list, and the devices in the order of the stages. It takes their
    `n_trials` and `n_warmup_trials`, but the workers choose how often to time a layer.
    """
    try:
        inspect.signature(_later).bind(*args, **kwargs)
        later = not args or isinstance(args[0], nn.Module)
    except TypeError:
        later = False
    return _later(*args, **kwargs) if later else _now(*args, **kwargs)


def _later(
    network: nn.Module, devices: Sequence[Device], n_partitions: int | None = None
) -> MeasuredBalance:
    names = device_names(devices)
    if n_partitions is not None and n_partitions < 1:
        raise ValueError(f"n_partitions must be 1 or more, not {n_partitions}")
    return MeasuredBalance(n_partitions or len(names))


def _now(
    devices: Sequence[Device],
    network: nn.Module,
    sample_input_size: Any,
    n_trials: int = 20,
    n_warmup_trials: int = 2,
    n_partitions: int | None = None,
) -> tuple[list[int], list[torch.device]]:
    if n_trials < 1 or n_warmup_trials < 0:
        raise ValueError("n_trials must be 1 or more, and n_warmup_trials 0 or more")
    stages = _later(network, devices, n_partitions).stages
    sizes = [sample_input_size] if isinstance(sample_input_size[0], int) else sample_input_size
    with tempfile.TemporaryDirectory() as folder:
        learns = any(weight.requires_grad for weight in network.parameters())
        exported = capture(
            network,
            tuple(torch.zeros(tuple(size)) for size in sizes),
            Path(folder),
            learns=learns,
            checks=not isinstance(network, nn.Sequential),
            counts_layers=not isinstance(network, nn.Sequential),
        )
        plan = report(
            "plan",
            loss="mse" if learns else "none",
            devices=device_names(devices)[:stages],
            workers=stages,
            **exported.flags,
        )
    ordered = [stage["device"] for stage in plan["stages"]]
    placed = [torch.device("cpu" if name.startswith("cpu") else name) for name in ordered]
    if exported.children is None:
        return [*plan["balance"][:-1], plan["balance"][-1] - exported.joining_layers], placed

    # A child that computes nothing goes with the next one that does.
    ends = [index + 1 for index, count in enumerate(exported.children) if count]
    if len(ends) < stages:
        raise ValueError(f"{len(ends)} children that compute are too few for {stages} stages")
    ends[-1] = len(exported.children)
    seconds = [layer["seconds"] for layer in plan["layers"]]
    spans = pairwise(accumulate(filter(None, exported.children), initial=0))
    cuts = accumulate(even_cuts([sum(seconds[start:end]) for start, end in spans], stages))
    return [end - start for start, end in pairwise([0, *(ends[cut - 1] for cut in cuts)])], placed
