"""Foreground and background, as the primitives for objects take them."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from gpufilt.backends.primitives.objects import Adjacency
from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import checks, notices
from gpufilt.core.arrays import Array, clean, empty
from gpufilt.core.dtypes import DType, limits
from gpufilt.engine.call import Call
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value

TOPIC = "Objects"


def run_on_planes(call: Call, compute: Callable[[Array, Array], None], dtype: DType) -> Array:
    """``Call.run_whole``, with each channel as an image of its own and no axis for channels."""

    def checked(source: Array, result: Array) -> None:
        warn_of_signed_black(source)
        on_planes(compute, source, result)

    return call.run_whole(checked, dtype)


def warn_of_signed_black(pixels: Array) -> None:
    """A threshold's black is the bottom of the grey scale, which in int8 and int16 is not 0."""
    if pixels.dtype.kind != "i" or pixels.itemsize > 2 or not pixels.size:
        return
    black, white = limits(pixels.dtype)
    if int(pixels.min()) == black and bool(((pixels == black) | (pixels == white)).all()):
        notices.warn(
            f"the black of this {pixels.dtype} mask is {black}, but only 0 is background, so all "
            "of it is one object; give the threshold dtype=bool"
        )


def on_planes(compute: Callable[[Array, Array], None], source: Array, result: Array) -> None:
    if source.shape[-1] == 1:
        compute(source.reshape(source.shape[:-1]), result.reshape(result.shape[:-1]))
        return
    order = (source.ndim - 1, *range(source.ndim - 1))
    planes = clean(source.transpose(order))
    found = empty(source, planes.shape, result.dtype)
    compute(*(array.reshape(-1, *source.shape[1:-1]) for array in (planes, found)))
    result.transpose(order)[...] = found


def is_zero(pixel: Value) -> Value:
    """By its key, as a GPU would take a denormal for zero. That of -0 is -1."""
    key = pixel.ordinal()
    return (key == 0) | (key == -1) if pixel.dtype.kind == "f" else key == 0


def _marked(inputs: Sequence[Value], dark: bool) -> Value:
    return is_zero(inputs[0]) if dark else ~is_zero(inputs[0])


def marks_of(planes: Array, dark: bool = False) -> Array:
    """uint8 that is non-zero in the foreground, and may be the input; or 1 in the background."""
    if planes.itemsize == 1 and not dark:
        return planes.view(np.uint8)
    marks = empty(planes, planes.shape, np.uint8)
    run_plane_pixels(marks, PixelProgram(_marked, (dark,)), [planes])
    return marks


def as_lines(planes: Array) -> Array:
    return planes.reshape(len(planes), math.prod(planes.shape[1:-1]), planes.shape[-1])


def parse_connectivity(connectivity: int, axes: int) -> int:
    return checks.integer("connectivity", connectivity, 1, axes)


@functools.lru_cache(maxsize=64)
def adjacency(sides: tuple[int, ...], connectivity: int) -> Adjacency:
    """Pixels touch if they differ by one on up to ``connectivity`` axes."""
    moved = abs(np.indices((3,) * len(sides)) - 1).sum(0)
    return Adjacency.of(moved <= connectivity, sides)
