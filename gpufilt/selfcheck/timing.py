"""Timing the main filters on a device, beside SciPy's or CuPy's own and a plain copy."""

import importlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpufilt
from gpufilt.backends.cuda.runtime import load_cupy
from gpufilt.backends.devices import free_memory, to_device
from gpufilt.core.arrays import Array, device_of
from gpufilt.selfcheck import difference, sample_images

_SIDE, _CPU_SIDE = 4096, 2048
_PEER_SIDE = 512  # for windows at which CuPy's median would take seconds
_CPU_PEER_SIDE = 256  # eight of the largest window that SciPy is given
_RUNS, _CALLS = 5, 4
_CPU_SECONDS = 0.1


def introduction(device: str) -> str:
    """The method, and the head of the table."""
    if device == "cpu":
        return (
            f"Mpixel/s on a {_CPU_SIDE}x{_CPU_SIDE} image of noisy waves; the best warm call in "
            f"{_CPU_SECONDS:g} s. SciPy uses one core, and runs on a crop of "
            f"{_CPU_PEER_SIDE}x{_CPU_PEER_SIDE}, where the results are first compared. The copy "
            "is NumPy's, on one core.\n\n"
            "| Work | gpufilt | scipy.ndimage | Ratio | Of a copy | One thread |\n"
            + "|---" * 6
            + "|"
        )
    return (
        f"Mpixel/s on a {_SIDE}x{_SIDE} image that is on the GPU already, by CUDA events; the best "
        f"of {_RUNS} warm runs of {_CALLS} calls. Results are first held against the CPU's. A peer "
        f"that is marked * ran on {_PEER_SIDE}x{_PEER_SIDE}.\n\n"
        "| Work | gpufilt | cupyx.scipy.ndimage | Ratio | Of a copy |\n" + "|---" * 5 + "|"
    )


class _Row(NamedTuple):
    name: str
    argument: Any = None
    peer: str | None = None


_ROWS = [
    *(_Row("median", size, "median_filter") for size in (3, 5, 7, 15, 31)),
    _Row("median", 101),
    _Row("max_median", 5),
    _Row("minimum", 15, "minimum_filter"),
    _Row("mean", 5, "uniform_filter"),
    _Row("gaussian", 2, "gaussian_filter"),
    _Row("correlate", np.arange(25, dtype=np.float32).reshape(5, 5) / 300, "correlate"),
    _Row("gradient_magnitude"),
    _Row("equalize"),
    _Row("clahe"),
]


def lines(device: str) -> Iterator[tuple[str, bool]]:
    """The rows of a Markdown table, and whether each result was right."""
    side = _CPU_SIDE if device == "cpu" else _SIDE
    for dtype in ("uint8", "uint16", "float32"):
        image = sample_images(dtype, (side, side, 1))[..., 0]
        for row in _ROWS:
            size = len(row.argument) if np.ndim(row.argument) else row.argument
            label = " ".join(str(word) for word in (row.name, size, dtype) if word)
            try:
                cells = _cpu_cells(row, image) if device == "cpu" else _cells(row, image, device)
                yield f"| {label} | {' | '.join(cells)} |", True
            except Exception as error:  # a driver may raise anything, and the rest should still run
                yield f"| {label} | FAILED: {' '.join(str(error).split())} | | | |", False
        free_memory()


def _cpu_cells(row: _Row, image: Array) -> list[str]:
    function, arguments = getattr(gpufilt, row.name), [] if row.argument is None else [row.argument]

    def run(pixels: Array) -> Array:
        return function(pixels, *arguments)

    run(image)
    ours, threads, beside = _cpu_speed(run, image), gpufilt.get_num_threads(), ["", ""]
    if row.peer is not None:
        peer = getattr(importlib.import_module("scipy.ndimage"), row.peer)
        found = run(crop := image[:_CPU_PEER_SIDE, :_CPU_PEER_SIDE].copy())
        # In floats, as SciPy truncates an integer image after each pass.
        expected = peer(crop.astype(float), *arguments, mode="nearest")
        expected = (expected if found.dtype.kind == "f" else expected.round()).astype(found.dtype)
        if fault := difference(found, expected, function.operation.result == "exact"):
            raise ValueError(fault)
        theirs = _cpu_speed(lambda x: peer(x, *arguments, mode="nearest"), crop)
        beside = [f"{theirs:,.2f}", f"{ours / theirs:,.0f}x"]
    gpufilt.set_num_threads(1)
    try:
        alone = _cpu_speed(run, image)
    finally:
        gpufilt.set_num_threads(threads)
    return [f"{ours:,.0f}", *beside, f"{ours / _cpu_speed(np.copy, image):.1%}", f"{alone:,.0f}"]


def _cpu_speed(function: Callable[[Array], Any], image: Array) -> float:
    times = list[float]()
    while sum(times) < _CPU_SECONDS:
        start = time.perf_counter()
        function(image)
        times.append(time.perf_counter() - start)
    return float(image.size / min(times) / 1e6)


def _cells(row: _Row, image: Array, device: str) -> list[str]:
    function, on_gpu = getattr(gpufilt, row.name), to_device(image, device)
    arguments = [] if row.argument is None else [row.argument]
    is_exact = function.operation.result == "exact"
    if fault := difference(function(on_gpu, *arguments), function(image, *arguments), is_exact):
        raise ValueError(fault)
    ours, copy = (
        _speed(lambda x: function(x, *arguments), on_gpu),
        _speed(lambda x: x.copy(), on_gpu),
    )
    if row.peer is None:
        return [f"{ours:,.0f}", "", "", f"{ours / copy:.1%}"]
    is_slow = row.peer == "median_filter" and row.argument > 7
    with device_of(on_gpu):
        crop = on_gpu[:_PEER_SIDE, :_PEER_SIDE].copy() if is_slow else on_gpu
        given = [to_device(x, device) if isinstance(x, np.ndarray) else x for x in arguments]
    peer = getattr(importlib.import_module("cupyx.scipy.ndimage"), row.peer)
    theirs = _speed(lambda x: peer(x, *given, mode="nearest"), crop)
    figures = f"{ours:,.0f}", f"{theirs:,.1f}{'*' * is_slow}", f"{ours / theirs:.1f}x"
    return [*figures, f"{ours / copy:.1%}"]


def _speed(function: Callable[[Array], Any], image: Array) -> float:
    cuda, times = load_cupy().cuda, []
    with device_of(image):
        function(image)
        for _ in range(_RUNS):
            start, end = cuda.Event(), cuda.Event()
            start.record()
            for _ in range(_CALLS):
                function(image)
            end.record()
            end.synchronize()
            times.append(cuda.get_elapsed_time(start, end))
    return float(_CALLS * image.size / min(times) / 1e3)
