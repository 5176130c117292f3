"""Streams a drifting pattern to a coordinator that serves the `flow` preset.

Generate the two modules that it imports first; docs/api.md has the command.

    python examples/grpc_client.py 127.0.0.1:50551 320 240
"""

import sys
from collections.abc import Iterator

import grpc
import numpy as np
from partime.v1 import pipeline_pb2 as api
from partime.v1.pipeline_pb2_grpc import PipelineStub


def requests(width: int, height: int, count: int) -> Iterator[api.StreamRequest]:
    y, x = np.mgrid[:height, :width]
    for time in range(count):
        frames = [
            np.sin((x - t) / scale) * np.cos(y / scale)
            for t in (time, time + 1)
            for scale in (3, 5, 7)
        ]
        pair = (0.5 + 0.5 * np.stack(frames)[None]).astype("<f4")
        yield api.StreamRequest(inputs=[api.Tensor(shape=pair.shape, data=pair.tobytes())])


def main(address: str, width: int, height: int) -> None:
    # gRPC refuses responses over 4 MiB unless it is told otherwise.
    with grpc.insecure_channel(address, [("grpc.max_receive_message_length", -1)]) as channel:
        for result in PipelineStub(channel).Stream(requests(width, height, 20)):
            flow = np.frombuffer(result.outputs[0].data, "<f4").reshape(result.outputs[0].shape)
            print(f"sample {result.sample}: loss {result.loss:.5f}, flow of shape {flow.shape}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
