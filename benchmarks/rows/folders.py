"""``gpufilt run`` as a whole process: against a plain OpenCV loop, and its memory."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from benchmarks import timing
from benchmarks.cases import Limit

_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry", "camera")
_FILES = 200
_MANY_FILES = 2000

_OPENCV_LOOP = """
import os, sys, cv2
source, target = sys.argv[1:]
os.makedirs(target)
for name in sorted(os.listdir(source)):
    image = cv2.imread(os.path.join(source, name), cv2.IMREAD_UNCHANGED)
    cv2.imwrite(os.path.join(target, name), cv2.medianBlur(image, 5))
"""

# A child's peak starts at its parent's size, so a small process in between does the measuring.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class _Race(NamedTuple):
    ours: float
    opencv: float
    size_ratio: float


def rows() -> Iterator[Limit]:
    run = f"folder run, {_FILES} PNG photographs, median 5"
    yield Limit(f"{run}: whole process", lambda: _race().ours, "s")
    yield Limit(f"{run}: speed", lambda: _race().opencv / _race().ours, "x OpenCV", at_least=1.5)
    yield Limit(f"{run}: size of the files", lambda: _race().size_ratio, "x OpenCV", at_most=1.1)
    if sys.platform == "win32":
        return
    for count in (_FILES, _MANY_FILES):
        yield Limit(
            f"folder run, peak memory at {count} files", functools.partial(_peak, count), "MB"
        )
    yield Limit(
        f"folder run, peak memory at {_MANY_FILES} files over that at {_FILES}",
        lambda: _peak(_MANY_FILES) / _peak(_FILES),
        "x",
        at_most=1.1,
    )


def _make_folder(folder: Path, count: int, side: int | None = None) -> None:
    """scikit-image's photographs (0.1 to 0.3 megapixels) in turn, as Pillow saves them."""
    from skimage import data

    folder.mkdir()
    for index in range(count):
        path = folder / f"{index:05}.png"
        if index < len(_PHOTOGRAPHS):
            Image.fromarray(getattr(data, _PHOTOGRAPHS[index])()[:side, :side]).save(path)
        else:
            shutil.copy(folder / f"{index % len(_PHOTOGRAPHS):05}.png", path)


def _command(source: Path, target: Path) -> list[str]:
    return [
        sys.executable,
        "-m",
        "gpufilt",
        "run",
        str(source),
        "-o",
        str(target),
        "-q",
        "-f",
        "median:size=5",
        "--device",
        "cpu",
    ]


@functools.cache
def _race() -> _Race:
    with tempfile.TemporaryDirectory() as name:
        source, ours, theirs = (Path(name, part) for part in ("in", "ours", "theirs"))
        _make_folder(source, _FILES)
        commands = {
            ours: _command(source, ours),
            theirs: [sys.executable, "-c", _OPENCV_LOOP, str(source), str(theirs)],
        }

        def run(target: Path) -> None:
            subprocess.run(commands[target], check=True)

        def clock(timed: timing.Run) -> float:
            for target in commands:
                shutil.rmtree(target, ignore_errors=True)
            return timing.wall_clock(timed)

        for target in commands:  # this also fills the kernel cache
            run(target)
        for path in sorted(source.iterdir())[: len(_PHOTOGRAPHS)]:
            with Image.open(ours / path.name) as first, Image.open(theirs / path.name) as second:
                np.testing.assert_array_equal(first, second)
        sizes = [sum(map(os.path.getsize, target.glob("*.png"))) for target in commands]
        runs = [functools.partial(run, target) for target in commands]
        seconds = timing.best_times(runs, clock, rounds=3)
    return _Race(seconds[0], seconds[1], sizes[0] / sizes[1])


@functools.cache
def _peak(count: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        source = Path(name, "in")
        _make_folder(source, count, side=256)
        subprocess.run(_command(source / "00000.png", Path(name, "colour.png")), check=True)
        subprocess.run(_command(source / "00005.png", Path(name, "grey.png")), check=True)
        command = [sys.executable, "-c", _PEAK, *_command(source, Path(name, "out"))]
        peak = int(subprocess.run(command, check=True, capture_output=True).stdout)
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
