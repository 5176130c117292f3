import networks
import numpy as np
import pytest
import torch
import torchvision
from safetensors.torch import load_file, save_file


def outputs_of(work, model, net, inputs, flags=""):
    save_file(net.state_dict(), work.folder / "given.safetensors")
    np.save(work.folder / "inputs.npy", inputs.numpy())
    files = f"--weights given.safetensors --input inputs.npy {work.RESULTS}"
    work.run(f"partime run --model {model} {files} {flags}")
    return torch.from_numpy(np.load(work.folder / "outputs.npy"))


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * expected.abs().max().item())


@pytest.mark.parametrize(("name", "size"), [("resnet18", 96), ("resnet50", 224), ("resnet152", 64)])
def test_a_torchvision_state_dict_gives_torchvision_s_output(work, name, size):
    torch.manual_seed(0)
    net, inputs = getattr(torchvision.models, name)(), torch.randn(2, 3, size, size)
    with torch.no_grad():
        for layer in net.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.weight.uniform_(0.2, 0.6)
                layer.bias.uniform_(-0.2, 0.2)
        net(inputs)  # Moves the running statistics off their start.
        expected = net.eval()(inputs)
    assert_close(outputs_of(work, name, net, inputs, "--workers 3"), expected)
    saved = load_file(work.folder / "weights.safetensors")
    torch.testing.assert_close(saved, dict(net.state_dict()), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("model", "make", "channels", "loss"),
    [
        ("pixelwise:layers=4,features=3", lambda: networks.pixelwise(4, 3), 3, "mean-square"),
        ("ndconv", networks.ndconv, 6, "flow"),
        (
            "resnet18:classes=5",
            lambda: torchvision.models.resnet18(num_classes=5),
            3,
            "mean-square",
        ),
    ],
)
def test_presets_learn_as_their_twins_do(work, model, make, channels, loss):
    torch.manual_seed(0)
    net, inputs = make(), torch.rand(2, channels, 96, 80)
    found = outputs_of(
        work, model, net, inputs, f"--workers 1 --loss {loss} --optimizer sgd --lr 0.001"
    )
    optimizer, expected = torch.optim.SGD(net.double().parameters(), 0.001), []
    for sample in inputs.double().split(1):
        optimizer.zero_grad()
        expected.append(net(sample))
        networks.LOSSES[loss](expected[-1], sample).backward()
        optimizer.step()
    assert_close(found, torch.cat(expected).detach().float())
    learned = make()
    learned.load_state_dict(load_file(work.folder / "weights.safetensors"))
    assert_close(
        *(torch.cat([v.flatten() for v in n.state_dict().values()]).float() for n in (learned, net))
    )
