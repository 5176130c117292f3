"""Losses written in Python: where they run, and that they teach what they do in PyTorch."""

import copy
import types
from functools import partial

import pytest
import schedule
import torch
import torch.nn.functional as F
from test_networks import MOMENTUM, Call, close
from torch import nn

from partime._surroundings import Opaque, Surroundings
from partime.pipeline import Pipeline


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


def learns_alike(net, stream, loss, where):
    twin, (x, target) = copy.deepcopy(net), stream[0]
    optimizer = MOMENTUM[0](twin.parameters(), **MOMENTUM[1])
    with Pipeline(net, x, [-1], ["cpu"], True, loss, target, MOMENTUM) as pipeline:
        for x, target in stream:
            pipeline.forward(x, target)
            targets = () if target is None else target if isinstance(target, tuple) else (target,)
            value = loss(outputs := twin(x), *targets)
            close((pipeline.outputs_buffer, pipeline.loss_buffer), (outputs, value))
            optimizer.zero_grad()
            value.backward()
            optimizer.step()
        close(pipeline.state_dict(), twin.state_dict())
        assert pipeline.describe().loss == where


def classes():
    return torch.randint(4, [2, 5])


def with_void():
    return classes().masked_fill(torch.rand(2, 5) < 0.3, 255)


WEIGHTS = torch.tensor([0.5, 1.0, 2.0, 4.0])
CAPTURED = {
    "options": (nn.CrossEntropyLoss(WEIGHTS, ignore_index=255, label_smoothing=0.1), with_void),
    "soft": (
        partial(F.cross_entropy, weight=WEIGHTS, label_smoothing=0.2, reduction="sum"),
        lambda: torch.randn(2, 4, 5).softmax(1),
    ),
    "no target": (lambda y: -(y.softmax(1) * y.log_softmax(1)).sum(1).mean(), lambda: None),
    "a stop": (lambda y, t: (y.detach().sigmoid() * (y - t) ** 2).mean(), partial(torch.randn, 5)),
    "several targets": (
        lambda y, t, scale: F.nll_loss(y.log_softmax(1), t) * scale,
        lambda: (classes(), torch.rand(()).item()),
    ),
}


@pytest.mark.parametrize("name", CAPTURED)
def test_a_loss_that_can_be_captured_runs_in_the_worker(name):
    loss, target = CAPTURED[name]
    stream = [(torch.randn(2, 3, 5), target()) for _ in range(5)]
    learns_alike(nn.Conv1d(3, 4, 1), stream, loss, "graph")


def test_the_workers_own_cross_entropy_leaves_void_pixels_out():
    stream = [(torch.randn(2, 3, 5), with_void()) for _ in range(5)]
    stream[2][1][0] = 255
    stream = [(x, target.masked_fill(target == 255, -100)) for x, target in stream]
    learns_alike(nn.Conv1d(3, 4, 1), stream, F.cross_entropy, "cross-entropy")


def test_a_loss_takes_a_dict_of_outputs_with_a_scalar_among_them():
    def heads(m, x):
        y = m.layer(x)
        return {"out": y, "aux": y.tanh()[:, :2], "penalty": y.square().mean()}

    def loss(outputs, target):
        return F.mse_loss(outputs["out"], target["y"]) + outputs["aux"].sum() * outputs["penalty"]

    stream = [(torch.randn(2, 3), {"y": torch.randn(2, 4)}) for _ in range(5)]
    learns_alike(Call(heads, layer=nn.Linear(3, 4)), stream, loss, "graph")


def test_a_loss_that_branches_runs_in_python():
    def loss(y, target):
        return (y - target).abs().mean() if target[0, 0] > 0 else F.mse_loss(y, target)

    stream = [(torch.randn(2, 3), torch.randn(2, 4)) for _ in range(6)]
    learns_alike(nn.Linear(3, 4), stream, loss, "client")


def test_a_loss_that_keeps_a_record_sees_each_sample_once():
    def loss(y):
        seen.append(y.detach())
        return y.square().mean()

    seen, x = [], torch.randn(2, 3)
    with Pipeline(nn.Linear(3, 4), x, [-1], ["cpu"], True, loss, None, MOMENTUM) as pipeline:
        outputs = [pipeline.forward(x)[0][0] for _ in range(3)]
    close(seen, outputs)


