"""From a PyTorch module to a file that means the same, or to a refusal."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from ._api import Error
from ._carry import Carried
from ._check import check
from ._export import Export, export
from ._graphs import is_edge_list, unpadded
from ._marks import Unsupported
from ._rehearsal import rehearse
from ._tracers import with_export, with_torchscript
from ._twin import undisturbed
from ._values import Tensors


@undisturbed()
def capture(
    model: nn.Module,
    inputs: Tensors,
    folder: Path,
    *,
    learns: bool,
    checks: bool,
    counts_layers: bool,
    fit: Callable[[Export], object] = id,
    state: Carried = (),
) -> Export:
    """Takes the first exporter whose graph imports, passes `fit`, and is what PyTorch computes.

    `torch.export` comes first. But a balance that `counts_layers` has always counted those that
    TorchScript's exporter makes, and only that one takes scripted modules.
    """
    is_unbatched = all(it.ndim < 2 and it.is_floating_point() for it in inputs)
    inputs, is_graph = unpadded(inputs), any(map(is_edge_list, inputs[1:]))
    if is_unbatched or any(
        not it.ndim or (len(it) != len(inputs[0]) and not is_graph) for it in inputs
    ):
        raise ValueError(
            f"inputs of the shapes {[list(it.shape) for it in inputs]} do not start with one batch "
            "dimension; for single samples, add it with unsqueeze(0)"
        )
    rehearsal = rehearse(model, inputs, learns, strict=checks, state=state)
    if learns and not rehearsal.differentiated:
        raise ValueError(
            "the pipeline was asked to learn, but no gradient of the outputs reaches a parameter; "
            "set requires_grad on some, take them out from under detach() or no_grad, or leave "
            "optimizer_settings out"
        )
    tracers = [with_export, with_torchscript]
    if counts_layers or any(isinstance(it, torch.jit.ScriptModule) for it in model.modules()):
        tracers.reverse()
    refusals: list[Exception] = []
    failures: list[Exception] = []
    for tracer in tracers:
        try:
            exported = export(tracer, model, rehearsal, folder, learns)
            fit(exported)
            if checks:
                check(model, exported)
            return exported
        except Unsupported:
            raise
        except (ValueError, Error) as refusal:
            refusals.append(refusal)
        except Exception as failure:
            failures.append(failure)
    if refusals:
        raise refusals[0]
    cause: BaseException = failures[0]
    while cause.__cause__:
        cause = cause.__cause__
    raise Error(
        f"PyTorch cannot export {type(model).__name__} ({str(cause).strip().splitlines()[0]}); "
        "write that step with other operations, in shapes that do not depend on values"
    ) from failures[0]
