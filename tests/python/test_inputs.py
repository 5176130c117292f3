"""Inputs as other programs write them: torch.save, torchvision, Pillow and NumPy."""

import json
import pickle
import zipfile

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from safetensors.torch import load_file
from torch import nn
from torchvision import datasets, transforms

MODEL = """input = [3, 6, 8]
layers = [
  { type = "conv", channels = 4, kernel = 3 },
  { type = "batch_norm" },
  { type = "flatten" },
  { type = "linear", features = 3 },
]
"""
RUN = "partime run --workers 1 --outputs out.npy"


@pytest.fixture
def net(work):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(96, 3))
    net(torch.rand(5, 3, 6, 8))
    (work.folder / "net.toml").write_text(MODEL)
    np.save(work.folder / "x.npy", np.zeros((1, 3, 6, 8)))
    return net.eval()


def samples(work, source, shape="3, -1, -1"):
    """What reaches a network from the source."""
    same = f'input = [{shape}]\nlayers = [{{ type = "leaky_relu", slope = 1 }}]'
    (work.folder / "same.toml").write_text(same)
    work.run([*RUN.split(), "--model", "same.toml", *source])
    return np.load(work.folder / "out.npy")


def as_views(state):
    """Each tensor is transposed within one storage that all share."""
    flat = torch.cat([torch.zeros(3)] + [t.float().flatten() for t in state.values()])
    views, start = {}, 3
    for name, tensor in state.items():
        part = flat[start : start + tensor.numel()].view(tensor.shape[::-1])
        views[name] = part.permute(tuple(reversed(range(tensor.dim())))).copy_(tensor)
        start += tensor.numel()
    return views | {"1.num_batches_tracked": state["1.num_batches_tracked"]}


def as_checkpoint(net):
    optimizer = torch.optim.Adam(net.parameters(), lr=0)
    net(torch.rand(2, 3, 6, 8)).sum().backward()
    optimizer.step()
    extras = {"best": np.float64(0.5), "seen": {1, 2}, "steps": 1 << 70, "rng": np.arange(3)}
    wrapped = nn.DataParallel(net).state_dict()
    return {"optimizer": optimizer.state_dict(), "state_dict": wrapped} | extras


SAVED = {
    "plain": lambda net: net.state_dict(),
    "parameters": lambda net: net.state_dict(keep_vars=True),
    "f16": lambda net: net.half().state_dict(),
    "bf16": lambda net: {"model": net.bfloat16().state_dict(), "epoch": 3},
    "f64": lambda net: {"net": net.double().state_dict(), "loss": torch.tensor(1.0)},
    "channels_last": lambda net: net.to(memory_format=torch.channels_last).state_dict(),
    "views": lambda net: as_views(net.state_dict()),
    "checkpoint": as_checkpoint,
}


@pytest.mark.parametrize("form", SAVED)
def test_weights_are_those_that_torch_saved(work, net, form):
    saved = SAVED[form](net)
    for options in [{}, {"pickle_protocol": 5}, {"_use_new_zipfile_serialization": False}]:
        torch.save(saved, work.folder / "w.pth", **options)
        work.run(f"{RUN} --model net.toml --input x.npy --weights w.pth --save w.safetensors")
        found = load_file(work.folder / "w.safetensors")
        assert found.keys() == net.state_dict().keys()
        for name, tensor in net.state_dict().items():
            assert torch.equal(found[name].float(), tensor.float()), name


