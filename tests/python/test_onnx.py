import copy
import json
import os
import subprocess
from functools import partial

import numpy as np
import onnxruntime
import pytest
import schedule
import torch
import torch.nn.functional as F
from own_networks import OPERATORS, Lambda, UNet, sensor, trained, vision
from safetensors.torch import load_file
from torch import nn

torch.set_num_threads(1)
pytestmark = pytest.mark.filterwarnings("ignore")
EXPORTERS = pytest.mark.parametrize("dynamo", [False, True], ids=["torchscript", "dynamo"])
NETWORKS = {
    "resnet18": (partial(vision, "resnet18"), (3, 64, 64)),
    "mobilenet_v2": (partial(vision, "mobilenet_v2"), (3, 96, 96)),
    "densenet121": (partial(vision, "densenet121"), (3, 64, 64)),
    "unet": (UNet, (3, 32, 48)),
    "sensor": (sensor, (6, 100)),
}
FAMILIES = [
    "alexnet",
    "convnext_tiny",
    "efficientnet_b0",
    "efficientnet_v2_s",
    "googlenet",
    "inception_v3",
    "mnasnet0_5",
    "mobilenet_v3_small",
    "regnet_y_400mf",
    "resnext50_32x4d",
    "shufflenet_v2_x0_5",
    "squeezenet1_1",
    "vgg11_bn",
    "vit_b_32",
    "deeplabv3_mobilenet_v3_large",
    "fcn_resnet50",
    "lraspp_mobilenet_v3_large",
]


def make(name):
    torch.manual_seed(0)
    build, shape = NETWORKS[name]
    return trained(build(), shape), torch.randn(4, *shape)


def export(work, net, *inputs, dynamo=False, **options):
    examples = tuple(x[:1] for x in inputs)
    torch.onnx.export(
        net, examples, work.folder / "net.onnx", dynamo=dynamo, verbose=False, **options
    )


def export_unfolded(work, net, inputs, dynamo):
    mode = torch.onnx.TrainingMode.PRESERVE
    options = {"optimize": False} if dynamo else {"training": mode, "do_constant_folding": False}
    export(work, net, inputs, dynamo=dynamo, **options)


def run(work, inputs, flags="", targets=None):
    np.save(work.folder / "inputs.npy", inputs.numpy())
    if targets is not None:
        np.save(work.folder / "targets.npy", targets.numpy())
        flags += " --targets targets.npy --loss mse --optimizer sgd"
    work.run(f"partime run --model net.onnx --input inputs.npy {work.RESULTS} {flags}")
    return torch.from_numpy(np.load(work.folder / "outputs.npy"))


def partime(work, line):
    return subprocess.run(
        ["partime", *line.split()], cwd=work.folder, capture_output=True, text=True
    )


def layers(work):
    return json.loads(partime(work, "layers --model net.onnx --json").stdout)["layers"]


def runtime_outputs(work, inputs):
    session = onnxruntime.InferenceSession(work.folder / "net.onnx")
    name = session.get_inputs()[0].name
    outputs = [session.run(None, {name: x.numpy()})[0] for x in inputs.split(1)]
    return torch.from_numpy(np.concatenate(outputs))


def assert_close(found, expected, share=1e-4):
    limit = share * expected.abs().max().item()
    torch.testing.assert_close(found, expected.float(), rtol=0, atol=limit)


