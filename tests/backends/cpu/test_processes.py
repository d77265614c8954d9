"""Imports, threads, forks and the kernel cache."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpufilt as gf
from tests.running import COMPILING, make_images
from tests.support import ROOT, assert_same, random_image

FILTER = """
import numpy as np
import gpufilt as gf
from tests.reference.directional import directional

image = np.random.default_rng(0).integers(0, 256, (900, 1500), np.uint8)
wanted = directional(image[:50], "max_median", size=3)[:40]
def check():
    assert (gf.max_median(image, 3)[:40] == wanted).all()
check()
"""


def start(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    return output


def test_importing_loads_nothing_heavy():
    loaded = set(finish(start("import gpufilt, sys; print(*sys.modules)")).split())
    heavy = {"numba", "cupy", "scipy", "dask", "PIL", "imagecodecs", "tifffile", "typer", "rich"}
    assert "gpufilt" in loaded
    assert not loaded & heavy


def test_results_do_not_depend_on_threads(rng):
    image = random_image(rng, (900, 1500), "uint8")
    try:
        gf.set_num_threads(1)
        alone = gf.max_median(image)
        gf.set_num_threads(5)
        with ThreadPoolExecutor(8) as pool:
            for result in pool.map(gf.max_median, [image] * 32):
                assert_same(result, alone)
    finally:
        gf.set_num_threads(None)


def test_the_thread_count_comes_from_the_environment(monkeypatch):
    try:
        monkeypatch.setenv("GPUFILT_NUM_THREADS", "3")
        gf.set_num_threads(None)
        assert gf.get_num_threads() == 3
        monkeypatch.setenv("GPUFILT_NUM_THREADS", "many")
        gf.set_num_threads(None)
        with pytest.raises(ValueError, match="GPUFILT_NUM_THREADS must be an integer"):
            gf.get_num_threads()
    finally:
        gf.set_num_threads(None)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_after_the_first_call():
    fork = """
import os
if (child := os.fork()) == 0:
    check()
    os._exit(7)
print("child", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert "child 7" in finish(start(FILTER + fork, GPUFILT_NUM_THREADS=3))


def test_four_processes_fill_one_cache_which_survives_damage(tmp_path):
    def entries():
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    for process in [start(FILTER, GPUFILT_CACHE_DIR=tmp_path) for _ in range(4)]:
        finish(process)
    filled = entries()
    damaged = min(filled, key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-50])
    finish(start(FILTER, GPUFILT_CACHE_DIR=tmp_path))
    assert [path for path, time in entries().items() if time != filled[path]] == [damaged]


def test_runs_with_nowhere_to_write(tmp_path):
    (tmp_path / "file").touch()
    home = tmp_path / "file" / "home"
    assert finish(start(FILTER, GPUFILT_CACHE_DIR="", XDG_CACHE_HOME="", HOME=home)) == ""


def test_a_processor_with_narrow_vectors():
    width = "from gpufilt.backends.cpu.jit.target import VECTOR_BYTES; print(VECTOR_BYTES)"
    assert finish(start(FILTER + width, GPUFILT_CPU="generic")) == "16\n"


def test_filtering_needs_llvmlite_alone():
    loaded = set(finish(start(FILTER + "import sys; print(*sys.modules)")).split())
    assert "llvmlite" in loaded
    assert not loaded & {"numba", "scipy", "gpufilt.backends.cuda", "gpufilt.io"}


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs ELF")
def test_a_warm_cache_needs_no_llvm_but_can_use_it():
    loaded = "import sys; print('llvmlite.binding' in sys.modules)"
    finish(start(FILTER))
    assert finish(start(FILTER + loaded)) == "False\n"
    refused = "from gpufilt.backends.cpu.jit import elf; elf.load = lambda *given: None"
    assert finish(start(refused + FILTER + loaded)) == "True\n"


def test_a_run_says_once_that_it_compiles_and_later_runs_say_nothing(tmp_path):
    make_images(tmp_path / "in", 2)
    for folder, times in (("first", 1), ("second", 0)):
        arguments = [str(tmp_path / "in"), "-o", str(tmp_path / folder), "-f", "median"]
        code = f"from gpufilt.cli import main; main({['run', *arguments, '-f', 'minimum']})"
        assert finish(start(code, GPUFILT_CACHE_DIR=tmp_path / "cache")).count(COMPILING) == times
