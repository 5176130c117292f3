"""A Pipeline's own socket to its coordinator."""

import os
import signal

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import partime
from partime.pipeline import Pipeline


def pipeline(net, x):
    return Pipeline(net, x, balance=[1, -1], devices=["cpu"], check=False)


@pytest.mark.parametrize(("width", "count"), [(4, 500), (300_000, 40)])
def test_interrupts_at_any_moment_shift_no_result(width, count):
    net, armed, interrupts = nn.Sequential(nn.ReLU(), nn.Tanh()), [], 0

    def interrupt(*_):
        if armed:
            armed.clear()
            raise KeyboardInterrupt

    with pipeline(net, torch.zeros(1, width)) as line:
        before = signal.signal(signal.SIGALRM, interrupt)
        try:
            for k in range(count):
                x = torch.full((1, width), k / count)
                try:
                    armed.append(True)
                    signal.setitimer(signal.ITIMER_REAL, (1 + k * 37 % 200) * width**0.25 * 1e-6)
                    line(x), line(x)
                    armed.clear()
                except KeyboardInterrupt:
                    interrupts += 1
                line(x / 2)
                assert_close(line.drain()[-1][0], net(x / 2))
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, before)
        assert interrupts > 0


@pytest.mark.parametrize(("victim", "words"), [("worker", "stage 1 failed"), ("parent", "ended")])
def test_a_process_that_dies_is_an_error_and_no_hang(victim, words):
    x = torch.zeros(1, 4)
    with (
        pytest.raises(partime.Error, match=words) as caught,
        pipeline(nn.Sequential(nn.Linear(4, 4), nn.Tanh()), x) as line,
    ):
        pid = line.status().stages[1].pid
        if victim == "parent":
            with open(f"/proc/{pid}/stat") as stat:
                pid = int(stat.read().rsplit(") ", 1)[1].split()[1])
        os.kill(pid, signal.SIGKILL)
        while True:
            line(x)
    assert caught.value.code == "UNAVAILABLE"