def assert_learns_alike(work, net, inputs, rate, parts=None, balance=None, rule="matched"):
    """Against the reference, which on one stage is PyTorch's own loop."""
    before, twin = net.state_dict(), copy.deepcopy(net).double()
    with torch.no_grad():
        targets = torch.randn(len(inputs), *copy.deepcopy(net).eval()(inputs[:1]).shape[1:])
    stages = parts(twin) if parts else nn.Sequential(twin)
    stream = zip(inputs.double().split(1), targets.double().split(1), strict=True)
    optimizer = partial(torch.optim.SGD, lr=rate)
    results = schedule.run(stages, [1] * len(stages), stream, F.mse_loss, optimizer, rule)
    expected = torch.cat([output for output, _ in results])
    cuts = f"--balance {','.join(map(str, balance))}" if balance else "--workers 1"
    assert_close(run(work, inputs, f"{cuts} --lr {rate} --gradients {rule}", targets), expected)
    saved = load_file(work.folder / "weights.safetensors")
    assert {k: v.shape for k, v in saved.items()} == {k: v.shape for k, v in before.items()}
    # The changes are compared, since the weights would be close with no learning at all.
    groups = [name for name, _ in net.named_parameters()], [n for n in before if "running" in n]
    for names in filter(None, groups):
        found, wanted = (
            torch.cat([(state[name] - before[name]).flatten() for name in names])
            for state in (saved, twin.state_dict())
        )
        assert (found - wanted).norm() <= 0.01 * wanted.norm()


@EXPORTERS
@pytest.mark.parametrize("name", NETWORKS)
def test_an_export_matches_onnx_runtime(work, name, dynamo):
    net, inputs = make(name)
    export(work, net, inputs, dynamo=dynamo)
    expected = runtime_outputs(work, inputs)
    for workers in 1, 2, 4:
        assert_close(run(work, inputs, f"--workers {workers}"), expected)


@pytest.mark.parametrize("name", NETWORKS)
def test_an_export_learns_as_in_pytorch(work, name):
    net, inputs = make(name)
    for layer in net.train().modules():
        if isinstance(layer, nn.Dropout):
            layer.p = 0.0
    export_unfolded(work, net, inputs, dynamo=False)
    assert_learns_alike(work, net, inputs, 1e-2 if name in ("unet", "sensor") else 1e-4)


@pytest.mark.parametrize("rule", ["matched", "latest"])
@pytest.mark.parametrize(
    ("name", "starts"),
    [("sensor", ["1", "4", "8"]), ("mobilenet_v2", ["features.4.", "features.12."])],
)
def test_several_workers_follow_the_reference(work, name, starts, rule):
    net, inputs = make(name)
    export_unfolded(work, net, inputs, dynamo=False)
    names = [layer["name"] for layer in layers(work)]
    firsts = [next(i for i, n in enumerate(names) if n.startswith(start)) for start in starts]

    def parts(net):
        if name == "sensor":
            return nn.Sequential(net[:1], net[1:4], net[4:8], net[8:])
        head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), net.classifier]
        return nn.Sequential(
            net.features[:4], net.features[4:12], nn.Sequential(net.features[12:], *head)
        )

    balance = np.diff([0, *firsts, len(names)]).tolist()
    stream = torch.randn(10, *inputs.shape[1:])
    assert_learns_alike(work, net, stream, 1e-2 if name == "sensor" else 1e-4, parts, balance, rule)


def every_operator():
    """Side by side behind one convolution, which gets all their gradients."""
    torch.manual_seed(0)
    branches = nn.ModuleDict({name.replace("-", "_"): make() for name, make in OPERATORS.items()})

    def forward(m, x):
        x = m.stem(x)
        return torch.cat([branch(x).flatten(1) for branch in m.branches.values()], 1)

    net = Lambda(forward, stem=nn.Conv2d(2, 6, 1), branches=branches)
    return trained(net, (2, 9, 11)), torch.randn(3, 2, 9, 11)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_goes_forward_and_backward_as_in_pytorch(work, name):
    torch.manual_seed(0)
    net = trained(nn.Sequential(nn.Conv2d(2, 6, 1), OPERATORS[name]()), (2, 9, 11))
    inputs = torch.randn(3, 2, 9, 11)
    export_unfolded(work, net, inputs, dynamo=False)
    assert_learns_alike(work, net, inputs, 1e-3)


@EXPORTERS
def test_all_operators_match_onnx_runtime_across_cuts_and_batch_sizes(work, dynamo):
    net, inputs = every_operator()
    export(work, net, inputs, dynamo=dynamo)
    expected, count = runtime_outputs(work, inputs), len(layers(work))
    assert_close(run(work, inputs, f"--balance {f'{count // 8},' * 7}-1"), expected)
    assert_close(run(work, inputs, "--workers 1 --window 3"), expected)


