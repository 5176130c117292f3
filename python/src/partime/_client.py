"""A connection to a coordinator."""

import os
import secrets
import weakref
from collections.abc import Generator, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike, NDArray

from . import _reports
from ._api import Connection, Error, message
from ._programs import Coordinator
from ._reports import Description, Status
from ._stream import Loss, Result, Stream

_CHUNK_BYTES = 1 << 20


class Client:
    """Talks to the coordinator at HOST:PORT.

    `token` defaults to the variable PARTIME_TOKEN. With `tls_ca`, the path of a PEM certificate to
    trust, the connection uses TLS.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50551",
        *,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
    ) -> None:
        authority = None if tls_ca is None else Path(tls_ca).read_bytes()
        self._connection = Connection(address, token or os.environ.get("PARTIME_TOKEN"), authority)
        self._own: Coordinator | None = None

    @property
    def address(self) -> str:
        return self._connection.address

    def describe(self) -> Description:
        return _reports.description(self._connection.ask("Describe"))

    def status(self) -> Status:
        return _reports.status(self._connection.ask("GetStatus"))

    def weights(self) -> dict[str, NDArray[Any]]:
        """After all samples that have been answered, under PyTorch's names and layouts."""
        file, request = bytearray(), message("GetWeightsRequest")()
        with self._connection.errors():
            for chunk in self._connection.call("GetWeights", request, "unary_stream"):
                file += chunk.data
        return _reports.weights(file)

    def load_weights(self, weights: Mapping[str, ArrayLike]) -> None:
        """Goes on from this state dict, with a fresh optimizer. If it is refused, the old stays."""
        file, request = _reports.weights_file(weights), message("LoadWeightsRequest")
        starts = range(0, len(file), _CHUNK_BYTES)
        chunks = (request(data=file[start : start + _CHUNK_BYTES]) for start in starts)
        with self._connection.errors():
            self._connection.call("LoadWeights", chunks, "stream_unary")

    def rollback(self) -> int:
        """Goes back to the last sound weights, and returns how many samples' learning is undone."""
        return int(self._connection.ask("Rollback").samples_undone)

    def checkpoint(self) -> int:
        """Writes one into the coordinator's `checkpoint_dir`, and returns its number."""
        return int(self._connection.ask("Checkpoint").number)

    def set_learning(
        self, *, rate: float | None = None, paused: bool | None = None, **options: float
    ) -> None:
        """Holds from the next sample that the pipeline takes.

        `options` are the optimizer's, as `describe().optimizer_options` names them.
        """
        if options and not self.describe().optimizer_options:
            raise Error(
                "the coordinator does not learn, or is of release 0.1, which sets only `rate`"
            )
        self._connection.ask(
            "SetLearning", learning_rate=rate, paused=paused, optimizer_options=options
        )

    def open(
        self,
        *,
        inference_only: bool = False,
        loss: Loss | None = None,
        name: str = "",
        drop_oldest: bool = False,
        gradient_timeout: float = 30,
        late_targets: bool | None = None,
    ) -> Stream:
        """Opens a stream to send to and receive from.

        Under `--loss client`, `loss(output, target)` returns the loss and its gradient with respect
        to the first output, or None to learn nothing from that sample. It is called on the stream's
        own thread, and may take up to `gradient_timeout` seconds.

        A sample without a target is kept for `Stream.send_target`, unless `late_targets` is False.
        If that is True, it is answered as in inference, and leaves no trace until its target comes.
        """
        options = message("StreamOptions")(
            name=name,
            inference_only=inference_only,
            drop_oldest=drop_oldest,
            sends_gradients=loss is not None and not inference_only,
            gradient_timeout_seconds=gradient_timeout,
            late_targets=late_targets,
        )
        return Stream(self._connection, options, loss)

    def stream(
        self, samples: Iterable[Any], *, inference_only: bool = False, loss: Loss | None = None
    ) -> Generator[Result, None, None]:
        """Yields each sample's result, in order, while later samples keep every stage busy.

        A sample is an array, or a tuple of the arguments of `Stream.send`.
        """
        with self.open(inference_only=inference_only, loss=loss) as stream:
            failure = None
            try:
                for sample in samples:
                    stream.send(*(sample if isinstance(sample, tuple | list) else [sample]))
                    while stream.ready:
                        yield stream.receive()
            except Exception as error:
                failure = error
            while stream.pending:
                yield stream.receive()
            if failure:
                raise failure

    def close(self) -> None:
        """Ends open streams at once. Stops the coordinator if `serve` started it."""
        self._connection.close()
        if self._own:
            self._own.stop()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(*([Error] if kind else [])):
            self.close()


def serve(*, token: str | None = None, **flags: object) -> Client:
    """Starts a coordinator on a free loopback port, and returns its client.

    Keywords are its flags: `serve(model="net.onnx", balance=[4, -1], no_nccl=True)`. It stops when
    the client is closed, or when Python ends in any way. Without `token` it gets a random one, so
    that others on this machine cannot use it.
    """
    token = token or secrets.token_hex(16)
    coordinator = Coordinator({"listen": "127.0.0.1:0"} | flags, token)
    client = Client(coordinator.address, token=token)
    client._own = coordinator
    # Open streams hold the connection too.
    weakref.finalize(client._connection, coordinator.stop)
    return client
