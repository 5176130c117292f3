"""The variables that a function reads besides its arguments, which a graph of it would freeze."""

import argparse
import copy
import dis
import enum
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_MOST_VARIABLES = 2000
# Larger tensors are told apart by their count of changes, which `.data` gets past.
_MOST_COMPARED = 1 << 12
_PURE = {"torch", "torchvision", "numpy", "einops", "math", "operator", "_operator", "builtins"}
_PURE |= {"functools", "itertools", "collections", "contextlib", "typing", "warnings", "abc"}
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic, range, slice, enum.Enum)
_PLAIN_OF_TORCH = (torch.dtype, torch.device, torch.Size)
_ABSENT = object()


class Opaque(Exception):
    """The function reaches something whose changes cannot be seen, or undone."""


class _Variable(NamedTuple):
    name: str
    is_unchanged: Callable[[], bool]
    restore: Callable[[], object]


class Surroundings:
    """Closures, globals and attributes, as far as the names in the function's code lead."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._variables: list[_Variable] = []
        self._seen: dict[int, object] = {}
        self._names = {"__call__", "__getitem__", "__getattr__", "forward"}
        self._objects: list[tuple[Any, set[str]]] = []
        self._visit(function, "the loss")
        # Each method that is found may bring more names.
        while todo := [(it, done) for it, done in self._objects if self._wanted(it) - done]:
            for holder, done in todo:
                names = self._wanted(holder) - done
                done |= names
                self._attributes(holder, names)

    def changed(self) -> str | None:
        """The name of one that is no longer as it was."""
        return next((it.name for it in self._variables if not it.is_unchanged()), None)

    def restore(self) -> None:
        for variable in self._variables:
            if not variable.is_unchanged():
                variable.restore()

    def _wanted(self, holder: Any) -> set[str]:
        computes_names = self._names & {"getattr", "vars", "__dict__"} or hasattr(
            holder, "__iter__"
        )
        if not computes_names or isinstance(holder, type | types.ModuleType):
            return set(self._names)
        return self._names | _own_names(holder)

    def _add(self, variable: _Variable) -> None:
        self._variables.append(variable)
        if len(self._variables) + len(self._seen) > _MOST_VARIABLES:
            raise Opaque(f"it reaches over {_MOST_VARIABLES} variables")

    def _entry(self, entries: Any, key: str, write: Callable[[Any], object] | None = None) -> None:
        value = entries.get(key, _ABSENT)

        def restore() -> None:
            if write:
                write(value)
            elif value is _ABSENT:
                del entries[key]
            else:
                entries[key] = value

        self._add(_Variable(key, lambda: _same(entries.get(key, _ABSENT), value), restore))
        if value is not _ABSENT:
            self._visit(value, key)

    def _attributes(self, holder: Any, names: set[str]) -> None:
        if isinstance(holder, type):
            for name in names & vars(holder).keys():
                self._entry(vars(holder), name, partial(setattr, holder, name))
            return
        tables = ("_parameters", "_buffers", "_modules") if isinstance(holder, nn.Module) else ()
        for name in names:
            held = (vars(holder)[table] for table in tables if name in vars(holder)[table])
            self._entry(next(held, vars(holder)), name)

    def _visit(self, value: Any, name: str) -> None:
        if isinstance(value, _PLAIN + _PLAIN_OF_TORCH) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, Tensor):
            self._tensor(value, name)
        elif isinstance(value, np.ndarray):
            kept = value.copy()
            is_same = partial(np.array_equal, value, kept)
            self._add(_Variable(name, is_same, partial(np.copyto, value, kept)))
        elif isinstance(value, tuple | frozenset | list | deque | set | dict):
            self._container(value, name)
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, types.MethodType):
            self._visit((value.__func__, value.__self__), name)
        elif isinstance(value, partial):
            self._visit((value.func, value.args, value.keywords), name)
        elif isinstance(value, staticmethod | classmethod | property):
            self._visit(value.fget if isinstance(value, property) else value.__func__, name)
        else:
            self._object(value, name)

    def _tensor(self, tensor: Tensor, name: str) -> None:
        with torch.inference_mode(False):
            kept = tensor.detach().clone()
        version = None if tensor.is_inference() else tensor._version

        def is_unchanged() -> bool:
            if version is not None and tensor.numel() > _MOST_COMPARED:
                return tensor._version == version
            return tensor.device == kept.device and torch.equal(tensor, kept)

        self._add(_Variable(name, is_unchanged, lambda: tensor.data.copy_(kept)))

    def _container(self, holder: Any, name: str) -> None:
        kept, items = copy.copy(holder), list(_items(holder))

        def is_unchanged() -> bool:
            return len(holder) == len(kept) and all(map(_same, _items(holder), items))

        def restore() -> None:
            holder.clear()
            (holder.update if isinstance(holder, dict | set) else holder.extend)(kept)

        if not isinstance(holder, tuple | frozenset):
            self._add(_Variable(name, is_unchanged, restore))
        for item in items:
            self._visit(item, name)

    def _function(self, function: types.FunctionType) -> None:
        package = _package(function.__globals__.get("__name__"))
        if package in sys.stdlib_module_names and package not in _PURE:
            raise Opaque(f"it calls {package}.{function.__name__}")
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            write = partial(setattr, cell, "cell_contents")
            # A library's decorator holds the user's function so.
            if package not in _PURE or isinstance(_Cell(cell).get(), types.FunctionType):
                self._entry(_Cell(cell), name, write)
        if package in _PURE:
            return
        self._visit((function.__defaults__, function.__kwdefaults__), function.__name__)
        for step in _instructions(function.__code__):
            if step.opname == "IMPORT_NAME":
                self._visit(sys.modules.get(step.argval), step.argval)
            elif step.opname in ("LOAD_GLOBAL", "STORE_GLOBAL"):
                if step.argval in ("print", "open", "input", "eval", "globals", "breakpoint"):
                    raise Opaque(f"it calls {step.argval}")
                self._entry(function.__globals__, step.argval)
                self._names |= {step.argval} & {"getattr", "vars"}
            elif isinstance(step.argval, str) and "FAST" not in step.opname:
                self._names.add(step.argval)

    def _object(self, value: Any, name: str) -> None:
        kind = value if isinstance(value, type) else type(value)
        is_module = isinstance(value, types.ModuleType)
        is_builtin = isinstance(value, types.BuiltinFunctionType)
        home = value.__name__ if is_module else value.__module__ if is_builtin else kind.__module__
        if isinstance(value, nn.Module):
            self._visit((value._forward_hooks, value._forward_pre_hooks), name)
        if _package(home) in _PURE:
            if isinstance(value, nn.Module):
                self._attributes(value, _own_names(value))
                self._visit(value._modules, name)
            elif not (is_module or callable(value)):
                raise Opaque(f"it reads {name!r}, a {kind.__name__}")
            return
        is_record = isinstance(value, argparse.Namespace | types.SimpleNamespace)
        is_foreign = _package(home) in sys.stdlib_module_names and not is_record
        if is_foreign or not hasattr(value, "__dict__"):
            raise Opaque(f"it reads {name!r}, from {home or 'outside Python'}")
        self._objects.append((value, set()))
        for base in () if is_module or is_record else kind.__mro__:
            self._visit(base, name)
            if _package(base.__module__) == "torch":
                # As with a subclass of a loss, whose options its parent's code reads.
                code = getattr(vars(base).get("forward"), "__code__", None)
                self._names.update(code.co_names if code else ())


class _Cell(NamedTuple):
    cell: types.CellType

    def get(self, *_: object) -> object:
        try:
            return self.cell.cell_contents
        except ValueError:
            return _ABSENT


def _own_names(holder: Any) -> set[str]:
    if not isinstance(holder, nn.Module):
        return set(vars(holder))
    own = [name for name in vars(holder) if not name.startswith("_")]
    return {*own, *holder._parameters, *holder._buffers, *holder._modules}


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _same(first: object, second: object) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, _PLAIN) and bool(first == second)
    )


def _items(holder: Any) -> Any:
    return (it for pair in holder.items() for it in pair) if isinstance(holder, dict) else holder


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
