"""A pipeline's stages, with the part of the module that each holds."""

import weakref
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import astuple
from itertools import accumulate
from typing import Any

from torch import nn

from . import _reports
from ._api import Error


class Stage(_reports.Stage):
    _whole: "weakref.WeakMethod[Callable[[], nn.Module]]"
    _children: slice | None

    @property
    def module(self) -> nn.Module:
        """A copy of the stage's children as an nn.Sequential, on the CPU, with today's weights."""
        if (whole := self._whole()) is None:
            raise Error("the pipeline is closed; keep it for as long as you use its stages")
        if self._children is None:
            raise ValueError(
                "this stage is no run of an nn.Sequential's children; give such a module and a "
                "balance, or load state_dict() into your own"
            )
        model = whole()
        if self._children == slice(None):
            return model
        children: list[Any] = list(model._modules.items())
        return nn.Sequential(OrderedDict(children[self._children]))

    def __reduce__(self) -> tuple[Any, ...]:
        return _reports.Stage, astuple(self)


def with_modules(
    stages: tuple[_reports.Stage, ...],
    children: list[int] | None,
    balance: list[int] | None,
    whole: Callable[[], nn.Module],
) -> tuple[Stage, ...]:
    """`children` are the layers of each child, and `balance` the children of each stage, if given."""
    starts = list(accumulate(children or [], initial=0))
    if balance and children:
        cuts: list[int | None] = list(accumulate(balance, initial=0))
    else:
        firsts = [stage.first_layer for stage in stages]
        cuts = [*(starts.index(it) if it in starts else None for it in firsts), len(starts) - 1]
    made = tuple(Stage(*astuple(stage)) for stage in stages)
    for stage, start, end in zip(made, cuts, cuts[1:], strict=False):
        is_run = children and start is not None and end is not None
        stage._children = slice(None) if len(made) == 1 else slice(start, end) if is_run else None
        stage._whole = weakref.WeakMethod(whole)
    return made
