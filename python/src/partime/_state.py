"""Which entries of a module's state dict the pipeline holds, and the way back to that dict."""

import copy
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ._export import Export


class State:
    def __init__(self, model: nn.Module, exported: Export) -> None:
        names = exported.names
        self._sources = {key: name for key, name in names.items() if name in exported.moving}
        means = {key: key.replace("num_batches_tracked", "running_mean") for key in names}
        self._counts = {
            key: exported.updates[self._sources[mean]]
            for key, mean in means.items()
            if mean != key and mean in self._sources
        }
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
