"""Which entries of a module's state dict the pipeline holds, and the ways to and from that dict."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ._client import Client
from ._export import Export
from ._twin import duplicate, undisturbed


class State:
    @undisturbed()
    def __init__(self, model: nn.Module, exported: Export) -> None:
        self._exported, names = exported, exported.names
        self._module = duplicate(model).cpu()
        self._devices = {key: it.device for key, it in _tensors(model.state_dict()).items()}
        means = {key: key.replace("num_batches_tracked", "running_mean") for key in names}
        self._counts = {
            key: exported.updates[names[mean]]
            for key, mean in means.items()
            if mean != key and names.get(mean) in exported.moving
        }
        self._samples_counted = 0

    def state_dict(self, client: Client) -> dict[str, Any]:
        state = self._state(client.weights(), client.status().samples_learned)
        for key, device in self._devices.items():
            state[key] = state[key].to(device)
        return state

    @undisturbed()
    def module(self, client: Client) -> nn.Module:
        model = duplicate(self._module)
        model.load_state_dict(self._state(client.weights(), client.status().samples_learned))
        return model

    @undisturbed()
    def load(self, client: Client, state: Mapping[str, Any]) -> None:
        exported, model, weights = self._exported, duplicate(self._module), client.weights()
        model.load_state_dict(state)
        before = self._module.state_dict()
        for key, values in _tensors(model.state_dict()).items():
            name = exported.names[key]
            if name in exported.built_in and not torch.equal(values, before[key]):
                raise ValueError(
                    f"{key!r} is built into the pipeline's graph, and cannot change; load the state "
                    "dict into the module, and make a new Pipeline"
                )
            if name in weights:
                weights[name] = (values.float() if values.is_floating_point() else values).numpy()
        client.load_weights(weights)
        self._module, self._samples_counted = model, client.status().samples_learned

    def _state(self, weights: dict[str, NDArray[Any]], samples: int) -> dict[str, Any]:
        state = copy.deepcopy(self._module.state_dict())
        for key, own in _tensors(state).items():
            name = self._exported.names[key]
            if key in self._counts:
                state[key] = own + self._counts[key] * (samples - self._samples_counted)
            elif name in weights and own.is_floating_point() and own.shape == weights[name].shape:
                held = torch.from_numpy(weights[name].copy())
                # What has not moved keeps its precision.
                state[key] = own if torch.equal(held, own.float()) else held.to(own.dtype)
        return state


def _tensors(state: Mapping[str, Any]) -> dict[str, Tensor]:
    return {key: value for key, value in state.items() if isinstance(value, Tensor)}
