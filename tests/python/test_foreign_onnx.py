"""Files that PyTorch did not write, against ONNX Runtime."""

import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper, parser
from test_onnx import assert_close, partime, run, runtime_outputs

RANDOM = np.random.default_rng(0)


def save(work, opset, signature, nodes, **weights):
    header = f'<ir_version: 7, opset_import: ["" : {opset}]>'
    model = parser.parse_model(f"{header} net ({signature}) => (float y) {{ {nodes} }}")
    model.graph.output[0].type.tensor_type.ClearField("shape")
    for name, value in weights.items():
        array = RANDOM.normal(size=value).astype("f4") if isinstance(value, tuple) else value
        model.graph.initializer.append(numpy_helper.from_array(np.asarray(array), name))
    onnx.save(model, work.folder / "net.onnx")


GRAPHS = {
    "same-padding": (
        7,
        """a = Conv<auto_pad="SAME_LOWER", strides=[2, 1]>(x, w)
           b = MaxPool<auto_pad="SAME_UPPER", kernel_shape=[2, 2]>(a)
           y = AveragePool<auto_pad="SAME_UPPER", kernel_shape=[2, 4], strides=[2, 3]>(b)""",
        {"w": (2, 3, 2, 4)},
    ),
    "attributes": (
        8,
        """a = Upsample<scales=[1.0, 1.0, 2.0, 2.0]>(x)
           b = Pad<pads=[0, 0, 1, 0, 0, 0, 0, 2], value=1.5>(a)
           c = LRN<size=3, alpha=0.5>(b)
           d = Sum(c, b, c)
           y = Softmax<axis=2>(d)""",
        {},
    ),
    "transposed": (
        11,
        """a = ConvTranspose<auto_pad="SAME_UPPER", strides=[2, 2]>(x, w, b)
           y = ConvTranspose<pads=[2, 0, 0, 1], strides=[2, 1]>(a, w)""",
        {"w": (3, 3, 3, 3), "b": (3,)},
    ),
    "blocks": (13, "a = SpaceToDepth<blocksize=2>(x) y = DepthToSpace<blocksize=2>(a)", {}),
    "wrap": (19, 'y = Pad<mode="wrap">(x, p)', {"p": [0, 0, 3, -1, 0, 0, -2, 2]}),
    "whole-numbers": (
        18,
        """a = Mul(x, scale) b = Cast<to=7>(a) c = Div(b, n) d = Mod(b, n) e = Max(c, d)
           f = ReduceSum<keepdims=0>(e, axes) y = Cast<to=1>(f)""",
        {"scale": np.float32(20), "n": [-3], "axes": [1, 3]},
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_matches_onnx_runtime(work, name):
    opset, nodes, weights = GRAPHS[name]
    save(work, opset, "float[1, 3, 6, 8] x", nodes, **weights)
    inputs = torch.tensor(RANDOM.normal(size=(2, 3, 6, 8)), dtype=torch.float32)
    assert_close(run(work, inputs, "--workers 1"), runtime_outputs(work, inputs))


def test_bytes_wrap_round_until_they_are_cast(work):
    nodes = "a = Add(x, n) b = Cast<to=1>(a) y = Conv(b, w)"
    save(work, 14, "uint8[1, 3, 4, 4] x", nodes, n=np.uint8(200), w=(2, 3, 3, 3))
    inputs = torch.tensor(RANDOM.integers(256, size=(2, 3, 4, 4)), dtype=torch.uint8)
    assert_close(run(work, inputs, "--workers 1"), runtime_outputs(work, inputs))


def test_dynamic_axes_take_the_size_that_is_asked_for(work):
    nodes = "a = Reshape(x, shape) y = Conv(a, w)"
    save(work, 13, "float[n, c, h, w] x", nodes, shape=[0, 3 * 5, -1], w=(2, 15, 1))
    assert "--size gives others" in partime(work, "layers --model net.onnx").stderr
    assert "frozen" in partime(work, "layers --model net.onnx --size 7x5 --freeze w").stdout
    inputs = torch.tensor(RANDOM.normal(size=(2, 5, 3, 4)), dtype=torch.float32)
    assert_close(run(work, inputs, "--workers 1"), runtime_outputs(work, inputs))
