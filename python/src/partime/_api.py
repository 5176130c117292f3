"""The `partime.v1` API, built from its descriptors.

Generated modules would work only with protobuf releases as new as their generator. After a change
to the proto, run this from the repository's root:

    python -m grpc_tools.protoc -Iproto -opython/src/partime/api.binpb partime/v1/pipeline.proto
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from typing import Any

import grpc
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float32]
# By their numbers in the proto.
DTYPES: list[np.dtype[Any]] = [np.dtype(code) for code in ("<f4", "<i8", "u1", "?")]

# Otherwise gRPC remarks on every fork, as of a DataLoader's workers.
os.environ.setdefault("GRPC_VERBOSITY", "ERROR")

# A pool of its own, so that stubs generated from another release do not clash with it.
_POOL = descriptor_pool.DescriptorPool()
for _file in descriptor_pb2.FileDescriptorSet.FromString(
    files("partime").joinpath("api.binpb").read_bytes()
).file:
    _POOL.AddSerializedFile(_file.SerializeToString())


class Error(RuntimeError):
    """The pipeline refused something, or failed.

    `code` names the gRPC status, such as "INVALID_ARGUMENT", or is None if there was no call.
    """

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


@cache
def message(name: str) -> Any:
    descriptor = _POOL.FindMessageTypeByName(f"partime.v1.{name}")
    if hasattr(message_factory, "GetMessageClass"):
        return message_factory.GetMessageClass(descriptor)
    return message_factory.MessageFactory(_POOL).GetPrototype(descriptor)


def encode(values: ArrayLike, typed: bool = False) -> Any:
    """Whole numbers and booleans stay so if the coordinator reads types."""
    array = np.asarray(values)
    if array.dtype == DTYPES[0]:
        return message("Tensor")(shape=array.shape, data=array.tobytes())
    dtype = array.dtype if array.dtype in DTYPES else np.dtype("<i8")
    if not (typed and np.can_cast(array.dtype, dtype)):
        dtype = DTYPES[0]
    data = array.astype(dtype, casting="same_kind", copy=False).tobytes()
    return message("Tensor")(shape=array.shape, data=data, type=DTYPES.index(dtype))


def decode(tensor: Any) -> NDArray[Any]:
    return np.ndarray(tensor.shape[:], DTYPES[tensor.type], tensor.data).copy()


class Connection:
    def __init__(self, address: str, token: str | None, authority: bytes | None) -> None:
        options = [
            ("grpc.max_receive_message_length", -1),
            ("grpc.enable_http_proxy", 0),
            # A host that vanishes must not leave a stream waiting for ever.
            ("grpc.keepalive_time_ms", 10_000),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.use_local_subchannel_pool", 1),
        ]
        if authority is None:
            self._channel = grpc.insecure_channel(address, options)
        else:
            credentials = grpc.ssl_channel_credentials(authority)
            self._channel = grpc.secure_channel(address, credentials, options)
        self.address = address
        self._metadata = [("authorization", f"Bearer {token.strip()}")] if token else []
        self._owner = os.getpid()
        self.readers: weakref.WeakSet[threading.Thread] = weakref.WeakSet()

    def close(self) -> None:
        if os.getpid() == self._owner:
            self._channel.close()
            # A loss that is still inside PyTorch when Python exits would abort the process.
            for reader in set(self.readers) - {threading.current_thread()}:
                reader.join()

    def call(self, name: str, request: Any, kind: str = "unary_unary") -> Any:
        method = getattr(self._channel, kind)(
            f"/partime.v1.Pipeline/{name}",
            request_serializer=message(f"{name}Request").SerializeToString,
            response_deserializer=message(f"{name}Response").FromString,
        )
        return method(request, metadata=self._metadata)

    def ask(self, name: str, **fields: object) -> Any:
        with self.errors():
            return self.call(name, message(f"{name}Request")(**fields))

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            code, problem = error.code().name, error.details()
            if code == "UNAVAILABLE":
                problem = f"the coordinator at {self.address} is unavailable: {problem}"
                if "failed to connect" in problem:
                    problem += "; check that it listens there, and `tls_ca` if it serves TLS"
            elif code == "UNAUTHENTICATED":
                problem = "the token is missing or wrong; pass the coordinator's as `token`"
            raise Error(problem, code) from None
