"""A stream to a coordinator of one's own, on a plain socket and with no thread.

src/coordinator/grpc/parent_stream.rs describes the frames.

Ctrl-C must lose no byte. Python runs its handler only after a call, so what the socket returns
goes into a list within one call, and each step is then recorded by one assignment.
"""

import socket
from collections.abc import Sequence
from typing import Any

import grpc
from numpy.typing import ArrayLike

from ._api import Error, message
from ._stream import Result, result_of, sample_request, warn_of

_CODES = {code.value[0]: code.name for code in grpc.StatusCode}
_GULP = 1 << 14


class DirectStream:
    """The part of `Stream` that a `Pipeline` needs, for one thread and a loss in the workers.

    Sending does not read, so keep no more samples unanswered than there are stages.
    """

    def __init__(self, own: socket.socket, name: str, target_names: list[str]) -> None:
        self._socket, self._target_names = own, target_names
        self._frame = b""
        self._written: list[int] = []
        self._chunks: list[bytes] = []
        self._results: tuple[Result, ...] = ()
        self._unanswered = 0
        self._resets_state = self._reported = False
        self._failure: Error | None = None
        self._submit(message("StreamRequest")(open=message("StreamOptions")(name=name)))
        while self._unanswered and not self._failure:
            self._read()
        self._check()

    @property
    def pending(self) -> int:
        return self._unanswered + len(self._results)

    def send(self, inputs: Sequence[ArrayLike], target: Any, ignored_rows: Sequence[int]) -> None:
        self._check()
        if isinstance(target, dict):
            targets = [target[name] for name in self._target_names]
        else:
            targets = [] if target is None else [target]
        self._submit(sample_request(inputs, targets, ignored_rows, self._resets_state, True))

    def reset_state(self) -> None:
        self._resets_state = True

    def receive(self) -> Result:
        while not self._results:
            self._check()
            if not self._unanswered:
                raise Error("no sample is under way")
            self._read()
        result, self._results = self._results[0], self._results[1:]
        return result

    def flush(self) -> None:
        while self._unanswered and not self._failure:
            self._read()
        if not self._reported:
            self._check()

    def _check(self) -> None:
        if self._failure:
            self._reported = True
            raise self._failure

    def _submit(self, request: Any) -> None:
        self._write()
        body = request.SerializeToString()
        step: tuple[bytes, list[int]] = len(body).to_bytes(4, "big") + body, []
        self._frame, self._written = step
        self._unanswered, self._resets_state = self._unanswered + 1, False
        self._write()

    def _write(self) -> None:
        try:
            while (done := sum(self._written)) < len(self._frame):
                rest = memoryview(self._frame)[done:]
                self._written.extend(map(self._socket.send, [rest], [socket.MSG_NOSIGNAL]))
        except ConnectionError:
            # The responses tell why.
            self._frame = b""

    def _fill(self, size: int) -> bytes:
        """At least so many bytes, unless the coordinator has gone."""
        while (lacking := size - sum(map(len, self._chunks))) > 0:
            wanted, flags = (_GULP, 0) if lacking < _GULP else (lacking, socket.MSG_WAITALL)
            try:
                self._chunks.extend(map(self._socket.recv, [wanted], [flags]))
            except ConnectionError:
                break
            if not self._chunks[-1]:
                break
        return b"".join(self._chunks)

    def _read(self) -> None:
        """One response."""
        self._write()
        data = self._fill(5)
        end = max(5, 4 + int.from_bytes(data[:4], "big"))
        if len(data) < end and len(data := self._fill(end)) < end:
            self._failure = Error("the coordinator is unavailable: it has ended", "UNAVAILABLE")
        elif data[4]:
            self._failure = Error(data[5:end].decode(), _CODES[data[4]])
        else:
            response = message("StreamResponse").FromString(memoryview(data)[5:end])
            warn_of(response)
            new = () if response.HasField("opened") else (result_of(response),)
            self._chunks, self._results = [data[end:]] if data[end:] else [], self._results + new
            self._unanswered -= 1
