"""The memory that filtering a file several times larger than ``--memory`` takes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cases import Limit
from benchmarks.inputs import photograph

_MEMORY = 32_000_000
_PATCH, _SIDE = 512, 10_240  # 210 MB of uint16
_STEPS = ("median:size=3", "gaussian:sigma=2,dtype=float32")

# The first, small file loads the libraries and kernels. Then Linux is told to forget the peak.
_MEASURE = """
import pathlib, re, sys
import gpufilt as gf

def status(name):
    text = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.search(name + r":\\s*(\\d+)", text)[1])

small, large, output, memory, *steps = sys.argv[1:]
assert gf.process_files(small, output, steps, device="cpu", memory=int(memory)).ok
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = status("VmRSS")
assert gf.process_files(large, output, steps, device="cpu", memory=int(memory)).ok
print(status("VmHWM") - before)
"""


def rows() -> Iterator[Limit]:
    if sys.platform == "linux":
        for kind in ("tiled TIFF", "striped TIFF", "NPY"):
            name = f"peak memory, {2 * _SIDE**2 / 1e6:.0f} MB {kind}, --memory {_MEMORY // 10**6}MB"
            yield Limit(name, partial(_peak_megabytes, kind), "MB", at_most=_MEMORY / 1e6)


def _peak_megabytes(kind: str) -> float:
    """How far the resident size of a process rises while it filters the file."""
    with tempfile.TemporaryDirectory() as folder:
        files = [_make(Path(folder, f"{side}"), kind, side) for side in (_PATCH, _SIDE)]
        arguments = map(str, (*files, Path(folder, "out"), _MEMORY, *_STEPS))
        return float(subprocess.check_output([sys.executable, "-c", _MEASURE, *arguments])) / 1e6


def _make(stem: Path, kind: str, side: int) -> Path:
    import tifffile

    pixels = np.tile(photograph("uint16", _PATCH), (side // _PATCH, side // _PATCH))
    if kind == "NPY":
        np.save(stem, pixels)
        return stem.with_suffix(".npy")
    layout = {"tile": (256, 256), "compression": "zstd"} if kind == "tiled TIFF" else {}
    tifffile.imwrite(stem.with_suffix(".tif"), pixels, **layout)
    return stem.with_suffix(".tif")
