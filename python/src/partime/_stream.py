"""One stream: samples out, results back, and under `--loss client` gradients in between."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._api import Array, Connection, Error, decode, encode, message
from ._reports import optional

Loss = Callable[[Array, Any], tuple[float, ArrayLike] | None]

_log = logging.getLogger("partime")

# By the proto's TargetFate.
_MISSED = {
    3: "had expired when its target came; send targets sooner, or raise --waiting-memory "
    "(and --state-memory, for a model with state)",
    4: "waits for no target: it was never sent, was dropped, or has had one",
}


@dataclass(frozen=True, eq=False)
class Result:
    sample: int
    """Its number in the stream."""
    outputs: tuple[Array, ...]
    """Empty if the sample was dropped."""
    loss: float | None
    diverged: bool
    """Learning has diverged too often, and has stopped."""
    queue_seconds: float
    compute_seconds: float
    outlier: bool = False
    """It lay far outside what the streams have shown, and was not learned from."""

    @property
    def dropped(self) -> bool:
        return not self.outputs

    @property
    def output(self) -> Array:
        """The first output."""
        if self.dropped:
            raise Error(f"sample {self.sample} was dropped, and has no output; check `dropped`")
        return self.outputs[0]


def sample_request(
    inputs: Sequence[ArrayLike],
    targets: Sequence[ArrayLike],
    ignored_rows: Sequence[int],
    resets_state: bool,
    typed: bool,
) -> Any:
    encoded = [encode(it, typed) for it in targets]
    return message("StreamRequest")(
        inputs=[encode(it, typed) for it in inputs],
        target=encoded[0] if encoded else None,
        more_targets=encoded[1:],
        ignored_rows=ignored_rows,
        reset_state=resets_state,
    )


def warn_of(response: Any) -> None:
    if response.warning:
        _log.warning("%s", response.warning)


def result_of(response: Any) -> Result:
    outputs, loss = tuple(map(decode, response.outputs)), optional(response, "loss")
    times = response.queue_seconds, response.compute_seconds
    return Result(response.sample, outputs, loss, response.diverged, *times, response.outlier)


class Stream:
    """Made by `Client.open`. One thread may send while another receives.

    Results are kept until they are received, so sending never waits for `receive`.
    """

    first_sample: int
    """The number that the first sample gets. A named stream goes on from here."""

    def __init__(self, connection: Connection, options: Any, loss: Loss | None) -> None:
        self._connection, self._loss, self._live = connection, loss, options.drop_oldest
        self._changed = threading.Condition()
        self._outbox: deque[Any] = deque([message("StreamRequest")(open=options)])
        # For each sample that has no result yet, the target that the loss will be given.
        self._unanswered: deque[Any] = deque()
        self._results: deque[Result] = deque()
        self._scores: deque[Future[float | None]] = deque()
        self._missed = 0
        self._resets_state = False
        self._closed = self._reported = False
        self._failure: BaseException | None = None
        self._call = connection.call("Stream", self._requests(), "stream_stream")
        try:
            with connection.errors():
                opened = next(self._call).opened
        except BaseException:
            self._cancel()
            raise
        self.first_sample = opened.next_sample
        self._typed: bool = opened.reads_types
        # The first release names no number, and holds a sender back by itself.
        self._most_unanswered: int = opened.most_unanswered or 16
        self._reader = threading.Thread(target=self._read, name="partime-stream", daemon=True)
        self._reader.start()
        connection.readers.add(self._reader)

    @property
    def pending(self) -> int:
        """How many samples have been sent, and their results not yet received."""
        with self._changed:
            return len(self._unanswered) + len(self._results)

    @property
    def ready(self) -> bool:
        """Whether a result waits to be received."""
        return bool(self._results)

    def send(
        self,
        inputs: ArrayLike | Sequence[ArrayLike],
        target: Any = None,
        ignored_rows: Sequence[int] = (),
    ) -> None:
        """Sends an array, batch first, or a tuple of them. Waits only while the pipeline is full.

        A loss with several targets takes them as a dict, by name. `ignored_rows` of the batch take
        no part in a built-in loss.
        """
        arrays: Any = inputs if isinstance(inputs, tuple | list) else [inputs]
        targets = self._in_order(target)
        request = sample_request(arrays, targets, ignored_rows, self._resets_state, self._typed)
        if self._loss and isinstance(target, np.ndarray):
            target = target.copy()
        self._submit(request, self._unanswered, target if self._loss else None)
        self._resets_state = False

    def reset_state(self) -> None:
        """In a model that carries state, the next sample reads the initial one."""
        self._resets_state = True

    def send_target(self, sample: int, target: Any) -> Future[float | None]:
        """Sends the target of an earlier sample that had none, or None if it will get none.

        The answer that was given is scored, and then the sample is learned from. The future, which
        may be ignored, gives that loss. It raises if the sample had expired, or was not waiting.
        """
        if self._loss:
            raise Error("a stream with a `loss` of its own has no late targets; use a built-in one")
        if not self._typed:
            raise Error("the coordinator is of a release that takes no late targets; upgrade it")
        targets = [encode(it, self._typed) for it in self._in_order(target)]
        late = message("LateTarget")(sample=sample, targets=targets)
        score: Future[float | None] = Future()
        score.set_running_or_notify_cancel()
        self._submit(message("StreamRequest")(late_target=late), self._scores, score)
        return score

    def _submit(self, request: Any, awaited: deque[Any], note: Any) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._has_room())
            self._check()
            if self._closed:
                raise Error("the stream is closed")
            awaited.append(note)
            self._outbox.append(request)
            self._changed.notify_all()

    def receive(self) -> Result:
        """Waits for the oldest result. A stream that has failed raises after its last one."""
        with self._changed:
            self._changed.wait_for(lambda: self._results or self._closed)
            if self._results:
                return self._results.popleft()
            self._check()
            raise Error("the stream is closed, and has no more results")

    def flush(self) -> None:
        """Waits until every sample is answered. Raises a failure that nothing else has."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or not self._awaited())
            if not self._reported:
                self._check()

    def close(self) -> None:
        """Lets the samples finish, and ends the stream. Raises a failure that nothing else has."""
        try:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or not self._awaited())
                self._closed = True
                self._changed.notify_all()
            self._reader.join()
        except BaseException:
            self._cancel()
            raise
        if not self._reported:
            self._check()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind in (None, GeneratorExit):
            self.close()
        else:
            self._cancel()

    @cached_property
    def _target_names(self) -> list[str]:
        return [target.name for target in self._connection.ask("Describe").targets]

    def _in_order(self, target: Any) -> list[Any]:
        if self._loss or target is None:
            return []
        if not isinstance(target, Mapping):
            return [target]
        if target.keys() != set(self._target_names):
            raise ValueError(f"the loss takes the targets {self._target_names}, not {list(target)}")
        return [target[name] for name in self._target_names]

    def _has_room(self) -> bool:
        # A live stream's samples are dropped by the coordinator, so they only have to leave.
        return not self._outbox if self._live else self._awaited() < self._most_unanswered

    def _awaited(self) -> int:
        return len(self._unanswered) + len(self._scores)

    def _check(self) -> None:
        if self._failure:
            self._reported = True
            raise self._failure

    def _cancel(self) -> None:
        self._call.cancel()
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _requests(self) -> Iterator[Any]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._outbox or self._closed)
                if not self._outbox:
                    return
                request = self._outbox.popleft()
                self._changed.notify_all()
            yield request

    def _read(self) -> None:
        try:
            with self._connection.errors():
                for response in self._call:
                    self._take(response)
        except BaseException as failure:
            self._failure = failure
        self._cancel()
        for score in self._scores:
            score.set_exception(self._failure or Error("the stream is closed"))

    def _take_score(self, response: Any) -> None:
        if problem := _MISSED.get(response.target_fate):
            self._missed += 1
            if self._missed.bit_count() == 1:
                _log.warning("sample %d %s (%d so far)", response.sample, problem, self._missed)
            self._scores[0].set_exception(Error(f"sample {response.sample} {problem}"))
        else:
            self._scores[0].set_result(optional(response, "loss"))
        with self._changed:
            self._scores.popleft()
            self._changed.notify_all()

    def _take(self, response: Any) -> None:
        warn_of(response)
        if response.target_fate:
            return self._take_score(response)
        result, gradient = result_of(response), None
        outputs = result.outputs
        if self._loss and outputs and (scored := self._loss(outputs[0], self._unanswered[0])):
            result, gradient = replace(result, loss=float(scored[0])), encode(scored[1])
        with self._changed:
            if response.awaits_gradient:
                answer = message("Gradient")(
                    sample=result.sample, values=gradient, loss=result.loss
                )
                self._outbox.append(message("StreamRequest")(gradient=answer))
            self._unanswered.popleft()
            self._results.append(result)
            self._changed.notify_all()
