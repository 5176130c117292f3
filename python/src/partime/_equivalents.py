"""Other libraries' modules that cannot be captured as they are written."""

from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import Tensor, nn

from ._rewrites import dropped_together


def _stochastic_depth(module: nn.Module) -> None:
    def forward(self: Any, x: Tensor) -> Tensor:
        return dropped_together(x, int(self.mode == "row"), self.p, self.training)

    module.forward = MethodType(forward, module)


EQUIVALENTS: dict[str, Callable[[nn.Module], None]] = {
    "torchvision.ops.stochastic_depth.StochasticDepth": _stochastic_depth,
}
"""By `module.Class`: what makes a copy of one fit for capture, in place and under the same state
dict. The check compares the result with the original."""
