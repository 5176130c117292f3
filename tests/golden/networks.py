"""PyTorch twins of the presets, of model files and of the losses."""

import tomllib
from collections import OrderedDict
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import nn


def convolutions(channels):
    """5x5 convolutions through these channel counts, with a ReLU between each two."""
    pairs = [(nn.Conv2d(a, b, 5, padding=2), nn.ReLU()) for a, b in pairwise(channels)]
    return [layer for pair in pairs for layer in pair][:-1]


def pixelwise(layers=150, features=10):
    return nn.Sequential(*convolutions([3] + [32] * (layers - 1) + [features]), nn.Sigmoid())


def ndconv():
    return nn.Sequential(*convolutions([6, 32, 64, 64, 128, 128, 64, 64, 2]))


def flow_loss(flow, frames, smoothness=0.02):
    earlier, later = frames.chunk(2, dim=1)
    height, width = flow.shape[2:]
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    x = (columns + flow[:, 0]) * (2 / (width - 1)) - 1
    y = (rows + flow[:, 1]) * (2 / (height - 1)) - 1
    grid = torch.stack([x, y], dim=-1)
    warped = F.grid_sample(later, grid, padding_mode="border", align_corners=True)
    roughness = flow.diff(dim=2).square().mean() + flow.diff(dim=3).square().mean()
    return ((warped - earlier).square() + 0.001**2).sqrt().mean() + smoothness * roughness / 2


LOSSES = {
    "mse": F.mse_loss,
    "l1": F.l1_loss,
    "bce": F.binary_cross_entropy,
    "cross-entropy": F.cross_entropy,
    "mean-square": lambda output, _: output.mean().square(),
    "flow": flow_loss,
}


class Wired(nn.Module):
    """One layer of a graph. It takes and gives all values that are still needed, as a tuple."""

    def __init__(self, layer, name, reads, before, after):
        super().__init__()
        self.layer, self.name = layer, name
        self.reads, self.before, self.after = reads, before, after

    def forward(self, values):
        values = dict(
            zip(self.before, values if isinstance(values, tuple) else (values,), strict=True)
        )
        values[self.name] = self.layer(*(values[name] for name in self.reads))
        return tuple(values[name] for name in self.after)


def make_layer(spec, x):
    def pick(*keys):
        return {key: spec[key] for key in keys if key in spec}

    match spec["type"]:
        case "conv" | "conv_transpose":
            options = pick("stride", "padding", "output_padding", "dilation", "groups", "bias")
            kind = nn.ConvTranspose2d if "transpose" in spec["type"] else nn.Conv2d
            kind = nn.Conv1d if x.dim() == 3 else kind
            return kind(x.shape[1], spec["channels"], spec["kernel"], **options)
        case "linear":
            return nn.Linear(x.shape[-1], spec["features"], **pick("bias"))
        case "group_norm":
            return nn.GroupNorm(spec["groups"], x.shape[1])
        case "instance_norm":
            # InstanceNorm2d saves a copy of its weight, so a late backward pass would not see today's.
            return nn.GroupNorm(x.shape[1], x.shape[1], affine=spec.get("affine", False))
        case "layer_norm":
            return nn.LayerNorm(x.shape[-1])
        case "clip":
            return nn.Hardtanh(spec["min"], spec["max"])
        case "softmax":
            return nn.Softmax(spec["dim"])
        case "pad":
            down, across = spec["padding"]
            return lambda x: F.pad(x, (across, across, down, down), spec["mode"])
        case "resize":
            options = pick("size", "mode", "align_corners")
            return lambda x: F.interpolate(x, scale_factor=spec.get("scale"), **options)
        case "reshape":
            return lambda x: x.reshape(len(x), *spec["shape"])
        case "permute":
            return lambda x: x.permute(spec["dims"])
        case "mean":
            return lambda x: x.mean(spec["dims"], **pick("keepdim"))
        case "slice":
            return lambda x: x[:, spec["start"] :: spec["step"]]
        case "batch_norm":
            norm = (nn.BatchNorm2d if x.dim() == 4 else nn.BatchNorm1d)(
                x.shape[1], **pick("eps", "momentum")
            )
            for tensor in (norm.weight, norm.running_var):
                nn.init.uniform_(tensor, 0.5, 1.5)
            for tensor in (norm.bias, norm.running_mean):
                nn.init.uniform_(tensor, -0.3, 0.3)
            return norm.train(not (spec.get("frozen") or spec.get("running_statistics")))
        case "leaky_relu":
            return nn.LeakyReLU(spec.get("slope", 0.01))
        case "max_pool":
            return nn.MaxPool2d(spec["kernel"], **pick("stride", "padding", "ceil_mode"))
        case "avg_pool":
            options = pick("stride", "padding", "ceil_mode", "count_include_pad")
            return nn.AvgPool2d(spec["kernel"], **options)
    return {
        "relu": nn.ReLU(),
        "sigmoid": nn.Sigmoid(),
        "tanh": nn.Tanh(),
        "global_max_pool": nn.AdaptiveMaxPool2d(1),
        "global_avg_pool": nn.AdaptiveAvgPool2d(1),
        "flatten": nn.Flatten(),
        "silu": nn.SiLU(),
        "gelu": nn.GELU(),
        "hard_swish": nn.Hardswish(),
        "hard_sigmoid": nn.Hardsigmoid(),
        "identity": torch.clone,
        "add": torch.add,
        "sub": torch.sub,
        "mul": torch.mul,
        "matmul": torch.matmul,
        "concat": lambda *values: torch.cat(values, dim=1),
    }[spec["type"]]


def from_model_file(path):
    """An nn.Sequential that can be cut anywhere, with the input's shape."""
    model = tomllib.loads(path.read_text())
    specs = model["layers"]
    names = ["input"] + [spec.get("name", str(index)) for index, spec in enumerate(specs)]
    reads = []
    for spec, previous in zip(specs, names, strict=False):
        sources = spec.get("from", previous)
        sources = [sources] if isinstance(sources, str) else sources
        joins = spec["type"] in ("add", "sub", "mul", "matmul", "concat")
        joins_previous = joins and len(sources) == 1
        reads.append([previous, *sources] if joins_previous else sources)

    def needed(index):
        later = {name for sources in reads[index:] for name in sources} | {names[-1]}
        return [name for name in names[: index + 1] if name in later]

    values, layers = {"input": torch.rand(2, *model["input"])}, OrderedDict()
    for index, (spec, name) in enumerate(zip(specs, names[1:], strict=True)):
        inputs = [values[source] for source in reads[index]]
        layer = make_layer(spec, inputs[0])
        if spec.get("frozen"):
            layer.requires_grad_(False)
        values[name] = inputs[0] if spec["type"] == "batch_norm" else layer(*inputs)
        layers[name] = Wired(layer, name, reads[index], needed(index), needed(index + 1))
    return nn.Sequential(layers), model["input"]


def state_dict(net):
    """Under the names that the model file gives."""
    return {name.replace(".layer.", "."): value for name, value in net.state_dict().items()}
