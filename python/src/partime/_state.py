"""Which entries of a module's state dict the pipeline holds, and the way back to that dict."""

import copy
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.instancenorm import _InstanceNorm

from ._export import Export


class State:
    def __init__(self, model: nn.Module, exported: Export) -> None:
        """Refuses a module whose state would not change as it does in PyTorch."""
        names = exported.names
        held = {p["name"]: p["frozen"] for layer in exported.layers for p in layer["parameters"]}
        if lost := sorted(name for name in exported.learned if held.get(name, True)):
            raise ValueError(
                f"{lost[0]!r} belongs to no layer that can learn; set its requires_grad to False"
            )

        moving, counters = set(exported.learned), {}
        for path, module in model.named_modules(remove_duplicate=False):
            mean, variance, counter = (
                names.get(f"{path}.{name}".lstrip("."), "")
                for name in ("running_mean", "running_var", "num_batches_tracked")
            )
            if module.training and mean and isinstance(module, _InstanceNorm):
                raise ValueError(f"{path!r} tracks running statistics; call its eval()")
            if module.training and mean in held and isinstance(module, _BatchNorm):
                counters[counter] = exported.updates[mean]
                moving |= {mean, variance}
        kept = moving | counters.keys()
        if stuck := sorted(name for name in exported.written if names.get(name) not in kept):
            raise ValueError(
                f"the forward pass changes the buffer {stuck[0]!r}, which only a batch norm can do "
                "here; call eval() on its module, or update it outside"
            )

        self._sources = {key: name for key, name in names.items() if name in moving}
        self._counts = {key: counters[name] for key, name in names.items() if name in counters}
        self._initial = model.state_dict()
        for key, value in self._initial.items():
            if isinstance(value, Tensor):
                self._initial[key] = value.new_empty(0) if key in self._sources else value.clone()

    def state_dict(self, weights: dict[str, NDArray[Any]], samples: int) -> dict[str, Any]:
        state = copy.deepcopy(self._initial)
        for key, source in self._sources.items():
            state[key] = torch.from_numpy(weights[source].copy()).to(state[key])
        for key, per_sample in self._counts.items():
            state[key] += per_sample * samples
        return state
