"""ONNX Runtime and OpenVINO on an ONNX file, each set up to be as fast as it can."""

import os
import sys
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from timing import Runner


def noise(shape: list[int]) -> Any:
    return np.random.default_rng().random(shape, np.float32)


def onnx_runtime(path: Path, streams: int) -> Runner:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0)) // streams
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    # Its threads spin within a frame, but must not go on into another peer's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    [x], [y] = session.get_inputs(), session.get_outputs()

    def binding() -> Any:
        """Bound tensors spare each frame a conversion and an allocation."""
        bound, value = session.io_binding(), onnxruntime.OrtValue.ortvalue_from_numpy
        bound.bind_ortvalue_input(x.name, value(noise(x.shape)))
        bound.bind_ortvalue_output(y.name, value(noise(y.shape)))
        return bound

    def stream() -> Callable[[], object]:
        bindings = cycle([binding() for _ in range(4)])
        return lambda: session.run_with_iobinding(next(bindings))

    return Runner([stream() for _ in range(streams)])


def open_vino(path: Path, streams: int, precision: str) -> Runner:
    # Importing OpenVINO's converter sends telemetry. This makes the package go without it.
    sys.modules["openvino.tools.ovc"] = sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
    import openvino

    settings = {
        "PERFORMANCE_HINT": "LATENCY" if streams == 1 else "THROUGHPUT",
        "NUM_STREAMS": str(streams),
        "INFERENCE_NUM_THREADS": len(os.sched_getaffinity(0)),
        # Left alone, it takes bf16 wherever the processor has it.
        "INFERENCE_PRECISION_HINT": precision,
        "CPU_DENORMALS_OPTIMIZATION": True,
    }
    model = openvino.Core().compile_model(path, "CPU", settings)
    if model.get_property("INFERENCE_PRECISION_HINT").get_type_name() != precision:
        raise RuntimeError(f"OpenVINO does not compute in {precision} on this processor")

    def request() -> Any:
        made = model.create_infer_request()
        x = made.get_input_tensor()
        x.data[:] = noise(list(x.shape))
        return made

    if streams == 1:
        # The base class's method skips the Python wrapper's sorting of arguments.
        only, infer = request(), openvino._pyopenvino.InferRequest.infer
        return Runner([lambda: infer(only, {}, True, False)])

    # One group of requests is queued while the other runs, so that no stream waits for Python.
    groups = [[request() for _ in range(streams)] for _ in range(2)]

    def start() -> None:
        groups.reverse()
        for queued in groups[1]:
            queued.start_async()

    def step() -> None:
        start()
        for running in groups[0]:
            running.wait()

    def finish() -> None:
        for running in groups[1]:
            running.wait()

    return Runner([step], streams, start, finish)
