"""Networks as users write them, for the tests of the ONNX import."""

import torch
import torch.nn.functional as F
import torchvision
from torch import nn


class Lambda(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if torch.is_tensor(part) else part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()

        def block(inputs, outputs, norm, activation):
            return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), norm, activation)

        self.top = block(3, 8, nn.BatchNorm2d(8), nn.ReLU())
        self.middle = block(8, 16, nn.GroupNorm(4, 16), nn.SiLU())
        self.bottom = block(16, 32, nn.InstanceNorm2d(32, affine=True), nn.LeakyReLU(0.2))
        self.up = nn.ConvTranspose2d(32, 16, 2, stride=2)
        self.second = block(32, 8, nn.GroupNorm(2, 8), nn.GELU())
        self.head = nn.Conv2d(16, 2, 1)

    def forward(self, x):
        top = self.top(x)
        middle = self.middle(F.max_pool2d(top, 2))
        x = self.second(torch.cat([middle, self.up(self.bottom(F.avg_pool2d(middle, 2)))], 1))
        x = F.interpolate(x, size=top.shape[2:], mode="bilinear")
        return self.head(torch.cat([top, x], 1))


def sensor():
    return nn.Sequential(
        nn.Conv1d(6, 16, 7, stride=2, padding=3),
        nn.BatchNorm1d(16),
        nn.ReLU(),
        nn.MaxPool1d(3, 2, ceil_mode=True),
        nn.Conv1d(16, 32, 3, dilation=2, groups=4),
        nn.Hardswish(),
        nn.AdaptiveAvgPool1d(1),
        nn.Flatten(),
        nn.LayerNorm(32),
        nn.Linear(32, 4),
    )


def vision(name):
    options = {"aux_logits": False, "init_weights": False}
    known = options if name in ("googlenet", "inception_v3") else {}
    if name in torchvision.models.list_models(torchvision.models.segmentation):
        net = torchvision.models.get_model(name, weights_backbone=None, num_classes=5)
        return Lambda(lambda m, x: m.net(x)["out"], net=net)
    return torchvision.models.get_model(name, num_classes=10, **known)


def trained(net, shape):
    """With no weight or statistic at its start, where an exporter would merge the equal ones.

    Batch norms also leave most rectifiers open. A deep random network is otherwise so chaotic that
    PyTorch's own results in single and double precision part within two steps.
    """
    with torch.no_grad():
        for parameter in net.parameters():
            if parameter.numel() > 1 and parameter.std() == 0:
                parameter.add_(0.1 * torch.randn_like(parameter))
        for layer in net.modules():
            if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                layer.momentum = 1.0
                layer.weight.uniform_(0.3, 0.5)
                layer.bias.uniform_(0.5, 1.0)
        net.train()(torch.randn(4, *shape))
    for layer in net.modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            layer.momentum = 0.1
    return net.eval()


def attention(m, x):
    tokens = torch.cat([m.token.expand(x.shape[0], -1, -1), x.flatten(2).transpose(1, 2)], 1)
    q, k, v = m.qkv(m.norm(tokens)).unflatten(-1, (3, 2, 3)).permute(2, 0, 3, 1, 4).unbind(0)
    mixed = (q @ k.transpose(-1, -2) / 3**0.5).softmax(-1) @ v
    return (mixed.transpose(1, 2).flatten(2) @ m.back + tokens)[:, 0]


def shuffle(_, x):
    left, right = x.chunk(2, 1)
    x = torch.cat([right, left.relu()], 1)
    return x.view(x.size(0), 2, 3, *x.shape[2:]).transpose(1, 2).reshape(x.shape)


def plain(function):
    return lambda: Lambda(lambda _, x: function(x))


def resize(**options):
    return plain(lambda x: F.interpolate(x, **options))


# Each takes [batch, 6, 9, 11].
OPERATORS = {
    "depthwise": lambda: nn.Conv2d(6, 6, 3, stride=2, padding=1, groups=6),
    "multiplier": lambda: nn.Conv2d(6, 18, (2, 3), dilation=2, groups=6, bias=False),
    "same": lambda: nn.Conv2d(6, 4, 4, padding="same"),
    "reflect": lambda: nn.Conv2d(6, 4, 3, padding=(2, 1), padding_mode="reflect"),
    "replicate": lambda: nn.ReplicationPad2d((1, 2, 0, 3)),
    "transposed": lambda: nn.ConvTranspose2d(6, 4, 3, 2, 1, output_padding=1, groups=2),
    "transposed-3x3": lambda: nn.ConvTranspose2d(6, 20, 3, padding=1, bias=False),
    "transposed-1d": lambda: nn.Sequential(nn.Flatten(2), nn.ConvTranspose1d(6, 3, 4, 3, 1)),
    "linear": lambda: nn.Linear(11, 5),
    "group-norm": lambda: nn.GroupNorm(3, 6),
    "bare-norms": lambda: nn.Sequential(
        nn.GroupNorm(2, 6, affine=False), nn.Tanh(), nn.InstanceNorm2d(6)
    ),
    "layer-norm": lambda: nn.LayerNorm([9, 11], bias=False),
    "channel-norm": lambda: Lambda(
        lambda m, x: m.norm(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2) * m.scale,
        norm=nn.LayerNorm(6),
        scale=torch.rand(6, 1, 1),
    ),
    "curves": plain(
        lambda x: torch.cat(
            [f(4 * x) for f in (F.relu6, F.hardswish, F.hardsigmoid, F.silu, F.gelu, F.elu)], 2
        )
    ),
    "more-curves": plain(
        lambda x: (
            F.gelu(x, approximate="tanh") * F.softplus(x).log()
            + x.abs().add(1).sqrt() / x.exp().add(2)
            - x.erf().pow(3).clamp(min=-0.1)
        )
    ),
    "prelu": lambda: nn.PReLU(6),
    "max-ceil": lambda: nn.MaxPool2d(3, 2, 1, ceil_mode=True),
    "max-overhang": lambda: nn.MaxPool2d(2, ceil_mode=True),
    "average": lambda: nn.AvgPool2d(3, 2, 1),
    "average-ceil": lambda: nn.AvgPool2d(4, 3, 1, ceil_mode=True),
    "average-uncounted": lambda: nn.AvgPool2d(3, 1, 1, count_include_pad=False),
    "means": plain(
        lambda x: (x - x.mean(1, keepdim=True)).square().mean(-1) * x.amax((2, 3))[..., None]
    ),
    "sum": plain(lambda x: x.sum((1, 2)) - 1),
    "squeeze-excite": lambda: torchvision.ops.SqueezeExcitation(6, 2),
    "nearest": resize(scale_factor=2),
    "nearest-size": resize(size=(13, 7)),
    "bilinear": resize(scale_factor=(1.5, 2), mode="bilinear"),
    "corners": resize(size=(4, 23), mode="bilinear", align_corners=True),
    "softmax": plain(lambda x: x.softmax(1) + x.log_softmax(2)),
    "slices": plain(lambda x: x[:, 1::2, 2:-1, -4:]),
    "shuffle": lambda: Lambda(shuffle),
    "view": plain(lambda x: x.view(x.size(0), -1)),
    "nothing": lambda: nn.Sequential(nn.Identity(), nn.Dropout()),
    "attention": lambda: Lambda(
        attention,
        token=torch.randn(1, 1, 6),
        norm=nn.LayerNorm(6),
        qkv=nn.Linear(6, 18),
        back=torch.randn(6, 6),
    ),
}
