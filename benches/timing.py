"""Times a peer that runs in Python."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass


@dataclass
class Runner:
    # Each is called over and over, on a thread of its own if there are several.
    steps: list[Callable[[], object]]
    frames_per_step: int = 1
    # Before and after a turn, for a peer that keeps frames queued.
    start: Callable[[], None] = lambda: None
    finish: Callable[[], None] = lambda: None

    def frames_per_second(self, seconds: float) -> float:
        def rate(step: Callable[[], object]) -> float:
            # The first step brings the weights back into the cache.
            step()
            start, steps, elapsed = time.perf_counter(), 0, 0.0
            while steps == 0 or elapsed < seconds:
                step()
                steps, elapsed = steps + 1, time.perf_counter() - start
            return self.frames_per_step * steps / elapsed

        self.start()
        if len(self.steps) == 1:
            total = rate(self.steps[0])
        else:
            with ThreadPoolExecutor(len(self.steps)) as threads:
                total = sum(threads.map(rate, self.steps))
        self.finish()
        return total
