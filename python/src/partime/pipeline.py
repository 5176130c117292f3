"""Streams through a PyTorch module, with the interface of the PARTIME paper."""

import tempfile
import warnings
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ._api import Error
from ._capture import capture
from ._client import Client, serve
from ._export import Export
from ._losses import BuiltInLoss, LossFunction, OwnLoss, known_name, to_array
from ._optimizers import OptimizerSettings, optimizer_flags
from ._placement import Device, device_names, layer_counts
from ._reports import Stage
from ._state import State
from ._values import Tensors, split
from .balancing import MeasuredBalance

__all__ = ["Pipeline"]

# The longest that a coordinator waits. Nobody else shares this one, and a loss may be in a debugger.
_GRADIENT_TIMEOUT = 3600


class Pipeline:
    """Runs a copy of `model` as stages, in a coordinator of its own.

    Args:
        model: Any module that exports to ONNX. It is left as it is; see `state_dict`.
        sample_input: A tensor, batch first, or a tuple of them. It fixes the shapes.
        balance: For each stage, how many children of an nn.Sequential it holds, or how many layers
            of any other module; -1 stands for the rest. Measured if absent.
        devices: Such as ["cuda:0", "cuda:1"] or ["cpu", "cpu"]. Neighbouring stages share if there
            are fewer than stages. If absent, the GPUs, or else the cores.
        use_cuda_graph: Whether GPUs replay CUDA graphs.
        loss_function: Called as `loss_function(*outputs, *targets)`, on another thread.
        sample_target: Shaped like the targets. If absent, the loss gets only the outputs.
        optimizer_settings: Such as `(torch.optim.Adam, {"lr": 1e-3})`. If absent, nothing is learned.
        gradients: "compensated", "matched", or the paper's "latest", which needs a smooth stream.
            If absent, "compensated", or with a warning "latest" where only that fits in memory.
        guard: Whether a sample far outside what the stream has shown is only answered.
        clip_grad_norm: As `clip_grad_norm_` before each update, over each stage's own parameters.
        check: Whether to compare a few samples and one update with PyTorch's first.
    """

    stages: tuple[Stage, ...]
    outputs_buffer: Any
    """After the call for sample k, the output of sample k - (len(stages) - 1), or else None: a
    tensor, or a tuple if the module has several."""
    loss_buffer: Any
    """That sample's loss as a tensor, or None if it has none."""

    def __init__(
        self,
        model: nn.Module,
        sample_input: Tensor | Sequence[Tensor],
        balance: Sequence[int] | MeasuredBalance | None = None,
        devices: Sequence[Device] | None = None,
        use_cuda_graph: bool = True,
        loss_function: LossFunction | None = None,
        sample_target: Any = None,
        optimizer_settings: OptimizerSettings | None = None,
        *,
        gradients: Literal["compensated", "matched", "latest"] | None = None,
        guard: bool = True,
        clip_grad_norm: float | None = None,
        check: bool = True,
    ) -> None:
        inputs = _several(sample_input)
        if not (isinstance(model, nn.Module) and all(isinstance(it, Tensor) for it in inputs)):
            raise TypeError("Pipeline takes an nn.Module, and then a tensor or a tuple of tensors")
        if optimizer_settings is not None and loss_function is None:
            raise ValueError("optimizer_settings needs a loss_function")
        if isinstance(sample_target, tuple | list) and any(
            isinstance(it, type) and issubclass(it, torch.optim.Optimizer) for it in sample_target
        ):
            raise TypeError(
                "an optimizer stands in sample_target's place, so nothing would be learned; pass it "
                "as optimizer_settings="
            )
        flags = {} if optimizer_settings is None else optimizer_flags(optimizer_settings)
        self._learns = bool(flags)
        self._device = inputs[0].device
        self.outputs_buffer = self.loss_buffer = None

        with tempfile.TemporaryDirectory() as folder, ExitStack() as undo:
            exported = capture(
                model,
                inputs,
                Path(folder),
                learns=self._learns,
                checks=check,
                counts_layers=_counts_layers(model, balance),
                fit=partial(_placement, balance, devices),
            )
            self._inputs, self._outputs = exported.inputs, exported.outputs
            self._index_rules = [it["indexes"] for it in exported.layers if it["indexes"]]
            self._state = State(model, exported)
            self._loss = self._choose_loss(model, loss_function, sample_target)
            if self._loss and self._learns:
                flags |= {"loss": self._loss.name, "gradients": gradients}
            else:
                flags |= {"loss": exported.idle_loss, "optimizer": "sgd"}
            flags |= _placement(balance, devices, exported)
            flags |= exported.flags
            flags |= {"seed": torch.initial_seed(), "no_cuda_graph": not use_cuda_graph}
            flags |= {"no_guard": not guard, "clip_grad_norm": clip_grad_norm}
            self._client = undo.enter_context(_serve(flags))
            self.stages = self._client.describe().stages
            own = self._loss if self._learns and isinstance(self._loss, OwnLoss) else None
            self._stream = self._client.open(loss=own, gradient_timeout=_GRADIENT_TIMEOUT)
            undo.pop_all()
        # Of the samples that have not reached the buffers, if the pipeline only scores them.
        self._targets: deque[Any] = deque()
        self._close = weakref.finalize(self, self._client.close)

    def forward(self, inputs: Tensor | Sequence[Tensor], target: Any = None) -> None:
        """Sends a sample, and fills the buffers. Nothing is learned from a target of None."""
        self._check_open()
        tensors = _several(inputs)
        if len(tensors) != len(self._inputs):
            raise ValueError(f"the module takes {len(self._inputs)} inputs, not {len(tensors)}")
        arrays = [to_array(*pair, "input") for pair in zip(tensors, self._inputs, strict=True)]
        self._check_indexes(arrays)
        target, ignored_rows = self._loss.arguments(target) if self._loss else (None, [])
        self._stream.send(arrays, target if self._learns else None, ignored_rows)
        self._targets.append(None if self._learns else target)
        self.outputs_buffer = self.loss_buffer = None
        while self._stream.pending >= len(self.stages):
            self._receive()

    __call__ = forward

    def drain(self) -> list[tuple[Any, Any]]:
        """The outputs and the loss of each sample that has not reached the buffers, in order.

        The buffers end with the last. More samples may follow, and learn as if there was no pause.
        """
        self._check_open()
        return [self._receive() for _ in range(self._stream.pending)]

    def state_dict(self) -> dict[str, Any]:
        """The module's state after every sample so far, for its `load_state_dict`."""
        self._check_open()
        self._stream.flush()
        return self._state.state_dict(self._client.weights(), self._client.status().samples_learned)

    def set_learning_rate(self, rate: float) -> None:
        """Holds from the next sample on."""
        self._check_open()
        if not self._learns:
            raise ValueError("this pipeline does not learn; give it optimizer_settings")
        self._stream.flush()
        self._client.set_learning(rate=rate)

    def rollback(self) -> int:
        """Goes back to the last sound weights, and returns how many samples' learning is undone."""
        self._check_open()
        self._stream.flush()
        return self._client.rollback()

    def close(self) -> None:
        """Stops the workers. What they learned is gone, so call `state_dict` first."""
        self._close()

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(*([Error] if kind else [])):
            self.close()

    def _check_open(self) -> None:
        if not self._close.alive:
            raise Error("the pipeline is closed; use it before close(), or inside its `with`")

    def _check_indexes(self, arrays: list[NDArray[Any]]) -> None:
        """The coordinator would end the stream."""
        for rule in self._index_rules:
            place, start, end = rule["input"], rule["start"], rule["end"]
            for index in () if place is None else (arrays[place].min(), arrays[place].max()):
                if not start <= int(index) < end:
                    raise IndexError(
                        f"input {place} holds the index {index}, but the module takes {start} to "
                        f"{end - 1}; skip the sample or map the index"
                    )

    def _choose_loss(
        self, model: nn.Module, function: LossFunction | None, target: Any
    ) -> BuiltInLoss | OwnLoss | None:
        if function is None:
            return None
        name = known_name(function)
        if name and self._learns and len(self._outputs) == 1 and isinstance(target, Tensor):
            built_in = BuiltInLoss(name, self._outputs[0].shape, target)
            if built_in.suits:
                return built_in
        return OwnLoss(function, model, self._outputs, self._device, target is not None)

    def _receive(self) -> tuple[Any, Any]:
        result, targets = self._stream.receive(), self._targets.popleft()
        outputs: Tensors = tuple(torch.from_numpy(output) for output in result.outputs)
        if self._learns:
            outputs = split(outputs[0], self._outputs)
        loss = None if result.loss is None else torch.tensor(result.loss)
        if targets is not None and isinstance(self._loss, OwnLoss):
            loss = self._loss.score(outputs, targets).detach().reshape(()).cpu()
        outputs = tuple(output.to(self._device) for output in outputs)
        self.outputs_buffer, self.loss_buffer = outputs if outputs[1:] else outputs[0], loss
        return self.outputs_buffer, self.loss_buffer


