"""Devices and balances, from PyTorch's terms to the coordinator's."""

import operator
from collections.abc import Iterable
from itertools import accumulate, pairwise

import torch

from ._export import Export

Device = torch.device | str | int


def device_names(devices: Iterable[Device]) -> list[str]:
    if isinstance(devices, Device):
        raise TypeError(f"devices must be a list, with one for each stage: [{devices!r}]")
    names = []
    for given in devices:
        device = torch.device("cuda", given) if isinstance(given, int) else torch.device(given)
        if device.type not in ("cpu", "cuda"):
            raise ValueError(f"{device} is not supported; use cpu or cuda devices")
        names.append("cpu" if device.type == "cpu" else f"cuda:{device.index or 0}")
    if not names:
        raise ValueError("devices is empty; give at least one, such as 'cpu'")
    return names


def whole_balance(balance: Iterable[int], exported: Export) -> list[int]:
    """Without its -1. A balance counts an nn.Sequential's children, or else layers."""
    counts = [operator.index(count) for count in balance]
    sizes = exported.children or [1] * len(exported.layers)
    rest = len(sizes) - sum(count for count in counts if count != -1)
    whole = [rest if count == -1 else count for count in counts]
    if counts.count(-1) > 1 or sum(whole) != len(sizes) or min(whole) < 1:
        units = "children" if exported.children else "layers"
        raise ValueError(
            f"the balance {counts} must share the module's {len(sizes)} {units} among the stages, "
            "with none empty; one -1 stands for the rest"
        )
    return whole


def layer_counts(balance: Iterable[int], exported: Export) -> list[int]:
    """The layers of each stage."""
    whole, sizes = whole_balance(balance, exported), exported.children or [1] * len(exported.layers)
    layers = [sum(sizes[start:end]) for start, end in pairwise(accumulate(whole, initial=0))]
    if 0 in layers:
        raise ValueError(
            f"the balance {whole} gives stage {layers.index(0)} only children that compute "
            "nothing; join it to a neighbour"
        )
    # With any that join the outputs.
    return [*layers[:-1], -1]


def even_cuts(costs: list[float], stages: int) -> list[int]:
    """The lengths of `stages` runs of `costs`, none empty, whose largest sum is the least."""
    sums = list(accumulate(costs, initial=0.0))
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for stage in range(stages):
        best = {
            end: min(
                (max(largest, sums[end] - sums[start]), [*lengths, end - start])
                for start, (largest, lengths) in best.items()
                if start < end
            )
            for end in range(stage + 1, len(costs) + 1)
        }
    return best[len(costs)][1]
