"""Local learning, against PyTorch."""

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn import functional as F

from partime.pipeline import Pipeline

BLOCKS = """
input = [2, 6, 6]
outputs = ["y", "head1", "head2", "head3"]
targets = [{ name = "class", classes_of = "y" }]
loss = [
  { type = "cross_entropy", from = ["y", "class"] },
  { type = "cross_entropy", from = ["head1", "class"], weight = 0.5 },
  { type = "cross_entropy", from = ["head2", "class"] },
  { type = "cross_entropy", from = ["head3", "class"] },
]
layers = [
  { type = "conv", name = "a", channels = 4, kernel = 3 }, { type = "relu", name = "x1" },
  { type = "flatten" }, { type = "linear", name = "head1", features = 3 },
  { type = "stop_gradient", from = "x1" },
  { type = "conv", name = "b", channels = 4, kernel = 3 }, { type = "tanh" }, { type = "flatten", name = "x2" },
  { type = "linear", name = "head2", features = 3 },
  { type = "stop_gradient", from = "x2" },
  { type = "linear", name = "c", features = 8 }, { type = "tanh", name = "x3" },
  { type = "linear", name = "head3", features = 3 },
  { type = "stop_gradient", from = "x3" },
  { type = "linear", name = "y", features = 3 },
]
"""
STREAM = "--input x.npy --targets y.npy"


