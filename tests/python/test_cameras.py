"""Cameras and files over the network, through the real ffmpeg."""

import json
import re
import ssl
from pathlib import Path

import numpy as np
import pytest
from cameras import Camera, encode, h264_units, http, jpeg, mjpeg, rtsp
from conftest import fetch, need, wait_for

GREYS = np.arange(20, 220, 2)


@pytest.fixture
def watch(work):
    """Starts a run whose outputs are its frames."""
    need("ffmpeg")

    def start(url, flags="", channels=1, **env):
        model = f'input = [{channels}, 4, 4]\nlayers = [{{ type = "identity" }}]'
        (work.folder / "same.toml").write_text(model)
        run = "partime run --model same.toml --workers 1 --outputs out.npy --json"
        return work.start(f"{run} --input {url} {flags}", **env)

    return start


def greys(work):
    """By sample and channel."""
    return 255 * np.load(work.folder / "out.npy").mean((2, 3))


def summary(run):
    return json.loads(run.succeeds().splitlines()[-1])


def failure(run):
    assert run.wait(90) == 1, run.log.read_text()
    return run.log.read_text()


def answered(run):
    page = run.await_log(r"watch it at (http://[^/\s]+)")[1]
    found = re.search(r"^partime_frames_out_total (\d+)", fetch(f"{page}/metrics")[1], re.M)
    return int(found[1]) if found else 0


def test_an_rtsp_camera_is_joined_midway_and_its_password_is_not_shown(work, watch):
    # The first key frame has gone by, so the frames up to the next cannot be decoded.
    address = f"127.0.0.1:{Camera(rtsp(h264_units(GREYS)[6:], 'me:sesame')).port}/live"
    assert summary(watch(f"rtsp://me:sesame@{address}", "--frames 30"))["damaged"] == 0
    np.testing.assert_allclose(greys(work)[:, 0], GREYS[10:40], atol=1.5)
    said = failure(watch(f"rtsp://me:barley@{address}"))
    assert "401" in said and "barley" not in said


def test_one_run_goes_through_twenty_restarts_of_a_camera_in_flat_memory(work, watch):
    def frames(life):
        # It comes back in another mode every other time.
        return mjpeg([jpeg(20 + 10 * life + k, (320 + life % 2 * 16, 240)) for k in range(5)])

    def footprint():
        status = Path(f"/proc/{run.pid}/status").read_text()
        counts = [len(list(Path(f"/proc/{run.pid}/{what}").iterdir())) for what in ["fd", "task"]]
        return np.array([int(re.search(r"RssAnon:\s+(\d+)", status)[1]), *counts])

    camera, footprints = Camera(frames(0)), []
    run = watch(f"http://127.0.0.1:{camera.port}/", "--http 127.0.0.1:0", channels=6)
    for life in range(21):
        if life:
            camera.stop()
            camera.session = frames(life)
            camera.start()
        # Every frame is answered while the camera is still connected: none is held back.
        wait_for("four pairs", lambda life=life: answered(run) == 4 * (life + 1))
        footprints.append(footprint())
    run.terminate()
    assert summary(run)["reconnections"] == 20
    earlier = (20 + 10 * np.arange(21)[:, None] + np.arange(4)).ravel()
    np.testing.assert_allclose(greys(work)[:, [0, 3]].T, [earlier, earlier + 1], atol=1.5)
    # Kilobytes, descriptors and threads. A leak of one frame each time would be 3,400 KB, and one of
    # a thread 13. The runtime's pool of threads grows and shrinks by a few.
    assert (np.min(footprints[-3:], 0) - np.max(footprints[3:6], 0) <= [1500, 2, 4]).all()
    assert run.log.read_text().count("lost the camera") < 20


def test_an_rtsp_camera_that_hangs_up_is_waited_for_until_patience_ends(work, watch):
    camera = Camera(rtsp(h264_units(GREYS[:30]), "me:sesame", stays=False))
    url = f"rtsp://me:sesame@127.0.0.1:{camera.port}/live"
    assert summary(watch(url, "--frames 75"))["reconnections"] == 2
    np.testing.assert_allclose(greys(work)[:, 0], np.resize(GREYS[:30], 75), atol=1.5)
    run = watch(url, "--patience 1")
    run.await_log("lost the camera")
    camera.stop()
    said = failure(run)
    assert "stayed away past the --patience" in said and "sesame" not in said


