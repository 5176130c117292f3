"""Model files and ONNX files with shared weights, types and losses of their own, against PyTorch."""

from functools import partial

import numpy as np
import pytest
import schedule
import torch
import torch.nn.functional as F
from conftest import GOLDEN
from safetensors.torch import load_file, save_file
from torch import nn
from torch.testing import assert_close

import partime

close = partial(assert_close, rtol=1e-4, atol=1e-5)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


class Typed(nn.Module):
    """typed.toml"""

    def __init__(self):
        super().__init__()
        self.table, self.see = nn.Embedding(6, 4, padding_idx=0), nn.Conv2d(2, 3, 3)
        self.encode, self.classes = nn.Linear(12, 6), nn.Linear(6, 4)
        self.decode = nn.ParameterDict({"bias": torch.randn(12)})
        self.see.bias.requires_grad_(False)

    def forward(self, picture, words):
        return self.last(*self.middle(*self.first(picture, words)))

    def first(self, picture, words):
        return self.table(words).flatten(1), picture, words

    def middle(self, meaning, picture, words):
        code = self.encode(self.see(0.004 * picture).flatten(1) + meaning).tanh()
        left, right = (code @ self.encode.weight + self.decode.bias).chunk(2, 1)
        return right > code, right, code.detach(), words, left.gather(1, words)

    def last(self, above, right, fixed, words, picked):
        rebuilt = torch.where(above, right, fixed).scatter_add(1, words, picked)
        return self.classes(rebuilt), rebuilt


