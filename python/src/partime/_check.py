"""Compares a captured module with the eager one: a few samples, and then one update.

The graph runs in a coordinator of its own, on one CPU worker, so the user's pipeline sees none of it.
"""

import contextlib
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from ._carry import carrying
from ._client import Client
from ._draws import StillDraws, hold_still
from ._export import Export, export
from ._programs import Coordinator
from ._rehearsal import without_zeros
from ._twin import twin, undisturbed
from ._values import Tensors, join, mapped, split, tensors_in, varied

# Shares of a tensor's largest value.
_OUTPUT_TOLERANCE, _UPDATE_TOLERANCE = 1e-4, 1e-3
# So large that a hook which clips it shows.
_GRADIENT_SIZE = 1e4
# So large that rounding the weights hides little of it.
_LARGEST_STEP = 10.0
# Far over the rounding of a long sum, so that a ReLU which rounding switches is switched here too.
_JITTER = 2e-5
_JITTER_PAIRS = 4
_SUMMING = ("conv", "mm", "norm", "sum", "mean", "var", "softmax", "attention", "rnn", "sampl")
_SWITCH = "or skip this comparison with check=False"


class Differs(ValueError):
    pass


@dataclass(frozen=True)
class _Outcome:
    outputs: list[Tensors]
    """For each sample."""
    state: dict[str, Tensor]
    """What has been added to each tensor that moves."""


@undisturbed()
def check_pause(model: nn.Module, exported: Export) -> None:
    """A pause only switches batch norms and dropouts, and a module's eval() may do more."""
    if _Trial(model, exported, paused=True).first_difference():
        raise Differs(
            f"{type(model).__name__} does more in eval() than switch its batch norms and dropouts; "
            "load state_dict() into it, call its eval(), and make a second Pipeline"
        )


def check(model: nn.Module, exported: Export) -> None:
    trial = _Trial(model, exported)
    name = type(model).__name__
    match trial.first_difference():
        case int(index), share:
            culprit = _first_submodule(model, exported)
            raise Differs(
                f"{culprit or f'output {index} of {name}'} differs from PyTorch's, by {share:.2g} "
                f"of its largest value; write what it computes with other operations, {_SWITCH}"
            )
        case str(key), share:
            own = " and ".join(exported.rehearsal.own_gradients)
            remedy = (
                f"the pipeline does not run {own}: use detach() in the forward pass, "
                "requires_grad=False or clip_grad_norm= in its place"
                if own
                else "write what reads it, or what comes after that, with other operations"
            )
            raise Differs(
                f"the update of {key!r} differs from PyTorch's, by {share:.2g} of its largest "
                f"value; {remedy}, {_SWITCH}"
            )


@contextlib.contextmanager
def serve_apart(**flags: object) -> Iterator[Client]:
    """One CPU worker, out of reach of the variables that configure the user's own pipeline."""
    token = secrets.token_hex(16)
    own = {"listen": "127.0.0.1:0", "devices": "cpu", "balance": -1, "no_guard": True}
    environment = {key: it for key, it in os.environ.items() if not key.startswith("PARTIME_")}
    coordinator = Coordinator(own | {"optimizer": "sgd"} | flags, token, environment)
    try:
        with Client(coordinator.address, token=token) as client:
            yield client
    finally:
        coordinator.stop()


def _excess(found: Tensor, wanted: list[Tensor], share: float, least: float) -> float | None:
    """How far it is from the first that is `wanted`, if that is too far, by its largest value."""
    first, *others = (it.double() for it in wanted)
    if found.shape != first.shape:
        return float("inf")
    error = found.double() - first
    difference = _peak(error)
    if difference <= max(share * _peak(first), least):
        return None
    if any(error.norm() <= 2 * (it - first).norm() for it in others):
        return None
    return difference / (_peak(first) or difference)


def _peak(values: Tensor) -> float:
    return values.double().abs().max().item() if values.numel() else 0.0


