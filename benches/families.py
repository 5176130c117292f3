"""The benchmark's networks in PyTorch, and their ONNX files."""

import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision import models

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "golden"))
import networks

LOSSES = networks.LOSSES


def block(inputs: int, outputs: int) -> nn.Module:
    layers: list[nn.Module] = []
    for width in (inputs, outputs):
        layers += [nn.Conv2d(width, outputs, 3, padding=1), nn.GroupNorm(8, outputs), nn.SiLU()]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList([block(3, 32), block(32, 64)])
        self.middle = block(64, 128)
        self.widen = nn.ModuleList(nn.ConvTranspose2d(2 * c, c, 2, stride=2) for c in (64, 32))
        self.up = nn.ModuleList(block(2 * c, c) for c in (64, 32))
        self.head = nn.Conv2d(32, 3, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for down in self.down:
            skips.append(down(x))
            x = nn.functional.max_pool2d(skips[-1], 2)
        x = self.middle(x)
        for widen, up in zip(self.widen, self.up, strict=True):
            x = up(torch.cat([widen(x), skips.pop()], 1))
        y: Tensor = self.head(x)
        return y


def mlp() -> nn.Module:
    return nn.Sequential(
        nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)
    )


# PARTIME has these built in. Their batch norms learn from each frame's own statistics.
PRESETS: dict[str, Callable[[], nn.Module]] = {
    "pixelwise:layers=30": lambda: networks.pixelwise(layers=30),
    "ndconv": networks.ndconv,
    "resnet50": models.resnet50,
}
# PARTIME reads these from files. They are in `eval()` mode also while they learn, as the exporter
# leaves them: batch norms keep their statistics and learn their scale and shift, and nothing drops.
FILES: dict[str, Callable[[], nn.Module]] = {
    "vit.onnx": lambda: models.VisionTransformer(224, 16, 12, 3, 192, 768),
    "mobilenet.onnx": models.mobilenet_v3_large,
    "efficientnet.onnx": models.efficientnet_b0,
    "convnext.onnx": models.convnext_tiny,
    "resnet50.onnx": models.resnet50,
    "unet.onnx": UNet,
    "mlp.onnx": mlp,
}


def frame(model: str, size: int) -> Tensor:
    if model == "mlp.onnx":
        return torch.rand(1, size)
    return torch.rand(1, 6 if model == "ndconv" else 3, size, size)


@torch.no_grad()
def as_if_trained(net: nn.Module, x: Tensor) -> nn.Module:
    """Exporters drop zero biases, and signals die out in batch norms that have seen no data."""
    for parameter in net.parameters():
        if parameter.min() == parameter.max():
            parameter.add_(0.02 * torch.randn_like(parameter))
    norms = [layer for layer in net.eval().modules() if isinstance(layer, nn.BatchNorm2d)]
    for norm in norms:
        norm.train().momentum = 1.0
    net(x)
    return net.eval()


def network(model: str, size: int) -> nn.Module:
    torch.manual_seed(0)
    if model in PRESETS:
        return PRESETS[model]()
    return as_if_trained(FILES[model](), frame(model, size))


def export(model: str, size: int, learns: bool, path: Path) -> None:
    """As docs/onnx.md advises: for learning, without folding batch norms away."""
    net, x = network(model, size).eval(), frame(model, size)
    program = torch.onnx.export(net, (x,), input_names=["x"], optimize=not learns, verbose=False)
    assert program is not None
    unfinished = path.with_name(f"unfinished-{path.name}")
    program.save(unfinished, external_data=False)
    unfinished.rename(path)
