"""The runs at the top of docs/batches.md, as typed. That on a cluster is in test_cluster.py."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpufilt as gf
from tests.running import documented_runs, gpufilt, make_images, pixels
from tests.support import assert_same

NAMES = ["a.png", "trip/b.png"]


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_images("photos", NAMES)


def typed(index):
    """What the last line prints."""
    for arguments in documented_runs(index):
        ran = gpufilt(*arguments)
        assert (ran.status, ran.err) == (0, "")
    return ran.out


def assert_filtered(folder, *steps):
    for name in NAMES:
        assert_same(pixels(Path(folder, name)), gf.Pipeline(*steps)(pixels(Path("photos", name))))


def test_a_folder():
    assert "2 already done" in typed(0)
    assert_filtered("clean", "max-median:5", "equalize")


def test_on_gpus(emulator):
    assert "on cuda:0 and cuda:1" in typed(1)
    assert emulator.launches
    assert_filtered("clean-gpu", "median:7")


def test_larger_than_memory(rng, monkeypatch):
    """With its working arrays, the scan exceeds the memory that the line allows."""
    scan = rng.integers(0, 256, (3584, 3584), np.uint8)
    tifffile.imwrite("scan.tif", scan, tile=(256, 256))
    monkeypatch.delattr("gpufilt.io.load")  # it reads a file whole
    typed(3)
    assert_same(tifffile.imread("scan-clean.tif"), gf.median(scan, (3, 7), mode="reflect"))
