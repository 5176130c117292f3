"""What `peers.py` compares: the cases, their targets, and the contestants that suit each."""

import hashlib
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from programs import ROOT

OURS, ALONE, APART = "partime", "one-worker", "workers-apart"
OWN = {OURS, ALONE, APART}
TORCH = ["eager-nchw", "eager-nhwc", "eager-serial", "compile-nchw", "compile-nhwc"]
ONNX_RUNTIME = ["onnxruntime", "onnxruntime-streams", "onnxruntime-apart"]
OPENVINO = ["openvino", "openvino-streams", "openvino-apart"]
RECURRENT = ["eager-lstm", "eager-cells", "compile-cells"]
PEERS = [ALONE, APART, *TORCH, *ONNX_RUNTIME, *OPENVINO, "candle", *RECURRENT]


@dataclass(frozen=True)
class Case:
    # A preset, a model file in this folder, or an ONNX file that `families.py` exports.
    model: str
    # A picture's side, the steps of a sequence, or the length of a vector.
    size: int
    loss: str
    precision: str = "f32"
    # The frame rate to reach, over the best peer's.
    target: float | None = None
    # The others have no twins, and only show the speed-up over one worker.
    has_twins: bool = True

    @property
    def is_recurrent(self) -> bool:
        return self.model.startswith("lstm")

    @property
    def is_exported(self) -> bool:
        return self.model.endswith(".onnx")

    @property
    def learns(self) -> bool:
        return self.loss != "none"

    @property
    def file(self) -> Path:
        """Where its export is kept, for as long as the networks and PyTorch stay the same."""
        sources = ["benches/families.py", "tests/golden/networks.py"]
        digest = hashlib.sha256(b"".join((ROOT / source).read_bytes() for source in sources))
        folder = ROOT / "target" / "peers" / f"{version('torch')}-{digest.hexdigest()[:8]}"
        name = self.model.removesuffix(".onnx") if self.is_exported else f"{self.model}-{self.size}"
        return folder / f"{name}{'-learn' if self.learns else ''}.onnx"

    def suits(self, peer: str) -> bool:
        if peer in OWN or not self.has_twins:
            return peer in OWN
        if self.is_recurrent:
            return peer in (RECURRENT if self.size == 1 else RECURRENT[:1])
        if peer == "candle":
            return not self.is_exported
        # A vector has one layout, and its frames are so short that threads hold each other up.
        if peer.endswith("-nhwc" if self.model == "mlp.onnx" else ("-apart", "-serial")):
            return False
        if self.learns:
            return peer in TORCH
        return peer in (OPENVINO if self.precision == "bf16" else TORCH + ONNX_RUNTIME + OPENVINO)


CASES = {
    "pixelwise-learn": Case("pixelwise:layers=30", 256, "mse"),
    "pixelwise-infer": Case("pixelwise:layers=30", 256, "none"),
    "pixelwise-32-learn": Case("pixelwise:layers=30", 32, "mse"),
    "ndconv-learn": Case("ndconv", 128, "flow"),
    "resnet50-learn": Case("resnet50", 256, "cross-entropy"),
    "resnet50-infer": Case("resnet50", 256, "none"),
    "lstm-window-learn": Case("lstm-window.toml", 96, "mse"),
    "lstm-carried-learn": Case("lstm-carried.toml", 1, "mse"),
    "classifier-learn": Case("classifier", 256, "cross-entropy", has_twins=False),
    "resnet152-learn": Case("resnet152", 256, "cross-entropy", has_twins=False),
}
# Each family's name, file, size and loss, and its targets for inference and learning.
FAMILIES = [
    ("vit", "vit.onnx", 224, "cross-entropy", 1.1, 2.2),
    ("mobilenet", "mobilenet.onnx", 224, "cross-entropy", 1.1, 4),
    ("efficientnet", "efficientnet.onnx", 224, "cross-entropy", 1.1, 4),
    ("convnext", "convnext.onnx", 224, "cross-entropy", 1.1, 2.5),
    ("resnet50-224", "resnet50.onnx", 224, "cross-entropy", 1.15, 2.6),
    ("unet", "unet.onnx", 128, "mse", 2, 3.2),
    ("mlp", "mlp.onnx", 32, "mse", 1, 25),
]
for name, model, size, loss, inference, learning in FAMILIES:
    CASES[f"{name}-infer"] = Case(model, size, "none", target=inference)
    CASES[f"{name}-learn"] = Case(model, size, loss, target=learning)
for name, model, size, loss, _, _ in FAMILIES[:5]:
    CASES[f"{name}-infer-bf16"] = Case(model, size, "none", "bf16", 1)
    CASES[f"{name}-learn-bf16"] = Case(model, size, loss, "bf16", 2.5)
