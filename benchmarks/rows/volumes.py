"""Volumes, and masks."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import DTYPES, SIDE, photograph, volume
from benchmarks.memory import extra_megabytes
from benchmarks.peers import cupy_ndimage, dip

_MEDIANS = {3: (150, 80, 40), 5: (100, 50, 25), 7: (None,) * 3}
_MASKED = {"median": 5, "minimum": 15, "mean": 5, "gaussian": 2}


def rows() -> Iterator[Race | Limit]:
    for dtype_number, dtype in enumerate(DTYPES):
        make = partial(volume, dtype)
        for size, targets in _MEDIANS.items():
            peer = Peer("DIPlib", partial(_diplib, "MedianFilter", size), crop=64)
            ours, name = partial(gf.median, size=(size,) * 3), "x".join([str(size)] * 3)
            cupy = _cupy("median_filter", size)
            yield Race(
                f"volume median {name} {dtype}", make, ours, [peer], targets[dtype_number], cupy
            )
        peer, ours = Peer("DIPlib", _diplib_gaussian, 1.01), partial(gf.gaussian, sigma=(2, 2, 2))
        peer = peer._replace(tolerance=1e-5) if dtype == "float32" else peer
        yield Race(
            f"volume gaussian 2 {dtype}", make, ours, [peer], 5, _cupy("gaussian_filter", 2, 3)
        )
        peer, ours = Peer("DIPlib", _diplib_minimum), partial(gf.minimum, size=(7, 7, 7))
        yield Race(f"volume minimum 7 {dtype}", make, ours, [peer], 5, _cupy("minimum_filter", 7))
    for how, peer in (("max", np.max), ("median", _upper_median)):
        numpy, ours = Peer("NumPy", partial(peer, axis=0)), partial(gf.project, how=how)
        yield Race(f"volume project {how} uint16", partial(volume, "uint16"), ours, [numpy])
    for name, argument in (("gaussian", 2), ("minimum", 7), ("median", 3)):
        measure = partial(_extra_memory, partial(getattr(gf, name), spatial_dims=3), argument)
        yield Limit(f"volume {name} of 256 MB, extra memory", measure, "MB", at_most=128)
    for name, argument in _MASKED.items():
        for dtype in ("uint8", "float32"):
            for holes in ("a region", "scattered"):
                measure = partial(_cost_of_mask, getattr(gf, name), argument, dtype, holes)
                yield Limit(f"mask on {name} {argument} {dtype}, {holes}", measure, "x", at_most=2)


def _cupy(name: str, size: int, tolerance: float = 0) -> list[Peer]:
    return [Peer("CuPy", lambda x: getattr(cupy_ndimage, name)(x, size, mode="nearest"), tolerance)]


def _diplib(name: str, size: int, array: Any) -> Any:
    image, box = dip.Image(array, None), dip.Kernel([size] * 3, "rectangular")
    return np.asarray(getattr(dip, name)(image, box, ["zero order"]))


def _diplib_gaussian(array: Any) -> Any:
    return np.asarray(dip.GaussFIR(dip.Image(array, None), [2], [0], ["zero order"], 4))


def _diplib_minimum(array: Any) -> Any:
    return np.asarray(dip.Erosion(dip.Image(array, None), dip.SE([7] * 3, "rectangular")))


def _upper_median(array: Any, axis: int) -> Any:
    return np.partition(array, len(array) // 2, axis)[len(array) // 2]


def _extra_memory(function: Any, argument: int) -> float:
    large = np.tile(volume("float32"), (4, 2, 2))
    return extra_megabytes(lambda x: function(x, argument), large)


@cache
def _mask(holes: str) -> Any:
    """A fifth of the pixels is missing: the corners around a disk, or any at random."""
    if holes == "scattered":
        return np.random.default_rng(0).random((SIDE, SIDE)) > 0.2
    down, across = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    return down**2 + across**2 < 1


def _cost_of_mask(function: Filter, argument: int, dtype: str, holes: str) -> float:
    run: Any = partial(function, photograph(dtype), argument)
    runs = [run, partial(run, mask=_mask(holes))]
    for warm_up in runs:
        warm_up()
    plain, masked = timing.best_times(runs, timing.wall_clock)
    return masked / plain
