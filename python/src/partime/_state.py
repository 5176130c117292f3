"""Which entries of a module's state dict the pipeline holds, and the way back to that dict."""

import copy
from collections import Counter
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.instancenorm import _InstanceNorm

from ._export import Export


class State:
    def __init__(self, model: nn.Module, exported: Export, learns: bool) -> None:
        """Refuses a module whose state would not change as it does in PyTorch."""
        entries = model.state_dict(keep_vars=True)
        groups = [[p["name"] for p in layer["parameters"]] for layer in exported.layers]
        held = {name for group in groups for name in group if name in entries}
        learned = exported.differentiated if learns else set()
        able = {p["name"] for it in exported.layers if not it["frozen"] for p in it["parameters"]}
        # Of a tensor's several names, the file has one.
        named = {id(entries[name]) for name in learned & able}
        learned = {name for name in learned if name in able or id(entries[name]) not in named}
        if lost := sorted(learned - able):
            raise ValueError(
                f"{lost[0]!r} belongs to no layer that can learn; set its requires_grad to False"
            )

        counters, moving = set(), set(learned)
        for path, module in model.named_modules(remove_duplicate=False):
            mean = f"{path}.running_mean".lstrip(".")
            if module.training and mean in entries and isinstance(module, _InstanceNorm):
                raise ValueError(f"{path!r} tracks running statistics; call its eval()")
            if module.training and mean in held and isinstance(module, _BatchNorm):
                counters.add(id(module.num_batches_tracked))
                moving |= {mean, mean.removesuffix("mean") + "var"}
        kept = counters | {id(entries[name]) for name in moving}
        if stuck := sorted(name for name in exported.written if id(entries.get(name)) not in kept):
            raise ValueError(
                f"the forward pass changes the buffer {stuck[0]!r}, which only a batch norm can do "
                "here; call eval() on its module, or update it outside"
            )
        uses = Counter(id(entries[name]) for name in exported.uses.elements())
        if tied := sorted(name for name in moving if uses[id(entries[name])] > 1):
            raise ValueError(
                f"{tied[0]!r} is used in more than one place, but each layer learns on its own; "
                "give each use a copy, or freeze it"
            )

        self.frozen: list[str] = []
        """A weight of each layer that must not learn."""
        for group in groups:
            own = [name for name in group if isinstance(entries.get(name), nn.Parameter)]
            fixed = [name for name in group if name not in learned]
            if learned.isdisjoint(group):
                self.frozen += group[:1]
            elif mixed := [name for name in fixed if name in own or _is_affine(name)]:
                raise ValueError(
                    f"{mixed[0]!r} is frozen, but the rest of its layer is not; a layer's weight "
                    "and bias must have the same requires_grad"
                )

        sources = {id(entries[name]): name for name in moving}
        self._sources = {key: sources[id(it)] for key, it in entries.items() if id(it) in sources}
        self._counters = [key for key, it in entries.items() if id(it) in counters]
        self._initial = model.state_dict()
        for key, value in self._initial.items():
            if isinstance(value, Tensor):
                self._initial[key] = value.new_empty(0) if key in self._sources else value.clone()

    def state_dict(self, weights: dict[str, NDArray[Any]], samples: int) -> dict[str, Any]:
        state = copy.deepcopy(self._initial)
        for key, source in self._sources.items():
            state[key] = torch.from_numpy(weights[source].copy()).to(state[key])
        for key in self._counters:
            state[key] += samples
        return state


def _is_affine(name: str) -> bool:
    return name.rpartition(".")[2] in ("weight", "bias")
