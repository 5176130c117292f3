"""Recurrent layers, from model files, ONNX and modules, against PyTorch and the learning rule."""

import copy
import json
from functools import partial

import numpy as np
import onnx
import pytest
import schedule
import torch
import torch.nn.functional as F
from own_networks import Lambda
from safetensors.torch import load_file, save_file
from test_onnx import EXPORTERS, assert_close, export, export_unfolded, partime, runtime_outputs
from torch import nn
from torch.utils._pytree import tree_map

from partime.pipeline import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore")
KINDS = {"rnn": nn.RNN, "lstm": nn.LSTM, "gru": nn.GRU}
OPTIMIZERS = {
    "sgd": (partial(torch.optim.SGD, lr=0.2, momentum=0.5), "--lr 0.2 --momentum 0.5"),
    "adam": (partial(torch.optim.Adam, lr=0.01, eps=1e-4), "--lr 0.01 --epsilon 1e-4"),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def tagger(kind, **options):
    """An output for each step."""
    rnn = KINDS[kind](3, 6, batch_first=True, **options)
    head = nn.Linear(6 * (1 + rnn.bidirectional), 2)
    return Lambda(lambda m, x: m.head(m.rnn(x)[0]), rnn=rnn, head=head)


def levels(net):
    """Each level of `net.rnn` as a module with the same parameters."""
    rnn, parts = net.rnn, []
    for level in range(rnn.num_layers):
        inputs = getattr(rnn, f"weight_ih_l{level}").shape[1]
        one = type(rnn)(inputs, rnn.hidden_size, batch_first=True, bidirectional=rnn.bidirectional)
        for name, _ in list(one.named_parameters()):
            setattr(one, name, getattr(rnn, name.replace("_l0", f"_l{level}")))
        parts.append(one)
    return parts


def stages(net):
    parts = [Lambda(lambda m, x: m.rnn(x)[0], rnn=level) for level in levels(net)]
    return nn.Sequential(*parts, net.head)


def write(work, net, shape, layers):
    (work.folder / "net.toml").write_text(f"input = {list(shape)}\nlayers = [{layers}]")
    save_file(net.state_dict(), work.folder / "start.safetensors")
    return "--model net.toml --weights start.safetensors"


def run(work, model, inputs, flags=""):
    np.save(work.folder / "inputs.npy", inputs.numpy())
    work.run(f"partime run {model} --input inputs.npy {work.RESULTS} {flags}")
    return torch.from_numpy(np.load(work.folder / "outputs.npy"))


def assert_learns(
    work, model, net, inputs, parts=nn.Sequential, rule="compensated", optimizer="sgd"
):
    """Against the reference, which on one stage is PyTorch's own loop."""
    twin = copy.deepcopy(net).double()
    targets = torch.randn(len(inputs), *parts(copy.deepcopy(net))(inputs[:1]).shape[1:])
    np.save(work.folder / "targets.npy", targets.numpy())
    cut, (make, flags) = parts(twin), OPTIMIZERS[optimizer]
    stream = zip(inputs.double().split(1), targets.double().split(1), strict=True)
    results = schedule.run(cut, [1] * len(cut), stream, F.mse_loss, make, rule)
    expected = torch.cat([output for output, _ in results])
    flags += f" --optimizer {optimizer} --targets targets.npy --loss mse --gradients {rule}"
    flags += f" --balance {'1,' * (len(cut) - 1)}-1"
    assert_close(run(work, model, inputs, flags), expected)
    saved, before = load_file(work.folder / "weights.safetensors"), net.state_dict()
    assert saved.keys() == before.keys()
    for name, value in twin.state_dict().items():
        assert_close(saved[name] - before[name], value - before[name])


def stack(kind, keys):
    return f"""{{ type = "{kind}", name = "rnn", features = 6, {keys} }},
               {{ type = "linear", name = "head", features = 2 }}"""


@pytest.mark.parametrize(
    ("kind", "options", "keys"),
    [
        *((kind, {"bidirectional": True}, "bidirectional = true") for kind in KINDS),
        ("lstm", {"bias": False}, "bias = false"),
        ("rnn", {"nonlinearity": "relu"}, "nonlinearity = 'relu'"),
    ],
)
def test_a_stack_learns_as_in_pytorch(work, kind, options, keys):
    net = tagger(kind, num_layers=2, **options)
    model = write(work, net, (7, 3), stack(kind, f"layers = 2, {keys}"))
    optimizer = "adam" if net.rnn.bidirectional else "sgd"
    assert_learns(work, model, net, torch.randn(6, 7, 3), optimizer=optimizer)


@pytest.mark.parametrize(
    ("kind", "rule"), [("lstm", "compensated"), ("gru", "matched"), ("gru", "latest")]
)
def test_a_stack_on_three_stages_follows_the_reference(work, kind, rule):
    net = tagger(kind, num_layers=2, bidirectional=True)
    model = write(work, net, (7, 3), stack(kind, "layers = 2, bidirectional = true"))
    assert_learns(work, model, net, torch.randn(12, 7, 3), stages, rule)


def carrying(cell, start=None):
    """A module that keeps the cell's state from call to call, without its gradient."""

    def forward(m, x):
        y, state = m.cell(x, m.state[0])
        m.state[0] = tree_map(torch.detach, state)
        return y

    return Lambda(forward, cell=cell, state=[start])


@pytest.mark.parametrize("shape", [(3,), (4, 3)], ids=["one step", "four steps"])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("kind", ["lstm", "gru"])
def test_a_carried_stack_follows_pytorch_and_the_reference(work, kind, count, shape):
    def parts(net):
        all_three = [*map(carrying, levels(net)), net.head]
        return nn.Sequential(*all_three if count == 3 else [nn.Sequential(*all_three)])

    # PyTorch takes a sample of [1, features] as one step without a batch.
    net = tagger(kind, num_layers=2)
    model = write(work, net, shape, stack(kind, "layers = 2, carry = true"))
    assert_learns(work, model, net, torch.randn(14, *shape), parts)


def test_states_cross_cuts_and_a_resumed_run_gives_the_same_bits(work):
    layers = """{ type = "lstm", name = "a", features = 4, bidirectional = true },
                { type = "lstm", from = ["input", "a.1", "a.2"], features = 8 },
                { type = "gru", features = 3, carry = true }"""
    write(work, nn.Module(), (5, 3), layers)
    inputs = torch.randn(7, 5, 3)
    np.save(work.folder / "targets.npy", inputs.numpy())
    flags = "--balance 1,1,1 --targets targets.npy --loss mse --clip-grad-norm 0.1 --epochs"
    run(work, "--model net.toml", inputs, f"{flags} 2")
    expected = work.take_results()[-1]
    for epochs in 1, 2:
        run(work, "--model net.toml", inputs, f"{flags} {epochs} --checkpoint-dir kept")
        assert (work.take_results()[-1] == expected) == (epochs == 2)


def test_a_seeded_stack_has_no_two_equal_weights_and_drops_out_between_its_levels(work):
    keys = "layers = 3, bidirectional = true, dropout = 0.5, frozen = 'weight_hh_l1'"
    write(work, nn.Module(), (2, 6), stack("gru", keys))
    layers = json.loads(partime(work, "layers --model net.toml --json").stdout)["layers"]
    names = ["rnn.l0", "rnn.dropout0", "rnn.l1", "rnn.dropout1", "rnn", "head"]
    assert [layer["name"] for layer in layers] == names
    frozen = [it["name"] for layer in layers for it in layer["parameters"] if it["frozen"]]
    assert frozen == ["rnn.weight_hh_l1"]
    run(work, "--model net.toml", torch.zeros(1, 2, 6))
    saved = load_file(work.folder / "weights.safetensors")
    assert len({it[0, 0].item() for name, it in saved.items() if "rnn.weight" in name}) == 12


@pytest.mark.parametrize(
    ("shape", "keys", "words"),
    [
        ((4, 3), "carry = true, bidirectional = true", "cannot carry"),
        ((4, 3), "layers = 2, from = ['input', 'input', 'input']", "no first state"),
        ((6,), "from = ['input', 'input']", "first h and c"),
        ((3,), "from = ['input', 'input', 'input']", "a first state of [1, 6]"),
        ((2, 4, 3), "bias = true", "[batch, steps, features]"),
        ((4, 3), "layers = 5000, dropout = 0.1 }, { type = 'relu'", "10000 layers"),
    ],
)
def test_a_layer_that_cannot_be_is_refused(work, shape, keys, words):
    write(work, nn.Module(), shape, stack("lstm", keys))
    assert words in partime(work, "layers --model net.toml").stderr


def translator(kind):
    """The last state of a stack starts another, and its own is read too."""

    def forward(m, x):
        y, state = m.decoder(x.flip(1), m.encoder(x)[1])
        return m.head(y) + (state[1] if kind == "lstm" else state)[-1][:, None, :2]

    make = partial(KINDS[kind], 3, 5, 2, batch_first=True, bidirectional=kind == "gru")
    return Lambda(
        forward, encoder=make(), decoder=make(), head=nn.Linear(5 + 5 * (kind == "gru"), 2)
    )


@EXPORTERS
@pytest.mark.parametrize("kind", ["lstm", "gru"])
def test_an_export_learns_weights_that_load_into_the_module(work, kind, dynamo):
    net, inputs = translator(kind), torch.randn(4, 6, 3)
    export_unfolded(work, net, inputs, dynamo)
    assert_learns(work, "--model net.onnx", net, inputs)


@pytest.mark.parametrize(
    ("kind", "dynamo"), [("rnn", False), ("gru", False), ("lstm", False), ("lstm", True)]
)
def test_an_export_with_folded_weights_keeps_their_names_and_takes_any_batch(work, kind, dynamo):
    options = {"nonlinearity": "relu"} if kind == "rnn" else {}
    net = tagger(kind, num_layers=2, bidirectional=dynamo or kind == "gru", **options)
    inputs = torch.randn(4, 6, 3)
    export(work, net, inputs, dynamo=dynamo)
    found = run(work, "--model net.onnx", inputs, "--workers 2 --window 3")
    assert_close(found, runtime_outputs(work, inputs))
    assert_learns(work, "--model net.onnx", net, inputs)
    layers = json.loads(partime(work, "layers --model net.onnx --json").stdout)["layers"]
    assert len(layers) <= 5


def assert_pipeline_learns(net, inputs, state=None):
    """Returns the kinds of its layers."""
    make, twin = OPTIMIZERS["sgd"][0], copy.deepcopy(net)
    loop = twin if state is None else carrying(twin, state)
    stream = [(x, torch.randn_like(copy.deepcopy(loop)(x))) for x in inputs]
    expected = schedule.run(nn.Sequential(loop), [1], stream, F.mse_loss, make)
    x, target = stream[0]
    settings = (make.func, make.keywords)
    with Pipeline(net, x, [-1], ["cpu"], True, F.mse_loss, target, settings, state=state) as line:
        for sample, (output, _) in zip(stream, expected, strict=True):
            line(*sample)
            assert_close(line.outputs_buffer, output)
        for name, value in line.state_dict().items():
            assert_close(value, twin.state_dict()[name])
        return [layer.kind for layer in line._client.describe().layers]


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_becomes_one_layer_for_each_level(kind):
    assert assert_pipeline_learns(translator(kind), torch.randn(4, 2, 6, 3)).count(kind) == 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_carries_the_state_of_each_level(kind):
    state = torch.randn(2, 3, 5)
    net, state = (
        KINDS[kind](4, 5, 2, batch_first=True),
        (state, -state) if kind == "lstm" else state,
    )
    kinds = assert_pipeline_learns(net, torch.randn(5, 3, 1, 4), state)
    assert kinds.count(kind) == 2 and kinds.count("state") == (4 if kind == "lstm" else 2)


def test_the_cells_carry_their_states():
    def forward(m, x, state):
        h, c = m.lstm(x, state[:2])
        g = m.gru(h, state[2])
        y = m.rnn(g, state[3])
        return y, (h, c, g, y)

    net = Lambda(forward, lstm=nn.LSTMCell(3, 4), gru=nn.GRUCell(4, 4), rnn=nn.RNNCell(4, 4))
    assert_pipeline_learns(net, torch.randn(5, 2, 3), tuple(torch.zeros(4, 2, 4)))


def test_a_modules_dropout_acts_between_its_levels():
    net, x = tagger("lstm", num_layers=2, dropout=0.5), torch.randn(1, 4, 3)
    still = (torch.optim.SGD, {"lr": 0.0})
    with Pipeline(net, x, [-1], ["cpu"], True, F.mse_loss, x[..., :2], still) as pipeline:
        outputs = [(pipeline(x, x[..., :2]), pipeline.outputs_buffer)[1] for _ in range(2)]
    assert not torch.equal(*outputs)


def test_a_projection_is_refused():
    net = Lambda(lambda m, x: m.rnn(x)[0], rnn=nn.LSTM(3, 4, proj_size=2, batch_first=True))
    with pytest.raises(ValueError, match="proj_size"):
        Pipeline(net, torch.randn(1, 4, 3))


def save_graph(work, text):
    header = '<ir_version: 8, opset_import: ["" : 17]>'
    onnx.save(onnx.parser.parse_model(header + text), work.folder / "net.onnx")


def lone_node(work, operator, attributes, inputs="x, w, r"):
    rows = {"LSTM": 8, "GRU": 6}[operator]
    w, r, p = (", ".join(map(str, torch.randn(n).tolist())) for n in (3 * rows, 2 * rows, 6))
    save_graph(
        work,
        f"""net (float[1, 4, 3] given) => (float[1, 4, 1, 2] y)
        <float[1, {rows}, 3] w = {{{w}}}, float[1, {rows}, 2] r = {{{r}}}, float[1, 6] p = {{{p}}}> {{
            x = Transpose <perm = [1, 0, 2]> (given)
            all = {operator} <hidden_size = 2, {attributes}> ({inputs})
            y = Transpose <perm = [2, 0, 1, 3]> (all)
        }}""",
    )


def test_a_node_may_run_backwards_alone(work):
    lone_node(work, "LSTM", 'direction = "reverse"')
    inputs = torch.randn(2, 4, 3)
    assert_close(run(work, "--model net.onnx", inputs), runtime_outputs(work, inputs))


@pytest.mark.parametrize(
    ("node", "words"),
    [
        (("GRU", "linear_before_reset = 0"), "linear_before_reset"),
        (("LSTM", 'activations = ["Sigmoid", "Relu", "Tanh"]'), "activations"),
        (("LSTM", "clip = 1.0"), "clip"),
        (("LSTM", "layout = 0", "x, w, r, , , , , p"), "peepholes"),
        (("LSTM", "layout = 0", "x, r, r"), "needs [1, 8, 3]"),
    ],
)
def test_a_node_that_pytorch_lacks_is_refused(work, node, words):
    lone_node(work, *node)
    assert words in partime(work, "layers --model net.onnx").stderr
