"""The light client, against real coordinators."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from conftest import GOLDEN, ROOT, free_port, need, wait_for

import partime

MODEL = {"model": GOLDEN / "residual.toml", "balance": [5, 6, -1]}
FRAME = np.ones((1, 3, 9, 8))


def samples(folder):
    return list(
        zip(np.load(folder / "inputs.npy")[:, None], np.load(folder / "targets.npy"), strict=True)
    )


def cross_entropy(logits, target):
    if target is None:
        return None
    chances = np.exp(logits) / np.exp(logits).sum()
    return -np.log(chances[0, target]), chances - np.eye(4)[target]


def family(pid):
    """Its descendants."""
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return children + [later for child in children for later in family(child)]


def runs(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_a_stream_gives_what_the_command_does(work):
    model, stream = work.small_job(40)
    work.run(f"partime run {model} --balance 5,6,-1 {stream} {work.RESULTS}")
    with partime.serve(**MODEL, loss="cross-entropy", save=work.folder / "a b") as client:
        results = list(client.stream(samples(work.folder)))
        weights, status, description = client.weights(), client.status(), client.describe()
    assert [result.sample for result in results] == list(range(40))
    outputs = np.concatenate([result.output for result in results])
    assert np.array_equal(outputs, np.load(work.folder / "outputs.npy"))
    losses = np.loadtxt(work.folder / "losses.csv", delimiter=",", skiprows=1)[:, 1]
    assert [result.loss for result in results] == pytest.approx(losses, rel=1e-6)
    for file in ("weights.safetensors", "a b"):
        np.testing.assert_equal(weights, safetensors.numpy.load_file(work.folder / file))
    assert (status.state, status.samples_out, status.checkpoint_age_seconds) == (
        "running",
        40,
        None,
    )
    assert (description.inputs, description.outputs) == ((FRAME.shape,), ((1, 4),))
    assert [stage.layer_count for stage in description.stages] == [5, 6, 5]
    assert not any(runs(stage.pid) for stage in status.stages)


def test_a_loss_in_numpy_teaches_what_the_built_in_one_does(work):
    work.small_job(40)
    stream = [(x, None if k % 7 == 3 else y) for k, (x, y) in enumerate(samples(work.folder))]
    runs = []
    for name, loss in [("cross-entropy", None), ("client", cross_entropy)]:
        with partime.serve(**MODEL, loss=name, optimizer="sgd", lr=0.02) as client:
            runs.append(([it.loss for it in client.stream(stream, loss=loss)], client.weights()))
    assert runs[1][0][3] is None
    np.testing.assert_allclose(*(np.array(losses, float) for losses, _ in runs), rtol=1e-4)
    for name, values in runs[0][1].items():
        np.testing.assert_allclose(runs[1][1][name], values, atol=1e-5, equal_nan=False)


def squared_error(output: np.ndarray, target: np.ndarray | None) -> tuple[float, np.ndarray] | None:
    if target is None:
        return None
    return float(((output - target) ** 2).mean()), (output - target) / 2


def test_a_client_s_loss_is_guarded_and_rolled_back() -> None:
    random = np.random.default_rng(0)
    stream = [(random.random(FRAME.shape), random.random((1, 4))) for _ in range(40)]
    flags = MODEL | {"loss": "client", "optimizer": "sgd", "lr": 0.01}
    with partime.serve(**flags) as spoiled, partime.serve(**flags) as clean:
        start, spike = clean.weights(), (stream[0][0], np.full((1, 4), 1e30))
        list(spoiled.stream([*stream[:20], spike, *stream[20:]], loss=squared_error))
        list(clean.stream([*stream[:20], (spike[0], None), *stream[20:]], loss=squared_error))
        np.testing.assert_equal(spoiled.weights(), clean.weights())
        assert (spoiled.status().outliers, spoiled.status().rollbacks) == (1, 0)

        spoiled.set_learning(rate=50)
        assert len(list(spoiled.stream(stream * 3, loss=squared_error))) == 120
        status = spoiled.status()
        assert status.rollbacks > 0 and status.learning_rate < 50 and not status.diverged

        assert clean.rollback() == 41
        np.testing.assert_equal(clean.weights(), start)
        with pytest.raises(partime.Error, match="lacks"):
            clean.load_weights({})
        clean.load_weights(spoiled.weights())
        np.testing.assert_equal(clean.weights(), spoiled.weights())


def test_a_loss_that_fails_ends_only_its_stream():
    with partime.serve(**MODEL, loss="client") as client:
        with pytest.raises(ZeroDivisionError):
            list(client.stream([FRAME] * 20, loss=lambda output, target: 1 / 0))
        with pytest.raises(partime.Error, match="NaN"):
            list(client.stream([FRAME], loss=lambda output, target: (0, output * np.nan)))
        with pytest.raises(partime.Error, match="--loss client"):
            client.open()
        assert len(list(client.stream([(FRAME, 1)] * 3, loss=cross_entropy))) == 3


def test_inference_pauses_and_a_rate_of_zero_change_no_weight():
    with partime.serve(**MODEL, loss="cross-entropy", gradients="latest") as client:
        before = client.weights()
        assert next(client.stream([(FRAME, 1)] * 30, inference_only=True)).loss > 0
        client.set_learning(paused=True)
        list(client.stream([(FRAME, 1)] * 9))
        np.testing.assert_equal(client.weights(), before)
        client.set_learning(rate=0, paused=False)
        list(client.stream([(FRAME, 1)] * 9))
        assert np.array_equal(client.weights()["0.weight"], before["0.weight"])
        client.set_learning(rate=0.1)
        list(client.stream([(FRAME, 1)] * 9))
        assert not np.array_equal(client.weights()["0.weight"], before["0.weight"])


def test_the_results_before_a_bad_sample_still_come():
    with partime.serve(**MODEL) as client:
        results = []
        with pytest.raises(partime.Error, match=r"sample 5.*NaN") as refusal:
            results.extend(client.stream([FRAME] * 5 + [FRAME * np.nan] + [FRAME] * 50))
        assert (len(results), refusal.value.code) == (5, "INVALID_ARGUMENT")


def test_a_named_live_stream_accounts_for_every_sample():
    with partime.serve(**MODEL) as client:
        with client.open(name="camera", drop_oldest=True) as stream:
            for _ in range(200):
                stream.send(FRAME)
            results = [stream.receive() for _ in range(stream.pending)]
        assert [result.sample for result in results] == list(range(200))
        assert sum(result.dropped for result in results) == client.status().samples_dropped
        with client.open(name="camera") as stream:
            assert stream.first_sample == 200


def test_tls_and_the_token(work):
    need("openssl")
    work.run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem "
        "-out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    address = work.serve("--workers 1 --token a-long-secret --tls-cert cert.pem --tls-key key.pem")[
        0
    ]
    certificate = work.folder / "cert.pem"
    with partime.Client(address, token="a-long-secret", tls_ca=certificate) as client:
        assert next(client.stream([np.zeros((1, 6, 400, 448))])).output.shape == (1, 2, 400, 448)
    with pytest.raises(partime.Error, match="token"):
        partime.Client(address, tls_ca=certificate).open()
    with pytest.raises(partime.Error, match="tls_ca"):
        partime.Client(address, token="a-long-secret").describe()


def test_failures_to_start_name_their_cause(tmp_path, monkeypatch):
    with pytest.raises(partime.Error, match="resnet18"):
        partime.serve(model="resnet81")
    with pytest.raises(partime.Error, match="--wrokers"):
        partime.serve(wrokers=2)
    with pytest.raises(partime.Error, match="check that it listens"):
        partime.Client(f"127.0.0.1:{free_port()}").status()
    monkeypatch.setenv("PARTIME_BIN_DIR", str(tmp_path))
    with pytest.raises(partime.Error, match="cargo install"):
        partime.serve()


def test_nothing_outlives_a_python_that_is_killed(work):
    script = "import partime, time; c = partime.serve(workers=2); print('up', flush=True); time.sleep(99)"
    python = work.start([sys.executable, "-c", script])
    python.await_log("up")
    processes = family(python.pid)
    assert len(processes) == 4
    os.kill(python.pid, signal.SIGKILL)
    wait_for("the processes to end", lambda: not any(map(runs, processes)))


def test_the_example_runs(work):
    for address in ([], [work.serve("--workers 2")[0]]):
        printed = work.run([sys.executable, ROOT / "examples/numpy_client.py", *address])
        assert "sample 19: loss 0." in printed and "(1, 2, 30, 40)" in printed
