"""The layer that learns by real-time recurrent learning, against backpropagation through time."""

import copy
import re
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from conftest import ROOT
from own_networks import Lambda
from safetensors.torch import load_file
from test_onnx import EXPORTERS, assert_close, export
from test_recurrent import assert_learns, assert_pipeline_learns, carrying, run, write
from torch import nn

import partime
from partime.nn import LRU

pytestmark = pytest.mark.filterwarnings("ignore")
STEPS = 300
LAYERS = """{ type = "lru", name = "lru", units = 5, max_memory = 500 },
            { type = "linear", name = "head", features = 2 }"""


def forward(m, x, state):
    y, state = m.lru(x, state)
    return m.head(y), state


@pytest.fixture
def net():
    torch.manual_seed(0)
    return Lambda(forward, lru=LRU(3, 5, max_memory=500), head=nn.Linear(10, 2))


def unrolled(net, inputs, target):
    """The last output, and its loss's gradients through the whole history, in complex numbers."""
    net, h = copy.deepcopy(net).double(), 0
    pole = torch.complex(-net.lru.nu_log.exp(), net.lru.theta_log.exp()).exp()
    for x in inputs.double():
        h = pole * h + net.lru.gamma_log.exp() * torch.complex(*(x @ net.lru.weight).chunk(2, -1))
    output = net.head(torch.cat([h.real, h.imag], -1))
    F.mse_loss(output, target.double()).backward()
    return output.detach(), {name: weight.grad for name, weight in net.named_parameters()}


def assert_gradients(work, net, batch, **flags):
    """The weights stay still, since only the last sample has a target."""
    inputs, target = torch.randn(STEPS, batch, 3), torch.randn(batch, 2)
    output, gradients = unrolled(net, inputs, target)
    flags |= {"loss": "mse", "optimizer": "sgd", "lr": 1, "workers": 1, "window": batch}
    with partime.serve(**flags) as client, client.open() as stream:
        for step, x in enumerate(inputs, 1):
            stream.send(x.numpy(), target.numpy() if step == STEPS else None)
            result = stream.receive()
        assert_close(torch.tensor(result.output), output)
        stream.flush()
        after = client.weights()
    for name, before in net.state_dict().items():
        assert_close(before - torch.tensor(after[name]), gradients[name])


def test_its_gradient_is_that_through_the_whole_history(work, net):
    write(work, net, [3], LAYERS)
    files = {"model": work.folder / "net.toml", "weights": work.folder / "start.safetensors"}
    assert_gradients(work, net, 2, **files)


@EXPORTERS
def test_an_export_has_that_gradient_too(work, net, dynamo):
    names = {"input_names": ["x", "before"], "output_names": ["y", "after"]}
    export(work, net, torch.zeros(1, 3), net.lru.start(), dynamo=dynamo, **names)
    assert_gradients(work, net, 1, model=work.folder / "net.onnx", state="before=after")


def test_the_module_has_that_gradient_too(net):
    inputs, target, state = torch.randn(STEPS, 2, 3), torch.randn(2, 2), net.lru.start(2)
    output, gradients = unrolled(net, inputs, target)
    for x in inputs:
        y, state = net(x, state)
    F.mse_loss(y, target).backward()
    assert_close(y, output)
    for name, weight in net.named_parameters():
        assert_close(weight.grad, gradients[name])


def test_a_pipeline_learns_as_the_module_does(net):
    assert "lru" in assert_pipeline_learns(net, torch.randn(6, 2, 3), net.lru.start(2))


def test_a_model_file_starts_as_the_module_does(work, net):
    write(work, net, [3], LAYERS)
    run(work, "--model net.toml", torch.zeros(1, 3))
    saved = load_file(work.folder / "weights.safetensors")
    for name in "lru.nu_log", "lru.theta_log", "lru.gamma_log":
        assert_close(saved[name], net.state_dict()[name])
    assert 0.4 < saved["lru.weight"].abs().max() <= 3**-0.5


def test_a_stack_on_three_stages_follows_the_reference(work, net):
    stack = nn.Sequential(nn.Linear(3, 3), LRU(3, 4), LRU(8, 2))
    layers = "{ type = 'linear', features = 3 }, { type = 'lru', units = 4 }, { type = 'lru', units = 2 }"

    def stages(net):
        return nn.Sequential(net[0], *(carrying(lru, lru.start()) for lru in net[1:]))

    inputs = 0.3 * torch.randn(14, 3)
    assert_learns(work, write(work, stack, [3], layers), stack, inputs, stages)


def test_the_example_is_learned_by_it_and_not_by_a_truncated_gru(work):
    printed = work.run([sys.executable, ROOT / "examples/long_memory.py"])
    lru, gru = np.array(re.findall(r"RU: (\d+)% right", printed), int)
    assert lru >= 95 and gru <= 62
