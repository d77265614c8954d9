"""Run a folder job, every operation and some tests on Windows under Wine, or on ARM under QEMU.

    python -m tools.other_systems windows|arm [PYTEST ARGUMENTS, in place of all that]

It needs x86-64 Linux, micromamba, and Debian's wine and wine64, or its qemu-user and
libc6-arm64-cross. The other system's Python comes from conda-forge, and is kept in .cache/.
"""

import os
import pickle
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from skimage import data

import gpufilt as gf
from gpufilt.core.registry import operations
from gpufilt.selfcheck import difference

ROOT = Path(__file__).parents[1]
PYTHON = "3.11"

_TEST_PACKAGES = ["pytest", "hypothesis", "scikit-image", "opencv-python-headless", "dask[array]"]
_COMMON_TESTS = "backends/cpu/test_jit.py backends/cpu/test_threads.py io/test_formats.py"
_SYSTEM_TESTS = """
    core io/test_faults.py backends/cpu/test_processes.py
    engine/test_conventions.py filters/objects batch/test_pipeline.py
    batch/test_resume.py batch/test_other_programs.py cli/test_run.py cli/test_process.py
    cli/test_measure.py
"""
_STEPS = ["median:5", "median:15", "minimum:7", "mean:5", "clahe", "fill-holes"]
_EXAMPLES = """
import pathlib, pickle, sys
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check
checks = {name: Check(operation) for name, operation in operations().items()}
results = {name: check.run(check.images()) for name, check in checks.items()}
pathlib.Path(sys.argv[1]).write_bytes(pickle.dumps(results))
"""


class System(NamedTuple):
    conda: str
    wheels: list[str]
    site_packages: str
    packages: list[str]
    programs: list[str]
    tests: str
    python: Callable[[Path], list[str]]
    """Finishes the installation in a folder, and gives the command that starts its Python."""


def _wine_python(folder: Path) -> list[str]:
    # Wine's own C runtime lacks functions that NumPy needs, and its WMI those that Python does.
    settings = f"WINEPREFIX={folder / 'wine'}", "WINEDLLOVERRIDES=ucrtbase=n,b;mscoree,mshtml="
    wine = ["env", *settings, "WINEDEBUG=-all", f"WINEPATH={folder}/Library/bin", "wine"]
    if not (folder / "wine").exists():
        subprocess.run([*wine, "winecfg", "-v", "win10"], check=True)
    (folder / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)
    return [*wine, str(folder / "python.exe")]


def _qemu_python(folder: Path) -> list[str]:
    """A script that stands in ``sys.executable``, as tests start further processes."""
    script, python = folder / "bin" / "emulated-python", folder / "bin" / f"python{PYTHON}"
    qemu = "qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu"
    script.write_text(f'#!/bin/sh\nexec {qemu} -0 "$0" {shlex.quote(str(python))} "$@"\n')
    script.chmod(0o755)
    return [str(script)]


SYSTEMS = {
    "windows": System(
        "win-64",
        ["win_amd64"],
        "Lib/site-packages",
        # pip reads markers for this system. Later Typers load a library that Wine 8 lacks.
        ["colorama", "tzdata", "typer==0.16.*"],
        ["micromamba", "wine"],
        _COMMON_TESTS + _SYSTEM_TESTS,
        _wine_python,
    ),
    "arm": System(
        "linux-aarch64",
        [f"manylinux_2_{minor}_aarch64" for minor in (17, 27, 28, 34)] + ["manylinux2014_aarch64"],
        f"lib/python{PYTHON}/site-packages",
        [],
        ["micromamba", "qemu-aarch64"],
        _COMMON_TESTS,  # QEMU compiles slowly, cannot fork among threads and ignores caps on memory
        _qemu_python,
    ),
}


def install(system: System, folder: Path) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    packages = [*project["dependencies"], *_TEST_PACKAGES, *system.packages]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--no-warn-conflicts"]
    pip += ["--target", str(folder / system.site_packages)]
    stamp = folder / "packages.txt"
    if not stamp.exists() or stamp.read_text() != repr(packages):
        shutil.rmtree(folder, ignore_errors=True)
        create = ["micromamba", "create", "-qy", "-c", "conda-forge", "--platform", system.conda]
        subprocess.run([*create, "-p", str(folder), f"python={PYTHON}"], check=True)
        wheels = [f"--platform={name}" for name in system.wheels]
        wheels += ["--only-binary=:all:", f"--python-version={PYTHON}"]
        subprocess.run([*pip, *wheels, *packages], check=True)
        stamp.write_text(repr(packages))
    subprocess.run([*pip, "--no-deps", str(ROOT)], check=True)
    return system.python(folder)


def differing_outputs(python: list[str]) -> list[str]:
    """The files of a folder job whose pixels are not those that this system gives."""
    images = {
        "camera.png": data.camera(),
        "Zoë's [1].tif": data.coins() * np.uint16(257),
        "deep/astronaut.png": data.astronaut(),
    }
    steps = [part for step in _STEPS for part in ("-f", step)]
    with TemporaryDirectory() as folder:
        Path(folder, "in", "deep").mkdir(parents=True)
        for name, image in images.items():
            gf.write_image(Path(folder, "in", name), image)
        for output, command in (("here", [sys.executable]), ("there", python)):
            run = [*command, "-m", "gpufilt", "run", "in", "-o", output, "--device", "cpu", *steps]
            _run(run, Path(folder), check=True)
        return [
            name
            for name in images
            if not np.array_equal(
                *(gf.read_image(Path(folder, x, name)) for x in ("here", "there"))
            )
        ]


def differing_operations(python: list[str]) -> list[str]:
    """Those whose example is further from this system's than a GPU's result may be."""
    with TemporaryDirectory() as folder:
        Path(folder, "examples.py").write_text(_EXAMPLES)
        for output, command in (("here", [sys.executable]), ("there", python)):
            _run([*command, "examples.py", output], Path(folder), check=True)
        here, there = (pickle.loads(Path(folder, x).read_bytes()) for x in ("here", "there"))
    exact = {name for name, operation in operations().items() if operation.result == "exact"}
    return [name for name in here if difference(there[name], here[name], name in exact)]


def _run(command: list[str], folder: Path, check: bool = False) -> int:
    """Through pipes: under Wine, Python does not start if a standard stream is a file."""
    variables = {name: x for name, x in os.environ.items() if name not in ("CI", "PYTHONPATH")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, env=variables, **pipes) as process:
        process.stdin.close()
        while output := process.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    if check and process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return process.returncode


def main(name: str = "", *arguments: str) -> int:
    if name not in SYSTEMS:
        sys.exit(__doc__)
    if missing := [x for x in SYSTEMS[name].programs if not shutil.which(x)]:
        sys.exit(f"{' and '.join(missing)} must be installed.\n\n{__doc__}")
    python = install(SYSTEMS[name], ROOT / ".cache" / name)
    pytest = [*python, "-m", "pytest", "-q", "-k", "not cuda"]
    if arguments:
        return _run([*pytest, *arguments], ROOT)
    differing = differing_outputs(python) + differing_operations(python)
    print(f"These differ from this system's: {differing}" if differing else "The same results.")
    return _run([*pytest, *(f"tests/{part}" for part in SYSTEMS[name].tests.split())], ROOT) or len(
        differing
    )


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
