"""Runs a copy of a module eagerly, to learn what no graph of it would tell."""

import contextlib
import io
import random
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.instancenorm import _InstanceNorm

from ._backwards import scaling_functions
from ._carry import Carried, without_state
from ._draws import StillDraws
from ._lineage import Lineage, Reads, storage
from ._twin import twin
from ._values import Tensors, accepts, mapped, tensors_in, varied

_MANY_CALLS = 1_000_003


@dataclass(frozen=True)
class Rehearsal:
    arguments: tuple[Any, ...]
    result: Any
    """What the module returned for them."""
    differentiated: set[str]
    """The parameters that a gradient of the outputs reaches."""
    answers: dict[str, list[Any]]
    """The values that Python read from tensors, by the place in the source."""
    scaling: set[type]
    """The autograd.Functions whose backward can be captured."""
    own_gradients: list[str]
    """The other ones, and the hooks, in words."""
    state: Carried = ()
    """What follows the arguments."""


def rehearse(
    model: nn.Module, inputs: Tensors, learns: bool, strict: bool, state: Carried = ()
) -> Rehearsal:
    """If `strict`, refuses a module that would not compute the same way for every sample."""
    try:
        first = _Pass(twin(model), _arguments(model, inputs, state, keep_whole=True), learns)
    except RuntimeError:
        # It may take floats, and be given pictures as bytes.
        first = _Pass(twin(model), _arguments(model, inputs, state, keep_whole=False), learns)
    if not first.outputs:
        raise ValueError(f"{type(model).__name__} returns no tensor; return its outputs")
    steps = backward_steps(tensors_in(without_state(first.result, state)))
    leaves = {id(getattr(step, "variable", None)) for step in steps}
    for name, weight in model.named_parameters():
        if learns and id(weight) in leaves:
            raise ValueError(
                f"a copy of the module still reads the original's {name!r}, through a global "
                "variable or a closure; reach it through `self`"
            )
    weights = first.model.named_parameters(remove_duplicate=False)
    scaling = scaling_functions(steps) if learns else set()
    rehearsal = Rehearsal(
        arguments=first.arguments[: -1 if state else None],
        state=state,
        result=mapped(without_state(first.result, state), Tensor.detach),
        differentiated={name for name, weight in weights if id(weight) in leaves},
        answers=dict(first.answers),
        scaling=scaling,
        own_gradients=_own_gradients(first, steps, scaling),
    )
    _refuse_writes(model, first.written)
    if strict:
        # These passes take branches that the user's data did not.
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            _refuse_choices(model, first, learns)
            _refuse_memory(model, first, learns)
    return rehearsal


def _arguments(
    model: nn.Module, inputs: Tensors, state: Carried, keep_whole: bool
) -> tuple[Any, ...]:
    def example(tensor: Tensor) -> Tensor:
        is_kept = keep_whole and not tensor.is_floating_point()
        dtype = tensor.dtype if is_kept else torch.float32
        is_short = dtype in (torch.int8, torch.int16)
        own = tensor.detach().to("cpu", torch.int64 if is_short else dtype, copy=True)
        # It may come from torch.empty.
        return own.nan_to_num(0, 0, 0).contiguous()

    examples = tuple(map(example, inputs))
    # An nn.Sequential takes several inputs as one tuple.
    return (examples if accepts(model, len(examples + state)) else (examples,)) + state


def _state(model: nn.Module) -> dict[str, Tensor]:
    return dict(chain(model.named_parameters(), model.named_buffers()))


def _generators() -> object:
    numpy: Any = np.random.get_state()
    return random.getstate(), numpy[1].tobytes(), numpy[2:]


class _Pass:
    """One forward pass. At the place `lie_at`, Python reads other values than the tensors hold."""

    def __init__(
        self,
        model: nn.Module,
        arguments: tuple[Any, ...],
        learns: bool,
        lineage: Lineage | None = None,
        label: str = "input",
        lie_at: str | None = None,
    ) -> None:
        self.model, self.arguments, self._lie_at = model, arguments, lie_at
        self.lineage = lineage or Lineage()
        self.answers: dict[str, list[Any]] = defaultdict(list)
        self.varying_places: dict[str, None] = {}
        given, state, generators = mapped(arguments, Tensor.clone), _state(model), _generators()
        for index, tensor in enumerate(tensors_in(given)):
            self.lineage.name(tensor, (label, index), True)
        for name, tensor in state.items():
            self.lineage.name(tensor, name, learns and tensor.requires_grad)
        places = {name: storage(tensor) for name, tensor in state.items()}
        with StillDraws(), self.lineage, Reads(self._answer), _Hooks() as self.hooks:
            self.result = model(*given)
        self.outputs = tensors_in(self.result)
        self.recipes = [self.lineage.origin(output).recipe for output in self.outputs]
        self.draws_in_python = generators != _generators()
        after = _state(model)
        self.written = {
            name
            for name, place in places.items()
            if place in self.lineage.written or name not in after or storage(after[name]) != place
        }

    def _answer(self, place: str, call: Callable[..., Any], args: Any) -> Any:
        answer = call(*args)
        self.answers[place].append(answer)
        if not any(self.lineage.origin(tensor).varies for tensor in tensors_in(args)):
            return answer
        self.varying_places[place] = None
        if place != self._lie_at:
            return answer
        if isinstance(answer, bool):
            return not answer
        return call(*mapped(args, lambda it: ~it if it.dtype == torch.bool else it + 1))


