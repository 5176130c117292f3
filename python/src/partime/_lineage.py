"""Watches a forward pass: how each tensor came about, and which values Python has looked at."""

import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ._draws import named_arguments
from ._values import mapped, tensors_in

# Their results do not depend on their arguments' values, given that a sample is finite.
_BLIND = ("empty_like", "full_like", "ones_like", "zeros_like", "new_", "isnan", "isinf")
_READS = {"__array__", "__bool__", "__float__", "__index__", "__int__", "__contains__"}
_READS |= {"allclose", "equal", "is_nonzero", "item", "numpy", "tolist"}


class Origin(NamedTuple):
    recipe: int
    """A hash of everything that was done to make it."""
    varies: bool
    """Whether it may be different for another sample."""


def storage(tensor: Tensor) -> StorageWeakRef | None:
    return StorageWeakRef(tensor.untyped_storage()) if tensor.layout == torch.strided else None


class Lineage(TorchDispatchMode):
    """Follows memory rather than tensors, so that views and `.data` hide nothing."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._origins: dict[StorageWeakRef | None, Origin] = {}
        self.written: set[StorageWeakRef | None] = set()

    def name(self, tensor: Tensor, name: object, varies: bool) -> None:
        self._origins[storage(tensor)] = Origin(hash(name), varies)

    def origin(self, tensor: Tensor) -> Origin:
        if storage(tensor) not in self._origins:
            with torch.no_grad(), torch._C.DisableTorchFunction():
                self.name(tensor, repr(tensor.sum().item()), False)
        known = self._origins[storage(tensor)]
        view = storage(tensor) and (tensor.shape, tensor.stride(), tensor.storage_offset())
        return Origin(hash((known.recipe, view)), known.varies)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        recipe = hash((func, repr(mapped((args, kwargs), self.origin))))
        varies = torch.Tag.nondeterministic_seeded in func.tags or (
            not func.__name__.startswith(_BLIND)
            and any(self.origin(it).varies for it in tensors_in((args, kwargs)))
        )
        result = func(*args, **kwargs)
        given = named_arguments(func, args, kwargs)
        changed = tensors_in([given[it.name] for it in func._schema.arguments if it.is_write])
        self.written.update(map(storage, changed))
        for index, tensor in enumerate(changed or tensors_in(result)):
            self.name(tensor, (recipe, index), varies)
        return result


class Reads(TorchFunctionMode):
    """Calls `answer(place, function, args)` where a tensor's values are turned into Python's."""

    def __init__(self, answer: Callable[[str, Callable[..., Any], Any], Any]) -> None:
        super().__init__()
        self._answer = answer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def call(*given: Any) -> Any:
            return func(*given, **(kwargs or {}))

        if getattr(func, "__name__", "") not in _READS:
            return call(*args)
        frame = sys._getframe(1)
        while frame.f_back and _is_plumbing(frame.f_code.co_name, frame.f_globals.get("__name__")):
            frame = frame.f_back
        return self._answer(f"{frame.f_code.co_filename}:{frame.f_lineno}", call, args)


def _is_plumbing(function: str, module: str | None) -> bool:
    return function == "__torch_function__" or module in ("torch._tensor", "torch.overrides")


def replaying(answers: dict[str, list[Any]]) -> Reads:
    """Gives the answers of an earlier pass, since a capture has no values to look at."""
    asked: dict[str, int] = defaultdict(int)

    def answer(place: str, call: Callable[..., Any], args: Any) -> Any:
        known, index = answers.get(place, []), asked[place]
        asked[place] += 1
        return known[index] if index < len(known) else call(*args)

    return Reads(answer)