class _Jitter(TorchDispatchMode):
    """Rounds differently. Opposite signs see both sides of a ReLU that is about to switch."""

    def __init__(self, seed: int, sign: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._chance, self._size = torch.Generator().manual_seed(seed), sign * _JITTER

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = next(iter(tensors_in(result)), None)
        is_real = first is not None and first.is_floating_point() and first.numel()
        if first is not None and is_real and any(word in func.__name__ for word in _SUMMING):
            noise = torch.randn(first.shape, generator=self._chance)
            first += self._size * first.square().mean().sqrt() * noise * (first != 0)
        return result


class _Trial:
    def __init__(self, model: nn.Module, exported: Export, paused: bool = False) -> None:
        self._model, self._exported, self._paused = model, exported, paused
        self._start = without_zeros(twin(model)).state_dict()
        self._gradient: Tensor | None = None
        self._rate = 1.0
        given = exported.rehearsal.arguments
        # The update is on the last, since a user's own sample is often all zeros.
        self._samples = [given, varied(given, 1, only_shuffled=True), varied(given, 2)]
        while (wanted := self._eager()) is None:
            pass
        self._wanted = wanted

    def first_difference(self) -> tuple[int | str, float] | None:
        """An output's number, or the name of a tensor of the state."""
        if not self._samples:
            return None
        found = self._pipeline()
        others: list[_Outcome] = []
        for seed in range(_JITTER_PAIRS):
            if not self._compare(found, others):
                return None
            others += filter(None, (self._eager(_Jitter(seed, sign)) for sign in (1, -1)))
        return self._compare(found, others)

    def _compare(self, found: _Outcome, others: list[_Outcome]) -> tuple[int | str, float] | None:
        """What `others` differ by is rounding."""
        wanted = self._wanted
        if len(found.outputs[0]) != len(wanted.outputs[0]):
            return 0, float("inf")
        for index, sample in product(range(len(found.outputs[0])), range(len(found.outputs))):
            ours, *theirs = (it.outputs[sample][index] for it in [found, wanted, *others])
            if (share := _excess(ours, theirs, _OUTPUT_TOLERANCE, 1e-7)) is not None:
                return index, share
        # A wrong gradient spoils all that come before it.
        for key in reversed(wanted.state):
            ours, *theirs = (it.state[key] for it in [found, wanted, *others])
            least = 1e-6 * (_peak(self._start[key]) + _LARGEST_STEP / 100)
            if (share := _excess(ours, theirs, _UPDATE_TOLERANCE, least)) is not None:
                return key, share
        return None

    def _eager(self, jitter: _Jitter | None = None) -> _Outcome | None:
        """Without jitter, chooses the update, or drops a sample that the module cannot take."""
        net, results = without_zeros(twin(self._model)), []
        net = net.eval() if self._paused else net
        call = carrying(net, self._exported.rehearsal.state)
        with StillDraws(), jitter or contextlib.nullcontext():
            for index, sample in enumerate(self._samples):
                try:
                    outputs = tensors_in(call(*mapped(sample, Tensor.clone)))
                    is_sound = all(output.isfinite().all() for output in outputs)
                except Exception:
                    is_sound = False
                if not is_sound:
                    if not jitter:
                        del self._samples[index]
                    return None
                results.append(tuple(output.detach().clone() for output in outputs))
            steps = self._steps(net, join(outputs), not jitter) if results else {}
        after = net.state_dict()
        state = {
            key: steps.get(key, after[key] - start)
            for key, start in self._start.items()
            if key in self._exported.moving
        }
        return _Outcome(results, state)

    def _steps(self, net: nn.Module, output: Tensor, chooses: bool) -> dict[str, Tensor]:
        if self._paused or not (self._exported.learned and output.requires_grad):
            return {}
        chance = torch.Generator().manual_seed(0)
        with torch.utils._python_dispatch._disable_current_modes():
            gradient = _GRADIENT_SIZE * torch.randn(output.shape, generator=chance)
        net.zero_grad()
        output.backward(gradient)
        found = {key: it.grad for key, it in net.named_parameters() if it.grad is not None}
        if chooses and all(it.isfinite().all() for it in found.values()):
            self._gradient = gradient
            self._rate = _LARGEST_STEP / (max(map(_peak, found.values()), default=0) or 1)
        return {} if self._gradient is None else {k: -self._rate * it for k, it in found.items()}

    def _pipeline(self) -> _Outcome:
        exported = self._exported
        file = exported.file.with_name("check.onnx")
        proto = onnx.load(exported.file)
        hold_still(proto.graph, self._paused)
        for weight in proto.graph.initializer:
            if weight.name in self._start and weight.data_type == onnx.TensorProto.FLOAT:
                values = self._start[weight.name].numpy()
                weight.CopyFrom(numpy_helper.from_array(values, weight.name))
        onnx.save(proto, file)
        del proto

        def answer(_: object, gradient: Any) -> Any:
            return None if gradient is None else (1.0, gradient.numpy())

        updates = self._gradient is not None
        loss = "client" if updates else exported.idle_loss
        flags = exported.flags | {"model": file, "loss": loss, "lr": self._rate}
        gradients = [*[None] * (len(self._samples) - 1), self._gradient]
        with serve_apart(**flags) as client:
            options = {"loss": answer if updates else None, "gradient_timeout": 3600}
            with client.open(inference_only=self._paused, **options) as stream:  # type: ignore[arg-type]
                for sample, gradient in zip(self._samples, gradients, strict=True):
                    stream.send([it.numpy() for it in tensors_in(sample)], gradient)
                results = [stream.receive().outputs for _ in self._samples]
            weights = client.weights()
        file.unlink()
        outputs = [tuple(map(torch.from_numpy, result)) for result in results]
        return _Outcome(
            [split(it[0], exported.outputs) for it in outputs] if exported.joins else outputs,
            {key: torch.tensor(weights[key]) - self._start[key] for key in self._wanted.state},
        )


class _Tapped(nn.Module):
    """Returns what each submodule gives, in the order in which they finish."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.names: list[str] = []

    def forward(self, *arguments: Any) -> Tensors:
        found: list[tuple[str, Tensor]] = []

        def tap(name: str, module: nn.Module) -> Any:
            words = f"the output of {name!r} ({type(module).__name__})"
            return module.register_forward_hook(
                lambda _, __, result: found.extend((words, it.clone()) for it in tensors_in(result))
            )

        taps = [tap(name, module) for name, module in self.model.named_modules() if name]
        self.model(*arguments)
        for handle in taps:
            handle.remove()
        self.names = [name for name, _ in found]
        return tuple(tensor for _, tensor in found)


def _first_submodule(model: nn.Module, exported: Export) -> str | None:
    """The first whose output differs, if the module can be taken apart so."""
    with contextlib.suppress(Exception):
        tapped, folder = _Tapped(twin(model)), exported.file.parent / "tapped"
        result = tapped(*mapped(exported.rehearsal.arguments, Tensor.clone))
        rehearsal = replace(exported.rehearsal, result=result)
        folder.mkdir(exist_ok=True)
        parts = export(exported.tracer, tapped, rehearsal, folder, learns=False)
        match _Trial(tapped, parts).first_difference():
            case int(index), _:
                return tapped.names[index]
    return None
