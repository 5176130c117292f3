"""From PyTorch's optimizer settings to the coordinator's flags."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch.optim import SGD, Adam, AdamW, Optimizer

OptimizerSettings = tuple[type[Optimizer], Mapping[str, Any]]

_KINDS: dict[type[Optimizer], str] = {SGD: "sgd", Adam: "adam", AdamW: "adamw"}
# They choose among PyTorch's implementations of one formula.
_WITHOUT_EFFECT = ("foreach", "fused", "capturable")


def optimizer_flags(settings: OptimizerSettings) -> dict[str, object]:
    if not (isinstance(settings, tuple | list) and len(settings) == 2):
        raise TypeError(
            "optimizer_settings must be a pair, such as (torch.optim.Adam, {'lr': 1e-3})"
        )
    kind, given = settings
    if kind not in _KINDS:
        raise ValueError(f"{kind!r} is not supported; use torch.optim.SGD, Adam or AdamW")
    # Making an optimizer to read its defaults would import PyTorch's compiler, which takes seconds.
    call = inspect.signature(kind).bind([], **given)
    call.apply_defaults()
    options = {name: it for name, it in call.arguments.items() if name not in _WITHOUT_EFFECT}
    decoupled = options.pop("decoupled_weight_decay", False)
    flags: dict[str, object] = {
        "optimizer": "adamw" if decoupled else _KINDS[kind],
        "lr": float(options.pop("lr")),
        "weight_decay": float(options.pop("weight_decay")),
    }
    if kind is SGD:
        flags["momentum"] = float(options.pop("momentum"))
    else:
        flags["momentum"], flags["beta2"] = map(float, options.pop("betas"))
        flags["epsilon"] = float(options.pop("eps"))
    if others := [f"{name}={value!r}" for name, value in options.items() if value]:
        raise ValueError(f"{kind.__name__} is not supported with {', '.join(others)}; leave it out")
    return flags
