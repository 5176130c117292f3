"""Runs the built programs for the benchmarks."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
BUILT = ROOT / "target" / "release"


def partime(line: str) -> str:
    done = subprocess.run([BUILT / "partime", *line.split()], capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(f"partime {line} failed:\n{done.stderr}")
    return done.stdout


def report(line: str) -> Any:
    return json.loads(partime(f"{line} --json"))


@contextmanager
def running(program: str, line: str) -> Iterator[subprocess.Popen[str]]:
    command = [str(BUILT / program), *line.split()]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def logged(process: subprocess.Popen[str], words: str) -> str:
    """Waits for a log line that starts with `words`, and returns the rest of it."""
    for line in process.stderr or []:
        if line.startswith(words):
            return line.removeprefix(words).strip()
    sys.exit(f"{process.args!r} ended without saying {words!r}")


def resident_mebibytes(pids: list[int]) -> float:
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(status.split("VmRSS:")[1].split()[0]) for status in statuses) / 1024
