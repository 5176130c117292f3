"""The Python package as users get it."""

import platform
import re
import shutil
import sys
import sysconfig
import tomllib
import zipfile

import pytest
from conftest import PACKAGE, PROGRAMS, ROOT, need
from google.protobuf.descriptor_pb2 import FileDescriptorSet

import partime

NAMES = ["partime", "partime-coordinator", "partime-worker"]
PIP = "-m pip --disable-pip-version-check {} --no-index --no-deps --no-build-isolation"
JOB = """
import pathlib, sys, numpy, partime
home = pathlib.Path(partime.__file__).parent
assert home.parent.name in ("site", "site-packages") and (home / "py.typed").exists()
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


@pytest.fixture
def clone(work):
    built = shutil.ignore_patterns("build", "*.egg-info", "__pycache__")
    return shutil.copytree(PACKAGE, work.folder / "clone/python", ignore=built).parent


def pip(work, command, *words, python=sys.executable):
    apart = {"PYTHONPATH": "", "CARGO_TARGET_DIR": str(work.folder / "target")}
    work.run([python, *PIP.format(command).split(), *words], **apart)


def test_the_wheel_alone_runs_in_a_new_environment(work, clone):
    pip(
        work,
        "wheel",
        f"--config-settings=programs={PROGRAMS}",
        "--wheel-dir=dist",
        clone / "python",
    )
    [wheel] = work.folder.glob("dist/*")
    assert re.fullmatch(rf".*-py3-none-manylinux_2_\d+_{platform.machine()}", wheel.stem)
    work.run([sys.executable, "-m", "venv", "--without-pip", "new"])
    # It borrows pip and the package's dependencies.
    [site] = work.folder.glob("new/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    scripts = work.folder / "new/bin"
    pip(work, "install", "--ignore-installed", wheel, python=scripts / "python")
    assert all((scripts / name).read_bytes() == (PROGRAMS / name).read_bytes() for name in NAMES)

    bare = {"PYTHONPATH": "", "CARGO_HOME": "nowhere"}
    work.run("partime demo --frames 2 --workers 1", PATH=str(scripts), **bare)
    assert (work.folder / "partime-demo.png").exists()
    work.run([scripts / "python", "-c", JOB], PATH="nowhere", **bare)


def test_an_install_from_git_compiles_the_programs_and_an_editable_one_does_not(work, clone):
    need("git", "cargo")
    # A small crate stands for the real one, which takes minutes.
    (clone / "Cargo.toml").write_text('[package]\nname = "partime"\nedition = "2024"')
    (clone / "src/bin").mkdir(parents=True)
    for name in NAMES:
        (clone / f"src/bin/{name}.rs").write_text(f'fn main() {{ print!("{{:?}}", "{name}") }}')
    work.run("cargo generate-lockfile --offline --manifest-path clone/Cargo.toml")
    git = "git -C clone -c user.name=test -c user.email=test@example.org"
    for command in ("init", "add .", "commit --no-verify --message test"):
        work.run(f"{git} {command}")
    pip(work, "install", "--target=site", f"git+file://{clone}#subdirectory=python")
    assert [work.run(f"site/bin/{name}") for name in NAMES] == [f'"{name}"' for name in NAMES]
    found = "from partime._programs import report; print(report('status'))"
    assert work.run([sys.executable, "-c", found], PYTHONPATH="site") == "partime\n"

    shutil.rmtree(work.folder / "target")
    pip(work, "install", "--target=edited", "--editable", clone / "python")
    assert not (work.folder / "target").exists() and not (work.folder / "edited/bin").exists()


def test_the_sdist_gives_a_package_that_finds_the_programs_on_the_path(work, clone):
    work.run([sys.executable, "-m", "build", "--no-isolation", "--outdir=dist", clone / "python"])
    [wheel] = work.folder.glob("dist/*-py3-none-any.whl")
    assert "partime/api.binpb" in zipfile.ZipFile(wheel).namelist()
    pip(work, "install", "--target=site", *work.folder.glob("dist/*.tar.gz"))
    work.run([sys.executable, "-c", JOB], PYTHONPATH=str(work.folder / "site"))
