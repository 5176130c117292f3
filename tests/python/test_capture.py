"""A module keeps its meaning in a pipeline, or is refused with the reason."""

import copy
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from test_networks import MOMENTUM, Call, around, check
from torch import nn
from torch.testing import assert_close

from partime import _capture, _marks, _tracers
from partime.pipeline import Pipeline


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


def start(net, sample, loss, balance=(-1,), **options):
    x, target = sample()
    return Pipeline(net, x, balance, ["cpu"], True, loss, target, MOMENTUM, **options)


def with_layer(function, **parts):
    return around(function, layer=nn.Linear(6, 6), **parts)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, strength):
        ctx.strength = strength
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return gradient.neg() * ctx.strength, None


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return (x > 0).float()

    @staticmethod
    def backward(ctx, gradient):
        return gradient / (1 + 3 * ctx.saved_tensors[0].abs()) ** 2


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient.clamp(-5, 5)


spike = Spike.apply


def changes_a_view(m, x):
    y = m.layer(x)
    y.narrow(1, 1, 2).mul_(3)
    y[:, 4] = x[:, 0]
    return y


def asserts(m, x):
    assert x.abs().max() < 1e6
    m.calls += 1
    m.last = x
    return m.layer(x) * m.gain.item() if m.gain > 0 else x


def caches(m, x):
    if m.mask is None:
        m.mask = torch.arange(6) / 6
    return m.layer(x) * m.mask


KEPT = {
    "reversal": lambda: with_layer(lambda m, x: m.layer(Reversed.apply(x, 0.7))),
    "surrogate": lambda: with_layer(lambda m, x: m.layer(spike(x))),
    "a view in place": lambda: with_layer(changes_a_view),
    "no running statistics": lambda: around(
        lambda m, x: m.norm(x), norm=nn.BatchNorm1d(6, track_running_stats=False)
    ),
    "no deviation": lambda: with_layer(lambda m, x: m.layer(x) + (0 * x).std(1, keepdim=True)),
    "unfold": lambda: with_layer(lambda m, x: m.layer(x.unfold(-1, 2, 2).flatten(1))),
    "harmless reads": lambda: with_layer(asserts, gain=torch.tensor(2.0), calls=0),
    "a cache": lambda: with_layer(caches, mask=None),
    "a buffer as a bias": lambda: around(
        lambda m, x: m.layer(x) + m.level, layer=nn.Linear(6, 6, bias=False), level=torch.randn(6)
    ),
}


@pytest.mark.parametrize("name", KEPT)
def test_it_learns_as_the_module_does(name):
    check(*KEPT[name]())


@pytest.mark.parametrize("balance", [[-1], [1, -1]])
def test_attention_drops_in_training_mode(balance):
    def attend(_, x):
        return F.scaled_dot_product_attention(0 * x, x, torch.eye(8).expand(2, 4, 8, 8), None, 0.5)

    x = torch.randn(2, 4, 8, 3)
    with Pipeline(Call(attend), x, balance, ["cpu"]) as pipeline:
        pipeline.forward(x)
        pipeline.drain()
        assert pipeline.outputs_buffer.unique().tolist() == [0, 0.25]


def test_a_hook_that_holds_its_module_works_on_the_copy():
    def make():
        torch.manual_seed(1)
        inner = Call(lambda m, x: m.layer(x).tanh() + m.seen, layer=nn.Linear(4, 2))
        inner.layer.register_forward_hook(lambda _, __, y: setattr(inner, "seen", y))
        return inner

    net, twin, x, target = make(), make(), torch.randn(3, 4), torch.randn(3, 2)
    with start(net, lambda: (x, target), F.mse_loss) as pipeline:
        pipeline.forward(x, target)
        state = pipeline.state_dict()
    F.mse_loss(twin(x), target).backward()
    torch.optim.SGD(twin.parameters(), **MOMENTUM[1]).step()
    assert_close(state, twin.state_dict())
    assert not hasattr(net, "seen")


def remembers(m, x):
    m.level = 0.99999 * m.level + 1e-5 * x.detach()
    return m.layer(x - m.level)


def warms_up(m, x):
    m.steps += 1
    return m.layer(x) if m.steps > 500 else x


def moves_a_buffer(m, x):
    m.level.data.add_(x.mean().detach())
    return m.layer(x)


def limits_a_weight(m, x):
    m.layer.weight.data = m.layer.weight.data.clamp(-9, 9)
    return m.layer(x)


def hooks_a_value(m, x):
    x.register_hook(lambda gradient: gradient.clamp(-5, 5))
    return m.layer(x)


def hooked_weight():
    net, *rest = with_layer(lambda m, x: m.layer(x))
    net[1].layer.bias.register_hook(lambda gradient: gradient.clamp(-5, 5))
    return net, *rest


def hooked_afterwards():
    def clip(weight):
        weight.grad.clamp_(-5, 5)

    net, *rest = with_layer(lambda m, x: m.layer(x))
    net[2].weight.register_post_accumulate_grad_hook(clip)
    return net, *rest


