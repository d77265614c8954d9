"""Filling the holes of float images from the samples around them.

The holes first take the mean of their neighbours, from the rim inwards. Then they relax towards
the smoothest surface through the other samples, which follows slopes and ridges.

The lowest bit of each float says whether it is a hole's, which spares each step a second array.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype
from gpufilt.lang.values import Value, clamp, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

_GROWTH_STEPS = 5
# How far each step moves a hole towards its prediction. The long steps converge on clusters of
# holes; the short ones damp the ripples that those raise.
_RELAXATIONS = (0.4, 0.6, 1.2, 0.4, 0.6, 1.0)

REACH = _GROWTH_STEPS + 2 * len(_RELAXATIONS)
BORDER = Border.everywhere("mirror")

_EDGES = ((-1, 0), (0, -1), (0, 1), (1, 0))
_CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))
_BEYOND_EDGES = ((-2, 0), (0, -2), (0, 2), (2, 0))


def marked(value: Value, missing: Value) -> Value:
    """A sample as ``filled`` takes it. One that is NaN or infinite is a hole too."""
    return where(is_finite(value) & ~missing, unflagged(value), math.nan)


def filled(images: Array) -> Array:
    """Four-axis images of ``marked`` samples, which are destroyed, with their holes filled.

    Read the result through ``is_hole`` and ``unflagged``. A hole that is out of reach stays NaN.
    """
    spare = empty(images, images.shape, images.dtype)
    steps = [(_grow, ())] * _GROWTH_STEPS + [(_relax, (share,)) for share in _RELAXATIONS]
    for build, parameters in steps:
        run_window([images], [spare], WindowProgram(build, (), images.dtype), BORDER, parameters)
        images, spare = spare, images
    return images


def filled_planes(planes: Array) -> Array:
    """``filled`` for an array that ends with rows and columns."""
    return filled(planes.reshape(-1, *planes.shape[-2:], 1)).reshape(planes.shape)


def is_hole(value: Value) -> Value:
    return (_bits(value) & 1) == 1


def unflagged(value: Value) -> Value:
    return (_bits(value) & -2).view(value.dtype)


def is_finite(value: Value) -> Value:
    return abs(value) < math.inf


def _bits(value: Value) -> Value:
    return value.view(key_dtype(value.dtype))


def _flagged(value: Value) -> Value:
    return (_bits(value) | 1).view(value.dtype)


def _grow(taps: Taps) -> Value:
    """Give a NaN the mean of those neighbours that have a value; the nearer count four times."""
    centre = taps[0, 0]
    one = taps.tracer.constant(1, centre.dtype)

    def weighted(part: Callable[[Value], Value]) -> Value:
        edges, corners = (
            reduce(add, [where(taps[at].is_nan(), 0, part(taps[at])) for at in ring])
            for ring in (_EDGES, _CORNERS)
        )
        return edges + corners * 0.25

    mean = weighted(unflagged) / weighted(lambda _: one)
    return where(centre.is_nan(), _flagged(mean), centre)


def _relax(taps: Taps) -> Value:
    """Move a hole towards the value that solves the biharmonic equation there."""
    centre = taps[0, 0]
    own, share = unflagged(centre), taps.tracer.parameter(0, centre.dtype)
    rings = [[unflagged(taps[at]) for at in ring] for ring in (_EDGES, _CORNERS, _BEYOND_EDGES)]
    edges, corners, beyond = (reduce(add, ring) - own * 4 for ring in rings)
    moved = own + (edges * 0.4 - corners * 0.1 - beyond * 0.05) * share
    bounded = clamp(moved, minimum(*rings[0], *rings[1]), maximum(*rings[0], *rings[1]))
    return where(is_hole(centre) & is_finite(moved), _flagged(bounded), centre)
