"""Connected components on the GPU."""

from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.primitives.objects import Adjacency
from gpufilt.core.arrays import Array, empty, library, upload

_THREADS = 256
_MOST_PIXELS = 2**31 - _THREADS


def label_components(marks: Array, labels: Array, adjacency: Adjacency) -> None:
    parents, canvas = _joined(marks, adjacency)
    counts = empty(marks, (len(marks), _blocks(marks)), np.int32)
    _for_each_pixel("rank_roots", marks, parents, counts, canvas)
    _kernel("add_up_roots").launch(
        1, len(marks), _THREADS, counts, np.int32(_blocks(marks)), canvas
    )
    _for_each_pixel("paint_labels", marks, parents, counts, labels, canvas)


def select_components(
    marks: Array, out: Array, adjacency: Adjacency, seed: int, least: int
) -> None:
    parents, canvas = _joined(marks, adjacency)
    weights, enough = library(marks).zeros(marks.shape, np.uint32), np.uint32(min(least, 2**31))
    _for_each_pixel("weigh_seeds", marks, parents, weights, canvas, np.int32(seed), enough)
    _for_each_pixel("paint_selected", marks, parents, weights, out, canvas, enough)


def _joined(marks: Array, adjacency: Adjacency) -> tuple[Array, Any]:
    images, lines, columns = marks.shape
    if lines * columns > _MOST_PIXELS:
        raise ValueError(
            f"on a GPU, objects are found in images of up to {_MOST_PIXELS:,} pixels, "
            f"not {lines * columns:,}; the CPU has no such limit"
        )
    rows, along, links = adjacency
    canvas = longs(images, lines * columns, columns, rows, along, len(links))
    parents = empty(marks, marks.shape, np.int32)
    _for_each_pixel("start_runs", marks, parents, canvas)
    _for_each_pixel("join_runs", marks, parents, upload(marks, adjacency.table), canvas)
    return parents, canvas


def _kernel(name: str) -> Kernel:
    return Kernel("components.cu", f"{name}<{_THREADS}>")


def _blocks(marks: Array) -> int:
    return -(-marks.size // len(marks) // _THREADS)


def _for_each_pixel(name: str, marks: Array, *arguments: Any) -> None:
    _kernel(name).launch(_blocks(marks), len(marks), _THREADS, marks, *arguments)
