import importlib
import sys

import grpc
import numpy as np
import pytest
import safetensors.numpy
from conftest import ROOT

import partime


@pytest.fixture
def generated(work):
    outputs = ["--python_out=.", "--grpc_python_out=."]
    work.run(
        [
            sys.executable,
            "-m",
            "grpc_tools.protoc",
            f"-I{ROOT}/proto",
            *outputs,
            "partime/v1/pipeline.proto",
        ]
    )
    return str(work.folder)


def test_eight_workers_serve_a_generated_client_with_large_frames(work, generated, monkeypatch):
    monkeypatch.syspath_prepend(generated)
    importlib.reload(partime)
    from partime.v1 import pipeline_pb2 as api
    from partime.v1.pipeline_pb2_grpc import PipelineStub

    frames = np.random.default_rng(0).random((3, 1, 6, 400, 448), "f4")
    assert frames[0].nbytes > 4 << 20
    with grpc.insecure_channel(work.serve("--workers 8 --gradients latest")[0]) as channel:
        stub = PipelineStub(channel)
        tensors = [api.Tensor(shape=frame.shape, data=frame.tobytes()) for frame in frames]
        results = list(stub.Stream(api.StreamRequest(inputs=[tensor]) for tensor in tensors))
        assert [result.sample for result in results] == [0, 1, 2]
        assert results[0].outputs[0].shape == [1, 2, 400, 448]
        # The flow starts at zero.
        still = np.sqrt((frames[0, 0, 3:] - frames[0, 0, :3]) ** 2 + 1e-6).mean()
        assert results[0].loss == pytest.approx(still, rel=1e-4)
        assert len(stub.Describe(api.DescribeRequest()).stages) == 8
        assert stub.GetStatus(api.GetStatusRequest()).samples_out == 3
        chunks = stub.GetWeights(api.GetWeightsRequest())
        assert safetensors.numpy.load(b"".join(chunk.data for chunk in chunks))[
            "1.weight"
        ].shape == (32, 6, 3, 3)