REFUSED = {
    r"the hook on '2\.weight'": hooked_afterwards,
    r"remembers.*'1\.level'": lambda: with_layer(remembers, level=0.0),
    r"remembers.*'1\.steps'": lambda: with_layer(warms_up, steps=0),
    r"the buffer '1\.level'": lambda: with_layer(moves_a_buffer, level=torch.zeros(())),
    r"the parameter '1\.layer\.weight'": lambda: with_layer(limits_a_weight),
    r"test_capture\.py:\d+ .*torch\.where": lambda: with_layer(
        lambda m, x: m.layer(x.clamp(max=50) if x.max() > 50 else x)
    ),
    "takes a value out": lambda: with_layer(lambda m, x: m.layer(x) / x.abs().max().item()),
    "random numbers": lambda: with_layer(lambda m, x: x if random.random() < 0.01 else m.layer(x)),
    r"'0\.bias'.*backward of Clipped": lambda: with_layer(lambda m, x: m.layer(Clipped.apply(x))),
    r"'0\.bias'.*hook that the forward": lambda: with_layer(hooks_a_value),
    r"update of '1\.layer\.bias'.*clip_grad_norm": hooked_weight,
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_would_differ_is_refused(words):
    with pytest.raises(ValueError, match=words):
        start(*REFUSED[words]())


def test_the_check_names_the_first_submodule_that_differs_and_can_be_skipped(monkeypatch):
    monkeypatch.setitem(_marks._REPLACED, torch.tanh, lambda x: 1.01 * x.tanh())
    inner = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6))
    network = around(lambda m, x: m.inner(x), inner=inner)
    with pytest.raises(ValueError, match=r"'1\.inner\.1' \(Tanh\).*check=False"):
        start(*network)
    start(*network, check=False).close()


def test_rounding_and_dropout_do_not_trip_the_check_and_it_leaves_no_trace(tmp_path, monkeypatch):
    def block():
        return nn.Linear(12, 12), nn.BatchNorm1d(12), nn.ReLU(), nn.Dropout(0.2)

    net = nn.Sequential(*(layer for _ in range(20) for layer in block()))
    x, before, found = torch.randn(6, 12), copy.deepcopy(net.state_dict()), []
    for checks in (True, False):
        monkeypatch.setenv("PARTIME_CHECKPOINT_DIR", str(tmp_path / str(checks)))
        generators = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2]
        with start(net, lambda: (x, x), F.mse_loss, check=checks) as pipeline:
            pipeline.forward(x, x)
            found.append((pipeline.outputs_buffer, pipeline.state_dict()))
        assert generators == (
            torch.get_rng_state().tolist(),
            random.getstate(),
            np.random.get_state()[2],
        )
    assert_close(*found, rtol=0, atol=0)
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(weight.grad is None for weight in net.parameters())


def test_a_relu_that_rounding_switches_does_not_trip_the_check():
    def on_the_edge(m, x):
        y = m.layer(x)
        return (y - F.linear(x.flip(1), m.layer.weight.flip(1), m.layer.bias).detach()).relu() + y

    start(*with_layer(on_the_edge)).close()


def test_it_learns_under_inference_mode_from_a_module_made_there():
    network = with_layer(lambda m, x: m.layer(x))
    with torch.inference_mode():
        net, (x, target) = copy.deepcopy(network[0]), network[1]()
        with start(net, lambda: (x, target), lambda y, t: (y - t).square().mean()) as pipeline:
            pipeline.forward(x, target)
            state = pipeline.state_dict()
    F.mse_loss(network[0](x.clone()), target.clone()).backward()
    torch.optim.SGD(network[0].parameters(), **MOMENTUM[1]).step()
    assert_close(state, network[0].state_dict())


def test_a_pipeline_that_can_learn_nothing_says_so():
    net, sample, loss = with_layer(lambda m, x: m.layer(x))
    for stuck in [Call(lambda m, x: m.net(x).detach(), net=net), net.requires_grad_(False)]:
        with pytest.raises(ValueError, match="no gradient"):
            start(stuck, sample, loss)
    with pytest.raises(TypeError, match="optimizer_settings="):
        Pipeline(net, sample()[0], [-1], ["cpu"], True, torch.mean, MOMENTUM)


def test_a_balance_of_layers_counts_what_it_always_has():
    net = Call(
        lambda m, x: m.last(F.relu(m.first(x)).view(len(x), -1).flatten(1)),
        first=nn.Conv1d(2, 3, 3),
        last=nn.Linear(9, 2),
    )
    with Pipeline(net, torch.randn(1, 2, 5), [3, 2], ["cpu"]) as pipeline:
        assert [stage.layer_count for stage in pipeline.stages] == [3, 2]


def test_an_exporter_that_loses_the_meaning_gives_way_to_the_other(monkeypatch):
    monkeypatch.setattr(_capture, "with_export", _tracers.with_torchscript)
    monkeypatch.setattr(_capture, "with_torchscript", _tracers.with_export)
    check(*KEPT["reversal"]())
