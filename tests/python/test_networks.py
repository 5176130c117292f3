"""Shared weights, whole numbers and stopped gradients, against PyTorch and the learning rule."""

import copy
from functools import partial

import pytest
import schedule
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adam
from torch.testing import assert_close

import partime
from partime import _capture
from partime.pipeline import Pipeline

close = partial(assert_close, rtol=1e-4, atol=1e-5)
MOMENTUM = (SGD, {"lr": 0.05, "momentum": 0.9, "weight_decay": 0.01})
ADAM = (Adam, {"lr": 0.003, "eps": 1e-4})


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


class Call(nn.Module):
    """`function(self, x)`, with these modules and tensors."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_buffer = type(part) is torch.Tensor
            (self.register_buffer if is_buffer else partial(setattr, self))(name, part)

    def forward(self, x):
        return self.function(self, x)


def tied_autoencoder():
    def both_ways(m, x):
        return F.linear(torch.tanh(m.encoder(x)), m.encoder.weight.t(), m.bias)

    tied = Call(both_ways, encoder=nn.Linear(12, 5), bias=nn.Parameter(torch.zeros(12)))
    net = nn.Sequential(nn.Linear(8, 12), tied, nn.Linear(12, 8))
    return net, lambda: (x := torch.randn(3, 8), x), F.mse_loss


def tied_convolutions():
    down, up = nn.Conv2d(4, 6, 3, stride=2), nn.ConvTranspose2d(6, 4, 3, stride=2)
    up.weight = down.weight
    net = nn.Sequential(nn.Conv2d(2, 4, 1), nn.Sequential(down, nn.Tanh(), up), nn.Conv2d(4, 2, 1))
    return net, lambda: (x := torch.randn(2, 2, 7, 9), x), F.l1_loss


def siamese():
    def distance(m, x):
        return (m.tower(x[:, :3]) - m.tower(x[:, 3:])).abs()

    tower = nn.Sequential(
        *(nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(24, 7, bias=False)),
    )
    net = nn.Sequential(nn.Conv2d(6, 6, 1), Call(distance, tower=tower), nn.Linear(7, 2))
    return net, lambda: (torch.randn(2, 6, 8, 6), torch.randint(2, [2])), F.cross_entropy


def conv_lstm():
    def unrolled(m, frames):
        h = c = torch.zeros(2, 4, 6, 5)
        for frame in frames.split(2, 1):
            i, f, o, g = m.gates(torch.cat([frame, h], 1)).chunk(4, 1)
            c = f.sigmoid() * c + i.sigmoid() * g.tanh() + m.peephole * c
            h = o.sigmoid() * c.tanh()
        return h

    gates, peephole = nn.Conv2d(6, 16, 3, padding=1), nn.Parameter(0.1 * torch.randn(4, 1, 1))
    cell = Call(unrolled, gates=gates, peephole=peephole)
    net = nn.Sequential(nn.Conv2d(4, 8, 1), cell, nn.Conv2d(4, 1, 3, padding=1))
    return net, lambda: (torch.randn(2, 4, 6, 5), torch.randn(2, 1, 6, 5)), F.mse_loss


def embedding_and_mlp(**options):
    first = nn.Sequential(nn.Embedding(9, 4, **options), nn.Flatten())
    net = nn.Sequential(first, nn.Sequential(nn.Linear(20, 16), nn.ReLU()), nn.Linear(16, 3))
    return net, lambda: (torch.randint(9, [2, 5]), torch.randint(3, [2])), F.cross_entropy


def padded_embedding():
    return embedding_and_mlp(padding_idx=2)


NETWORKS = [
    tied_autoencoder,
    tied_convolutions,
    siamese,
    conv_lstm,
    embedding_and_mlp,
    padded_embedding,
]


def plain_loop(net, stream, loss, make):
    optimizer = make([weight for weight in net.parameters() if weight.requires_grad])
    for x, target in stream:
        output = net(*x) if isinstance(x, tuple) else net(x)
        value = loss(*output, target) if isinstance(output, tuple) else loss(output, target)
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
        yield output, value.item()


def check(net, sample, loss, balance=(-1,), optimizer=MOMENTUM, gradients="latest"):
    stream, twin = [sample() for _ in range(12)], copy.deepcopy(net)
    make = partial(optimizer[0], **optimizer[1])
    if len(balance) == 1:
        expected = list(plain_loop(twin, stream, loss, make))
    else:
        expected = list(schedule.run(twin, balance, stream, loss, make, gradients))
    x, target = stream[0]
    with Pipeline(
        net, x, balance, ["cpu"], True, loss, target, optimizer, gradients=gradients
    ) as pipeline:
        found = []
        for x, target in stream:
            pipeline.forward(x, target)
            if pipeline.loss_buffer is not None:
                found.append((pipeline.outputs_buffer, pipeline.loss_buffer))
        found += pipeline.drain()
        state = pipeline.state_dict()
    close([(output, loss.item()) for output, loss in found], expected)
    close(state, twin.state_dict())


@pytest.mark.parametrize("optimizer", [MOMENTUM, ADAM])
@pytest.mark.parametrize("network", NETWORKS)
def test_on_one_stage_it_learns_as_pytorch_does(network, optimizer):
    check(*network(), optimizer=optimizer)


@pytest.mark.parametrize("gradients", ["latest", "matched"])
@pytest.mark.parametrize("network", NETWORKS)
def test_on_three_stages_it_learns_by_the_rule(network, gradients):
    check(*network(), [1, 1, 1], gradients=gradients)


def around(function, **parts):
    """Between two linear layers."""
    net = nn.Sequential(nn.Linear(4, 6), Call(function, **parts), nn.Linear(6, 2))
    return net, lambda: (torch.randn(3, 4), torch.randn(3, 2)), F.mse_loss


def teacher_and_student(m, x):
    with torch.no_grad():
        taught = m.layer(x.tanh())
    return m.layer(x) * taught


STOPPED = {
    "detach": lambda m, x: m.layer(x) + x.detach() * x,
    "data": lambda m, x: m.layer(x) + x.data * x,
    "a detached weight": lambda m, x: m.layer(x) + x.tanh() @ m.layer.weight.detach(),
    "straight through": lambda m, x: m.layer(x + ((x > 0).float() - x).detach()),
    "no_grad": teacher_and_student,
    "the larger": lambda m, x: torch.maximum(m.layer(x).relu(), x.relu()).minimum(x[:1].exp()),
    "where": lambda m, x: torch.where((x > -0.5) & ~(x >= 0.7), m.layer(x), 0.3 * x),
}


@pytest.mark.parametrize("balance", [[3], [1, 1, 1]])
@pytest.mark.parametrize("name", STOPPED)
def test_a_gradient_stops_where_the_module_stops_it(name, balance):
    check(*around(STOPPED[name], layer=nn.Linear(6, 6)), balance)


REUSED = {
    "a penalty": (lambda m, x: m.it(x) * m.it.weight.abs().mean(), lambda: nn.Linear(6, 6)),
    "a slice": (lambda m, x: m.it(x) + F.linear(x, m.it.weight[:1]), lambda: nn.Linear(6, 6)),
    "a norm": (lambda m, x: m.it(m.it(x).exp()), lambda: nn.LayerNorm(6)),
    "statistics": (lambda m, x: m.it(m.it(x).exp()), lambda: nn.BatchNorm1d(6, affine=False)),
    "a cell": (lambda m, x: m.it(x, m.it(x)), lambda: nn.GRUCell(6, 6)),
}


@pytest.mark.parametrize("name", REUSED)
def test_a_weight_may_be_used_again_in_any_way(name):
    function, make = REUSED[name]
    check(*around(function, it=make()), [1, 1, 1])


@pytest.mark.parametrize(
    "network",
    [
        tied_autoencoder,
        siamese,
        padded_embedding,
        lambda: around(teacher_and_student, layer=nn.Linear(6, 6)),
    ],
)
def test_the_older_exporter_keeps_ties_and_stops(network, monkeypatch):
    monkeypatch.setattr(_capture, "with_export", None)
    check(*network(), [1, 1, 1])


def test_a_weight_and_its_bias_freeze_apart_and_a_buffer_never_learns():
    parts = {"norm": nn.LayerNorm(6), "mix": torch.randn(6, 6), "gain": torch.rand(6)}
    net, sample, loss = around(lambda m, x: F.linear(m.norm(x) * m.gain, m.mix), **parts)
    for frozen in [net[0].weight, net[1].norm.bias, net[2].bias]:
        frozen.requires_grad_(False)
    check(net, sample, loss, [1, 1, 1], ADAM)


class Messages(nn.Module):
    """Sums along each row's edges, and picks by index."""

    def __init__(self):
        super().__init__()
        self.first, self.kinds, self.last = nn.Linear(3, 4), nn.Embedding(5, 4), nn.Linear(4, 2)

    def forward(self, nodes, sources, sinks, kind):
        h = self.first(nodes) + self.kinds(kind)[:, None]
        sent = h.gather(1, sources[..., None].expand(-1, -1, 4))
        h = h.scatter_add(1, sinks[..., None].expand(-1, -1, 4), sent).tanh()
        h = h.index_add(1, sinks[0], h.index_select(1, sources[0]), alpha=0.5)
        total = torch.zeros(2, 6, 4)
        total.index_add_(1, sinks[1], h[:, sources[1]])
        return self.last(total + h)