def test_other_files_of_torch_are_named(work, net):
    path, state = work.folder / "w.pt", net.state_dict()

    def script():
        """torch.jit is gone from PyTorch. Its archives are known by this record."""
        torch.save(state, path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("w/constants.pkl", pickle.dumps(()))

    for save, words in [
        (lambda: torch.save(net, path), "whole pickled module"),
        (lambda: torch.save({"model": net}, path), "whole pickled module"),
        (script, "TorchScript"),
        (lambda: torch.save(torch.zeros(3), path), "no state dict"),
        (lambda: torch.save({"a": state, "b": state}, path), 'both "a" and "b"'),
        (lambda: torch.save(state | {"s": torch.eye(2).to_sparse()}, path), '"s" is not a plain'),
    ]:
        save()
        run = work.start(f"{RUN} --model net.toml --input x.npy --weights w.pt")
        assert run.wait(60) == 1
        assert words in run.log.read_text()


def test_a_folder_of_classes_scores_as_in_torchvision(work, net):
    random = np.random.default_rng(0)
    for index, name in enumerate(["b", "10", "Z"] * 5 + ["b"] * 4):
        (work.folder / "set" / name).mkdir(parents=True, exist_ok=True)
        pixels = random.integers(0, 256, (9 + index, 20, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(work.folder / "set" / name / f"{index}.png")
    steps = [
        transforms.ToTensor(),
        transforms.Resize((6, 8)),
        transforms.Normalize([-0.1, 0.5, 0.4], [0.2, 0.1, 0.3]),
    ]
    images = datasets.ImageFolder(work.folder / "set", transforms.Compose(steps))
    logits, labels = net(torch.stack([x for x, _ in images])), torch.tensor(images.targets)
    torch.save(net.state_dict(), work.folder / "w.pt")
    flags = "--input set --mean -0.1,0.5,0.4 --std 0.2,0.1,0.3 --json"
    score = json.loads(
        work.run(f"partime eval --model net.toml --weights w.pt {flags}").splitlines()[-1]
    )
    assert score["loss"] == pytest.approx(nn.functional.cross_entropy(logits, labels).item(), 1e-4)
    assert score["accuracy"] == (logits.argmax(1) == labels).sum().item() / 19


def test_images_look_as_they_do_to_pillow(work):
    random = np.random.default_rng(0)
    image = Image.fromarray(random.integers(0, 256, (2, 2, 3), dtype=np.uint8)).resize((16, 16))
    folder, expected = work.folder / "-my set: 1", []
    folder.mkdir()
    kinds = [(mode, "png", 1) for mode in ["1", "L", "LA", "P", "RGBA"]]
    kinds += [("L", "jpg", 1), ("CMYK", "jpg", 1), ("RGB", "bmp", 1), ("L", "pgm", 1)]
    kinds += [("RGB", "jpg", turn) for turn in range(2, 9)]
    kinds += [("RGB", extension, 6) for extension in ["png", "webp", "tiff"]]
    for index, (mode, extension, turn) in enumerate(kinds):
        path, exif = folder / f"{index}.{extension}", Image.Exif()
        exif[0x0112] = turn
        image.convert(mode).save(path, exif=exif, quality=100, subsampling=0, lossless=True)
        expected.append(np.array(ImageOps.exif_transpose(Image.open(path)).convert("RGB")) / 255)
    deep = random.integers(0, 65536, (16, 16), dtype=np.uint16)
    Image.fromarray(deep).save(folder / "99.png")
    found = samples(work, ["--input", folder.name]).transpose(0, 2, 3, 1)
    for kind, picture, wanted in zip(kinds, found[:-1], expected, strict=True):
        np.testing.assert_allclose(picture, wanted, atol=0.02, err_msg=str(kind))
    np.testing.assert_allclose(found[-1, ..., 0], deep / 65535, atol=1e-7)


def test_numpy_s_tables_and_arrays_agree(work):
    values = np.random.default_rng(0).normal(size=(9, 2)).astype("f4")
    windows = np.lib.stride_tricks.sliding_window_view(values, 4, axis=0)
    np.savetxt(work.folder / "a.txt", values, header="x y")
    np.save(work.folder / "a.npy", np.asfortranarray(windows.astype(">f8")))
    for source in [["--input", "a.txt", "--columns", "x,y"], ["--input", "a.npy"]]:
        np.testing.assert_array_equal(samples(work, source, "2, 4"), windows)


class Fusion(nn.Module):
    def __init__(self):
        super().__init__()
        self.rows, self.picture = nn.Linear(2, 3), nn.Conv2d(3, 3, 2)

    def forward(self, rows, picture):
        maps = self.picture(picture)
        logits = self.rows(rows).relu()[:, -1] + maps.mean((2, 3))
        return logits, logits.mean(1), maps


def test_an_onnx_model_takes_a_table_and_pictures_and_gives_three_outputs(work):
    torch.manual_seed(0)
    net, rows, labels = Fusion().eval(), torch.rand(9, 2), torch.arange(9) % 3
    (work.folder / "frames").mkdir()
    for index in range(9):
        Image.new("RGB", (11, 7), (20 * index, 9, 99)).save(work.folder / f"frames/{index}.png")
    table = np.column_stack([rows, labels])
    np.savetxt(work.folder / "a.csv", table, delimiter=",", header="a,b,label", comments="")
    colours = torch.tensor([[20.0 * index, 9, 99] for index in range(3, 9)]) / 255
    inputs = rows.unfold(0, 4, 1).transpose(1, 2), colours[..., None, None].repeat(1, 1, 4, 5)
    torch.onnx.export(net, tuple(tensor[:1] for tensor in inputs), work.folder / "net.onnx")
    expected = [output.detach() for output in net(*inputs)]
    stream = "--input a.csv --target-columns label --input frames --json"
    stream += " --outputs 0.npy --outputs 1.npy --outputs 2.npy"
    model = "--model net.onnx --loss cross-entropy --workers 2"
    for command in [
        f"eval {model}",
        f"run {model} --inference-only --window 4",
        f"submit --to {work.serve(model)[0]} --inference-only",
    ]:
        summary = json.loads(work.run(f"partime {command} {stream}").splitlines()[-1])
        if "--window" not in command:
            loss = nn.functional.cross_entropy(expected[0], labels[3:])
            assert summary["loss"] == pytest.approx(loss.item(), 1e-4)
        for index, output in enumerate(expected):
            path = work.folder / f"{index}.npy"
            np.testing.assert_allclose(np.load(path), output.numpy(), atol=1e-5, strict=True)
            path.unlink()