class _Hooks(torch.overrides.TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func is Tensor.register_hook
        return func(*args, **(kwargs or {}))


def backward_steps(outputs: Tensors) -> set[Any]:
    seen, steps = set(), [output.view_as(output).grad_fn for output in outputs]
    while steps:
        if (step := steps.pop()) is not None and step not in seen:
            seen.add(step)
            steps += [earlier for earlier, _ in step.next_functions]
    return seen


def _own_gradients(first: _Pass, steps: set[Any], scaling: set[type]) -> list[str]:
    kinds = {step._forward_cls for step in steps if hasattr(step, "_forward_cls")} - scaling
    names = {kind.__name__ for kind in kinds} - {"BackwardHookFunction"}
    found = [f"the backward of {name}" for name in sorted(names)]
    found += ["a hook that the forward pass registers"] * bool(first.hooks.count)
    weights = first.model.named_parameters()
    hooked = [name for name, it in weights if it._backward_hooks or it._post_accumulate_grad_hooks]
    for name, module in first.model.named_modules():
        hooked += [name] * bool(module._backward_hooks or module._backward_pre_hooks)
    return found + [f"the hook on {name!r}" for name in hooked[-1:]]


def _refuse_writes(model: nn.Module, written: set[str]) -> None:
    """Refuses a module whose state would not change as it does in PyTorch."""
    allowed = set()
    for path, module in model.named_modules():
        if module.training and isinstance(module, _InstanceNorm) and module.track_running_stats:
            raise ValueError(f"{path!r} tracks running statistics; call its eval()")
        if isinstance(module, nn.Embedding) and module.max_norm is not None:
            raise ValueError(f"{path!r} has max_norm, which changes its weight; leave that out")
        if isinstance(module, _BatchNorm):
            allowed |= {f"{path}.{name}".lstrip(".") for name, _ in module.named_buffers()}
    for name in sorted(written - allowed):
        if name in dict(model.named_parameters()):
            raise ValueError(
                f"the forward pass changes the parameter {name!r} in place; compute a new tensor "
                "from it and use that, as torch.nn.utils.parametrize does"
            )
        raise ValueError(
            f"the forward pass changes the buffer {name!r}, which only a batch norm can do here; "
            "call eval() on its module, or update it outside"
        )


def _refuse_choices(model: nn.Module, first: _Pass, learns: bool) -> None:
    if first.draws_in_python:
        raise ValueError(
            "the forward pass draws from Python's or NumPy's random numbers, and the pipeline would "
            "keep one draw for ever; draw with torch.rand, or call the module's eval()"
        )
    for place in first.varying_places:
        try:
            matters = _Pass(twin(model), first.arguments, learns, lie_at=place).recipes
        except Exception:
            # A condition whose other branch raises only checks the sample.
            if all(isinstance(answer, bool) for answer in first.answers[place]):
                continue
            matters = []
        if matters != first.recipes:
            raise ValueError(
                f"at {place} the forward pass takes a value out of a tensor, and the pipeline would "
                "keep the first sample's for ever; stay with tensors, as with torch.where for an `if`"
            )


def _attributes(model: nn.Module) -> dict[tuple[str, str], Any]:
    modules = model.named_modules()
    return {(path, key): value for path, module in modules for key, value in vars(module).items()}


def _refuse_memory(model: nn.Module, first: _Pass, learns: bool) -> None:
    """Compares a copy's first pass with that of one which has seen another sample, long ago."""
    used, lineage = without_zeros(twin(model)), Lineage()
    fresh = _Pass(without_zeros(twin(model)), first.arguments, learns, lineage)

    def show_another() -> dict[tuple[str, str], tuple[Any, Any]]:
        """The attributes that this sets, before and after."""
        before = _attributes(used)
        try:
            _Pass(used, varied(first.arguments, 0), learns, lineage, "earlier")
        except Exception:
            _Pass(used, first.arguments, learns, lineage, "earlier")
        after = _attributes(used).items()
        return {key: (before.get(key), it) for key, it in after if it is not before.get(key)}

    changed = show_another()
    if any(type(value) is int for _, value in changed.values()):
        for (path, key), (old, new) in show_another().items():
            if type(old) is type(new) is int:
                setattr(used.get_submodule(path), key, new + (new - old) * _MANY_CALLS)
    with contextlib.suppress(Exception):
        later = _Pass(used, first.arguments, learns, lineage)
        same = len(later.outputs) == len(fresh.outputs)
        if later.recipes == fresh.recipes or (
            same and all(map(torch.equal, later.outputs, fresh.outputs))
        ):
            return
    names = ", ".join(repr(f"{path}.{key}".lstrip(".")) for path, key in list(changed)[:3])
    raise ValueError(
        f"the forward pass remembers earlier calls{f' (it sets {names})' if names else ''}, and the "
        "pipeline would repeat the first for ever; take what it remembers as an input, and pass that as state="
    )


def without_zeros(model: nn.Module) -> nn.Module:
    """A layer that starts at zero would hide everything before it from a comparison."""
    chance = torch.Generator().manual_seed(0)
    for weight in model.parameters():
        if weight.requires_grad and not weight.any():
            weight.data = 0.01 + 0.04 * torch.rand(weight.shape, generator=chance)
    return model
