"""Small versions of networks that people train every day, written as their authors write them."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations


class DLinear(nn.Module):
    """Zeng et al., 2023. It takes [batch, time, channels]."""

    def __init__(self, length=24, horizon=6, kernel=5):
        super().__init__()
        self.reach, self.average = kernel // 2, nn.AvgPool1d(kernel, stride=1)
        self.seasonal, self.trend = nn.Linear(length, horizon), nn.Linear(length, horizon)

    def forward(self, x):
        front, end = x[:, :1].repeat(1, self.reach, 1), x[:, -1:].repeat(1, self.reach, 1)
        trend = self.average(torch.cat([front, x, end], 1).permute(0, 2, 1))
        return (self.seasonal(x.permute(0, 2, 1) - trend) + self.trend(trend)).permute(0, 2, 1)


class RevIN(nn.Module):
    """Kim et al., 2022."""

    def __init__(self, channels):
        super().__init__()
        self.affine_weight = nn.Parameter(torch.ones(channels))
        self.affine_bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x, mode):
        if mode == "denorm":
            return (x - self.affine_bias) / (self.affine_weight + 1e-10) * self.stdev + self.mean
        self.mean = torch.mean(x, dim=1, keepdim=True).detach()
        self.stdev = torch.sqrt(torch.var(x, dim=1, keepdim=True, unbiased=False) + 1e-5).detach()
        return (x - self.mean) / self.stdev * self.affine_weight + self.affine_bias


class PatchTST(nn.Module):
    """Nie et al., 2023. It takes [batch, time, channels]."""

    def __init__(self, channels=3, length=24, horizon=6, patch=8, stride=4, width=8):
        super().__init__()
        self.patch, self.stride, patches = patch, stride, (length - patch) // stride + 2
        self.revin, self.pad = RevIN(channels), nn.ReplicationPad1d((0, stride))
        self.embed = nn.Linear(patch, width)
        self.position = nn.Parameter(0.02 * torch.randn(patches, width))
        self.encoder = nn.TransformerEncoderLayer(width, 2, 16, 0.0, "gelu", batch_first=True)
        self.head = nn.Linear(patches * width, horizon)

    def forward(self, x):
        z = self.pad(self.revin(x, "norm").permute(0, 2, 1)).unfold(2, self.patch, self.stride)
        encoded = self.encoder(self.embed(z).flatten(0, 1) + self.position)
        y = self.head(encoded.reshape(z.shape[0], z.shape[1], -1))
        return self.revin(y.permute(0, 2, 1), "denorm")


class TemporalBlock(nn.Module):
    def __init__(self, inputs, outputs, dilation, norm):
        super().__init__()
        self.padding = 2 * dilation
        self.conv1 = norm(nn.Conv1d(inputs, outputs, 3, padding=self.padding, dilation=dilation))
        self.conv2 = norm(nn.Conv1d(outputs, outputs, 3, padding=self.padding, dilation=dilation))
        self.downsample = nn.Conv1d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x):
        y = self.conv1(x)[:, :, : -self.padding].contiguous().relu()
        y = self.conv2(y)[:, :, : -self.padding].contiguous().relu()
        return (y + self.downsample(x)).relu()


class TCN(nn.Module):
    """Bai et al., 2018. `norm` is either of PyTorch's two `weight_norm`s."""

    def __init__(self, norm):
        super().__init__()
        self.blocks = nn.Sequential(TemporalBlock(3, 6, 1, norm), TemporalBlock(6, 6, 2, norm))
        self.head = norm(nn.Linear(6, 2))

    def forward(self, x):
        return self.head(self.blocks(x)[:, :, -1])


class CausalTransformer(nn.Module):
    """Each of PyTorch's usual ways to mask the future, one after the other."""

    def __init__(self, features=4, length=7, width=8):
        super().__init__()
        self.embed, self.head = nn.Linear(features, width), nn.Linear(width, features)
        self.layer = nn.TransformerEncoderLayer(
            width, 2, 16, 0.0, batch_first=True, norm_first=True
        )
        self.first, self.second = nn.Linear(width, 3 * width), nn.Linear(width, 3 * width)
        self.register_buffer("seen", torch.tril(torch.ones(length, length)), persistent=False)

    def forward(self, x):
        length, width = x.shape[1], self.embed.out_features
        angles = torch.arange(length)[:, None] * torch.exp(-torch.arange(0, width, 2) / 2.0)
        x = self.embed(x) + torch.cat([angles.sin(), angles.cos()], 1)
        x = self.layer(x, torch.triu(torch.full((length, length), -torch.inf), 1), is_causal=True)
        q, k, v = (it.unflatten(2, (2, -1)).transpose(1, 2) for it in self.first(x).chunk(3, 2))
        x = x + F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2).flatten(2)
        q, k, v = self.second(x).split(width, 2)
        scores = (q @ k.transpose(1, 2) / width**0.5).masked_fill(self.seen == 0, -torch.inf)
        return self.head(x + scores.softmax(-1) @ v)


