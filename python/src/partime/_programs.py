"""Finds and runs PARTIME's programs on this machine."""

import csv
import importlib.metadata
import json
import logging
import os
import queue
import re
import shutil
import signal
import socket
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ._api import Error

_log = logging.getLogger("partime")

# The shell stops its program when a line comes or its input ends, as it does however Python dies.
# Its own output becomes the program's input.
_GUARD = (
    '"$@" <&1 >/dev/null & trap "" TERM; exec >/dev/null 2>&1; read -r line; kill -TERM 0; wait $!'
)
# These would configure another coordinator than the one that this process is about to call.
_ACCESS = ("PARTIME_TOKEN", "PARTIME_TLS_", "PARTIME_LISTEN", "PARTIME_CONFIG")


@cache
def _installed_with_package() -> list[str]:
    """The folder into which pip put this package's programs. It may not be on the PATH."""
    site = Path(__file__).parents[1]
    for package in importlib.metadata.distributions(name="partime", path=[str(site)]):
        for record in csv.reader((package.read_text("RECORD") or "").splitlines()):
            if record and record[0].endswith("/partime-coordinator"):
                # The record of `pip install --target` is wrong about their place.
                return [str(site / "bin"), os.path.normpath((site / record[0]).parent)]
    return []


def _find(program: str) -> str:
    cargo = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo") / "bin"
    chosen = os.environ.get("PARTIME_BIN_DIR")
    folders = [*_installed_with_package(), *os.get_exec_path(), str(cargo)]
    if path := shutil.which(program, path=chosen or os.pathsep.join(folders)):
        return path
    where = f"in {chosen}, which PARTIME_BIN_DIR names" if chosen else f"on PATH or in {cargo}"
    raise Error(
        f"there is no {program} {where}; install a wheel that holds the programs, run `cargo "
        "install --locked --path .` in PARTIME's repository, or set PARTIME_BIN_DIR to their folder"
    )


def _command(program: str, flags: Mapping[str, object], *words: str) -> list[str]:
    command = [_find(program), *words, "--log-format=json"]
    for name, value in flags.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, list | tuple):
            command.append(f"{flag}={','.join(map(str, value))}")
        elif value is True:
            command.append(flag)
        elif value is not None and value is not False:
            command.append(f"{flag}={value}")
    return command


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_ACCESS)}


def _entry(line: str) -> tuple[str, str]:
    """A log line's level and message. A flag that cannot be parsed is told in plain text."""
    try:
        entry = json.loads(line)
        return entry["level"], entry["message"]
    except (ValueError, KeyError, TypeError):
        return "error", line.rstrip().removeprefix("error: ")


def report(subcommand: str, **flags: object) -> Any:
    """What `partime SUBCOMMAND --json` prints."""
    command = _command("partime", flags, subcommand, "--json")
    run = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, env=_environment(), encoding="utf-8"
    )
    if run.returncode:
        errors = [text for level, text in map(_entry, run.stderr.splitlines()) if level == "error"]
        raise Error("\n".join(errors) or f"partime ended with status {run.returncode}")
    return json.loads(run.stdout)


class Coordinator:
    """A `partime-coordinator` that does not outlive this process."""

    def __init__(
        self, flags: Mapping[str, object], token: str, environment: dict[str, str] | None = None
    ) -> None:
        self._owner = os.getpid()
        self._errors: list[str] = []
        self.socket, theirs = socket.socketpair()
        """With the flag `parent_stream`, it leads to the coordinator."""
        self.socket.settimeout(None)
        with theirs:
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, "sh", *_command("partime-coordinator", flags)],
                stdin=subprocess.PIPE,
                stdout=theirs.fileno(),
                stderr=subprocess.PIPE,
                env=(_environment() if environment is None else environment)
                | {"PARTIME_TOKEN": token},
                encoding="utf-8",
                errors="replace",
                # Ctrl-C is for Python, which may still want the weights.
                start_new_session=True,
            )
        addresses: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, args=[addresses], daemon=True)
        self._reader.start()
        try:
            self.address = addresses.get()
        except BaseException:
            with suppress(Error):
                self.stop()
            raise
        if not self.address:
            self.stop()
            raise Error("the coordinator ended before it served")

    def stop(self) -> None:
        """Waits for an orderly end, with its `--save` and its last checkpoint."""
        process = self._process
        if os.getpid() != self._owner or process.returncode is not None:
            return
        assert process.stdin
        with self.socket, suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        try:
            # A line, since forked children may hold the pipe open.
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write("\n")
            process.wait()
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if process.returncode:
            self._reader.join()
            ended = f"the coordinator ended with status {process.returncode}"
            raise Error("\n".join(self._errors).strip() or ended)

    def _read(self, addresses: "queue.SimpleQueue[str]") -> None:
        assert self._process.stderr
        with self._process.stderr as lines:
            for level, text in map(_entry, lines):
                if level == "error":
                    self._errors.append(text)
                else:
                    _log.log(logging.WARNING if level == "warning" else logging.INFO, "%s", text)
                if listening := re.fullmatch(r"listening on (\S+)", text):
                    addresses.put(listening[1])
        addresses.put("")
