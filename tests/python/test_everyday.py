"""Everyday networks, operators and losses from ONNX files, against PyTorch."""

import copy
import os
import signal

import numpy as np
import onnx
import pytest
import torch
import torch.nn.functional as F
from everyday_networks import EXACT, RANDOM
from own_networks import Lambda, plain
from safetensors.torch import load_file
from test_onnx import EXPORTERS, export_unfolded, layers, run
from torch import nn

import partime

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_five_updates_match(work, net, inputs, rate=0.1, flags=""):
    with torch.no_grad():
        before = copy.deepcopy(net.state_dict())
        targets = torch.randn(5, *net(inputs[:1]).shape[1:])
        net.load_state_dict(before)
    found = run(work, inputs, f"--workers 1 --lr {rate} --no-guard {flags}", targets)
    optimizer = torch.optim.SGD(net.parameters(), rate)
    for x, target, output in zip(inputs.split(1), targets.split(1), found.split(1), strict=True):
        optimizer.zero_grad()
        torch.testing.assert_close(output, y := net(x), rtol=1e-4, atol=1e-4)
        F.mse_loss(y, target).backward()
        optimizer.step()
    saved, moved = load_file(work.folder / "weights.safetensors"), 0.0
    for name, value in net.state_dict().items():
        torch.testing.assert_close(saved[name], value, rtol=0, atol=1e-4, msg=name)
        moved = max(moved, (value - before[name]).abs().max().item() * value.is_floating_point())
    assert moved > 2e-3


def start(make):
    """With no two weights equal, which an exporter would store once."""
    torch.manual_seed(0)
    net = make()
    with torch.no_grad():
        for value in net.state_dict().values():
            if value.is_floating_point():
                value.add_(0.05 * torch.randn_like(value))
    return net


@EXPORTERS
@pytest.mark.parametrize("name", EXACT)
def test_a_network_learns_as_in_pytorch(work, name, dynamo):
    make, shape = EXACT[name]
    net, inputs = start(make), torch.randn(5, *shape)
    if name == "patchtst" and not dynamo:
        # The older exporter cannot unfold what it has padded.
        net.pad = plain(lambda z: z[:, :, [*range(24), 23, 23, 23, 23]].view(1, 3, 28))()
    # The newer one exports batch norms with their running statistics.
    export_unfolded(work, net.train(not dynamo), inputs, dynamo)
    if not dynamo:
        take_statistics(work, net)
    # CBAM uses one module twice.
    assert_five_updates_match(work, net, inputs, flags="--tie-weights" * (name == "cbam"))


def take_statistics(work, net):
    """Tracing has moved the batch norms' statistics, before the file stored them."""
    stored = onnx.load(work.folder / "net.onnx").graph.initializer
    moved = {it.name: torch.tensor(onnx.numpy_helper.to_array(it)) for it in stored}
    counts = {name: torch.tensor(0) for name in net.state_dict() if name.endswith("_tracked")}
    net.load_state_dict(moved | counts, strict=False)


def sampled(**options):
    def warp(_, x):
        return F.grid_sample(x[:, 2:], 2 * x[:, :2, :5].permute(0, 2, 3, 1), **options)

    return lambda: Lambda(warp)


def computed(convolve, *shape, **options):
    return lambda: Lambda(
        lambda m, x: convolve(x, m.weight.tanh(), m.bias * 2, **options),
        weight=torch.randn(shape) / 4,
        bias=torch.randn(4),
    )


def deep(layer):
    return lambda: nn.Sequential(plain(lambda x: x.view(-1, 2, 3, 9, 11))(), layer())


def scattered(reduce):
    def scatter(_, x):
        places = x[:, :, :3].detach().argmax(2, keepdim=True).expand(-1, -1, 4, -1)
        return x[:, :, 4:].scatter_reduce(2, places, x[:, :, :4], reduce)

    return lambda: Lambda(scatter)


def assigned(_, x):
    y = x.tanh().clone()
    y[:, 1:3, ::2] = x[:, :2, :5] * 2
    return y


