"""Live in, live out: a real broker, late targets from Python, and the examples of both."""

import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import GOLDEN, ROOT, fetch, free_port, need, wait_for

import partime

LINEAR = "input = [{}]\nlayers = [{{ type = 'linear', features = 1, init = 'zero' }}]"


def reading(k):
    """Some lack a field, and some hold an error code."""
    row = {"at": f"t{k}", "flow": 50 + 9 * math.sin(k / 2), "motor": {"heat": math.cos(k / 3)}}
    if k % 37 == 36:
        del row["motor"]
    if k % 53 == 52:
        row["flow"] = None
    if k in (180, 420):
        row["flow"] = 1e30 if k == 180 else 9999
    return json.dumps(row)


def test_rows_from_a_broker_each_get_one_forecast_through_gaps_spikes_and_a_kill(work):
    os.environ["PATH"] += ":/usr/sbin"
    need("mosquitto", "mosquitto_sub", "mosquitto_pub")
    port, http = free_port(), f"127.0.0.1:{free_port()}"
    settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type subscribe\n"
    (work.folder / "broker.conf").write_text(settings)
    broker = work.start("mosquitto -c broker.conf")
    at = f"-h 127.0.0.1 -p {port}"
    ping = f"mosquitto_pub {at} -t ping -n".split()
    wait_for("the broker", lambda: subprocess.run(ping, capture_output=True).returncode == 0)
    forecasts = work.start(f"mosquitto_sub {at} -t plant/forecast")
    flags = f"--forecast 24 --input - --outputs - --checkpoint-dir kept --http {http}"
    command = f"""mosquitto_sub {at} -t plant/pump -C 600 \\
        | partime run --model forecaster {flags} | mosquitto_pub {at} -t plant/forecast -l"""
    run = work.start(["bash", "-o", "pipefail", "-c", command])
    for topic in "plant/forecast", "plant/pump":
        broker.await_log(topic)

    def publish(rows):
        text = "".join(reading(k) + "\n" for k in rows)
        subprocess.run(f"mosquitto_pub {at} -t plant/pump -l".split(), input=text, text=True)
        wait_for("results", lambda: forecasts.log.read_text().count("\n") == rows.stop - 95)

    publish(range(300))
    state = json.loads(fetch(f"http://{http}/state")[1])
    assert state["forecasts"].startswith("data:image/svg+xml")
    assert "partime_baseline_loss" in fetch(f"http://{http}/metrics")[1]
    os.kill(state["status"]["stages"][-1]["pid"], signal.SIGKILL)
    publish(range(300, 600))
    log = run.succeeds()
    assert "restarting the workers" in log and "outliers" in log and "with gaps" in log
    results = [json.loads(line) for line in forecasts.log.read_text().splitlines()]
    assert [(it["sample"], it["at"]) for it in results] == [
        (k - 95, f"t{k}") for k in range(95, 600)
    ]
    outputs = np.array([result["output"] for result in results], float)
    assert outputs.shape == (505, 24, 2) and (np.abs(outputs[..., 0] - 50) < 40).all()


def test_a_target_sent_later_scores_the_answer_that_was_given(work):
    (work.folder / "m.toml").write_text(LINEAR.format(2))
    flags = {"model": work.folder / "m.toml", "loss": "mse", "optimizer": "sgd", "lr": 0.25}
    with partime.serve(**flags) as client, client.open() as stream:
        for x in [1.0, 0.0], [0.0, 2.0]:
            stream.send(np.array([x]))
        scores = [stream.send_target(k, np.array([[y]])) for k, y in [(1, 4.0), (0, 3.0)]]
        assert [score.result() for score in scores] == [16, 9]
        assert [stream.receive().sample for _ in range(stream.pending)] == [0, 1]
        # The first step makes the bias 2, which leaves an error of 1 for the second.
        weights = client.weights()
        assert weights["0.weight"].tolist() == [[0.5, 4]] and weights["0.bias"].tolist() == [2.5]
        assert client.status().recent_loss == 12.5


def test_a_target_that_comes_too_late_is_told_so(work):
    (work.folder / "m.toml").write_text(LINEAR.format(100_000))
    with partime.serve(model=work.folder / "m.toml", loss="mse", waiting_memory=1) as client:
        with client.open(late_targets=True) as stream:
            for _ in range(3):
                stream.send(np.zeros((1, 100_000)))
            with pytest.raises(partime.Error, match="sample 0 had expired"):
                stream.send_target(0, np.ones((1, 1))).result()
            assert stream.send_target(1, None).result() is None
        status = client.status()
        assert (status.samples_waiting, status.samples_expired, status.targets_missed) == (1, 1, 1)


def test_the_student_of_the_example_comes_to_agree_with_its_teacher(work):
    log = work.run([sys.executable, ROOT / "examples/online_distillation.py", 200])
    first, *_, last = map(float, re.findall(r"([\d.]+)% of pixels", log))
    assert first < 93 and last > 95


def test_the_readme_s_forecast_beats_repeating_and_leaves_its_plot(work):
    need("awk")
    run = "partime run --model forecaster --forecast 24 --input - --plot pump.svg --json"
    log = work.run(["sh", "-c", f"awk -f {ROOT}/examples/pump.awk | {run}"])
    summary = json.loads(log.splitlines()[-1])
    assert summary["loss"] < 0.2 * summary["baseline_loss"]
    texts = list(ElementTree.parse(work.folder / "pump.svg").getroot().itertext())
    assert {"flow", "pressure", "temperature"} <= set(texts)


def test_a_full_checkpoint_disk_does_not_end_a_run(work):
    need("unshare", root=True)
    if subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("it needs a mount namespace")
    (work.folder / "m.toml").write_text(LINEAR.format(2))
    (work.folder / "t.csv").write_text("a,b,c\n" + "1,2,3\n" * 8000)
    run = "partime run --model m.toml --loss mse --input t.csv --target-columns c --losses l.csv"
    mount = "mkdir disk; mount -t tmpfs -o size=64k tmpfs disk"
    process = work.start(
        ["unshare", "--mount", "sh", "-c", f"{mount}; {run} --checkpoint-dir disk"]
    )
    assert process.wait(120) == 1 and "the run goes on" in process.log.read_text()
    assert len((work.folder / "l.csv").read_text().splitlines()) == 8001


def test_a_stored_checkpoint_resumes_with_its_waiting_samples_and_its_state(work):
    """It was written after 18 of the rows. The results are those of a run that never stopped."""
    stored = GOLDEN / "stored-v2-forecast"
    shutil.copytree(stored, work.folder, dirs_exist_ok=True)
    run = "partime run --model model.toml --balance 1,1 --forecast 2 --lr 0.05 --input rows.csv"
    log = work.run(f"{run} --checkpoint-dir kept --outputs o.csv --losses l.csv")
    assert "going on from sample 18" in log
    for found, expected, columns in [("o", "outputs", (0, 2, 3, 4, 5)), ("l", "losses", (0, 1))]:
        files = work.folder / f"{found}.csv", stored / f"{expected}.csv"
        tables = [np.loadtxt(file, delimiter=",", skiprows=1, usecols=columns) for file in files]
        np.testing.assert_allclose(*tables, atol=1e-4, equal_nan=False)
