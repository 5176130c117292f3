"""State from sample to sample, against PyTorch."""

import os
import shutil
import signal
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import schedule
import torch
from conftest import GOLDEN
from torch import nn

import partime
from partime.pipeline import Pipeline

CUTS = [13, 13, 1]
SGD = partial(torch.optim.SGD, lr=0.2)
close = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5, equal_nan=False)


class Cell(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.gates, self.state = nn.Conv2d(channels + 3, 12, 3, padding=1), None

    def forward(self, x):
        zeros = torch.zeros(len(x), 3, *x.shape[2:])
        h, c = self.state or (zeros, zeros + 0.25)
        i, f, g, o = self.gates(torch.cat([x, h], 1)).chunk(4, 1)
        c = f.sigmoid() * c + i.sigmoid() * g.tanh()
        h = o.sigmoid() * c
        self.state = h.detach(), c.detach()
        return h


def reset(net):
    net[0].state = net[1].state = None


@pytest.fixture
def net(work):
    """The twin of `convlstm.toml`, whose weights are in `start.safetensors`."""
    torch.manual_seed(0)
    net = nn.Sequential(Cell(2), Cell(3), nn.Conv2d(3, 1, 1))
    safetensors.torch.save_file(net.state_dict(), work.folder / "start.safetensors")
    shutil.copy(GOLDEN / "convlstm.toml", work.folder)
    return net


def serve(work, **flags):
    files = {"model": work.folder / "convlstm.toml", "weights": work.folder / "start.safetensors"}
    return partime.serve(**files | {"balance": CUTS, "size": "5x4"} | flags)


def frames(count, seed=0, channels=2):
    return torch.randn(count, 1, channels, 4, 5, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def alone(net, inputs):
    reset(net)
    return [net(x).numpy() for x in inputs]


def ask(stream, inputs):
    for x in inputs:
        stream.send(x.numpy())
    return [stream.receive().output for _ in inputs]


def assert_weights(found, net):
    assert found.keys() == net.state_dict().keys()
    for name, wanted in net.state_dict().items():
        close(found[name], wanted, err_msg=name)


@pytest.mark.parametrize(
    ("stages", "rule"), [(1, "matched"), (3, "matched"), (3, "latest"), (3, "compensated")]
)
def test_it_learns_by_the_rule_and_each_pass_starts_again(work, net, stages, rule):
    inputs, targets = frames(12), frames(12, 1, channels=1)
    np.save(work.folder / "x.npy", inputs[:, 0])
    np.save(work.folder / "y.npy", targets[:, 0])
    work.run(
        "partime run --model convlstm.toml --weights start.safetensors --input x.npy --targets y.npy "
        f"--loss mse --optimizer sgd --lr 0.2 --epochs 2 --gradients {rule} {work.RESULTS} "
        f"--balance {'13,13,1' if stages == 3 else -1}"
    )

    def passes():
        for _ in range(2):
            reset(net)
            yield from zip(inputs, targets, strict=True)

    balance = [1, 1, 1] if stages == 3 else [3]
    results = schedule.run(net, balance, passes(), nn.functional.mse_loss, SGD, rule)
    close(np.load(work.folder / "outputs.npy"), torch.cat([output for output, _ in results]))
    assert_weights(safetensors.torch.load_file(work.folder / "weights.safetensors"), net)


@pytest.mark.parametrize("loss", ["none", "mse"])
def test_interleaved_streams_get_what_they_get_alone_across_a_kill_and_new_cuts(work, net, loss):
    inputs, found = [frames(16, 1), frames(16, 2)], [[], []]
    with serve(work, loss=loss, balance=[13, 14], max_restarts=3) as client:
        streams = [client.open(inference_only=True) for _ in inputs]
        for step in range(16):
            if step in (5, 13):
                os.kill(client.status().stages[step % 2].pid, signal.SIGKILL)
            if step == 9:
                client._connection.ask("Rebalance", balance=[26, 1])
            for stream, own, results in zip(streams, inputs, found, strict=True):
                results += ask(stream, own[step : step + 1])
        assert client.status().restarts == 2
        for own, results in zip(inputs, found, strict=True):
            close(results, alone(net, own))
            with client.open(inference_only=True) as stream:
                assert np.array_equal(ask(stream, own), results)
        streams[0].reset_state()
        assert np.array_equal(ask(streams[0], inputs[1]), found[1])


def test_a_named_stream_goes_on_from_a_checkpoint_under_other_cuts(work, net):
    inputs, found = frames(9), []
    for part, balance in zip(inputs.split(3), [CUTS, [-1], [13, -1]], strict=True):
        with (
            serve(work, balance=balance, checkpoint_dir=work.folder / "kept") as client,
            client.open(name="camera") as stream,
        ):
            found += ask(stream, part)
    close(found, alone(net, inputs))


def test_a_late_target_is_learned_from_with_the_state_of_its_answer(work, net):
    inputs, targets, lag = frames(12), frames(12, 1, channels=1), 3
    flags = {"loss": "mse", "optimizer": "sgd", "lr": 0.2, "checkpoint_dir": work.folder / "kept"}
    found = []
    for steps in (range(7), range(7, 12)):
        with serve(work, balance=[-1], **flags) as client, client.open(name="s") as stream:
            for step in steps:
                found += ask(stream, inputs[step : step + 1])
                if step >= lag:
                    stream.send_target(step - lag, targets[step - lag].numpy()).result()
            weights = client.weights()

    optimizer, states = SGD(net.parameters()), []
    for step, x in enumerate(inputs):
        states.append((net[0].state, net[1].state))
        close(found[step], net(x).detach())
        if step >= lag:
            present = net[0].state, net[1].state
            net[0].state, net[1].state = states[step - lag]
            optimizer.zero_grad()
            nn.functional.mse_loss(net(inputs[step - lag]), targets[step - lag]).backward()
            optimizer.step()
            net[0].state, net[1].state = present
    assert_weights(weights, net)


RNN = """
input = [2]
layers = [
  { type = "state", name = "h", shape = [5], next = "new" }, { type = "concat", from = ["input", "h"] },
  { type = "linear", name = "cell", features = 5 }, { type = "tanh", name = "new" },
  { type = "linear", name = "head", features = 6 },
]
"""


def test_a_forecast_is_learned_from_with_the_state_of_its_answer(work):
    torch.manual_seed(0)
    net, rows = (
        nn.ModuleDict({"cell": nn.Linear(7, 5), "head": nn.Linear(5, 6)}),
        torch.randn(20, 2),
    )
    (work.folder / "rnn.toml").write_text(RNN)
    np.savetxt(work.folder / "t.csv", rows, delimiter=",", header="a,b", comments="")
    safetensors.torch.save_file(net.state_dict(), work.folder / "start.safetensors")
    work.run(
        "partime run --model rnn.toml --weights start.safetensors --input t.csv --forecast 3 "
        "--loss mse --optimizer sgd --lr 0.2 --workers 1 --save w.safetensors"
    )
    optimizer, states = SGD(net.parameters()), [torch.zeros(5)]
    for step, row in enumerate(rows):
        states.append(net.cell(torch.cat([row, states[step]])).tanh().detach())
        if (old := step - 3) >= 0:
            y = net.head(net.cell(torch.cat([rows[old], states[old]])).tanh())
            optimizer.zero_grad()
            nn.functional.mse_loss(y, rows[old + 1 : step + 1].flatten()).backward()
            optimizer.step()
    assert_weights(safetensors.torch.load_file(work.folder / "w.safetensors"), net)


def test_an_outlier_leaves_the_state_as_it_was(work, net):
    inputs = frames(30)
    with serve(work, loss="mse") as client:
        for spike, inference_only in [(1e3, False), (1e30, True)]:
            with client.open(inference_only=inference_only) as stream:
                found = ask(stream, inputs[:24])
                stream.send(spike * inputs[0].numpy())
                assert stream.receive().outlier
                close(found + ask(stream, inputs[24:]), alone(net, inputs))


PRODUCT = """
input = [{}]
layers = [{{ type = "state", shape = [-1], values = 2, next = "y" }}, {{ type = "mul", name = "y", from = "input" }}]
"""


def serve_product(work, size=2, **flags):
    (work.folder / "product.toml").write_text(PRODUCT.format(size))
    return partime.serve(model=work.folder / "product.toml", workers=1, **flags)


def test_a_state_that_overflows_starts_again(work):
    inputs = torch.tensor([[[1e30, 3]], [[1e30, 3]], [[5, 5]], [[5, 5]]])
    with serve_product(work, no_guard=True) as client, client.open() as stream:
        assert np.array_equal(ask(stream, inputs)[1:], [[[np.inf, 18]], [[10, 10]], [[50, 50]]])


def test_new_weights_start_every_state_again(work, net):
    inputs = frames(4)
    with serve(work, loss="mse") as client, client.open(inference_only=True) as stream:
        ask(stream, inputs)
        client.load_weights({name: it.numpy() for name, it in net.state_dict().items()})
        close(ask(stream, inputs), alone(net, inputs))


def test_states_keep_within_their_memory(work):
    # Eight slots, of which two are fixed and one is kept free.
    ones = torch.ones(1, 1, 1 << 15)
    with serve_product(work, 1 << 15, state_memory=1, loss="mse") as client:
        with client.open() as stream:
            assert [it[0, 0] for it in ask(stream, 2 * ones.expand(9, 1, -1))] == list(
                2 ** np.r_[2:11]
            )
            stream.send_target(8, ones[0].numpy()).result()
            with pytest.raises(partime.Error, match="expired"):
                stream.send_target(0, ones[0].numpy()).result()
        streams = [client.open() for _ in range(6)]
        for stream in streams[:5]:
            ask(stream, 3 * ones)
        with pytest.raises(partime.Error, match="raise --state-memory"):
            ask(streams[5], ones)
        assert all(ask(stream, 3 * ones)[0][0, 0] == 18 for stream in streams[:5])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--balance 5,-1", 'read and write the state "c1"'),
        ("--workers 4", "use --workers 3 or fewer"),
        ("--window 2", "--window sends each sample many times"),
        ("--state a=b", "--state is for ONNX files"),
    ],
)
def test_what_cannot_work_is_refused(work, net, flags, words):
    np.save(work.folder / "x.npy", frames(3)[:, 0])
    run = work.start(f"partime run --model convlstm.toml --input x.npy {flags}")
    assert run.wait(60) != 0 and words in run.log.read_text()


