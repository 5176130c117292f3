"""Everyday networks and random ones, from Python, against a plain PyTorch loop."""

import os
import random
import re
import sys

import pytest
import torch
import torch.nn.functional as F
from conftest import ROOT
from everyday_networks import EXACT, VAE, channel_dropout
from test_networks import Call, plain_loop
from torch import nn
from torch.optim import SGD
from torch.testing import assert_close

import partime
from partime.pipeline import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


def start(net, x, target, rate, loss=F.mse_loss):
    return Pipeline(net, x, [-1], ["cpu"], True, loss, target, (SGD, {"lr": rate}), guard=False)


def assert_five_updates_match(pipeline, net, stream, rate):
    before = {name: value.clone() for name, value in net.named_parameters()}
    with pipeline:
        found = [pipeline.forward(*sample)[0][0] for sample in stream]
        state = pipeline.state_dict()
    expected = plain_loop(net, stream, F.mse_loss, lambda weights: SGD(weights, rate))
    assert_close(found, [output for output, _ in expected], rtol=1e-4, atol=1e-4)
    assert_close(state, net.state_dict(), rtol=0, atol=1e-4)
    assert max((state[name] - value).abs().max() for name, value in before.items()) > 1e-3


@pytest.mark.parametrize("name", EXACT)
def test_a_network_learns_as_in_pytorch(name):
    make, shape = EXACT[name]
    net, inputs = make(), torch.randn(5, 2, *shape)
    stream = [(x, torch.randn_like(net(x))) for x in inputs]
    assert_five_updates_match(start(net, *stream[0], 0.1), net, stream, 0.1)


def test_a_vae_draws_and_learns_as_in_pytorch_on_average():
    net, x = VAE(), torch.randn(1, 6).repeat(4000, 1)
    with start(net, x, x, 1.0) as pipeline:
        (found,), _ = pipeline.forward(x, x)
        state = pipeline.state_dict()
        assert not torch.equal(pipeline.forward(x)[0][0], pipeline.forward(x)[0][0])
    many = x.repeat(25, 1)
    F.mse_loss(expected := net(many), many).backward()
    # Five standard errors.
    assert ((found.mean(0) - expected.mean(0)).abs() < 5 * expected.std(0) / 4000**0.5).all()
    assert_close(found.std(0), expected.std(0), rtol=0.08, atol=0)
    for name, weight in net.named_parameters():
        assert (weight - state[name] - weight.grad).norm() < 0.15 * weight.grad.norm(), name


def test_dropout2d_drops_whole_channels_and_their_gradients():
    net, x, target = channel_dropout(), torch.randn(50, 2, 3, 4), torch.randn(50, 40, 3, 4)
    with start(net, x, target, 1.0) as pipeline:
        (found,), _ = pipeline.forward(x, target)
        state = pipeline.state_dict()
    kept = (found != 0).any(3, keepdim=True).any(2, keepdim=True)
    assert abs(kept.float().mean() - 0.75) < 5 * (0.75 * 0.25 / 2000) ** 0.5
    assert kept.any(0).all() and kept.any(1).all()
    assert_close(found, expected := net[0](x) * kept / 0.75)
    F.mse_loss(expected, target).backward()
    assert_close(state["0.weight"], net[0].weight - net[0].weight.grad)


def test_the_example_of_adaptation_runs(work):
    records = torch.randint(10, [50, 3073], dtype=torch.uint8)
    records[:, 1:] += 25 * records[:, :1]
    (work.folder / "pictures.bin").write_bytes(records.numpy().tobytes())
    files = ["pictures.bin"] * 2
    printed = work.run([sys.executable, ROOT / "examples/adaptation.py", *files, "--epochs=20"])
    clean, *corrupted = map(float, re.findall(r"([\d.]+)%", printed))
    assert clean > 25 and len(corrupted) == 9


def assigns(m, x):
    y = x.clone()
    y[:, 1:3, ::2] *= x[:, :2, :3]
    return y


def under_no_grad(m, x):
    with torch.no_grad():
        gate = x.sigmoid()
    return x * gate


def function(compute):
    return lambda: Call(lambda _, x: compute(x))


def with_weight(compute, *shape):
    return lambda: Call(
        lambda m, x: compute(x, m.weight), weight=nn.Parameter(torch.randn(shape) / 2)
    )


