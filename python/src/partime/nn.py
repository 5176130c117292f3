"""Layers that PyTorch lacks."""

import math

import torch
from torch import Tensor, nn

from ._lru import lru_step

__all__ = ["LRU"]


class LRU(nn.Module):
    """A linear recurrent unit that learns by real-time recurrent learning (Zucchet et al., 2023).

    `y, state = lru(x, state)` takes one step of `[batch, features]`. `y` holds the real parts of
    the units and then the imaginary ones. The state needs no gradient: it carries what gives the
    parameters theirs through the whole history. `x` gets that through this step alone.

    The units start by forgetting within `min_memory` to `max_memory` steps.
    """

    def __init__(
        self, features: int, units: int, min_memory: float = 2.0, max_memory: float = 200.0
    ) -> None:
        super().__init__()
        if min(features, units) < 1 or not 0 < min_memory <= max_memory < math.inf:
            raise ValueError("an LRU needs features, units, and 0 < min_memory <= max_memory")
        place = torch.arange(units, dtype=torch.float64)
        nu = 1 / (min_memory * (max_memory / min_memory) ** ((place + 0.5) / units))
        turn = math.pi * ((place + 1) * (math.sqrt(5) - 1) / 2).frac()
        self.nu_log = nn.Parameter(nu.log().float())
        self.theta_log = nn.Parameter((nu * turn).log().float())
        self.gamma_log = nn.Parameter((-torch.expm1(-2 * nu)).log().float() / 2)
        self.weight = nn.Parameter((2 * torch.rand(features, 2 * units) - 1) / math.sqrt(features))

    def start(self, batch: int = 1) -> Tensor:
        """The state before the first step."""
        features, width = self.weight.shape
        return self.weight.new_zeros(batch, features + 2, width)

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return lru_step(x, self.nu_log, self.theta_log, self.gamma_log, self.weight, state)
