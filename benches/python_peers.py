"""The process of one peer that runs in Python. PyTorch is set up to be as fast as it can."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from itertools import cycle
from pathlib import Path

import families
import recurrent_peers
import runtime_peers
import torch
from cases import Case
from timing import Runner
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse

runner: Runner


def learner(net: nn.Module, frames: list[Tensor], case: Case, compiled: bool) -> Callable[[], None]:
    with torch.no_grad():
        output = net(frames[0])
    label = torch.tensor([1]) if case.loss == "cross-entropy" else torch.rand_like(output)
    # The rate of `partime bench`, at which no network diverges on noise.
    optimizer = torch.optim.Adam(net.parameters(), lr=1e-7, fused=True)
    stream, loss = cycle(frames), families.LOSSES[case.loss]
    rounding = torch.autocast("cpu", torch.bfloat16) if case.precision == "bf16" else nullcontext()

    def forward(x: Tensor) -> tuple[Tensor, Tensor]:
        y = net(x)
        return y, loss(y, x if case.loss == "flow" else label)

    run = torch.compile(forward) if compiled else forward

    def frame() -> None:
        optimizer.zero_grad()
        with rounding:
            _, value = run(next(stream))
        value.backward()
        optimizer.step()

    return frame


def predictor(net: nn.Module, frames: list[Tensor], compiled: bool) -> Callable[[], None]:
    run = torch.compile(net, options={"freezing": True}) if compiled else net
    stream = cycle(frames)

    def frame() -> None:
        with torch.no_grad() if compiled else torch.inference_mode():
            run(next(stream))

    return frame


def pytorch(peer: str, case: Case) -> Callable[[], None]:
    if case.is_recurrent:
        return recurrent_peers.learner(peer, case.size)
    net = families.network(case.model, case.size)
    frames = [families.frame(case.model, case.size) for _ in range(4)]
    if not case.learns:
        has_norms = any(isinstance(layer, nn.BatchNorm2d) for layer in net.modules())
        net = (fuse(net.eval()) if has_norms else net).eval()
    for layer in net.modules():
        if isinstance(layer, nn.ReLU):
            layer.inplace = True
    if peer.endswith("-nhwc"):
        net = net.to(memory_format=torch.channels_last)
        frames = [frame.to(memory_format=torch.channels_last) for frame in frames]
    compiled = peer.startswith("compile")
    return learner(net, frames, case, compiled) if case.learns else predictor(net, frames, compiled)


def export(case: Case, path: Path) -> None:
    families.export(case.model, case.size, case.learns, path)


def prepare(peer: str, case: Case, cores: set[int]) -> None:
    """Builds, compiles and warms up a peer, for `measure`."""
    global runner
    # Before any thread starts, since threads inherit them.
    os.sched_setaffinity(0, cores)
    torch.set_flush_denormal(True)
    streams = len(cores) if peer.endswith("-streams") else 1
    if peer.startswith("onnxruntime"):
        runner = runtime_peers.onnx_runtime(case.file, streams)
    elif peer.startswith("openvino"):
        runner = runtime_peers.open_vino(case.file, streams, case.precision)
    else:
        torch.set_num_threads(1 if peer.endswith("-serial") else len(cores))
        runner = Runner([pytorch(peer, case)])
    measure(0)


def measure(seconds: float) -> float:
    return runner.frames_per_second(seconds)