# Each keeps the shape [batch, 4, 6, 6].
BLOCKS = [
    lambda: nn.Conv2d(4, 4, 3, padding=2, dilation=2, groups=2),
    lambda: nn.Conv2d(4, 4, (1, 3), padding="same", padding_mode="reflect", bias=False),
    lambda: nn.Sequential(nn.MaxPool2d(2), nn.ConvTranspose2d(4, 4, 2, 2)),
    lambda: nn.Sequential(nn.AvgPool2d(3, 2, 1), nn.Upsample(scale_factor=2, mode="bilinear")),
    lambda: nn.Sequential(nn.PixelUnshuffle(2), nn.Conv2d(16, 16, 1), nn.PixelShuffle(2)),
    lambda: nn.AvgPool2d(3, 1, 1, divisor_override=5),
    lambda: nn.Linear(6, 6),
    lambda: nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 1)),
    lambda: nn.BatchNorm2d(4),
    lambda: nn.BatchNorm2d(4).eval(),
    lambda: nn.GroupNorm(2, 4),
    lambda: nn.InstanceNorm2d(4, affine=True),
    lambda: nn.LayerNorm([6, 6]),
    lambda: nn.RMSNorm(6),
    lambda: nn.PReLU(4),
    *(nn.ReLU, nn.ReLU6, nn.GELU, nn.SiLU, nn.Mish, nn.ELU, nn.Hardswish, nn.Softplus, nn.Tanh),
    *(nn.LogSigmoid, nn.Softsign, nn.Hardtanh),
    function(lambda x: x.softmax(-2) + x.log_softmax(1)),
    function(lambda x: F.normalize(x, dim=-1) - x.std(1, keepdim=True)),
    function(lambda x: x - x.amax((2, 3), keepdim=True).detach()),
    function(lambda x: x.transpose(-1, -2).flip(1).roll(2, -1)),
    function(lambda x: x.unfold(-1, 3, 3).transpose(-1, -2).flatten(-2)),
    function(lambda x: torch.cat(x.chunk(2, 1)[::-1], 1).cumsum(-1) / 3),
    function(lambda x: torch.where(x > 0.3, x.clamp(max=2), -x.abs().add(1).sqrt())),
    function(lambda x: F.pad(x, (1, -1, 2, -2), mode="circular") + x.tril()),
    function(lambda x: F.scaled_dot_product_attention(x, x, x, is_causal=True)),
    function(lambda x: F.glu(x.repeat(1, 2, 1, 1), 1) + F.adaptive_avg_pool2d(x, (6, 1))),
    with_weight(lambda x, weight: torch.einsum("bchw,cd->bdwh", x, weight), 4, 4),
    with_weight(lambda x, weight: x @ weight.t() + (x @ weight.detach()).sin(), 6, 6),
    with_weight(lambda x, weight: torch.maximum(x, weight) * weight.exp(), 4, 1, 1),
    lambda: Call(assigns),
    lambda: Call(under_no_grad),
]


def random_module(chance, depth=2):
    if not depth:
        return chance.choice(BLOCKS)()
    parts = {"a": random_module(chance, depth - 1), "b": random_module(chance, depth - 1)}
    join = chance.choice(
        [
            lambda m, x: m.b(m.a(x)),
            lambda m, x: (m.a(x) + m.b(x)) / 2,
            lambda m, x: m.a(x) * m.b(x).sigmoid(),
            lambda m, x: m.a(m.b(m.a(x)).tanh()),
        ]
    )
    return Call(join, **parts)


def test_a_random_module_matches_pytorch_or_is_refused():
    trials, refusals = int(os.environ.get("PARTIME_TRIALS", 10)), []
    for seed in range(trials):
        torch.manual_seed(seed)
        middle = random_module(random.Random(seed))
        net = nn.Sequential(nn.Conv2d(2, 4, 1), middle, nn.Conv2d(4, 4, 1))
        stream = [(torch.randn(2, 2, 6, 6), torch.randn(2, 4, 6, 6)) for _ in range(5)]
        print(f"seed {seed}")
        try:
            pipeline = start(net, *stream[0], 0.05)
        except (ValueError, partime.Error) as refusal:
            refusals.append(f"seed {seed}: {refusal}")
            print(refusals[-1])
        else:
            assert_five_updates_match(pipeline, net, stream, 0.05)
    assert len(refusals) <= trials / 5, refusals