def test_gathering_and_adding_by_indexes_that_repeat():
    def sample():
        edges = torch.randint(6, [2, 2, 9])
        return (torch.randn(2, 6, 3), *edges, torch.randint(5, [2])), torch.randn(2, 6, 2)

    check(Messages(), sample, F.mse_loss, optimizer=ADAM)


def test_an_embedding_is_tied_to_the_output_layer():
    net = nn.Sequential(nn.Embedding(7, 5), nn.Tanh(), nn.Linear(5, 7))
    net[2].weight = net[0].weight
    check(net, lambda: (torch.randint(7, [4]), torch.randint(7, [4])), F.cross_entropy, [3], ADAM)


def test_bytes_stay_bytes_and_an_output_may_be_a_mask():
    def picture(m, x):
        y = m.conv(x.float() / 255 if x.dtype == torch.uint8 else x)
        return y, y > 0

    def sample():
        return torch.randint(256, [1, 3, 5, 5], dtype=torch.uint8), torch.randn(1, 2, 3, 3)

    net = Call(picture, conv=nn.Conv2d(3, 2, 3))
    check(net, sample, lambda y, mask, target: F.mse_loss(y * mask, target))


def test_a_module_of_floats_still_takes_bytes():
    net, x = nn.Conv2d(3, 2, 3), torch.randint(256, [1, 3, 5, 5], dtype=torch.uint8)
    with Pipeline(net, x, [-1]) as pipeline:
        pipeline.forward(x)
        assert_close(pipeline.outputs_buffer, net(x.float()), rtol=1e-4, atol=1e-3)


