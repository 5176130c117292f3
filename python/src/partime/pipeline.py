"""Streams through a PyTorch module, with the interface of the PARTIME paper."""

import os
import shutil
import tempfile
import warnings
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ._api import Error
from ._capture import capture
from ._carry import carried
from ._check import check_pause
from ._client import Client, serve
from ._direct import DirectStream
from ._export import Export
from ._graph_loss import GraphLoss, Outdated, graph_loss, tell_why_in_python
from ._losses import BuiltInLoss, LossFunction, OwnLoss, known_name, to_array
from ._optimizers import OptimizerSettings, Optimizing
from ._placement import Device, device_names, layer_counts, whole_balance
from ._reports import Description, Status
from ._stages import Stage, with_modules
from ._state import State
from ._stream import Result, Stream
from ._values import Tensors, split, tensors_in
from .balancing import MeasuredBalance

__all__ = ["DummyOptimizer", "Pipeline"]

# The longest that a coordinator waits. Nobody else shares this one, and a loss may be in a debugger.
_GRADIENT_TIMEOUT = 3600
_NEVER = 1e7
_CPU = torch.device("cpu")


class DummyOptimizer(torch.optim.Optimizer):
    """Changes nothing, for timing the backward pass alone."""

    def __init__(self, params: Any) -> None:
        super().__init__(params, {})

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None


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
        loss_function: Takes the outputs, one by one or as the module returns them, and the targets.
            It runs in the last worker if it can be captured, and else on another thread.
        sample_target: Shaped like the targets. If absent, the loss gets only the outputs.
        optimizer_settings: Such as `(torch.optim.Adam, {"lr": 1e-3})`, or an optimizer of the
            module's parameters. If absent, nothing is learned.
        gradients: "compensated", "matched", or the paper's "latest", which needs a smooth stream.
            If absent, "compensated", or with a warning "latest" where only that fits in memory.
        guard: Whether a sample far outside what the stream has shown is only answered.
        clip_grad_norm: As `clip_grad_norm_` before each update, over each stage's own parameters.
        check: Whether to compare a few samples and one update with PyTorch's first.
        checkpoint_dir: Where to keep checkpoints. The newest takes the place of the module's weights.
        checkpoint_every: The seconds between them.
        state: A tensor or a tuple to start from. The module is called as `model(x, state)`, and
            returns `(y, next_state)`. No gradient passes from one sample to the one before.
        local: For a classifier, so many blocks that each learn from a head of their own.
        precision: With "bf16", matrix products and convolutions may round their factors. `check`
            always compares in "f32". If absent, the checkpoint's own, or "f32".
    """

    stages: tuple[Stage, ...]
    outputs_buffer: Any
    """After the call for sample k, the output of sample k - (len(stages) - 1), or else None: a
    tensor, or a tuple if the module has several."""
    loss_buffer: Any
    """That sample's loss as a tensor, or None if it has none."""
    training: bool
    """False after `eval`."""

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
        checkpoint_dir: str | os.PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        state: Any = None,
        local: int | None = None,
        precision: Literal["f32", "bf16"] | None = None,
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
        if (
            isinstance(optimizer_settings, tuple | list)
            and DummyOptimizer in optimizer_settings[:1]
        ):
            optimizer_settings = torch.optim.SGD, {"lr": 0.0}
        if local is not None and not (balance is None or isinstance(balance, MeasuredBalance)):
            raise ValueError("with local=, the cuts fall between the blocks; leave balance out")
        if precision not in (None, "f32", "bf16"):
            raise ValueError(f'precision is "f32" or "bf16", not {precision!r}')
        self._learns = optimizer_settings is not None
        optimizing = None if optimizer_settings is None else Optimizing(optimizer_settings, model)
        self._optimizing = optimizing
        self._device = inputs[0].device
        self.outputs_buffer = self.loss_buffer = None

        with ExitStack() as undo:
            folder = Path(tempfile.mkdtemp(prefix="partime-"))
            undo.callback(_remove, folder, os.getpid())
            self._exported = exported = capture(
                model,
                inputs,
                folder,
                learns=self._learns,
                checks=check,
                counts_layers=_counts_layers(model, balance),
                fit=partial(_placement, balance, devices),
                state=carried(state),
            )
            self._inputs, self._outputs = exported.inputs, exported.outputs
            self._index_rules = [it["indexes"] for it in exported.layers if it["indexes"]]
            self._state = State(model, exported)
            self._loss = self._choose_loss(model, loss_function, sample_target, folder)
            flags = optimizing.flags(exported) if optimizing else {}
            if self._loss and self._learns:
                flags |= {"loss": self._loss.name, "gradients": gradients, "local": local}
            else:
                flags |= {"loss": exported.idle_loss, "optimizer": "sgd"}
            flags |= _placement(balance, devices, exported)
            flags |= exported.flags
            if exported.apart and isinstance(self._loss, GraphLoss):
                flags |= {"model": exported.apart}
            flags |= {"seed": torch.initial_seed(), "no_cuda_graph": not use_cuda_graph}
            flags |= {"precision": precision}
            flags |= {"no_guard": not guard, "clip_grad_norm": clip_grad_norm}
            flags |= {"checkpoint_dir": checkpoint_dir, "checkpoint_every": checkpoint_every}
            self._keeps = checkpoint_dir is not None or "PARTIME_CHECKPOINT_DIR" in os.environ
            if isinstance(self._loss, GraphLoss) and not self._keeps:
                # For the one checkpoint by which the loss may have to move to Python.
                flags |= {"checkpoint_dir": folder / "kept", "checkpoint_every": _NEVER}
                flags |= {"max_restarts": os.environ.get("PARTIME_MAX_RESTARTS", 0)}
            self._flags, self._running = flags, undo.enter_context(ExitStack())
            self._start()
            given = None if balance is None or isinstance(balance, MeasuredBalance) else balance
            counts = None if given is None else whole_balance(given, exported)
            stages = self._client.describe().stages
            self.stages = with_modules(stages, exported.children, counts, self._module)
            self._close = weakref.finalize(self, undo.pop_all().close)
        # Of the samples that have not reached the buffers, if the pipeline only scores them.
        self._targets: deque[Any] = deque()
        # Results that an earlier coordinator has left.
        self._left: deque[Result] = deque()
        self._pause_is_checked = not (check and any(it.training for it in model.modules()))
        self.training, self._resets_state = True, False

    def forward(
        self, inputs: Tensor | Sequence[Tensor], target: Any = None
    ) -> tuple[tuple[Any, ...], Any]:
        """Sends a sample, and fills the buffers. Nothing is learned from a target of None.

        Returns what the buffers hold: a tuple with each output, and the loss.
        """
        self._check_open()
        self._forget_taken()
        tensors = _several(inputs)
        if len(tensors) != len(self._inputs):
            raise ValueError(f"the module takes {len(self._inputs)} inputs, not {len(tensors)}")
        arrays = [to_array(*pair, "input") for pair in zip(tensors, self._inputs, strict=True)]
        self._check_indexes(arrays)
        target, ignored_rows = self._target(target)
        self._follow_optimizer()
        if self._resets_state:
            self._stream.reset_state()
            self._resets_state = False
        try:
            self._targets.append(None if self._learns else target)
            self._stream.send(arrays, target if self._learns else None, ignored_rows)
        except BaseException:
            # After Ctrl-C, the sample may have left or not.
            if len(self._targets) > len(self._left) + self._stream.pending:
                self._targets.pop()
            raise
        self.outputs_buffer = self.loss_buffer = None
        while len(self._targets) >= len(self.stages):
            self._receive()
        return tensors_in(self.outputs_buffer) or (None,) * len(self._outputs), self.loss_buffer

    __call__ = forward

    def drain(self) -> list[tuple[Any, Any]]:
        """The outputs and the loss of each sample that has not reached the buffers, in order.

        The buffers end with the last. More samples may follow, and learn as if there was no pause.
        """
        self._check_open()
        self._forget_taken()
        return [self._receive() for _ in range(len(self._targets))]

    def reset_state(self) -> None:
        """The next sample starts from `state` again."""
        self._resets_state = True

    def state_dict(self) -> dict[str, Any]:
        """The module's state after every sample so far, for its `load_state_dict`."""
        return self._state.state_dict(self._settled())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Goes on from the module's state dict, with a fresh optimizer."""
        self._state.load(self._settled(), state)

    def train(self, mode: bool = True) -> "Pipeline":
        """From the next sample on, runs as it was made; with False, as `eval` does."""
        client = self._settled()
        if not (mode or self._pause_is_checked):
            check_pause(self._module(), self._exported)
            self._pause_is_checked = True
        if self._flags["loss"] != "none":
            client.set_learning(paused=not mode)
        self.training = mode
        return self

    def eval(self) -> "Pipeline":
        """From the next sample on, answers as the module does after its `eval`, and learns nothing."""
        return self.train(False)

    def status(self) -> Status:
        """The state of learning after every sample so far: its rate, outliers and divergence."""
        return self._settled().status()

    def describe(self) -> Description:
        """Its layers, and its `loss`, which is "client" if that runs in Python."""
        return self._settled().describe()

    def checkpoint(self) -> int:
        """Writes one of every sample so far into `checkpoint_dir`, and returns its number."""
        if not self._keeps:
            raise ValueError("this pipeline keeps no checkpoints; give it checkpoint_dir=")
        return self._settled().checkpoint()

    def set_learning_rate(self, rate: float) -> None:
        """Holds from the next sample on. Later parameter groups keep their proportion to the first."""
        self._check_open()
        self._learning().set_rate(rate)
        self._follow_optimizer()

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """For a scheduler: what its `param_groups` say holds from the next sample on."""
        return self._learning().optimizer

    def rollback(self) -> int:
        """Goes back to the last sound weights, and returns how many samples' learning is undone."""
        return self._settled().rollback()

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

    def _forget_taken(self) -> None:
        """Ctrl-C may have come between taking a result and taking its target."""
        while len(self._targets) > len(self._left) + self._stream.pending:
            self._targets.popleft()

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

    def _learning(self) -> Optimizing:
        if not self._optimizing:
            raise ValueError("this pipeline does not learn; give it optimizer_settings")
        return self._optimizing

    def _follow_optimizer(self) -> None:
        if self._optimizing and (options := self._optimizing.changes()):
            self._settled().set_learning(rate=None, paused=None, **options)
            self._optimizing.note_sent(options)

    def _settled(self) -> Client:
        self._check_open()
        self._stream.flush()
        return self._client

    def _module(self) -> nn.Module:
        return self._state.module(self._settled())

    def _choose_loss(
        self, model: nn.Module, function: LossFunction | None, target: Any, folder: Path
    ) -> BuiltInLoss | GraphLoss | OwnLoss | None:
        if function is None:
            return None
        name = known_name(function)
        if name and self._learns and len(self._outputs) == 1 and isinstance(target, Tensor):
            built_in = BuiltInLoss(name, self._outputs[0].shape, target)
            # A pool over graphs gives other rows than the batch of nodes has.
            if built_in.suits and self._outputs[0].shape[:1] == self._inputs[0].shape[:1]:
                return built_in
        own = OwnLoss(function, model, self._exported, self._device, target)
        return graph_loss(own, self._exported, target, folder / "loss") if self._learns else own

    def _start(self) -> None:
        own = self._loss if self._learns and isinstance(self._loss, OwnLoss) else None
        try:
            client = _serve(self._flags | {"parent_stream": own is None})
            self._client = self._running.enter_context(client)
        except Error as refusal:
            if not isinstance(self._loss, GraphLoss):
                raise
            self._use_python(self._loss, refusal)
            return self._start()
        # Checkpoints keep the state of a stream that has a name.
        name = "pipeline" if self._exported.rehearsal.state else ""
        self._target_names = list(client.describe().targets)
        self._stream: Stream | DirectStream
        if own is None:
            assert client._own
            self._stream = DirectStream(client._own.socket, name, self._target_names)
        else:
            self._stream = client.open(loss=own, name=name, gradient_timeout=_GRADIENT_TIMEOUT)

    def _use_python(self, loss: GraphLoss, reason: Exception) -> None:
        tell_why_in_python(reason)
        self._loss, self._flags["loss"] = loss.own, loss.own.name
        self._flags["model"] = self._exported.file

    def _target(self, target: Any) -> tuple[Any, list[int]]:
        """As the stream takes it, and the ignored rows."""
        if not isinstance(loss := self._loss, GraphLoss):
            return loss.arguments(target) if loss else (None, [])
        try:
            arrays = loss.arrays(target)
        except Outdated as reason:
            self._move_loss_to_python(loss, reason)
            return self._target(target)
        return dict(zip(self._target_names, arrays, strict=True)) if arrays else None, []

    def _move_loss_to_python(self, loss: GraphLoss, reason: Exception) -> None:
        """Goes on from a checkpoint, in another coordinator."""
        client = self._settled()
        client.checkpoint()
        options = client.describe().optimizer_options
        self._left.extend([self._stream.receive() for _ in range(self._stream.pending)])
        self._running.close()
        self._use_python(loss, reason)
        self._flags["workers"] = len(self.stages)
        self._start()
        self._client.set_learning(paused=not self.training, **options)

    def _receive(self) -> tuple[Any, Any]:
        result = self._left.popleft() if self._left else self._stream.receive()
        targets = self._targets.popleft()
        outputs: Tensors = tuple(map(torch.from_numpy, result.outputs))
        if len(outputs) < len(self._outputs):
            outputs = split(outputs[0], self._outputs)
        loss = None if result.loss is None else torch.scalar_tensor(result.loss)
        own = self._loss.own if isinstance(self._loss, GraphLoss) else self._loss
        if targets is not None and isinstance(own, OwnLoss):
            loss = own.score(outputs, targets).detach().reshape(()).cpu()
        if self._device != _CPU:
            outputs = tuple(output.to(self._device) for output in outputs)
        shown = own.present(outputs) if isinstance(own, OwnLoss) else None
        if shown is None:
            shown = outputs if outputs[1:] else outputs[0]
        self.outputs_buffer, self.loss_buffer = shown, loss
        return shown, loss


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _serve(flags: dict[str, object]) -> Client:
    try:
        return serve(token=None, **flags)
    except Error as error:
        if flags.get("gradients") or "--gradients latest would fit" not in str(error):
            raise
    warnings.warn(
        'only gradients="latest" fits in memory, so this pipeline uses it; it needs a smooth '
        "stream, and may learn nothing from shuffled samples",
        stacklevel=4,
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
