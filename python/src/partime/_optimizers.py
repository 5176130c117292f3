"""From PyTorch's optimizers to the coordinator's flags, and from their changes to its options."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ._api import Error
from ._export import Export

OptimizerSettings = tuple[type[Optimizer], Mapping[str, Any]] | Optimizer
_Group = dict[str, Any]

_KINDS: dict[type[Optimizer], str] = {SGD: "sgd", Adam: "adam", AdamW: "adamw", RMSprop: "rmsprop"}
_NAMES = {
    "lr": "learning_rate",
    "momentum": "momentum",
    "alpha": "beta2",
    "eps": "epsilon",
    "weight_decay": "weight_decay",
}
_VARIANTS = ("nesterov", "amsgrad", "centered")
_UNSUPPORTED = ("dampening", "maximize", "differentiable")


class Optimizing:
    """A pipeline's optimizer. Its groups stand for those in the workers, so that a scheduler works."""

    def __init__(self, settings: OptimizerSettings, model: nn.Module) -> None:
        self._made: Optimizer | None = None
        if isinstance(settings, Optimizer):
            self._kind, self._made = type(settings), settings
        elif isinstance(settings, tuple | list) and len(settings) == 2:
            self._kind = settings[0]
        else:
            raise TypeError(
                "optimizer_settings must be an optimizer, or a pair such as "
                "(torch.optim.Adam, {'lr': 1e-3})"
            )
        if self._kind not in _KINDS:
            raise ValueError(
                f"{self._kind!r} is not supported; use torch.optim.SGD, Adam, AdamW or RMSprop"
            )
        if not isinstance(settings, Optimizer):
            self._given = _groups_of(self._kind, settings[1], model)

        names = {id(it): name for name, it in model.named_parameters()}
        held = [id(it) for group in self._groups for it in group["params"]]
        if not set(held) <= names.keys() or len(set(held)) < len(held):
            raise ValueError(
                "the optimizer's parameters must be the module's own, each in one group"
            )
        if self._made and any(self._made.state.values()):
            warnings.warn("the pipeline does not take over the optimizer's moments", stacklevel=3)
        self._members = [[names[id(it)] for it in group["params"]] for group in self._groups]
        wanted = {id(it) for it in model.parameters() if it.requires_grad}
        self._has_groups = len(self._groups) > 1 or not wanted <= set(held)
        self._switches = self._read_switches()
        # The workers' formula is that of the group with the most momentum.
        own = [_numbers(group) for group in self._groups]
        self._common = dict(max(own, key=lambda numbers: numbers["momentum"]))
        if self._has_groups:
            # Only a rollback moves this rate, and the groups' rates with it.
            self._common["learning_rate"] = max(it["learning_rate"] for it in own) or 1e-3
        self._sent = self._options()
        self._has_begun = False
        # Copies of the groups, while those hold no change and nothing that could change in place.
        self._unchanged: list[_Group] | None = None

    @property
    def optimizer(self) -> Optimizer:
        # Not before it is asked for: making one imports PyTorch's compiler, which takes seconds.
        if self._made is None:
            defaults = {name: it for name, it in self._given[0].items() if name != "params"}
            known = inspect.signature(self._kind).parameters
            options = {name: it for name, it in defaults.items() if name in known}
            self._made = self._kind(self._given, **options)
        return self._made

    def flags(self, exported: Export) -> dict[str, object]:
        common = {name.replace("learning_rate", "lr"): it for name, it in self._common.items()}
        if not self._has_groups:
            return {**self._switches, **common}
        # What no group holds does not move, as in PyTorch.
        held = [{exported.names[name] for name in members} for members in self._members]
        groups = [f"{','.join(sorted(exported.learned.difference(*held)))}:lr=0"]
        for members, group in zip(held, self._groups, strict=True):
            names = sorted(members & exported.learned)
            options = ",".join(f"{name}={it!r}" for name, it in _numbers(group).items())
            groups.append(f"{','.join(names)}:{options}")
        return {**self._switches, **common, "group": ";".join(groups)}

    def set_rate(self, rate: float) -> None:
        """Of the first group. The others keep their proportion to it, unless its own was 0."""
        if not 0 <= rate < math.inf:
            raise Error(f"the learning rate must be a finite number, 0 or more, not {rate}")
        first = float(self._groups[0]["lr"])
        for group in self._groups:
            group["lr"] = rate * (float(group["lr"]) / first) if first else rate
        self._forget(lambda name: "learning_rate" in name)

    def changes(self) -> dict[str, float]:
        """The options that have changed since `note_sent`, as the coordinator names them."""
        if self._made and not self._has_begun:
            # A checkpoint may have brought other values than the optimizer shows.
            self._forget(lambda name: "." in name or not self._has_groups)
        self._has_begun = True
        if self._made:
            # A scheduler warns if it steps before the optimizer has.
            vars(self._made)["_opt_called"] = True
        if self._groups == self._unchanged:
            return {}
        if len(self._groups) != len(self._members) or self._read_switches() != self._switches:
            raise ValueError("only an optimizer's numbers can change; make a new pipeline")
        changes = {name: it for name, it in self._options().items() if it != self._sent.get(name)}
        values = (it for group in self._groups for name, it in group.items() if name != "params")
        is_settled = not changes and all(map(_is_constant, values))
        self._unchanged = [dict(group) for group in self._groups] if is_settled else None
        return changes

    def note_sent(self, options: dict[str, float]) -> None:
        self._sent |= options

    def _forget(self, fits: Callable[[str], bool]) -> None:
        self._sent = {name: it for name, it in self._sent.items() if not fits(name)}
        self._unchanged = None

    @property
    def _groups(self) -> list[_Group]:
        return self._made.param_groups if self._made else self._given

    def _options(self) -> dict[str, float]:
        if not self._has_groups:
            return _numbers(self._groups[0])
        options = {"learning_rate": self._common["learning_rate"]}
        for number, group in enumerate(self._groups, 2):
            options |= {f"{number}.{name}": it for name, it in _numbers(group).items()}
        return options

    def _read_switches(self) -> dict[str, object]:
        switches: list[dict[str, object]] = []
        for group in self._groups:
            if used := [f"{name}={group[name]!r}" for name in _UNSUPPORTED if group.get(name)]:
                kind = self._kind.__name__
                raise ValueError(f"{kind} is not supported with {', '.join(used)}; leave it out")
            kind = "adamw" if group.get("decoupled_weight_decay") else _KINDS[self._kind]
            switches.append({"optimizer": kind, **{it: True for it in _VARIANTS if group.get(it)}})
        if any(it != switches[0] for it in switches):
            raise ValueError(
                f"parameter groups must agree in {', '.join(_VARIANTS)} and decoupled_weight_decay"
            )
        return switches[0]


def _groups_of(kind: type[Optimizer], given: Mapping[str, Any], model: nn.Module) -> list[_Group]:
    """As the optimizer's `param_groups` would be."""
    call = inspect.signature(kind).bind(**{"params": model.parameters(), **given})
    call.apply_defaults()
    parameters = list(call.arguments.pop("params"))
    is_grouped = parameters and isinstance(parameters[0], dict)
    groups = [
        call.arguments | it for it in (parameters if is_grouped else [{"params": parameters}])
    ]
    for group in groups:
        own = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        group["params"] = [it[1] if isinstance(it, tuple) else it for it in own]
    return groups


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | str)


def _numbers(group: _Group) -> dict[str, float]:
    numbers = {ours: float(group[name]) for name, ours in _NAMES.items() if name in group}
    if "betas" in group:
        numbers["momentum"], numbers["beta2"] = map(float, group["betas"])
    return numbers
