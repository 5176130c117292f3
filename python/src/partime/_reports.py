"""What a coordinator tells of itself. Fields mean what they do in the proto."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._api import DTYPES

Shape = tuple[int, ...]
Report = TypeVar("Report", "Layer", "Stage", "Description", "StageStatus", "Status")


@dataclass(frozen=True)
class Layer:
    name: str
    kind: str
    output: Shape


@dataclass(frozen=True)
class Stage:
    first_layer: int
    layer_count: int
    device: str
    memory_bytes: int


@dataclass(frozen=True)
class Description:
    version: str
    model: str
    inputs: tuple[Shape, ...]
    outputs: tuple[Shape, ...]
    shapes_fixed: bool
    loss: str
    optimizer: str
    gradients: str
    layers: tuple[Layer, ...]
    stages: tuple[Stage, ...]
    input_dtypes: tuple[np.dtype[Any], ...] = ()
    output_dtypes: tuple[np.dtype[Any], ...] = ()
    targets: dict[str, Shape] = field(default_factory=dict, hash=False)
    optimizer_options: dict[str, float] = field(default_factory=dict, hash=False)
    precision: str = "f32"


@dataclass(frozen=True)
class StageStatus:
    stage: Stage
    pid: int
    samples: int
    updates: int
    forward_seconds: float
    backward_seconds: float
    transfer_seconds: float
    waiting_seconds: float
    peak_memory_bytes: int


@dataclass(frozen=True)
class Status:
    state: str
    """One of waiting_for_shapes, starting, running, recovering and stopped."""
    uptime_seconds: float
    samples_in: int
    samples_out: int
    samples_dropped: int
    recent_loss: float | None
    diverged: bool
    learning_rate: float | None
    paused: bool
    restarts: int
    checkpoint_age_seconds: float | None
    checkpoint_error: str
    stages: tuple[StageStatus, ...]
    outliers: int = 0
    rollbacks: int = 0
    samples_learned: int = 0
    recent_accuracy: float | None = None
    recent_baseline_loss: float | None = None
    samples_waiting: int = 0
    samples_expired: int = 0
    targets_missed: int = 0


def optional(message: Any, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def _copy(kind: type[Report], message: Any, **converted: Any) -> Report:
    plain = [it.name for it in fields(kind) if it.name not in converted]
    return kind(**{name: getattr(message, name) for name in plain}, **converted)


def description(reply: Any) -> Description:
    return _copy(
        Description,
        reply,
        inputs=tuple(tuple(shape.sizes) for shape in reply.inputs),
        outputs=tuple(tuple(shape.sizes) for shape in reply.outputs),
        layers=tuple(_copy(Layer, it, output=tuple(it.output.sizes)) for it in reply.layers),
        stages=tuple(_copy(Stage, stage) for stage in reply.stages),
        input_dtypes=tuple(DTYPES[shape.type] for shape in reply.inputs),
        output_dtypes=tuple(DTYPES[shape.type] for shape in reply.outputs),
        targets={target.name: tuple(target.shape.sizes) for target in reply.targets},
        optimizer_options=dict(reply.optimizer_options),
        precision=reply.precision or "f32",
    )


def status(reply: Any) -> Status:
    state = reply.DESCRIPTOR.enum_types_by_name["State"].values_by_number.get(reply.state)
    scores = ("recent_loss", "recent_accuracy", "recent_baseline_loss")
    absent = (*scores, "learning_rate", "checkpoint_age_seconds")
    return _copy(
        Status,
        reply,
        state=state.name.removeprefix("STATE_").lower() if state else "unspecified",
        stages=tuple(_copy(StageStatus, it, stage=_copy(Stage, it.stage)) for it in reply.stages),
        **{name: optional(reply, name) for name in absent},
    )


def weights(file: bytearray) -> dict[str, NDArray[Any]]:
    """Reads the coordinator's safetensors file, whose only integers are batch norms' counters."""
    start = 8 + int.from_bytes(file[:8], "little")
    entries = json.loads(file[8:start])
    entries.pop("__metadata__", None)
    arrays = {}
    for name, entry in sorted(entries.items()):
        first, end = entry["data_offsets"]
        values = memoryview(file)[start + first : start + end]
        dtype = np.dtype({"F32": "<f4", "I64": "<i8"}[entry["dtype"]])
        arrays[name] = np.frombuffer(values, dtype).reshape(entry["shape"])
    return arrays


def weights_file(weights: Mapping[str, ArrayLike]) -> bytes:
    """The other way round."""
    entries, data = {}, bytearray()
    for name, values in weights.items():
        array, start = np.asarray(values), len(data)
        kind, code = ("I64", "<i8") if array.dtype.kind in "iu" else ("F32", "<f4")
        data += array.astype(code, casting="same_kind").tobytes()
        entries[name] = {"dtype": kind, "shape": array.shape, "data_offsets": [start, len(data)]}
    header = json.dumps(entries).encode()
    return len(header).to_bytes(8, "little") + header + data