def video():
    """It takes [batch, channels, frames, height, width]."""
    return nn.Sequential(
        nn.Conv3d(2, 4, 3, padding=1, bias=False),
        nn.BatchNorm3d(4),
        nn.ReLU(),
        nn.MaxPool3d((1, 2, 2)),
        nn.Conv3d(4, 6, (3, 1, 2), stride=(2, 1, 1), padding=(1, 0, 1), groups=2),
        nn.ReLU(),
        nn.MaxPool3d(3, 1, 1),
        nn.AvgPool3d(2),
        nn.AdaptiveAvgPool3d(1),
        nn.Flatten(),
        nn.Linear(6, 3),
    )


class Warping(nn.Module):
    """Moves a picture as a whole, as a spatial transformer does, and then by a flow."""

    def __init__(self):
        super().__init__()
        self.flow = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 2, 1))
        self.place, self.colour = nn.Linear(2, 6), nn.Conv2d(2, 2, 1)

    def forward(self, x):
        theta = torch.eye(2, 3) + 0.2 * self.place(x.mean((2, 3))).view(-1, 2, 3)
        grid = F.affine_grid(theta, list(x.shape), align_corners=False)
        moved = F.grid_sample(self.colour(x), grid, align_corners=False)
        down, across = (torch.linspace(-1, 1, size) for size in x.shape[2:])
        still = torch.stack(torch.meshgrid(down, across, indexing="ij")[::-1], -1)
        grid = still + 0.3 * self.flow(x).permute(0, 2, 3, 1)
        return F.grid_sample(moved, grid, padding_mode="border", align_corners=True)


def espcn():
    """Shi et al., 2016."""
    return nn.Sequential(
        nn.Conv2d(2, 8, 5, padding=2), nn.Tanh(), nn.Conv2d(8, 18, 3, padding=1), nn.PixelShuffle(3)
    )


class CBAM(nn.Module):
    """Woo et al., 2018."""

    def __init__(self, channels=8):
        super().__init__()
        self.stem, self.spatial = nn.Conv2d(2, channels, 3), nn.Conv2d(2, 1, 7, padding=3)
        self.mlp = nn.Sequential(nn.Conv2d(channels, 4, 1), nn.ReLU(), nn.Conv2d(4, channels, 1))

    def forward(self, x):
        x = self.stem(x)
        gate = self.mlp(F.adaptive_avg_pool2d(x, 1)) + self.mlp(F.adaptive_max_pool2d(x, 1))
        x = x * gate.sigmoid()
        maps = [torch.max(x, 1, keepdim=True)[0], x.mean(1, keepdim=True)]
        return x * self.spatial(torch.cat(maps, 1)).sigmoid()


class Normalized(nn.Module):
    """Cosines to learned prototypes."""

    def __init__(self):
        super().__init__()
        self.embed, self.prototypes = nn.Linear(5, 6), nn.Parameter(torch.randn(4, 6))

    def forward(self, x):
        z = self.embed(x)
        return F.linear(F.normalize(z) + F.normalize(z, p=1), F.normalize(self.prototypes))


class Einsum(nn.Module):
    def __init__(self):
        super().__init__()
        self.heads = nn.Parameter(torch.randn(2, 4, 3) / 2)
        self.form = nn.Parameter(torch.randn(3, 3) / 2)

    def forward(self, x):
        q = torch.einsum("btc,hcd->bhtd", x, self.heads)
        scores = torch.einsum("...id,de,...je->...ij", q, self.form, q).softmax(-1)
        return torch.einsum("bhij,bhjd->bid", scores, q) + torch.einsum("btc->bt", x)[..., None]


class VAE(nn.Module):
    """Kingma and Welling, 2014."""

    def __init__(self, features=6, latent=3):
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(features, 8), nn.ReLU(), nn.Linear(8, 2 * latent))
        self.decode = nn.Sequential(nn.Linear(latent, 8), nn.ReLU(), nn.Linear(8, features))

    def forward(self, x):
        mean, log_variance = self.encode(x).chunk(2, 1)
        deviation = torch.exp(0.5 * log_variance)
        return self.decode(mean + deviation * torch.randn_like(deviation))


def channel_dropout():
    return nn.Sequential(nn.Conv2d(2, 40, 1), nn.Dropout2d(0.25))


# Each with the shape of one sample, without the batch.
EXACT = {
    "dlinear": (DLinear, (24, 3)),
    "patchtst": (PatchTST, (24, 3)),
    "tcn": (partial(TCN, parametrizations.weight_norm), (3, 12)),
    "tcn-old-weight-norm": (partial(TCN, nn.utils.weight_norm), (3, 12)),
    "causal-transformer": (CausalTransformer, (7, 4)),
    "video": (video, (2, 5, 8, 6)),
    "warping": (Warping, (2, 6, 7)),
    "espcn": (espcn, (2, 5, 6)),
    "cbam": (CBAM, (2, 8, 9)),
    "normalize": (Normalized, (5,)),
    "einsum": (Einsum, (5, 4)),
}
RANDOM = {"vae": (VAE, (6,)), "dropout2d": (channel_dropout, (2, 3, 4))}
