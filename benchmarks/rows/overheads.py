"""Start-up, small calls, memory and scaling."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Filter, Limit
from benchmarks.inputs import SIDE, photograph
from benchmarks.memory import extra_megabytes
from gpufilt.core.registry import operations

_IMPORT = "", "import gpufilt"
_FIRST_CALL = "import gpufilt as gf, numpy as np", "gf.{}(np.zeros((512, 512), np.uint8), {})"
_EXAMPLE = """
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check
images = (check := Check(operations()[{!r}])).images()
"""
_LARGE_SIDE = 6476  # ten times the pixels
_WINDOW_FILTERS = {"max_median": 5, "median": 5, "minimum": 15, "mean": 5, "gaussian": 2}
_IN_OPENCV = {
    "median": "medianBlur(image, 5)",
    "gaussian": "GaussianBlur(image, (0, 0), 5)",
    "minimum": "erode(image, np.ones((5, 5), np.uint8))",
}
_PROCESS = "import numpy as np, {0}; image = np.zeros((512, 512), np.uint8); {0}.{1}"


def rows() -> Iterator[Limit]:
    yield Limit("import gpufilt", partial(_in_new_process, *_IMPORT), "s", at_most=0.3)
    for name, rival in _IN_OPENCV.items():
        for cache, most in (("warm", 1.5), ("empty", 6)):
            measure = partial(_against_opencv, name, rival, cache == "warm")
            yield Limit(f"process, {cache} cache, {name}", measure, "x OpenCV's", at_most=most)
    for name, size in [*_WINDOW_FILTERS.items(), ("median", 15), ("median", 101)]:
        call = _FIRST_CALL[0], _FIRST_CALL[1].format(name, size)
        cold, warm = partial(_first_call, *call, False), partial(_first_call, *call, True)
        yield Limit(f"first call, empty cache, {name} {size}", cold, "s", at_most=3)
        yield Limit(f"first call, warm cache, {name} {size}", warm, "s", at_most=1)
    yield Limit(
        "first call, empty cache, the slowest operation", _slowest_first_call, "s", at_most=3
    )
    yield Limit("ten times the pixels, a plain copy", partial(_scaling, np.copy), "x")
    for name, size in _WINDOW_FILTERS.items():
        function = partial(_call, name, size)
        label = f"{name} {size}"
        yield Limit(f"warm call on 64x64, {label}", partial(_small, function), "µs", at_most=30)
        yield Limit(f"ten times the pixels, {label}", partial(_scaling, function), "x", at_most=12)
        beyond = partial(_scaling_beyond_caches, function)
        yield Limit(f"ten times the pixels of a large image, {label}", beyond, "x", at_most=12)
        yield Limit(f"RGB against grey, {label}", partial(_colour, function), "x", at_least=0.8)
        allowed = round(_LARGE_SIDE**2 / 4e6 + 64)
        yield Limit(f"extra memory, {label}", partial(_memory, function), "MB", at_most=allowed)


def _call(name: str, size: int, image: object) -> object:
    return getattr(gf, name)(image, size)


def _in_new_process(setup: str, code: str, runs: int = 3, **environment: str) -> float:
    script = f"{setup}\nimport time\nstart = time.perf_counter()\n{code}\n"
    command = [sys.executable, "-c", script + "print(time.perf_counter() - start)"]
    variables = os.environ | environment
    return min(float(subprocess.check_output(command, env=variables)) for _ in range(runs))


def _first_call(setup: str, code: str, warm: bool) -> float:
    if warm:
        return _in_new_process(setup, code)
    with tempfile.TemporaryDirectory() as folder:
        caches = [str(Path(folder, name)) for name in "abc"]
        return min(_in_new_process(setup, code, 1, GPUFILT_CACHE_DIR=cache) for cache in caches)


def _slowest_first_call() -> float:
    """Each operation's example, in a new process."""
    seconds = {}
    for name in operations():
        setup = _EXAMPLE.format(name)
        with tempfile.TemporaryDirectory() as cache:
            seconds[name] = _in_new_process(setup, "check.run(images)", 1, GPUFILT_CACHE_DIR=cache)
    slowest = sorted(seconds, key=seconds.__getitem__)[-5:]
    print(*(f"{name}: {seconds[name]:.2f} s" for name in slowest), sep=", ", file=sys.stderr)
    return seconds[slowest[-1]]


def _against_opencv(name: str, rival: str, warm: bool) -> float:
    """The time of a whole process, from its start to its end, over that of one with OpenCV."""

    def process(library: str, call: str) -> None:
        cache = folder if warm else tempfile.mkdtemp(dir=folder)
        command = [sys.executable, "-c", _PROCESS.format(library, call)]
        subprocess.run(command, env=os.environ | {"GPUFILT_CACHE_DIR": cache}, check=True)

    with tempfile.TemporaryDirectory() as folder:
        runs = partial(process, "gpufilt", f"{name}(image, 5)"), partial(process, "cv2", rival)
        ours, theirs = timing.best_times(runs, rounds=12)
    return ours / theirs


def _times(function: Filter, *images: object) -> list[float]:
    for image in images:
        function(image)
    return timing.best_times([partial(function, image) for image in images])


def _small(function: Filter) -> float:
    return 1e6 * _times(function, photograph("uint8", 64))[0]


def _scaling(function: Filter) -> float:
    usual, large = _times(function, photograph("uint8"), photograph("uint8", _LARGE_SIDE))
    return large / usual


def _scaling_beyond_caches(function: Filter) -> float:
    """The usual image stays in the last cache and its result reuses memory. These two do not."""
    image = photograph("uint8", _LARGE_SIDE)
    large, huge = _times(function, image, np.tile(image, (5, 2)))
    return huge / large


def _colour(function: Filter) -> float:
    """Samples a second, against a grey image of as many."""
    colour = photograph("uint8", colour=True)
    grey, interleaved = _times(function, colour.transpose(0, 2, 1).reshape(SIDE, -1), colour)
    return grey / interleaved


def _memory(function: Filter) -> float:
    return extra_megabytes(function, photograph("uint8", _LARGE_SIDE))