class Blocks(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = nn.Conv2d(2, 4, 3), nn.Conv2d(4, 4, 3), nn.Linear(16, 8)
        self.head1, self.head2, self.head3, self.y = (nn.Linear(n, 3) for n in (64, 16, 8, 8))

    def forward(self, x):
        x = self.a(x).relu()
        head1 = self.head1(x.flatten(1))
        x = self.b(x.detach()).tanh().flatten(1)
        head2 = self.head2(x)
        x = self.c(x.detach()).tanh()
        head3 = self.head3(x)
        return self.y(x.detach()), head1, head2, head3

    @staticmethod
    def score(y, head1, head2, head3, target):
        terms = [F.cross_entropy(it, target) for it in (y, head1, head2, head3)]
        return terms[0] + 0.5 * terms[1] + terms[2] + terms[3]

    def loss(self, x, target):
        return self.score(*self(x), target)


@pytest.fixture
def samples(work):
    torch.manual_seed(0)
    inputs, targets = torch.randn(20, 2, 6, 6), torch.randint(3, (20,))
    np.save(work.folder / "x.npy", inputs)
    np.save(work.folder / "y.npy", targets)
    return list(zip(inputs[:, None], targets[:, None], strict=True))


def assert_weights(found, net):
    torch.testing.assert_close(dict(found), dict(net.state_dict()), rtol=1e-4, atol=1e-5)


def learn(net, samples, loss, optimizer):
    losses = []
    for x, target in samples:
        optimizer.zero_grad()
        losses.append(loss(x, target))
        losses[-1].backward()
        optimizer.step()
    return [it.item() for it in losses]


def test_cuts_at_the_stops_change_no_bit_and_pytorch_agrees(work, samples):
    net = Blocks()
    (work.folder / "m.toml").write_text(BLOCKS)
    safetensors.torch.save_file(net.state_dict(), work.folder / "start.safetensors")
    run = (
        f"partime run --model m.toml --weights start.safetensors {STREAM} --lr 0.01 {work.RESULTS}"
    )
    work.run(f"{run} --workers 1")
    losses = learn(net, samples, net.loss, torch.optim.Adam(net.parameters(), 0.01))
    assert_weights(safetensors.torch.load_file(work.folder / "weights.safetensors"), net)
    found = np.loadtxt(work.folder / "losses.csv", delimiter=",", skiprows=1)[:, 1]
    assert found == pytest.approx(losses, rel=1e-4)
    expected = work.take_results()
    for cuts in [
        "--balance 9,-1",
        "--balance 5,4,5,-1",
        "--workers 4",
        "--workers 3 --gradients latest",
    ]:
        work.run(f"{run} {cuts}")
        assert work.take_results() == expected, cuts

    # A cut within a block delays the gradients of that block alone, and a checkpoint holds them.
    work.run(f"{run} --balance 4,3,2,-1 --epochs 2")
    late = work.take_results()
    for flags in ["", "--epochs 2"]:
        work.run(f"{run} --balance 4,3,2,-1 --checkpoint-dir kept {flags}")
    assert work.take_results()[2] == late[2]
    work.run(f"{run} --workers 1 --epochs 2")
    late, prompt = (safetensors.torch.load(it[2]) for it in (late, work.take_results()))
    assert torch.equal(late["a.weight"], prompt["a.weight"])
    assert not torch.equal(late["b.weight"], prompt["b.weight"])


def test_a_loss_that_mixes_the_heads_is_left_to_the_last_stage(work, samples):
    mixed = '{ type = "mse", from = ["head1", "y"] },\n]\nlayers'
    (work.folder / "m.toml").write_text(BLOCKS.replace("]\nlayers", mixed))
    net = Blocks()
    safetensors.torch.save_file(net.state_dict(), work.folder / "start.safetensors")
    run = f"partime run --model m.toml --weights start.safetensors {STREAM} --balance 4,-1"
    # The first gradient is two samples late, so after three samples it has been used once.
    work.run(f"{run} --optimizer sgd --lr 0.1 --gradients matched --frames 3 --save w.safetensors")
    x, target = samples[0]
    x1 = net.a(x).relu()
    y = net.y(net.c(net.b(x1).tanh().flatten(1)).tanh().detach())
    (net.loss(x, target) + F.mse_loss(net.head1(x1.flatten(1)), y)).backward()
    found = safetensors.torch.load_file(work.folder / "w.safetensors")["a.weight"]
    torch.testing.assert_close(found, net.a.weight - 0.1 * net.a.weight.grad)


def classifier():
    layers = [nn.Conv2d(2, 4, 2), nn.ReLU(), nn.Conv2d(4, 3, 3), nn.Tanh(), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(27, 8), nn.Tanh(), nn.Linear(8, 3))


def test_a_plain_classifier_gets_heads_by_a_flag(work, samples):
    net = classifier()
    torch.onnx.export(net, samples[0][:1], work.folder / "m.onnx", dynamo=False)
    run = f"partime run --model m.onnx --loss cross-entropy {STREAM} --optimizer sgd {work.RESULTS}"
    # At a rate of 0, a checkpoint shows what the heads start from.
    work.run(f"{run} --local 4 --workers 1 --lr 0 --checkpoint-dir kept")
    start = safetensors.torch.load_file(next(work.folder.glob("kept/*/weights.safetensors")))
    heads = nn.ModuleDict(
        {f"local_head{i}": nn.Linear(n, 3) for i, n in [(1, 64), (2, 27), (3, 8)]}
    )
    heads.load_state_dict({name: it for name, it in start.items() if "head" in name})
    shown = []

    def loss(x, target):
        x1 = net[:2](x)
        x2 = net[2:5](x1.detach())
        x3 = net[5:7](x2.detach())
        inputs = [F.adaptive_avg_pool2d(x1, 4).flatten(1), x2, x3]
        shown.append(F.cross_entropy(net[7](x3.detach()), target))
        own = (head(x) for head, x in zip(heads.values(), inputs, strict=True))
        return shown[-1] + sum(F.cross_entropy(y, target) for y in own)

    learn(net, samples, loss, torch.optim.SGD([*net.parameters(), *heads.parameters()], 0.05))
    work.run(f"{run} --local 4 --workers 1 --lr 0.05")
    assert_weights(safetensors.torch.load_file(work.folder / "weights.safetensors"), net)
    found = np.loadtxt(work.folder / "losses.csv", delimiter=",", skiprows=1)[:, 1]
    assert found == pytest.approx([it.item() for it in shown], rel=1e-4)
    expected = work.take_results()
    for flags in ["--local 4 --workers 2", "--local-after 1,4.flatten,6 --workers 4"]:
        work.run(f"{run} {flags} --lr 0.05")
        assert work.take_results() == expected, flags

    for flags, words in [
        ("--local 5", "from 1 to 4 blocks"),
        ("--local-after 7", "end blocks earlier"),
        ("--local-after z", 'no layer "z"'),
        ("--local 2 --loss mean-square", "cross-entropy, mse or l1"),
    ]:
        refused = work.start(f"partime plan --model m.onnx {flags}")
        assert refused.wait(60) != 0 and words in refused.log.read_text()


def test_a_module_learns_locally_alike_on_one_worker_and_three(samples):
    net, states = classifier(), []
    learning = (nn.CrossEntropyLoss(), samples[0][1], (torch.optim.Adam, {"lr": 0.01}))
    for workers in (1, 3):
        arguments = (net, samples[0][0], None, ["cpu"] * workers, True, *learning)
        with Pipeline(*arguments, local=3, check=False) as pipeline:
            for x, target in samples:
                pipeline(x, target)
            states.append(pipeline.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert not any(torch.equal(it, states[0][name]) for name, it in net.state_dict().items())


def test_a_module_with_heads_of_its_own_learns_with_no_delay_on_four_workers(samples):
    net = Blocks()
    learning = (net.score, samples[0][1], (torch.optim.Adam, {"lr": 0.01}))
    with Pipeline(net, samples[0][0], None, ["cpu"] * 4, True, *learning) as pipeline:
        for x, target in samples:
            pipeline(x, target)
        outputs, loss = pipeline.drain()[-1]
        found = pipeline.state_dict()
    losses = learn(net, samples, net.loss, torch.optim.Adam(net.parameters(), 0.01))
    assert_weights(found, net)
    assert len(outputs) == 4 and loss == pytest.approx(losses[-1], rel=1e-4)
