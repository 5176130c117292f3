"""ONNX files with branches, against ONNX Runtime."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from test_onnx import assert_close, partime
from test_recurrent import run, save_graph

# The branches share a name, read the outer graph, and hold another branch and a node that is refused.
BRANCHES = """net (float[batch, 3] x, int64 mode) => (float[batch, 3] y) <int64 one = {1}> {
    first = Equal (mode, one)
    y = If (first) <
        then_branch = a () => (float[batch, 3] own) <float[3] w = {1, 2, 3}> { own = Mul (x, w) },
        else_branch = b () => (float[batch, 3] own) <float[3] w = {4, 5, 6}> {
            size = Size (x)
            many = Greater (size, one)
            own = If (many) <
                then_branch = c () => (float[batch, 3] sum) { sum = Add (x, w) },
                else_branch = d () => (float[batch, 3] sum) { sum = Shrink (x) }>
        }>
}"""


@pytest.mark.parametrize("mode", [1, 2])
def test_a_fixed_input_and_a_shape_choose_branches(work, mode):
    save_graph(work, BRANCHES)
    x, session = torch.randn(2, 3), onnxruntime.InferenceSession(work.folder / "net.onnx")
    [expected] = session.run(None, {"x": x.numpy(), "mode": np.array(mode)})
    assert_close(run(work, f"--model net.onnx:mode={mode}", x), torch.from_numpy(expected))


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ("", "net.onnx:mode=1"),
        (":mod=1", 'has no input "mod"'),
        (":mode", "INPUT=NUMBER"),
        (":mode=0.5", "cannot be the one number"),
        (":x=1", "cannot be the one number"),
    ],
)
def test_a_wrong_value_is_refused(work, fixed, words):
    save_graph(work, BRANCHES)
    assert words in partime(work, f"layers --model net.onnx{fixed}").stderr


def test_a_branch_on_the_sample_is_refused(work):
    signs = "total = ReduceSum <keepdims = 0> (x)\n mode = Cast <to = 7> (total)\n first ="
    save_graph(work, BRANCHES.replace(", int64 mode", "").replace("first =", signs))
    assert "depends on the sample" in partime(work, "layers --model net.onnx").stderr


def vowels(rate, count):
    """Pulses with a gliding pitch and three formants, and silence between."""
    time = np.arange(count) / rate
    pitch = 130 + 25 * np.sin(2 * np.pi * 2.3 * time)
    phase, sound = 2 * np.pi * np.cumsum(pitch) / rate, 0
    for harmonic in range(1, 25):
        formants = 600 + 200 * np.sin(9 * time), 1400 + 400 * np.cos(7 * time), 2600
        loudness = sum(1 / (1 + ((harmonic * pitch - centre) / 90) ** 2) for centre in formants)
        sound = sound + loudness * np.sin(harmonic * phase) / harmonic
    noise = 1e-3 * np.random.default_rng(0).standard_normal(count)
    return (0.5 * sound * np.sin(2 * np.pi * (time - 0.1) / 0.7).clip(0) + noise).astype("f4")


@pytest.mark.parametrize(("rate", "step"), [(16000, 512), (8000, 256)])
def test_silero_vad_gives_onnx_runtimes_outputs_over_a_stream(work, rate, step):
    if not (package := find_spec("silero_vad")):
        pytest.skip("silero-vad is not installed")
    file = Path(package.origin).parent / "data/silero_vad.onnx"
    frames = torch.from_numpy(vowels(rate, 30 * step)).unfold(0, step + step // 8, step)
    session, state, expected = onnxruntime.InferenceSession(file), np.zeros((2, 1, 128), "f4"), []
    for frame in frames.split(1):
        y, state = session.run(None, {"input": frame.numpy(), "state": state, "sr": np.array(rate)})
        expected.append(torch.from_numpy(y))
    expected = torch.cat(expected)
    assert expected.min() < 0.1 and expected.max() > 0.5
    model = f"--model {file}:sr={rate} --state state=stateN"
    assert_close(run(work, model, frames, "--workers 2"), expected)
