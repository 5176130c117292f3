"""Tests of the built programs against outside tools, such as PyTorch, Chromium and Slurm."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
PROGRAMS = Path(os.environ.get("PARTIME_BIN_DIR", TARGET / "release")).absolute()
PACKAGE = ROOT / "python"
GOLDEN = ROOT / "tests/golden"
sys.path[:0] = [str(PACKAGE / "src"), str(GOLDEN)]
os.environ["PYTHONPATH"] = str(PACKAGE / "src")
os.environ["PATH"] = os.pathsep.join(
    [str(PROGRAMS), str(Path(sys.executable).parent), os.environ["PATH"]]
)
os.environ.pop("PARTIME_BIN_DIR", None)
os.environ["PARTIME_DEVICES"] = "cpu"


def need(*programs, root=False):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    if root and os.geteuid() != 0:
        pytest.skip("it needs root")


def wait_for(what, found, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := found()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fetch(url, headers=None, context=None):
    """The status and the text; status 0 if nothing listens."""
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    try:
        with opener.open(urllib.request.Request(url, headers=headers or {}), timeout=20) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


def words(command):
    return command.split() if isinstance(command, str) else [str(word) for word in command]


class Process(subprocess.Popen):
    def __init__(self, command, folder, log, env):
        self.log = log
        with log.open("w") as sink:
            super().__init__(
                words(command), cwd=folder, stdout=sink, stderr=sink, env=os.environ | env
            )

    def await_log(self, pattern):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, self.log.read_text())
            assert match or not ended, self.log.read_text()
            return match

        return wait_for(pattern, found)

    def succeeds(self):
        assert self.wait(180) == 0, self.log.read_text()
        return self.log.read_text()


class Work:
    """A folder to run programs in. None of them outlives the test."""

    RESULTS = "--outputs outputs.npy --losses losses.csv --save weights.safetensors"

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, command, **env):
        log = self.folder / f"{len(self.processes)}.log"
        self.processes.append(Process(command, self.folder, log, env))
        return self.processes[-1]

    def run(self, command, **env):
        return self.start(command, **env).succeeds()

    def serve(self, flags):
        """Returns the gRPC address and the page's URL."""
        server = self.start(f"partime-coordinator --listen 127.0.0.1:0 --http 127.0.0.1:0 {flags}")
        return server.await_log(r"listening on (\S+)\n")[1], server.await_log(r"watch it at (\S+)")[
            1
        ]

    def small_job(self, samples):
        """Returns the model flags and the stream flags of a small classifier."""
        random = np.random.default_rng(0)
        np.save(self.folder / "inputs.npy", random.random((samples, 3, 9, 8), "f4"))
        np.save(self.folder / "targets.npy", random.integers(0, 4, samples))
        shutil.copy(GOLDEN / "residual.toml", self.folder)
        return (
            "--model residual.toml --loss cross-entropy",
            "--input inputs.npy --targets targets.npy",
        )

    def take_results(self):
        files = [self.folder / name for name in self.RESULTS.split()[1::2]]
        contents = [file.read_bytes() for file in files]
        for file in files:
            file.unlink()
        return contents

    def checkpoints(self, folder="kept"):
        return sorted(path.name for path in self.folder.glob(f"{folder}/checkpoint-*"))


@pytest.fixture
def work(tmp_path):
    work = Work(tmp_path)
    yield work
    for process in reversed(work.processes):
        process.kill()
        process.wait()
