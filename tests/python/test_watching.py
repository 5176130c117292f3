"""The HTTP port and the logs."""

import json
import os
import shutil
import signal
import ssl
import subprocess

import numpy as np
import pytest
from conftest import fetch, free_port, need, wait_for
from playwright.sync_api import expect, sync_playwright

TOKEN = "a-long-secret"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def test_prometheus_scrapes_the_metrics(work):
    need("prometheus", "promtool")
    (model, stream), second = work.small_job(20), "--watch-token only-to-watch"
    address, url = work.serve(f"{model} --workers 2 --token {TOKEN} --checkpoint-dir kept {second}")
    first = fetch(url + "metrics", {"Authorization": "Bearer only-to-watch"})[1]
    for name in "frames_refused_total", "open_streams", "last_checkpoint_timestamp_seconds":
        assert f"\npartime_{name} 0\n" in first
    work.run(f"partime submit --to {address} --token {TOKEN} {stream}")
    work.run(f"partime control checkpoint --to {address} --token {TOKEN}")
    assert fetch(url + "metrics")[0] == fetch(url + "state")[0] == 401
    subprocess.run(
        ["promtool", "check", "metrics"],
        input=fetch(url + "metrics", BEARER)[1],
        text=True,
        check=True,
    )

    job = {
        "job_name": "partime",
        "authorization": {"credentials": TOKEN},
        "static_configs": [{"targets": [url.split("/")[2]]}],
    }
    (work.folder / "prometheus.yml").write_text(
        json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]})
    )
    own = f"127.0.0.1:{free_port()}"
    files = "--config.file=prometheus.yml --storage.tsdb.path=data"
    work.start(f"prometheus {files} --web.listen-address={own}")

    def query(expression):
        status, text = fetch(f"http://{own}/api/v1/query?query={expression}")
        return (
            [float(row["value"][1]) for row in json.loads(text)["data"]["result"]]
            if status == 200
            else []
        )

    assert wait_for("a scrape", lambda: query("partime_frames_out_total")) == [20]
    assert query("partime_compute_latency_seconds_count") == [20]
    assert query("abs(time()-partime_last_checkpoint_timestamp_seconds)<600")
    assert query("partime_outliers_total") == query("partime_rollbacks_total") == [0]
    assert len(query("partime_stage_seconds_total>0")) == 2 * 4
    assert len(query("partime_loss>0") + query("partime_checkpoint_age_seconds")) == 2


def test_the_port_follows_the_access_rules(work):
    need("openssl")
    url = work.serve("--workers 1")[1]
    assert fetch(url + "state")[0] == 200
    assert fetch(url + "state", {"Host": "elsewhere.example"})[0] == 403
    refused = work.start("partime-coordinator --listen 127.0.0.1:0 --http 0.0.0.0:0")
    assert refused.wait() == 1 and "--allow-unauthenticated" in refused.log.read_text()

    names = "-subj /CN=partime -addext subjectAltName=IP:127.0.0.1"
    names += " -addext basicConstraints=critical,CA:FALSE"
    work.run(f"openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem {names}")
    address, url = work.serve(f"--workers 1 --tls-cert cert.pem --tls-key key.pem --token {TOKEN}")
    trust = ssl.create_default_context(cafile=work.folder / "cert.pem")
    assert [fetch(url + "metrics", headers, trust)[0] for headers in (BEARER, {})] == [200, 401]
    assert fetch(url + "readyz", context=trust)[0] == 200
    work.run(f"partime status --to {address} --tls-ca cert.pem --token {TOKEN}")


def test_json_logs_name_the_stage(work):
    model, _ = work.small_job(1)
    server = work.start(
        f"partime-coordinator --listen 127.0.0.1:0 {model} --workers 2 --log-format json"
    )
    address = server.await_log(r'listening on ([^"]+)')[1]
    os.kill(
        json.loads(work.run(f"partime status --json --to {address}"))["stages"][1]["pid"],
        signal.SIGKILL,
    )
    assert server.wait() == 1
    last = [json.loads(line) for line in server.log.read_text().splitlines()][-1]
    assert (last["level"], last["stage"]) == ("error", 1)


@pytest.fixture
def page():
    need("chromium")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=60_000)
        yield page
        browser.close()
    assert not errors


def test_the_page_shows_a_live_flow_and_keeps_names_as_text(work, page):
    name = "<img src=x onerror=alert(1)><b>camera</b>"
    np.save(work.folder / "frames.npy", np.random.default_rng(0).random((9, 3, 12, 16), "f4"))
    address, url = work.serve(f"--workers 2 --token {TOKEN}")
    stream = (
        f"partime submit --to {address} --token {TOKEN} --input frames.npy --epochs 100000 --fps 20"
    )
    work.start([*stream.split(), "--name", name])
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url)
    expect(page.locator("#state")).to_have_text("locked")
    page.fill("#token", TOKEN)
    page.click("button")
    expect(page.locator("#source")).to_contain_text(name)
    assert page.locator("#source *").count() == 0
    expect(page.locator("#output figcaption")).to_have_text("Flow")
    expect(page.locator("#output img")).to_have_js_property("naturalWidth", 16)
    expect(page.locator(".stage")).to_have_count(2)
    expect(page.locator("mark:visible")).to_have_count(1)
    expect(page.locator("#latency-parts")).to_contain_text("stages")
    assert all(each.startswith((url, "data:")) for each in requested)
    work.processes[0].kill()
    expect(page.locator("#state")).to_have_text("not connected")


def test_the_page_shows_a_classifier_s_top_classes(work, page):
    model, stream = work.small_job(10)
    address, url = work.serve(f"{model} --workers 1")
    work.run(f"partime submit --to {address} {stream}")
    page.goto(url)
    expect(page.locator("#frames")).to_have_text("10")
    shares = [
        float(text) for text in page.locator("#output .bars span:last-child").all_text_contents()
    ]
    assert (
        len(shares) == 4
        and shares == sorted(shares, reverse=True)
        and sum(shares) == pytest.approx(1, abs=0.01)
    )
    expect(page.locator("#score")).to_contain_text("accuracy")


def test_the_page_plots_forecasts_beside_what_came(work, page):
    rows = "".join(f"{k % 5},{k % 3}\n" for k in range(40))
    (work.folder / "t.csv").write_text(f"a<script>,b\n{rows}")
    address, url = work.serve("--model forecaster:columns=2,rows=8,horizon=4 --workers 1")
    work.run(f"partime submit --to {address} --input t.csv --forecast 4")
    page.goto(url)
    expect(page.locator("#forecasts img")).to_have_js_property("naturalWidth", 900)
    expect(page.locator("#score")).to_contain_text("repeating the last value")
