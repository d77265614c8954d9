"""Where to cut a histogram in two.

Each method takes counts along the last axis, and gives the last index of the darker class. With one
occupied level, that is its index. Nothing here waits for a GPU.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, library

Method: TypeAlias = Literal["otsu", "li", "yen", "triangle", "isodata"]

_TIE = 1 - 2e-15  # the variances of an exact tie may differ in their last bits


def otsu(counts: Array, levels: Array = None) -> Array:
    """The greatest variance between the classes. ``levels`` are those of the counts, if uneven."""
    xp = library(counts)
    levels = _ramp(counts) if levels is None else levels
    weights = xp.cumsum(counts, axis=-1)
    total = weights[..., -1:]
    # About an integer near the mean, the sums are exact and their difference does not cancel.
    middle = (counts * levels).sum(axis=-1, keepdims=True) // xp.maximum(total, 1)
    sums = xp.cumsum(counts * (levels - middle), axis=-1).astype(np.float64)
    weights = weights.astype(np.float64)
    spread = (sums[..., -1:] * weights - total * sums) ** 2
    variances = xp.where(weights > 0, spread / xp.maximum(weights * (total - weights), 1), -1)
    return (variances >= variances.max(axis=-1, keepdims=True) * _TIE).argmax(axis=-1)


def _li(counts: Array) -> Array:
    """From the mean on, the level moves to the logarithmic mean of the classes' means."""
    xp, first, ramp = library(counts), _first(counts), _ramp(counts)
    dark, bright = (mean - first for mean in _class_means(counts))
    moves = (dark > 0) & (bright > dark)
    goal = xp.where(moves, first + (bright - dark) / xp.log(bright / dark), ramp)
    following = goal.astype(np.int64)
    is_last = abs(xp.take_along_axis(goal, following, -1) - goal) <= 0.5
    jumps = xp.where(is_last, ramp, following)
    for _ in range(counts.shape[-1].bit_length()):  # each round doubles the steps of a jump
        jumps = xp.take_along_axis(jumps, jumps, -1)
    mean = first + dark[..., -1:]
    start = xp.maximum(mean, 0).astype(np.int64)
    end = xp.take_along_axis(following, xp.take_along_axis(jumps, start, -1), -1)
    end = xp.where(abs(xp.take_along_axis(goal, start, -1) - mean) <= 0.5, start, end)
    return xp.take_along_axis(following, end, -1)[..., 0]


def _yen(counts: Array) -> Array:
    """The greatest sum of the classes' correlations."""
    xp, counts = library(counts), counts.astype(np.float64)
    below, squares = xp.cumsum(counts, axis=-1), xp.cumsum(counts * counts, axis=-1)
    products = squares * xp.maximum(squares[..., -1:] - squares, 1)
    return xp.where(below > 0, (below * (below[..., -1:] - below)) ** 2 / products, -1).argmax(-1)


def _triangle(counts: Array) -> Array:
    """The level farthest below the line from the peak to the end of the longer tail."""
    xp, ramp = library(counts), _ramp(counts)
    peak, low = counts.argmax(axis=-1)[..., None], _first(counts)
    high = len(ramp) - 1 - _first(counts[..., ::-1])
    end = xp.where(peak - low < high - peak, high, low)
    along, width = xp.where(end > peak, end - ramp, ramp - end), abs(peak - end)
    depth = counts.max(axis=-1, keepdims=True) * along - width * counts
    depth = xp.where((along >= 0) & (along < xp.maximum(width, 1)), depth, -(2**62))
    is_deepest = depth == depth.max(axis=-1, keepdims=True)
    return xp.where(is_deepest, along, len(ramp)).argmin(axis=-1)


def _isodata(counts: Array) -> Array:
    """The first level that lies halfway between the classes' means."""
    (dark, bright), ramp = _class_means(counts), _ramp(counts)
    return (((dark + bright) / 2 < ramp + 1) & (ramp >= _first(counts))).argmax(axis=-1)


def _ramp(counts: Array) -> Array:
    return library(counts).arange(counts.shape[-1])


def _first(counts: Array) -> Array:
    return (counts > 0).argmax(axis=-1)[..., None]


def _class_means(counts: Array) -> tuple[Array, Array]:
    """Of the levels up to each one, and of those above it; 0 where there are none."""
    xp = library(counts)
    below, sums = xp.cumsum(counts, axis=-1), xp.cumsum(counts * _ramp(counts), axis=-1)
    above = below[..., -1:] - below
    return sums / xp.maximum(below, 1), (sums[..., -1:] - sums) / xp.maximum(above, 1)


SPLITS: dict[str, Callable[[Array], Array]] = {
    "otsu": otsu,
    "li": _li,
    "yen": _yen,
    "triangle": _triangle,
    "isodata": _isodata,
}
