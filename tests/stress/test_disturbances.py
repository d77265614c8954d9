"""Threads that do unlike things at once, and runs that are killed at random moments."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.registry import operations
from gpufilt.io import FORMATS
from gpufilt.selfcheck import Check, difference, sample_images
from tests.running import contents, run


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.seeds(1, 6)
def test_every_operation_among_eight_threads(seed):
    rng = np.random.default_rng(seed)
    checks = [Check(operation) for operation in operations().values()]
    wanted = [check.run(check.images()) for check in checks]
    gf.set_num_threads(3)

    def fault(at):
        if at % 40 == 0:
            gf.free_memory()
        found = difference(checks[at].run(checks[at].images()), wanted[at], True)
        return found and f"{checks[at]}: {found}"

    with ThreadPoolExecutor(8) as pool:  # Each runs beside itself too.
        assert not [*filter(None, pool.map(fault, rng.permutation(len(checks)).repeat(2)))]


@pytest.mark.seeds(1, 6)
def test_every_format_among_eight_threads(seed):
    def round_trip(job):
        number, name = job
        path = f"{number}{FORMATS[name].extensions[0]}"
        gf.io.save(path, sample_images("uint8", (40, 50 + number % 4, 1))[..., 0])
        return gf.read_image(path).pixels.tobytes()

    jobs = list(
        enumerate(np.random.default_rng(seed).permutation(list(FORMATS)).repeat(4).tolist())
    )
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(round_trip, jobs)) == list(map(round_trip, jobs))


# The command line, which dies as it opens or renames a file of the output for the nth time.
DYING = """
import itertools, os, sys
from gpufilt.cli import main

count, last = itertools.count(1), int(sys.argv[1])

def die(event, arguments):
    if event in ("open", "os.rename", "os.mkdir"):
        if "broken" in os.path.relpath(str(arguments[0])) and next(count) >= last:
            os._exit(9)

sys.addaudithook(die)
main(sys.argv[2:])
"""
JOBS = [
    ("zarr", 2, ["-f", "median:3x3x3", "--memory", "1M"]),
    ("png", 9, ["-f", "add-noise:scale=9,seed=1", "-f", "gaussian:1,spatial_dims=3", "--stack"]),
    ("nii.gz", 3, ["-f", "project:max", "--memory", "1M"]),
    ("dcm", 6, ["-f", "median"]),
    ("fits", 4, ["-f", "equalize", "--memory", "1M"]),
    ("mrc", 4, ["-f", "median", "--format", "zarr"]),
    ("exr", 6, ["-f", "dct-denoise"]),
    ("jxl", 6, ["-f", "threshold:otsu", "-f", "label", "--format", "tiff"]),
]


@pytest.mark.seeds(3, 48)
def test_killed_again_and_again_then_resumed(seed):
    rng, (ending, files, options) = np.random.default_rng(seed), JOBS[seed % len(JOBS)]
    Path("in").mkdir()
    for index in range(files):
        shape = (6, 150, 160) if "--memory" in options else (40, 50)
        gf.io.save(f"in/{index}.{ending}", rng.integers(0, 256, shape, np.uint8))
    assert run("in", "-o", "whole", *options).status == 0
    job, statuses = ["in", "-o", "broken", *options, "--resume"], []
    for most in (4 + 2 * files, 40):
        command = [sys.executable, "-c", DYING, str(rng.integers(4, most)), "run", "--device=cpu"]
        statuses.append(subprocess.run([*command, *job], capture_output=True).returncode)
        finished = {name: x for name, x in contents("broken").items() if ".part/" not in name}
        assert finished.items() <= contents("whole").items()
    assert (statuses[0], run(*job).status) == (9, 0)
    assert contents("broken") == contents("whole")
    assert [name for name in os.listdir("broken") if name.endswith(".part")] == []  # noqa: PTH208