def test_cuts_keep_the_uses_of_a_learning_weight_together():
    twice = nn.Linear(6, 6)
    net = nn.Sequential(nn.Linear(4, 6), twice, nn.Tanh(), twice, nn.Linear(6, 2))
    sample = around(None)[1]
    with pytest.raises(partime.Error, match=r'"1\.weight"'):
        check(net, sample, F.mse_loss, [2, 3])
    x, target = sample()
    three = partime.balancing.MeasuredBalance(3)
    with Pipeline(net, x, three, ["cpu"], True, F.mse_loss, target, MOMENTUM) as pipeline:
        assert [stage.layer_count for stage in pipeline.stages] == [1, 3, 1]
    twice.requires_grad_(False)
    check(net, sample, F.mse_loss, [2, 3])


def test_a_bad_index_is_refused_and_the_stream_goes_on():
    net, sample, _ = embedding_and_mlp()
    ids = sample()[0]
    with Pipeline(net, ids, [3]) as pipeline:
        for error, words, bad in [
            (IndexError, "index 9.* 0 to 8", torch.full_like(ids, 9)),
            (IndexError, "index -1", torch.full_like(ids, -1)),
            (ValueError, "not torch.int64", ids + 0.5),
        ]:
            with pytest.raises(error, match=words):
                pipeline.forward(bad)
        pipeline.forward(ids)
        close(pipeline.outputs_buffer, net(ids))


def clamps_in_place(m, x):
    with torch.no_grad():
        m.layer.weight.clamp_(-0.1, 0.1)
    return m.layer(x)


def test_what_changes_weights_in_the_forward_pass_is_refused():
    for words, network in [
        ("max_norm", embedding_and_mlp(max_norm=1.0)),
        ("scale_grad_by_freq", embedding_and_mlp(scale_grad_by_freq=True)),
        ("in place", around(clamps_in_place, layer=nn.Linear(6, 6))),
    ]:
        with pytest.raises(ValueError, match=words):
            check(*network)
