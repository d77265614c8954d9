"""Users' stencils, and pipelines."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Peer, Race
from benchmarks.inputs import DTYPES, photograph

_PIPELINE_SIDE = 6144


@gf.stencil
def despike(w: Any, *, limit: float = 30) -> Any:
    middle = np.median(w[-1:2, -1:2])
    return np.where(abs(w[0, 0] - middle) > limit, middle, w[0, 0])


@gf.stencil
def diffuse(w: Any, *, edge: float = 0.1) -> Any:
    """One step of Perona and Malik (1990)."""
    steps = np.stack([w[-1, 0], w[1, 0], w[0, -1], w[0, 1]]) - w[0, 0]
    return w[0, 0] + 0.2 * (steps / (1 + (steps / edge) ** 2)).sum()


@gf.stencil
def median_5(w: Any) -> Any:
    return np.median(w[-2:3, -2:3])


def rows() -> Iterator[Race]:
    for dtype, limit in zip(DTYPES, (10, 2500, 0.04), strict=True):
        make, ours = functools.partial(photograph, dtype), functools.partial(despike, limit=limit)
        loops = Peer("Numba", _in_numba("despike", np.dtype(dtype).type(limit)))
        yield Race(f"stencil despike {dtype}", make, ours, [loops], 1)
    loops = Peer("Numba", _in_numba("diffuse", np.float32(0.1)), tolerance=1e-6)
    yield Race("stencil diffuse float32", lambda: photograph("float32"), diffuse, [loops], 1)
    for dtype in DTYPES:
        make, built_in = functools.partial(photograph, dtype), Peer("median", _median_5)
        yield Race(f"stencil median 5 {dtype}", make, median_5, [built_in], 0.8, [built_in])
    pipeline = gf.Pipeline("median:3", "gaussian:1", "minimum:5", "linear:gain=1.2,offset=0.1")
    make, calls = lambda: photograph("float32", _PIPELINE_SIDE), Peer("four calls", _four_calls)
    yield Race("pipeline of four steps float32", make, pipeline, [calls], 1.5, [calls])


def _median_5(image: Any) -> Any:
    return gf.median(image, 5)


def _four_calls(image: Any) -> Any:
    return gf.linear(gf.minimum(gf.gaussian(gf.median(image, 3), 1), 5), 1.2, 0.1)


def _in_numba(name: str, number: Any) -> Filter:
    def run(image: Any) -> Any:
        from benchmarks import numba_loops

        return getattr(numba_loops, name)(image, number)

    return run
