"""Filling the holes of float images from the samples around them.

The holes first take the mean of their neighbours, from the rim inwards. Then they relax towards
the smoothest surface through the other samples, which follows slopes and ridges.

The lowest bit of each float says whether it is a hole's, which spares each step a second array.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import add

from gpufilt.backends.primitives.programs import run_plane_pixels, run_window
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

_GROWTH_STEPS = 5
# How far each step moves a hole towards its prediction. The long steps converge on clusters of
# holes; the short ones damp the ripples that those raise.
_RELAXATIONS = (0.4, 0.6, 1.2, 0.4, 0.6, 1.0)

REACH = _GROWTH_STEPS + 2 * len(_RELAXATIONS)


def _ring(axes: int, steps: int) -> list[tuple[int, ...]]:
    """The neighbours that are one step away along so many axes."""
    return [at for at in product((-1, 0, 1), repeat=axes) if sum(map(abs, at)) == steps]


def marked(value: Value, missing: Value) -> Value:
    """A sample as ``filled`` takes it. One that is NaN or infinite is a hole too."""
    return where(is_finite(value) & ~missing, unflagged(value), math.nan)


def filled(images: Array) -> Array:
    """Images or volumes of ``marked`` samples, which are destroyed, with their holes filled.

    Read the result through ``is_hole`` and ``unflagged``. A hole that is out of reach stays NaN.
    """
    spare = empty(images, images.shape, images.dtype)
    axes = images.ndim - 2
    border = Border.everywhere("mirror", axes=axes)
    steps = [(_grow, ())] * _GROWTH_STEPS + [(_relax, (share,)) for share in _RELAXATIONS]
    for build, parameters in steps:
        run_window(
            [images], [spare], WindowProgram(build, (axes,), images.dtype), border, parameters
        )
        images, spare = spare, images
    return images


def filled_planes(planes: Array) -> Array:
    """``filled`` for an array that ends with rows and columns."""
    return filled(planes.reshape(-1, *planes.shape[-2:], 1)).reshape(planes.shape)


def _mark_gaps(inputs: Sequence[Value]) -> Value:
    return marked(inputs[0], inputs[0].is_nan())


def _close_gaps(inputs: Sequence[Value]) -> Value:
    original, filled = inputs
    guess = where(is_finite(filled), unflagged(filled), math.nan)
    return where(is_finite(original), original, guess)


def reopen_gaps(inputs: Sequence[Value]) -> Value:
    original, result = inputs
    return where(is_finite(original), result, original)


def without_gaps(planes: Array, usual: Array = None) -> Array:
    """The planes with plausible values for NaN and infinities, as far as any are near.

    Further in, a gap takes ``usual``, which broadcasts to the planes, or else 0.
    """
    result = empty(planes, planes.shape, planes.dtype)
    run_plane_pixels(result, PixelProgram(_mark_gaps), [planes])
    run_plane_pixels(result, PixelProgram(_close_gaps), [planes, filled_planes(result)])
    return library(planes).where(
        library(planes).isnan(result), 0 if usual is None else usual, result
    )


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


def _grow(taps: Taps, axes: int) -> Value:
    """Give a NaN the mean of those neighbours that have a value; the nearer count four times."""
    centre = taps[(0,) * axes]
    one = taps.tracer.constant(1, centre.dtype)

    def weighted(part: Callable[[Value], Value]) -> Value:
        edges, corners = (
            reduce(add, [where(taps[at].is_nan(), 0, part(taps[at])) for at in ring])
            for ring in (_ring(axes, 1), _ring(axes, 2))
        )
        return edges + corners * 0.25

    mean = weighted(unflagged) / weighted(lambda _: one)
    return where(centre.is_nan(), _flagged(mean), centre)


def _relax(taps: Taps, axes: int) -> Value:
    """Move a hole towards the value that solves the biharmonic equation there."""
    centre = taps[(0,) * axes]
    own, share = unflagged(centre), taps.tracer.parameter(0, centre.dtype)
    places = _ring(axes, 1), _ring(axes, 2), [tuple(2 * x for x in at) for at in _ring(axes, 1)]
    rings = [[unflagged(taps[at]) for at in ring] for ring in places]
    edges, corners, beyond = (reduce(add, ring) - own * len(ring) for ring in rings)
    middle = 2 * axes * (2 * axes + 1)  # the pixel's own weight in the squared Laplacian
    moved = (
        own + (edges * (4 * axes / middle) - corners * (2 / middle) - beyond * (1 / middle)) * share
    )
    bounded = clamp(moved, minimum(*rings[0], *rings[1]), maximum(*rings[0], *rings[1]))
    return where(is_hole(centre) & is_finite(moved), _flagged(bounded), centre)