@pytest.mark.parametrize("cause", ["a variable", "a gap"])
def test_a_loss_moves_to_python_when_its_graph_no_longer_holds(cause):
    def loss(y, target):
        error = y - torch.where(target.isnan(), 0, target)
        return settings.weight * error.square().mean()

    def samples(pipeline=None):
        settings.weight = 1.0
        for index, (x, target) in enumerate(stream):
            if index == 5 and cause == "a variable":
                settings.weight = 0.3
            yield x, target
            assert not pipeline or (pipeline.describe().loss == "graph") == (index < 5)

    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))
    settings = types.SimpleNamespace(weight=1.0)
    stream, found = [(torch.randn(3, 3), torch.randn(3, 2)) for _ in range(10)], []
    stream[5][1][0, 0] = torch.nan if cause == "a gap" else 0
    x, target = stream[0]
    with Pipeline(net, x, [3, 1], ["cpu"], True, loss, target, MOMENTUM) as pipeline:
        pipeline.set_learning_rate(0.02)
        found = [pipeline.forward(*sample)[1] for sample in samples(pipeline)][1:]
        found += [value for _, value in pipeline.drain()]
        state = pipeline.state_dict()
    weights = iter([1.0] * 5 + [0.3 if cause == "a variable" else 1.0] * 5)
    settings.weight, make = 1.0, partial(MOMENTUM[0], **MOMENTUM[1] | {"lr": 0.02})
    expected = schedule.run(net, [3, 1], stream, lambda y, t: next(weights) * loss(y, t), make)
    close([value.item() for value in found], [value for _, value in expected])
    close(state, net.state_dict())


def test_a_loss_of_several_outputs_moves_with_the_gradients_in_flight():
    def loss(outputs, target):
        return F.mse_loss(outputs[0], target) + factor * outputs[1].square().mean()

    def run(function):
        nonlocal factor
        with Pipeline(net, x, [2, 1], ["cpu"], True, function, target, MOMENTUM) as pipeline:
            places = []
            for index, sample in enumerate(stream):
                pipeline.drain()
                factor = 0.1 if index < 4 else 2.0
                pipeline.forward(*sample)
                places.append(pipeline.describe().loss)
            return set(places), pipeline.state_dict()

    last = Call(lambda m, x: (m.layer(x), x.sigmoid()), layer=nn.Linear(4, 2))
    net, factor = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), last), 0.1
    stream, calls = [(torch.randn(3, 3), torch.randn(3, 2)) for _ in range(8)], []
    x, target = stream[0]
    moved = run(loss)
    in_python = run(lambda outputs, target: calls.append(1) or loss(outputs, target))
    assert (moved[0], in_python[0]) == ({"graph", "client"}, {"client"})
    close(moved[1], in_python[1])


class Annealed(nn.MSELoss):
    floor = 0.1

    def __init__(self):
        super().__init__()
        self.terms, self.unread = {"fit": 1.0}, 0
        self.register_buffer("scale", torch.ones(2))

    def weight(self):
        return self.terms["fit"] * self.scale.sum() + self.floor

    def forward(self, y, target):
        return self.weight() * super().forward(y, target)


def test_every_way_to_change_a_loss_is_seen_and_can_be_undone():
    loss = Annealed()
    surroundings = Surroundings(lambda y, target: loss(y, target))
    loss.unread = 1
    for name, change in [
        ("terms", lambda: loss.terms.update(fit=2.0)),
        ("scale", lambda: loss.scale.data.mul_(2)),
        ("floor", lambda: setattr(Annealed, "floor", 0.2)),
        ("floor", lambda: setattr(loss, "floor", 0.2)),
        ("reduction", lambda: setattr(loss, "reduction", "sum")),
    ]:
        assert surroundings.changed() is None
        change()
        assert surroundings.changed() == name
        surroundings.restore()
    by_name = Surroundings(lambda y, name: y * getattr(loss, name))
    loss.unread = 2
    assert by_name.changed() == "unread"
    steps = iter(range(9))
    for opaque in [lambda y: y * next(steps), lambda y: print(y)]:
        with pytest.raises(Opaque):
            Surroundings(opaque)
