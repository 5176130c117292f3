"""Runs the built programs for the benchmarks."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"


def command(program: str, line: str, words: tuple[str | Path, ...]) -> list[str | Path]:
    """`line` is split at its spaces. `words`, such as paths, stay whole."""
    if not (BUILT / program).is_file():
        sys.exit(f"there is no {BUILT / program}; run `cargo build --release`")
    return [BUILT / program, *line.split(), *words]


def attempt(line: str, *words: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command("partime", line, words), capture_output=True, text=True)


def partime(line: str, *words: str | Path) -> str:
    done = attempt(line, *words)
    if done.returncode != 0:
        sys.exit(f"partime {line} failed:\n{done.stderr}")
    return done.stdout


def report(line: str, *words: str | Path) -> Any:
    return json.loads(partime(f"{line} --json", *words))


@contextmanager
def running(program: str, line: str, *words: str | Path) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(
        command(program, line, words), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def logged(process: subprocess.Popen[str], words: str) -> str:
    """Waits for a log line that starts with `words`, and returns the rest of it."""
    seen = ""
    for line in process.stderr or []:
        seen += line
        if line.startswith(words):
            return line.removeprefix(words).strip()
    sys.exit(f"{process.args!r} ended without saying {words!r}:\n{seen}")


def resident_mebibytes(pids: list[int]) -> float:
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(status.split("VmRSS:")[1].split()[0]) for status in statuses) / 1024
