"""PyTorch and ONNX Runtime on the benchmark's networks, each set up to be as fast as it can."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import onnxruntime
import recurrent_peers
import torch
import torchvision
from torch import nn
from torch.fx.experimental.optimization import fuse

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "golden"))
import networks

WARM_UP_FRAMES = 3


@dataclass
class Runner:
    frame: Callable[[], object]
    # How many threads call `frame` at once.
    streams: int = 1


RUNNERS: dict[str, Runner] = {}


def network(model: str) -> tuple[nn.Module, int]:
    """The twin of a preset, and its number of input channels."""
    torch.manual_seed(0)
    match model:
        case "pixelwise:layers=30":
            return networks.pixelwise(layers=30), 3
        case "ndconv":
            return networks.ndconv(), 6
        case "resnet50":
            return torchvision.models.resnet50(), 3
    raise ValueError(f"{model} has no twin in PyTorch")


def learner(net: nn.Module, frames: list[torch.Tensor], loss: str, compiled: bool) -> Runner:
    with torch.no_grad():
        output = net(frames[0])
    label = torch.tensor([1]) if loss == "cross-entropy" else torch.rand_like(output)
    optimizer = torch.optim.Adam(net.parameters(), fused=True)
    stream = cycle(frames)

    def forward(x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        y = net(x)
        return y, networks.LOSSES[loss](y, x if loss == "flow" else label)

    run = torch.compile(forward) if compiled else forward

    def frame() -> None:
        optimizer.zero_grad()
        run(next(stream))[1].backward()
        optimizer.step()

    return Runner(frame)


def predictor(net: nn.Module, frames: list[torch.Tensor], compiled: bool) -> Runner:
    run = torch.compile(net, options={"freezing": True}) if compiled else net
    stream = cycle(frames)

    def frame() -> None:
        with torch.no_grad() if compiled else torch.inference_mode():
            run(next(stream))

    return Runner(frame)


def onnx_predictor(net: nn.Module, frames: list[torch.Tensor], streams: int) -> Runner:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0)) // streams
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    # Its threads spin within a frame, but must not go on into another peer's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        torch.onnx.export(net, (frames[0],), path, input_names=["x"], verbose=False)
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    stream = cycle([{"x": frame.numpy()} for frame in frames])
    return Runner(lambda: session.run(None, next(stream)), streams)


def runner_of(peer: str, model: str, size: int, loss: str) -> Runner:
    if model.startswith("lstm"):
        return Runner(recurrent_peers.learner(peer, size))
    net, channels = network(model)
    frames = [torch.rand(1, channels, size, size) for _ in range(4)]
    if loss == "none":
        net = fuse(net.eval()).eval()
    for layer in net.modules():
        if isinstance(layer, nn.ReLU):
            layer.inplace = True
    if peer.endswith("-nhwc"):
        net = net.to(memory_format=torch.channels_last)
        frames = [frame.to(memory_format=torch.channels_last) for frame in frames]
    if peer.startswith("onnxruntime"):
        return onnx_predictor(
            net, frames, torch.get_num_threads() if peer.endswith("-streams") else 1
        )
    if loss == "none":
        return predictor(net, frames, peer.startswith("compile"))
    return learner(net, frames, loss, peer.startswith("compile"))


def prepare(peer: str, model: str, size: int, loss: str) -> None:
    """Builds, compiles and warms up a peer, for `measure`."""
    # Before any thread starts, since threads inherit it.
    torch.set_flush_denormal(True)
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    runner = runner_of(peer, model, size, loss)
    for _ in range(WARM_UP_FRAMES):
        runner.frame()
    RUNNERS[peer] = runner


def measure(peer: str, seconds: float) -> float:
    """Frames per second."""
    runner = RUNNERS[peer]

    def stream(_: int) -> float:
        # The first frame brings the weights back into the cache.
        runner.frame()
        start, frames = time.perf_counter(), 0
        while time.perf_counter() - start < seconds:
            runner.frame()
            frames += 1
        return frames / (time.perf_counter() - start)

    if runner.streams == 1:
        return stream(0)
    with ThreadPoolExecutor(runner.streams) as threads:
        return sum(threads.map(stream, range(runner.streams)))