class Part(nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.own = function, nn.ModuleList(modules)

    def forward(self, values):
        return self.function(*values)


def typed_sample(batch=2):
    picture = torch.randint(256, [batch, 2, 4, 4], dtype=torch.uint8)
    inputs = picture, torch.randint(6, [batch, 3])
    return inputs, {"wanted": torch.randn(batch, 6), "label": torch.randint(4, [batch])}


def typed_loss(classes, rebuilt, label, wanted):
    return 0.7 * F.cross_entropy(classes, label) + 0.3 * F.mse_loss(rebuilt, wanted)


def step(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.item()


def weights_of(client):
    return {name: torch.from_numpy(array) for name, array in client.weights().items()}


def serve_typed(folder, **flags):
    net = Typed()
    save_file(net.state_dict(), folder / "start.safetensors")
    model, weights = GOLDEN / "typed.toml", folder / "start.safetensors"
    return net, partime.serve(model=model, weights=weights, **{"window": 2, "workers": 1} | flags)


def test_a_loss_weighs_two_outputs_and_options_change_on_the_way(tmp_path):
    net, client = serve_typed(tmp_path, optimizer="adamw", lr=0.01, epsilon=1e-4, weight_decay=0.1)
    optimizer = torch.optim.AdamW(net.parameters(), 0.01, eps=1e-4, weight_decay=0.1)
    with client, client.open() as stream:
        told = client.describe()
        assert told.input_dtypes == (np.uint8, np.int64)
        assert told.targets == {"label": (2,), "wanted": (2, 6)}
        for index in range(12):
            if index == 6:
                client.set_learning(rate=0.02, epsilon=1e-2, weight_decay=0.5)
                optimizer.param_groups[0].update(lr=0.02, eps=1e-2, weight_decay=0.5)
            inputs, targets = typed_sample()
            stream.send(inputs, targets)
            result, outputs = stream.receive(), net(*inputs)
            close(tuple(map(torch.from_numpy, result.outputs)), outputs)
            close(result.loss, step(optimizer, typed_loss(*outputs, **targets)))
        close(weights_of(client), net.state_dict())
        assert client.describe().optimizer_options["epsilon"] == 1e-2
        with pytest.raises(partime.Error, match="weight_decay"):
            client.set_learning(weight_decai=0.1)
        with pytest.raises(ValueError, match="label"):
            stream.send(inputs, {"wanted": targets["wanted"]})


@pytest.mark.parametrize("rule", ["latest", "matched"])
def test_bytes_whole_numbers_and_masks_cross_cuts(tmp_path, rule):
    flags = {"optimizer": "sgd", "lr": 0.05, "momentum": 0.9, "gradients": rule}
    net, client = serve_typed(tmp_path, workers=3, balance=[2, 12, 3], **flags)
    stream = [typed_sample() for _ in range(12)]
    with client:
        losses, weights = [result.loss for result in client.stream(stream)], weights_of(client)
    stages = nn.Sequential(
        Part(net.first, net.table),
        Part(net.middle, net.see, net.encode, net.decode),
        Part(lambda *values: torch.cat(net.last(*values), 1), net.classes),
    )

    def loss(joined, targets):
        return typed_loss(*joined.split([4, 6], 1), **targets)

    make = partial(torch.optim.SGD, lr=0.05, momentum=0.9)
    close(losses, [it for _, it in schedule.run(stages, [1, 1, 1], stream, loss, make, rule)])
    close(weights, net.state_dict())


def test_the_command_takes_a_file_for_each_input_and_target(work):
    net, ((pictures, words), targets) = Typed(), typed_sample(10)
    save_file(net.state_dict(), work.folder / "start.safetensors")
    for name, values in {"pictures": pictures, "words": words, **targets}.items():
        np.save(work.folder / f"{name}.npy", values.numpy())
    work.run(
        f"partime run --model {GOLDEN}/typed.toml --weights start.safetensors --workers 1 "
        "--input pictures.npy --input words.npy --targets label.npy --targets wanted.npy "
        "--optimizer sgd --lr 0.1 --freeze-only classes.weight --save end.safetensors"
    )
    net.classes.weight.requires_grad_(False)
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    for row in torch.arange(10)[:, None]:
        wanted = {name: values[row] for name, values in targets.items()}
        step(optimizer, typed_loss(*net(pictures[row], words[row]), **wanted))
    close(load_file(work.folder / "end.safetensors"), net.state_dict())


def test_a_given_index_out_of_range_ends_its_stream_and_teaches_nothing(tmp_path):
    net, client = serve_typed(tmp_path, workers=3)
    (picture, words), targets = typed_sample()
    with client:
        for bad_words, bad_targets, cause in [
            (words + 6, {}, '"table" takes 0 to 5'),
            (words - 2**40, {}, '"table" takes 0 to 5'),
            (words + 0.5, {}, "whole"),
            (words, {"label": np.array([0, 4])}, "class"),
        ]:
            with pytest.raises(partime.Error, match=cause) as refusal:
                list(client.stream([((picture, bad_words), targets | bad_targets)]))
            assert refusal.value.code == "INVALID_ARGUMENT"
        assert_close(weights_of(client), net.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_computed_index_out_of_range_names_its_layer(tmp_path, workers):
    layers = [
        'type = "cast", dtype = "int64"',
        'type = "embedding", name = "table", rows = 5, features = 2',
        'type = "flatten"',
        'type = "linear", features = 1',
    ]
    listed = ", ".join(f"{{ {layer} }}" for layer in layers)
    (tmp_path / "net.toml").write_text(f"input = [2]\nlayers = [{listed}]")
    good, bad = ((np.array([[1.5, last]]), np.ones((1, 1))) for last in (4.9, 5.0))
    with partime.serve(model=tmp_path / "net.toml", loss="mse", workers=workers) as client:
        before = weights_of(client)
        with pytest.raises(partime.Error, match=r"table") as refusal:
            list(client.stream([bad]))
        assert refusal.value.code == "INVALID_ARGUMENT"
        assert_close(weights_of(client), before, rtol=0, atol=0)
        assert len(list(client.stream([good] * 6))) == 6
        assert not client.status().diverged


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode, self.mix = nn.Linear(6, 4), nn.Linear(4, 4)

    def forward(self, x):
        return F.linear(self.mix(self.mix(self.encode(x)).tanh()), self.encode.weight.t())


class Huber(nn.Module):
    def forward(self, output, target, mask):
        error = (output - target).abs()
        return (torch.where(error < 0.5, error**2, error - 0.25) * mask).mean()


def export(folder, name, module, inputs, dynamo):
    torch.onnx.export(module.eval(), inputs, folder / name, dynamo=dynamo, verbose=False)
    return folder / name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [False, True])
def test_onnx_files_give_tied_weights_and_a_loss(tmp_path, dynamo, caplog):
    net, stream = Tied(), [(*torch.randn(2, 3, 6), torch.rand(3, 6) > 0.3) for _ in range(8)]
    model = export(tmp_path, "net.onnx", net, stream[0][:1], dynamo)
    loss = export(tmp_path, "loss.onnx", Huber(), stream[0], dynamo)
    flags = {"model": model, "loss": loss, "window": 3, "optimizer": "sgd", "lr": 0.5, "workers": 1}
    optimizer = torch.optim.SGD(net.parameters(), 0.5)
    expected = [step(optimizer, Huber()(net(x), *targets)) for x, *targets in stream]

    def losses(client):
        names = client.describe().targets
        samples = [(x, dict(zip(names, targets, strict=True))) for x, *targets in stream]
        return [result.loss for result in client.stream(samples)]

    with partime.serve(tie_weights=True, **flags) as client:
        close(losses(client), expected)
        close(weights_of(client), net.state_dict())
    assert "copy" not in caplog.text
    with partime.serve(**flags) as client:
        close(losses(client)[0], expected[0])
        squares = [weight for weight in weights_of(client).values() if weight.shape == (4, 4)]
    assert len(squares) == 2 and not torch.equal(*squares) and "--tie-weights" in caplog.text
