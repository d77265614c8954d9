"""Timing the main filters on a GPU, beside CuPy's own and a plain copy."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpufilt
from gpufilt.backends.cuda.runtime import load_cupy
from gpufilt.backends.devices import free_memory, to_device
from gpufilt.core.arrays import Array, device_of
from gpufilt.selfcheck import difference, sample_images

_SIDE = 4096
_PEER_SIDE = 512  # for windows at which CuPy's median would take seconds
_RUNS, _CALLS = 5, 4

METHOD = (
    f"Mpixel/s on a {_SIDE}x{_SIDE} image that is on the GPU already, by CUDA events; the best of "
    f"{_RUNS} warm runs of {_CALLS} calls. Results are first held against the CPU's. A peer that "
    f"is marked * ran on {_PEER_SIDE}x{_PEER_SIDE}."
)
HEADING = "| Work | gpufilt | cupyx.scipy.ndimage | Ratio | Of a copy |\n|---|---|---|---|---|"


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
    for dtype in ("uint8", "uint16", "float32"):
        image = sample_images(dtype, (_SIDE, _SIDE, 1))[..., 0]
        for row in _ROWS:
            size = len(row.argument) if np.ndim(row.argument) else row.argument
            label = " ".join(str(word) for word in (row.name, size, dtype) if word)
            try:
                yield f"| {label} | {' | '.join(_cells(row, image, device))} |", True
            except Exception as error:  # a driver may raise anything, and the rest should still run
                yield f"| {label} | FAILED: {' '.join(str(error).split())} | | | |", False
        free_memory()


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