# Each takes [batch, 6, 9, 11].
OPERATORS = {
    "computed-weight": computed(F.conv2d, 4, 3, 3, 2, stride=(2, 1), padding=1, groups=2),
    "computed-transposed": computed(F.conv_transpose2d, 6, 2, 3, 2, stride=2, padding=1, groups=2),
    "conv3d": deep(lambda: nn.Conv3d(2, 20, (2, 3, 3), dilation=(2, 1, 1), padding=(2, 1, 0))),
    "transposed3d": deep(lambda: nn.ConvTranspose3d(2, 3, 3, 2, 1, output_padding=1)),
    "average3d": deep(lambda: nn.AvgPool3d(3, 2, 1, count_include_pad=False)),
    "dilated-max": lambda: nn.MaxPool2d(3, 2, 1, dilation=2),
    "nearest-samples": sampled(mode="nearest", align_corners=False),
    "reflected-samples": sampled(padding_mode="reflection", align_corners=False),
    "cubic-samples": sampled(mode="bicubic", padding_mode="reflection", align_corners=True),
    "cubic": plain(lambda x: F.interpolate(x, size=(13, 7), mode="bicubic")),
    "peaks": plain(lambda x: x.amax(1) * x.amin((1, 3))[..., None] + x.logsumexp(1)),
    "ranks": plain(
        lambda x: x.topk(3, 1)[0] + F.one_hot(x.argmin(1), 6).sum(1)[:, None, None, :, 0] / 9
    ),
    "running": plain(lambda x: x.cumsum(3) + (x / 2 + 1).prod(1, keepdim=True)),
    "waves": plain(lambda x: x.sin() * x.cos().atan() + (x / 9).acos() + x.floor() + x % 0.7),
    "curves": plain(lambda x: F.selu(x) + F.mish(x) * F.celu(x, 2.0) - F.softsign(x)),
    "power": lambda: Lambda(lambda m, x: x.clamp(min=0.1) ** m.p, p=torch.tensor([2.5])),
    "zero-norm": plain(lambda x: F.normalize((x - 0.6).relu(), dim=1, eps=0.1)),
    "padded": plain(lambda x: F.pad(x, (1, -2, 0, 2), value=0.5).triu(-1).repeat(1, 2, 1, 1)),
    "folded": plain(lambda x: F.fold(x.flatten(2), (8, 11), (2, 3), padding=1)),
    "unshuffled": plain(lambda x: F.pixel_unshuffle(x[..., :8, :10], 2)),
    "diagonal": plain(lambda x: torch.einsum("bcii,bcij->bj", x[..., :9], x) / 20),
    "vectors": lambda: Lambda(
        lambda m, x: m.a @ (x @ m.b)[..., None], a=torch.rand(9) / 3, b=torch.rand(11) / 3
    ),
    "assigned": lambda: Lambda(assigned),
    "scattered-max": scattered("amax"),
    "scattered-min": scattered("amin"),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_learns_as_in_pytorch(work, name):
    net = start(lambda: nn.Sequential(nn.Conv2d(2, 6, 1), OPERATORS[name]()))
    inputs = torch.randn(5, 2, 9, 11)
    export_unfolded(work, net, inputs, dynamo=name.startswith("scattered"))
    assert_five_updates_match(work, net, inputs, rate=0.05)


@pytest.mark.parametrize("name", ["video", "warping", "einsum", "tcn"])
def test_a_network_takes_any_cuts_and_batch(work, name):
    make, shape = EXACT[name]
    net, inputs = start(make).eval(), torch.randn(4, *shape)
    export_unfolded(work, net, inputs, dynamo=False)
    share = len(layers(work)) // 3
    found = run(work, inputs, f"--balance {share},{share},-1 --window 3")
    torch.testing.assert_close(found, net(inputs), rtol=1e-4, atol=1e-4)


def test_attention_passes_over_a_row_that_is_all_masked(work):
    def attend(m, x):
        q, mask = m.mix(x), torch.full((4, 4), -torch.inf).triu()
        if not torch.onnx.is_in_onnx_export():
            return F.scaled_dot_product_attention(q, q, q, mask, scale=1)
        shares = (q @ q.transpose(1, 2) + mask).softmax(-1)
        return torch.where(shares.isnan(), 0, shares) @ q

    net, inputs = start(lambda: Lambda(attend, mix=nn.Linear(3, 3))), torch.randn(5, 4, 3)
    export_unfolded(work, net, inputs, dynamo=False)
    assert_five_updates_match(work, net, inputs)


@EXPORTERS
def test_a_vae_draws_fresh_normal_numbers_and_learns_from_them(work, dynamo):
    net = start(lambda: RANDOM["vae"][0](2000, 2000))
    net.decode, inputs = nn.Identity(), torch.randn(5, 2000) / 4
    export_unfolded(work, net, inputs, dynamo)
    targets, learn = torch.randn(5, 2000), "--workers 1 --lr 1 --no-guard"
    outputs = run(work, inputs, learn, targets)
    saved = load_file(work.folder / "weights.safetensors")
    assert torch.equal(run(work, inputs, learn, targets), outputs)
    assert not torch.equal(run(work, inputs, f"{learn} --seed 1", targets), outputs)
    inferred = run(work, inputs[[0, 0]], "--workers 2")
    assert (inferred[0] - inferred[1]).std() > 1
    # PyTorch learns alike from the numbers that each output gives away.
    optimizer, noise = torch.optim.SGD(net.parameters(), 1.0), []
    for x, target, output in zip(inputs, targets, outputs, strict=True):
        optimizer.zero_grad()
        mean, log_variance = net.encode(x).chunk(2)
        deviation = torch.exp(0.5 * log_variance)
        noise.append(((output - mean) / deviation).detach())
        F.mse_loss(mean + deviation * noise[-1], target).backward()
        optimizer.step()
    torch.testing.assert_close(saved, dict(net.state_dict()), rtol=0, atol=1e-4)
    moments = [torch.stack(noise).pow(power).mean().item() for power in (1, 2, 3, 4)]
    assert np.allclose(moments, [0, 1, 0, 3], rtol=0, atol=[0.04, 0.06, 0.16, 0.4])
    assert (torch.stack(noise).corrcoef() - torch.eye(5)).abs().max() < 0.1


def test_dropout2d_drops_whole_channels_only_while_learning(work):
    make, shape = RANDOM["dropout2d"]
    net, inputs = start(make), torch.randn(60, *shape)
    export_unfolded(work, net, inputs, dynamo=True)
    whole = net.eval()(inputs).detach()
    outputs = run(work, inputs, "--lr 1e-12 --window 2", whole)
    kept = (outputs != 0).any(3, keepdim=True).any(2, keepdim=True)
    torch.testing.assert_close(outputs, whole * kept / 0.75, rtol=1e-4, atol=1e-5)
    assert kept.float().mean().item() == pytest.approx(0.75, abs=0.03)
    torch.testing.assert_close(run(work, inputs), whole, rtol=1e-4, atol=1e-5)


WEIGHTS = torch.tensor([0.5, 2.0, 1.0])
LOSSES = {
    "weighted": (lambda y, t: F.cross_entropy(y, t, WEIGHTS, ignore_index=7), 7),
    "summed": (lambda y, t: F.nll_loss(y.log_softmax(1), t, WEIGHTS, reduction="sum") / 9, -100),
    "one-hot": (lambda y, t: F.mse_loss(y, F.one_hot(t, 3).permute(0, 3, 1, 2).float()), 0),
    "cross-entropy": (F.cross_entropy, -100),
    "cross-entropy-255": (lambda y, t: F.cross_entropy(y, t, ignore_index=255), 255),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_leaves_out_void_pixels(work, name):
    (function, void), net = LOSSES[name], start(lambda: nn.Conv2d(2, 3, 1))
    inputs, targets = torch.randn(5, 2, 4, 5), torch.randint(3, (5, 4, 5))
    targets[torch.rand(5, 4, 5) < torch.tensor([0.5, 0, 0.2, 1, 0.8])[:, None, None]] = void
    export_unfolded(work, net, inputs, dynamo=False)
    loss = "cross-entropy" if name.startswith("cross-entropy") else "loss.onnx"
    example = net(inputs[:1]).detach(), targets[:1]
    module = Lambda(lambda _, y, t: function(y, t))
    torch.onnx.export(module, example, work.folder / "loss.onnx", dynamo=False)
    np.save(work.folder / "targets.npy", targets.numpy())
    run(work, inputs, f"--targets targets.npy --loss {loss} --optimizer sgd --lr 0.5 --no-guard")
    optimizer, losses = torch.optim.SGD(net.parameters(), 0.5), []
    for x, target in zip(inputs.split(1), targets.split(1), strict=True):
        optimizer.zero_grad()
        (value := function(net(x), target)).backward()
        optimizer.step()
        losses.append(value.nan_to_num().item())
    found = np.genfromtxt(work.folder / "losses.csv", delimiter=",", names=True)["loss"]
    assert found.tolist() == pytest.approx(losses, abs=1e-4)
    saved = load_file(work.folder / "weights.safetensors")
    torch.testing.assert_close(saved, dict(net.state_dict()), rtol=0, atol=1e-4)


def test_noise_is_recovered_exactly_after_a_worker_is_killed(work):
    make, shape = RANDOM["vae"]
    net, inputs = start(make), torch.randn(12, 1, *shape).numpy()
    export_unfolded(work, net, torch.from_numpy(inputs[0]), dynamo=False)

    def outputs(kills):
        flags = {"model": work.folder / "net.onnx", "loss": "mse", "max_restarts": 1}
        with partime.serve(balance=[3, -1], **flags) as client:
            first = list(client.stream((x, x) for x in inputs[:6]))
            if kills:
                os.kill(client.status().stages[1].pid, signal.SIGKILL)
            return [it.output for it in [*first, *client.stream((x, x) for x in inputs[6:])]]

    np.testing.assert_array_equal(outputs(kills=True), outputs(kills=False))