class Stack(nn.Module):
    """Its cells' states are one tensor, as those of an nn.GRU's layers are."""

    def __init__(self):
        super().__init__()
        self.cells = nn.ModuleList(nn.Linear(size + 6, 6) for size in (4, 6, 6))

    def forward(self, x, h):
        states = []
        for cell, own in zip(self.cells, h.unbind(0), strict=True):
            x = cell(torch.cat([x, own], 1)).tanh()
            states.append(x)
        return 2 * x, torch.stack(states)


def test_an_onnx_output_is_fed_back_and_a_stack_spreads_over_stages(work):
    torch.manual_seed(0)
    net, inputs, h = Stack(), torch.randn(8, 2, 4), torch.zeros(3, 2, 6)
    names = {"input_names": ["x", "h"], "output_names": ["y", "hn"]}
    axes = {"x": {0: "batch"}, "h": {1: "batch"}}
    file = work.folder / "stack.onnx"
    torch.onnx.export(net, (inputs[0], h), file, dynamo=False, dynamic_axes=axes, **names)
    with partime.serve(model=file, state="h=hn", workers=3, window=2) as client:
        results = list(client.stream(inputs.numpy()))
        layers = client.describe().layers
    for x, result in zip(inputs, results, strict=True):
        y, h = net(x, h)
        close(result.outputs, [y.detach()])
    assert [layer.name for layer in layers if layer.kind == "state"] == ["h.0", "h.1", "h.2"]
    for pair, words in [("h=y", "keeps its shape"), ("g=hn", 'no input "g"')]:
        run = work.start(f"partime layers --model stack.onnx --state {pair}")
        assert run.wait(60) != 0 and words in run.log.read_text()