def _serve(flags: dict[str, object]) -> Client:
    try:
        return serve(token=None, **flags)
    except Error as error:
        if flags.get("gradients") or "--gradients latest would fit" not in str(error):
            raise
    warnings.warn(
        'only gradients="latest" fits in memory, so this pipeline uses it; it needs a smooth '
        "stream, and may learn nothing from shuffled samples",
        stacklevel=3,
    )
    return serve(token=None, **flags | {"gradients": "latest"})


def _several(values: Tensor | Sequence[Tensor]) -> Tensors:
    return tuple(values) if isinstance(values, Sequence) else (values,)


def _counts_layers(model: nn.Module, balance: Sequence[int] | MeasuredBalance | None) -> bool:
    if balance is None or isinstance(balance, MeasuredBalance):
        return False
    return not isinstance(model, nn.Sequential) and list(balance) != [-1]


def _placement(
    balance: Sequence[int] | MeasuredBalance | None,
    devices: Sequence[Device] | None,
    exported: Export,
) -> dict[str, object]:
    stages = None if balance is None else len(balance)
    given = None if isinstance(balance, MeasuredBalance) else balance
    return {
        "balance": None if given is None else layer_counts(given, exported),
        "workers": stages,
        "devices": None if devices is None else device_names(devices)[:stages],
    }
