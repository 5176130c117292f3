"""The batch scripts under a real Slurm of the test's own, with one node, on loopback."""

import os
import socket
import subprocess

import pytest
from conftest import ROOT, free_port, need, wait_for


@pytest.fixture
def slurm(work):
    need("munged", "slurmctld", "slurmd", "sbatch", root=True)
    here, host = work.folder, socket.gethostname().split(".")[0]
    (here / "munge.key").write_bytes(os.urandom(64))
    (here / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
        AuthInfo=socket={here}/munge.socket
        StateSaveLocation={here}/state
        SlurmdSpoolDir={here}/spool
        SlurmctldPidFile={here}/slurmctld.pid
        SlurmdPidFile={here}/slurmd.pid
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/affinity
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU
        SlurmdParameters=config_overrides
        SchedulerParameters=batch_sched_delay=0,sched_interval=1
        NodeName={host} NodeAddr=127.0.0.1 CPUs=2
        PartitionName=all Nodes=ALL Default=YES
    """)
    env = {"SLURM_CONF": str(here / "slurm.conf")}
    files = " ".join(f"--{name}-file={here}/munge.{name}" for name in ["key", "pid", "seed"])
    daemons = [work.start(f"munged --foreground --force --socket={here}/munge.socket {files}")]
    wait_for("munge", (here / "munge.socket").exists)
    daemons += [work.start(f"{daemon} -D", **env) for daemon in ["slurmctld", "slurmd"]]

    def call(command):
        return subprocess.run(
            command.split(), cwd=here, env=os.environ | env, text=True, capture_output=True
        ).stdout.strip()

    wait_for("the node", lambda: call("sinfo -h -o %t") == "idle")
    yield call
    call("scancel --partition=all")
    wait_for("the jobs to end", lambda: not call("squeue -h"))
    for daemon in reversed(daemons):
        daemon.terminate()
        daemon.wait(30)


@pytest.mark.parametrize(
    ("script", "size"), [("one-node", "--cpus-per-task=2"), ("many-nodes", "--ntasks=2")]
)
def test_a_job_resumes_after_its_time_limit_and_runs_to_its_end(work, slurm, script, size):
    job = " ".join(work.small_job(400)) + f" --balance 7,9 {work.RESULTS}"
    work.run(f"partime run {job}")
    expected = work.take_results()

    (work.folder / "job.sbatch").write_text((ROOT / f"deploy/slurm/{script}.sbatch").read_text())
    number = slurm(f"sbatch --parsable {size} job.sbatch {job} --fps 50 --checkpoint-every 0.5")
    log = work.folder / f"slurm-{number}.out"

    def state():
        return slurm(f"squeue -h --states=all -o %T -j {number}")

    wait_for("a checkpoint", lambda: work.checkpoints(f"partime-{number}") or state() == "FAILED")
    # What Slurm sends two minutes before the limit.
    slurm(f"scancel --batch --signal=USR1 {number}")
    wait_for("the requeue", lambda: state() in ("PENDING", "FAILED", "COMPLETED"))
    assert state() == "PENDING", log.read_text()
    assert work.take_results() != expected
    # Slurm would hold it for two minutes. Within the same second, its old credential would stop it.
    slurm(f"scontrol update job={number} StartTime=now+3")
    wait_for("the job's end", lambda: state() in ("FAILED", "COMPLETED"), seconds=200)
    assert state() == "COMPLETED" and "going on from sample" in log.read_text(), log.read_text()
    assert work.take_results() == expected


@pytest.mark.parametrize(
    ("script", "size"), [("one-node", "--cpus-per-task=2"), ("many-nodes", "--ntasks-per-node=2")]
)
def test_a_cancelled_job_leaves_its_last_checkpoint(work, slurm, script, size):
    job = " ".join(work.small_job(400)) + " --balance 7,9 --losses losses.csv --fps 20 --epochs 9"
    text = (ROOT / f"deploy/slurm/{script}.sbatch").read_text()
    (work.folder / "job.sbatch").write_text(text.replace("set -u", "set -u; unset SLURM_NTASKS"))
    number = slurm(f"sbatch --parsable {size} job.sbatch {job} --checkpoint-every 1000")
    wait_for("results", (work.folder / "losses.csv").exists)
    slurm(f"scancel {number}")
    wait_for("the job's end", lambda: not slurm("squeue -h"))
    assert work.checkpoints(f"partime-{number}"), (work.folder / f"slurm-{number}.out").read_text()