class Pair(nn.Module):
    """Its state is a tuple, and its output is a part of that."""

    def __init__(self):
        super().__init__()
        self.cell = nn.LSTMCell(4, 6)

    def forward(self, x, state):
        h, c = self.cell(x, state)
        return h, (h, c)


@pytest.mark.parametrize(
    ("kind", "shapes", "loss"),
    [(Stack, [(3, 2, 6)], nn.MSELoss()), (Pair, [(2, 6), (2, 6)], nn.SmoothL1Loss())],
)
def test_a_module_carries_its_state(kind, shapes, loss):
    torch.manual_seed(0)
    net, inputs, targets = kind(), torch.randn(8, 2, 4), torch.randn(8, 2, 6)
    start = tuple(torch.randn(shape) for shape in shapes)
    start = start if start[1:] else start[0]
    learning = (loss, targets[0], (torch.optim.SGD, {"lr": 0.2}))
    with Pipeline(net, inputs[0], [-1], None, True, *learning, state=start) as pipeline:
        optimizer = SGD(net.parameters())
        for step, (x, target) in enumerate(zip(inputs, targets, strict=True)):
            if step % 5 == 0:
                state = start
                pipeline.reset_state()
            pipeline(x, target)
            y, state = net(x, state)
            state = torch.utils._pytree.tree_map(torch.Tensor.detach, state)
            optimizer.zero_grad()
            loss(y, target).backward()
            optimizer.step()
            close(pipeline.outputs_buffer, y.detach())
        assert_weights(pipeline.state_dict(), net)


def test_a_modules_stack_spreads_over_stages_and_its_state_must_fit():
    torch.manual_seed(0)
    net, inputs, h = Stack(), torch.randn(5, 2, 4), torch.randn(3, 2, 6)
    with Pipeline(net, inputs[0], devices=["cpu"] * 3, state=h, check=False) as pipeline:
        for x in inputs:
            pipeline(x)
            y, h = net(x, h)
        close(pipeline.drain()[-1][0], y.detach())
    with pytest.raises(ValueError, match=r"must return \(output, next state\)"):
        Pipeline(nn.GRUCell(4, 6), inputs[0], state=h[0])