def test_all_operators_learn_from_the_newer_exporter(work):
    net, inputs = every_operator()
    export_unfolded(work, net, inputs, dynamo=True)
    assert_learns_alike(work, net, inputs, 0.1)


@pytest.mark.parametrize("opset", [11, 13, 17])
def test_older_operator_sets_work(work, opset):
    for name in "unet", "sensor":
        net, inputs = make(name)
        export(work, net, inputs, opset_version=opset)
        assert_close(run(work, inputs, "--workers 1"), runtime_outputs(work, inputs))


@EXPORTERS
def test_dynamic_sizes_come_from_the_stream(work, dynamo):
    net, inputs = make("unet")
    free = {2: torch.export.Dim.DYNAMIC, 3: torch.export.Dim.DYNAMIC}
    older = {"input_names": ["x"], "dynamic_axes": {"x": {0: "n", 2: "h", 3: "w"}}}
    export(work, net, inputs, dynamo=dynamo, **({"dynamic_shapes": (free,)} if dynamo else older))
    larger = torch.randn(2, 3, 57, 40)
    assert_close(run(work, larger, "--workers 2"), net(larger).detach())


def test_frozen_layers_stay_as_they_are(work):
    net, inputs = make("unet")
    export_unfolded(work, net, inputs, dynamo=False)
    run(work, inputs, "--freeze top,*.1 --lr 0.1", torch.randn(4, 2, 32, 48))
    saved = load_file(work.folder / "weights.safetensors")
    for name, value in ((n, v) for n, v in net.named_parameters() if n.endswith("weight")):
        assert torch.equal(saved[name], value) == (name.startswith("top.") or ".1." in name), name


def test_dropout_drops_its_share_only_while_learning(work):
    ones = torch.ones(3, 4000)
    export_unfolded(work, nn.Sequential(nn.Dropout(0.25)), ones, dynamo=False)
    outputs = run(work, ones, targets=ones)
    assert outputs.unique().tolist() == pytest.approx([0, 4 / 3])
    assert (outputs == 0).float().mean(1).tolist() == pytest.approx([0.25] * 3, abs=0.03)
    assert (outputs == 0).all(0).float().mean().item() == pytest.approx(0.25**3, abs=0.01)
    assert torch.equal(run(work, ones), ones)


def test_one_message_lists_every_unsupported_operator(work):
    net = Lambda(lambda _, x: x.det() + x.nonzero().sum())
    export(work, net, torch.ones(1, 3, 3))
    message = partime(work, "layers --model net.onnx").stderr
    for words in 'Det: this operator is not supported (node "/Det")', "NonZero: the shape":
        assert words in message


def test_a_missing_data_file_is_named(work):
    net, inputs = make("sensor")
    export(work, net, inputs, dynamo=True)
    (work.folder / "net.onnx.data").unlink()
    assert '"net.onnx.data" cannot be read' in partime(work, "layers --model net.onnx").stderr


@pytest.mark.skipif("PARTIME_FAMILIES" not in os.environ, reason="slow; set PARTIME_FAMILIES=1")
@EXPORTERS
@pytest.mark.parametrize("name", FAMILIES)
def test_more_families_match_onnx_runtime_and_learn(work, name, dynamo):
    torch.manual_seed(0)
    shape = (3, 224, 224) if name.startswith(("alexnet", "vgg", "vit")) else (3, 96, 96)
    net, inputs = trained(vision(name), shape), torch.randn(2, *shape)
    export(work, net, inputs, dynamo=dynamo)
    assert_close(run(work, inputs, "--workers 2"), runtime_outputs(work, inputs))
    if not dynamo:
        export_unfolded(work, net, inputs, dynamo)
        assert_learns_alike(work, net, inputs, 1e-3 if "mobilenet" in name else 1e-4)
