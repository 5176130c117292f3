"""Workers on three hosts: network namespaces that the test makes, with no route out of them."""

import os
import subprocess

import pytest
from conftest import need, wait_for


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def hosts():
    """Host n has 10.77.0.(n+1). Host 0 has the bridge, and host n is on its port `portN`."""
    need("ip", root=True)
    names = [f"partime-{os.getpid()}-{index}" for index in range(4)]
    if subprocess.run(["ip", "netns", "add", names[0]]).returncode:
        pytest.skip("network namespaces cannot be made here")
    try:
        ip(f"-n {names[0]} link add wire type bridge")
        for index, name in enumerate(names):
            if index:
                ip(f"netns add {name}")
                ip(f"-n {names[0]} link add port{index} type veth peer name wire netns {name}")
                ip(f"-n {names[0]} link set port{index} master wire up")
            ip(f"-n {name} address add 10.77.0.{index + 1}/24 dev wire")
            ip(f"-n {name} link set wire up")
            ip(f"-n {name} link set lo up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name])


def test_three_hosts_give_the_bits_of_one_through_a_cut_and_a_kill(work, hosts):
    job = " ".join(work.small_job(600)) + f" --balance 4,7,5 {work.RESULTS}"
    work.run(f"partime run {job}")
    expected = work.take_results()

    def start(host, command):
        return work.start(f"ip netns exec {hosts[host]} {command}", PARTIME_TOKEN="a-long-secret")

    def worker(host):
        return start(
            host, f"partime-worker --join 10.77.0.1:50551 --rank {host - 1} --cores-per-worker 1"
        )

    def await_progress():
        before = work.checkpoints()
        wait_for("a new checkpoint", lambda: work.checkpoints() > before)

    # The workers come first, and must keep trying.
    workers = {host: worker(host) for host in (3, 1, 2)}
    workers[2].await_log("cannot reach")
    kept = "--checkpoint-dir kept --checkpoint-every 0.2"
    run = start(
        0, f"partime run {job} {kept} --fps 100 --wait-for-workers --listen 10.77.0.1:50551"
    )
    await_progress()
    ip(f"-n {hosts[0]} link set port2 down")
    run.await_log("stage 1 failed")
    ip(f"-n {hosts[0]} link set port2 up")
    await_progress()
    workers[3].kill()
    run.await_log("stage 2 failed")
    workers[3] = worker(3)

    run.succeeds()
    assert work.take_results() == expected
    for each in workers.values():
        each.succeeds()
