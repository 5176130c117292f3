"""The manifests are valid, and their commands serve a stream as local processes."""

import re
import subprocess

import kubernetes_validate
import numpy as np
import pytest
import yaml
from conftest import ROOT, fetch, free_port, need, wait_for

TOKEN = "from-the-secret"


def manifests(variant):
    need("kubectl")
    built = subprocess.check_output(["kubectl", "kustomize", ROOT / "deploy/kubernetes" / variant])
    return list(yaml.safe_load_all(built))


@pytest.mark.parametrize("layout", ["one-pod", "pod-per-worker"])
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_the_manifests_follow_the_schemas(layout, device):
    objects = manifests(f"{layout}/{device}")
    for each in objects:
        kubernetes_validate.validate(each, kubernetes_validate.latest_version(), strict=True)
    services = {each["metadata"]["name"] for each in objects if each["kind"] == "Service"}
    assert {each["spec"]["serviceName"] for each in objects if "Set" in each["kind"]} <= services
    assert ("nvidia.com/gpu" in str(objects)) == (device == "gpu")


@pytest.mark.parametrize("layout", ["one-pod", "pod-per-worker"])
def test_the_containers_serve_a_stream_and_stop_with_a_checkpoint(work, layout):
    objects = manifests(f"{layout}/cpu")
    services = "|".join(each["metadata"]["name"] for each in objects if each["kind"] == "Service")
    ports = {"50551": free_port(), "8080": free_port()}

    def local(word):
        """What the cluster would provide: names, ports and the volume."""
        word = re.sub(
            rf"=(0\.0\.0\.0|{services}):(\d+)$", lambda found: f"=127.0.0.1:{ports[found[2]]}", word
        )
        return word.replace("=/checkpoints", "=kept")

    def value(variable):
        source = variable.get("valueFrom")
        return (
            variable["value"] if not source else TOKEN if "secretKeyRef" in source else "127.0.0.1"
        )

    pods, probes = [], []
    for pod_set in (each for each in objects if each["kind"] == "StatefulSet"):
        (container,) = pod_set["spec"]["template"]["spec"]["containers"]
        env = {variable["name"]: value(variable) for variable in container["env"]}
        for ordinal in range(pod_set["spec"]["replicas"]):
            name = f"{pod_set['metadata']['name']}-{ordinal}"
            own = {
                "HOSTNAME": name,
                "PARTIME_HOST_ID": name,
                "KUBERNETES_SERVICE_HOST": "127.0.0.1",
            }
            pods.append(
                work.start(
                    container["command"] + [local(arg) for arg in container["args"]], **env, **own
                )
            )
        probes += [
            probe["httpGet"]["path"] for key, probe in container.items() if key.endswith("Probe")
        ]

    assert len(probes) == 3
    wait_for(
        "the probes",
        lambda: all(fetch(f"http://127.0.0.1:{ports['8080']}{path}")[0] == 200 for path in probes),
    )
    np.save(work.folder / "frames.npy", np.random.default_rng(0).random((13, 3, 16, 16), "f4"))
    assert "12 samples" in work.run(
        f"partime submit --to 127.0.0.1:{ports['50551']} --token {TOKEN} --input frames.npy"
    )
    for pod in pods:
        pod.terminate()
    logs = [pod.succeeds() for pod in pods]
    assert work.checkpoints()
    assert all('"stage":' in log for log in logs[1:])
