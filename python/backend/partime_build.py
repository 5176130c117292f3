"""The build backend: setuptools, and then the three programs go into the wheel.

`--config-settings programs=FOLDER` takes them ready-made, and `programs=none` leaves them out. So do
an editable install, an sdist, which has no Rust in it, and a machine without cargo.
"""

import base64
import hashlib
import importlib.util
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

PROGRAMS = ("partime", "partime-coordinator", "partime-worker")
CRATE = Path(__file__).resolve().parents[2]
# The oldest that Rust's standard library runs on.
OLDEST_GLIBC = 17

Settings = dict[str, Any] | None


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    links = _cargo(config_settings) and _zig_target()
    own = ["cargo-zigbuild>=0.24,<0.25", "ziglang>=0.15,<0.16"] if links else []
    return [*build_meta.get_requires_for_build_wheel(config_settings), *own]


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    with tempfile.TemporaryDirectory() as folder:
        pure = Path(folder, build_meta.build_wheel(folder, config_settings, metadata_directory))
        ready = (config_settings or {}).get("programs", "none")
        if cargo := _cargo(config_settings):
            programs = _compile(cargo, Path(folder))
        elif ready != "none":
            programs = {name: Path(ready, name).read_bytes() for name in PROGRAMS}
        else:
            print("warning: this wheel will not hold PARTIME's programs", file=sys.stderr)
            return Path(shutil.copy(pure, wheel_directory)).name
        return Path(shutil.copy(_with_programs(pure, programs), wheel_directory)).name


def _cargo(settings: Settings) -> str | None:
    """None if the programs are not to be compiled, or cannot be."""
    if "programs" in (settings or {}) or not (CRATE / "src/bin/partime.rs").exists():
        return None
    home = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo") / "bin"
    return shutil.which("cargo") or shutil.which("cargo", path=home)


def _zig_target() -> str | None:
    suits = platform.libc_ver()[0] == "glibc" and platform.machine() in ("x86_64", "aarch64")
    return f"{platform.machine()}-linux-gnu.2.{OLDEST_GLIBC}" if suits else None


def _compile(cargo: str, folder: Path) -> dict[str, bytes]:
    """Only the last step differs from `cargo build --release`, so the two share their work."""
    flags = ["-Cstrip=symbols"]
    zigbuild, target = shutil.which("cargo-zigbuild"), _zig_target()
    if zigbuild and target and importlib.util.find_spec("ziglang"):
        # Zig links against any version of glibc, not only this machine's.
        linker = folder / "linker"
        command = shlex.join([zigbuild, "zig", "cc", "--", "-target", target])
        linker.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        linker.chmod(0o755)
        flags.append(f"-Clinker={linker}")
    tools = {"CARGO_ZIGBUILD_PYTHON_PATH": sys.executable}
    build = [cargo, "rustc", "--release", "--locked", "--message-format=json-render-diagnostics"]
    programs = {}
    for name in PROGRAMS:
        said = subprocess.check_output(
            [*build, "--bin", name, "--", *flags], cwd=CRATE, env=os.environ | tools
        )
        [path] = filter(None, (json.loads(line).get("executable") for line in said.splitlines()))
        programs[name] = Path(path).read_bytes()
    return programs


def _platform_tag(programs: dict[str, bytes]) -> str:
    """On Linux it follows from the newest version of glibc that the programs ask for (PEP 600)."""
    asked = [int(it) for code in programs.values() for it in re.findall(rb"\0GLIBC_2\.(\d+)", code)]
    if asked:
        return f"manylinux_2_{max(*asked, OLDEST_GLIBC)}_{platform.machine()}"
    return re.sub(r"[-.]", "_", sysconfig.get_platform())


def _with_programs(pure: Path, programs: dict[str, bytes]) -> Path:
    release, tag = pure.name.removesuffix("-py3-none-any.whl"), _platform_tag(programs)
    scripts = {f"{release}.data/scripts/{name}": code for name, code in programs.items()}
    with zipfile.ZipFile(pure) as archive:
        files = scripts | {name: archive.read(name) for name in archive.namelist()}
    about, record = (f"{release}.dist-info/{name}" for name in ("WHEEL", "RECORD"))
    files[about] = files[about].replace(b"py3-none-any", f"py3-none-{tag}".encode())
    files[about] = files[about].replace(b"Purelib: true", b"Purelib: false")
    del files[record]
    lines = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[record] = "".join([*lines, f"{record},,\n"]).encode()

    wheel = pure.with_name(f"{release}-py3-none-{tag}.whl")
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name in scripts else 0o100644) << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return wheel


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
