"""One step of `partime.nn.LRU`: eagerly, and as a node of an export."""

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ._recurrent import node


def lru_node(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    y, after = node("partime::LRU", inputs, [inputs[-1].shape[::2], inputs[-1].shape])
    return y, after


def lru_step(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Plain ONNX would lose its gradient, as it has no `detach`."""
    # A capture replaces it, as it does PyTorch's own functions.
    if has_torch_function(inputs):
        replaced: tuple[Tensor, Tensor] = handle_torch_function(lru_step, inputs, *inputs)
        return replaced
    if torch.onnx.is_in_onnx_export():
        return lru_node(*inputs)
    x, nu_log, theta_log, gamma_log, weight, state = inputs
    decay, turn, gain = -nu_log.exp(), theta_log.exp(), gamma_log.exp().detach()
    drive, gains = x @ weight, gain.repeat(2)
    with torch.no_grad():
        # Its rows: the derivatives of h by the weight's rows, h, and that by decay + i turn.
        after = _times(state, decay.exp() * turn.cos(), decay.exp() * turn.sin())
        to_weight = x[:, :, None] * torch.cat([gain, torch.zeros_like(gain)])
        after = after + torch.cat([to_weight, (gains * drive)[:, None], after[:, -2:-1]], 1)
    h = after[:, -2]
    y = h + h * _nudge(gamma_log).repeat(2) + gains * (_nudge(x) @ weight)
    y = y + _times(after[:, -1], _nudge(decay), _nudge(turn))
    return y + _times(after[:, :-2], *_nudge(weight).chunk(2, -1)).sum(1), after


def _nudge(values: Tensor) -> Tensor:
    """Zero, with the slope one."""
    return values - values.detach()


def _times(pairs: Tensor, real: Tensor, imaginary: Tensor) -> Tensor:
    """A complex product. The last dimension of `pairs` has the real parts, and then the others."""
    a, b = pairs.chunk(2, -1)
    return torch.cat([a * real - b * imaginary, a * imaginary + b * real], -1)
