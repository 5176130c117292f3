"""A PyTorch loss: the worker's own if it is exactly that, or else computed here by autograd."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn

from ._api import Array
from ._export import Export
from ._values import Tensors, TensorType, accepts, shaped_like, split

LossFunction = Callable[..., Tensor]
Shape = tuple[int, ...]

_IGNORED_CLASS = -100
_KNOWN = [
    ("mse", nn.MSELoss, F.mse_loss),
    ("l1", nn.L1Loss, F.l1_loss),
    ("bce", nn.BCELoss, F.binary_cross_entropy),
    ("cross-entropy", nn.CrossEntropyLoss, F.cross_entropy),
]
_OUR_OPTIONS = {
    "reduction": "mean",
    "weight": None,
    "ignore_index": _IGNORED_CLASS,
    "label_smoothing": 0.0,
}


def known_name(function: LossFunction) -> str | None:
    """The `--loss` that computes the same, given a target that suits it."""
    options: dict[str, Any] = {}
    if isinstance(function, partial) and not function.args:
        options = function.keywords
        function = function.func
    elif isinstance(function, nn.Module):
        if function._forward_hooks or function._forward_pre_hooks:
            return None
        options = {name: getattr(function, name, ours) for name, ours in _OUR_OPTIONS.items()}
    for name, value in options.items():
        if isinstance(value, Tensor) or (name, value) not in _OUR_OPTIONS.items():
            return None
    return next((name for name, kind, f in _KNOWN if function is f or type(function) is kind), None)


class BuiltInLoss:
    def __init__(self, name: str, output: Shape, target: Tensor) -> None:
        self.name, self._output = name, output
        self._classes = name == "cross-entropy" and not target.is_floating_point()
        classes = TensorType((output[0], *output[2:]), torch.int64)
        self._type = classes if self._classes else TensorType(output, torch.float32)
        self.suits = tuple(target.shape) == self._type.shape
        """Otherwise PyTorch would broadcast the target, or refuse it."""

    def arguments(self, target: Any) -> tuple[NDArray[Any] | None, list[int]]:
        """The target and the ignored rows. What the coordinator would refuse is refused here."""
        if target is None:
            return None, []
        values = to_array(target, self._type, "target")
        if not self._classes:
            if self.name in ("bce", "cross-entropy") and not 0 <= values.min() <= values.max() <= 1:
                raise ValueError("the target must hold probabilities, from 0 to 1")
            return values, []
        ignored = (values == _IGNORED_CLASS).reshape(len(values), -1).all(1).nonzero()[0]
        values = values.copy()
        values[ignored] = 0
        counted = values[values != _IGNORED_CLASS]
        if not 0 <= counted.min() <= counted.max() < self._output[1]:
            raise ValueError(f"the target must hold classes from 0 to {self._output[1] - 1}")
        return values, ignored.tolist()


def _spread(function: LossFunction, outputs: Tensors, targets: tuple[Any, ...]) -> Tensor:
    return function(*outputs, *targets)


def _as_returned(
    result: Any, function: LossFunction, outputs: Tensors, targets: tuple[Any, ...]
) -> Tensor:
    return function(shaped_like(result, outputs), *targets)


class OwnLoss:
    """Calls the function here. Several outputs come joined, as `export` does it."""

    name = "client"

    def __init__(
        self,
        function: LossFunction,
        model: nn.Module,
        exported: Export,
        device: torch.device,
        target: Any,
    ) -> None:
        self.function, self.outputs, self._device = function, exported.outputs, device
        self._supervised, self._result = target is not None, exported.rehearsal.result
        self._unchecked = [weight for weight in model.parameters() if weight.requires_grad]
        targets = len(self.arguments(target)[0] or ())
        ways: list[tuple[Callable[..., Tensor], int]] = [(_spread, len(self.outputs))]
        if not isinstance(self._result, Tensor):
            ways.append((partial(_as_returned, self._result), 1))
        self.ways = [way for way, count in ways if accepts(function, count + targets)]
        """How it may take the outputs. The first call that works settles it."""
        if not (self.ways or self._supervised):
            raise ValueError("the loss takes more than the outputs, so it needs a sample_target")
        self.ways = self.ways or [_spread]

    def arguments(self, target: Any) -> tuple[tuple[Any, ...] | None, list[int]]:
        if not self._supervised:
            return (), []
        if target is None:
            return None, []
        # They are used later, when the caller may have written over them.
        targets = target if isinstance(target, tuple | list) else [target]
        with torch.inference_mode(False):
            return tuple(map(_copied, targets)), []

    def present(self, outputs: Tensors) -> Any:
        """As the module returns them, if the loss takes them so."""
        return None if self.ways[0] is _spread else shaped_like(self._result, outputs)

    def score(self, outputs: Tensors, targets: tuple[Any, ...]) -> Tensor:
        device = next((t.device for t in targets if isinstance(t, Tensor)), self._device)
        failures = []
        for way in self.ways:
            try:
                loss = way(
                    self.function, tuple(it.to(device, copy=True) for it in outputs), targets
                )
            except Exception as failure:
                failures.append(failure)
                continue
            if not (isinstance(loss, Tensor) and loss.numel() == 1):
                raise TypeError(
                    "the loss function must return a tensor of one value, such as a mean"
                )
            self.ways = [way]
            return loss
        raise failures[0] from (failures[1] if failures[1:] else failures[0].__cause__)

    def __call__(self, output: Array, targets: Any) -> tuple[float, Array] | None:
        if targets is None:
            return None
        joined = torch.from_numpy(output).requires_grad_()
        loss = self.score(split(joined, self.outputs), targets)
        if not loss.requires_grad:
            raise ValueError("the loss has no gradient; compute it from the outputs with torch")
        weights, self._unchecked = self._unchecked, []
        gradient, *others = torch.autograd.grad(loss, [joined, *weights], allow_unused=True)
        if gradient is None or any(other is not None for other in others):
            self._unchecked = weights
            raise ValueError(
                "the loss must depend on the outputs, and not on the module's own parameters, "
                "which the pipeline has copied; to keep them small, use weight_decay"
            )
        if not np.isfinite(gradient.numpy()).all():
            raise ValueError(
                "the loss's gradient holds NaN or infinity; check the loss, or lower lr"
            )
        return loss.item(), gradient.numpy()


def _copied(target: Any) -> Any:
    if type(target) is dict:
        return {key: _copied(value) for key, value in target.items()}
    return target.detach().clone() if isinstance(target, Tensor) else target


def to_array(values: Any, wanted: TensorType, what: str) -> NDArray[Any]:
    # Each of PyTorch's calls takes as long as a small network does, so none is made in vain.
    given = values if isinstance(values, Tensor) else torch.as_tensor(values)
    if given.requires_grad or not given.is_cpu:
        given = given.detach().cpu()
    if given.shape != wanted.shape:
        raise ValueError(
            f"the {what} has the shape {list(given.shape)}, but the pipeline was made for "
            f"{list(wanted.shape)}; shapes are fixed, the batch included"
        )
    array: NDArray[Any] = (given if given.dtype == wanted.dtype else given.to(wanted.dtype)).numpy()
    # In numpy, because PyTorch's threads would go on spinning on the workers' cores.
    if wanted.dtype.is_floating_point:
        if 0 in np.isfinite(array).tobytes():
            raise ValueError(
                f"the {what} holds NaN or infinity; skip the sample or replace the values"
            )
    elif given.dtype != wanted.dtype and (array != given.double().numpy()).any():
        raise ValueError(f"the {what} holds values that are not {wanted.dtype}; convert it first")
    return array