def test_a_silent_camera_is_noticed_and_its_decoder_held_no_frame_back(watch):
    run = watch(f"rtsp://127.0.0.1:{Camera(rtsp(h264_units(GREYS))).port}/", "--http 127.0.0.1:0")
    # The parser knows that a frame is whole only when the next begins.
    wait_for("the frames", lambda: answered(run) >= 99)
    assert "lost the camera" not in run.log.read_text()
    run.await_log("no frame came for 15s")
    wait_for("the frames again", lambda: answered(run) >= 198)


def test_damaged_frames_are_counted_and_passed_over(work, watch):
    frames = [jpeg(grey) for grey in GREYS[:12]]
    frames[3], frames[7] = frames[3][: len(frames[3]) // 2], b"no picture" * 50
    run = watch(f"http://127.0.0.1:{Camera(mjpeg(frames)).port}/", "--frames 10")
    assert summary(run)["damaged"] == 2
    np.testing.assert_allclose(greys(work)[:, 0], np.delete(GREYS[:12], [3, 7]), atol=1)

    units = h264_units(GREYS[:40])
    key = [index for index, unit in enumerate(units) if unit[0] & 31 == 5][1]
    units[key] = units[key][: len(units[key]) // 2]
    run = watch(f"rtsp://127.0.0.1:{Camera(rtsp(units)).port}/", "--frames 38")
    assert summary(run)["damaged"] == 1
    np.testing.assert_allclose(greys(work)[-19:, 0], GREYS[20:39], atol=1.5)


@pytest.mark.parametrize("form", ["mpegts", "matroska"])
def test_a_network_file_ends_the_run_and_a_stream_that_hangs_up_does_not(work, watch, form):
    video = encode(GREYS, form)
    length = f"Content-Length: {len(video)}"
    chunks = b"%x\r\n%s\r\n0\r\n\r\n" % (len(video), video)
    for session in [http(video, length), http(chunks, "Transfer-Encoding: chunked")]:
        assert summary(watch(f"http://127.0.0.1:{Camera(session).port}/"))["samples"] == 100
    cut = Camera(http(video[: len(video) * 2 // 3], length))
    assert "broke off" in failure(watch(f"http://127.0.0.1:{cut.port}/"))
    live = watch(f"http://127.0.0.1:{Camera(http(video)).port}/", "--frames 150")
    assert summary(live)["reconnections"] == 1


@pytest.mark.parametrize("scheme", ["https", "rtsps"])
def test_certificates_are_verified(work, watch, scheme):
    need("openssl")

    def certificate(name, *options):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.pem"
        work.run([*command.split(), *options])

    def camera(name, host):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(work.folder / f"{name}.pem", work.folder / f"{name}.key")
        frames = [jpeg(grey) for grey in GREYS[:10]]
        session = mjpeg(frames) if scheme == "https" else rtsp(h264_units(GREYS), "me:sesame")
        return f"{scheme}://me:sesame@{host}:{Camera(session, tls).port}/live"

    certificate("own")
    certificate("authority")
    extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    certificate("signed", *f"-CA authority.pem -CAkey authority.key {extensions}".split())
    flag, system = "--camera-certificate", {"SSL_CERT_FILE": str(work.folder / "authority.pem")}
    for name, host, flags, env, is_trusted in [
        ("own", "127.0.0.1", "", system, False),
        ("own", "127.0.0.1", f"{flag} authority.pem", {}, False),
        ("own", "127.0.0.1", f"{flag} own.pem", {}, True),
        ("signed", "localhost", "", system, True),
        ("signed", "127.0.0.1", "", system, False),
        ("signed", "localhost", f"{flag} authority.pem", {}, True),
    ]:
        run = watch(camera(name, host), f"--frames 5 {flags}", **env)
        if is_trusted:
            run.succeeds()
            np.testing.assert_allclose(greys(work)[:, 0], GREYS[:5], atol=1.5)
        else:
            said = failure(run)
            assert flag in said and "sesame" not in said
