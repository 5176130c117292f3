"""The Python package as users get it."""

import shutil
import sys
import tomllib

import pytest
from conftest import PACKAGE, ROOT, need
from google.protobuf.descriptor_pb2 import FileDescriptorSet

import partime

JOB = """
import pathlib, sys, numpy, partime
home = pathlib.Path(partime.__file__).parent
assert home.parent.name == "site" and (home / "py.typed").exists()
with partime.serve(model="flow", workers=2) as client:
    assert len(list(client.stream(numpy.zeros((3, 1, 6, 16, 16))))) == 3
assert not {"torch", "onnx"} & set(sys.modules)
"""


def test_its_descriptors_are_those_of_the_proto(work):
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT}/proto", "-oapi.binpb"]
    work.run([*protoc, "partime/v1/pipeline.proto"])
    made, kept = (
        FileDescriptorSet.FromString((folder / "api.binpb").read_bytes())
        for folder in (work.folder, PACKAGE / "src/partime")
    )
    assert made == kept, "run the command at the top of python/src/partime/_api.py"


def test_its_version_is_that_of_the_programs():
    crate = tomllib.loads((ROOT / "Cargo.toml").read_text())
    assert partime.__version__ == crate["package"]["version"]


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_it_installs_and_runs_outside_the_checkout(work, source):
    built = shutil.ignore_patterns("build", "*.egg-info", "__pycache__")
    shutil.copytree(PACKAGE, work.folder / "clone/python", ignore=built)
    if source == "git":
        need("git")
        git = "git -C clone -c user.name=test -c user.email=test@example.org"
        for command in ("init", "add .", "commit --no-verify --message test"):
            work.run(f"{git} {command}")
        package = f"git+file://{work.folder}/clone#subdirectory=python"
    else:
        build = f"-m build --no-isolation --{source} --outdir dist clone/python"
        work.run([sys.executable, *build.split()])
        [package] = work.folder.glob("dist/*")
    install = "-m pip install --no-index --no-deps --no-build-isolation --target site"
    work.run([sys.executable, *install.split(), package], PYTHONPATH="")
    work.run([sys.executable, "-c", JOB], PYTHONPATH=str(work.folder / "site"))
