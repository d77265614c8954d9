"""What the operations of this topic share."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.pixels import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library, on_gpu
from gpufilt.core.dtypes import DType, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.filters.call import Call
from gpufilt.filters.conversion import convert
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value

TOPIC = "Measuring and choosing"

_HOST_BUDGET = 48 << 20
_DEVICE_BUDGET = 256 << 20

Index = tuple[slice, slice, slice]


class Tile(NamedTuple):
    """A piece of a four-axis array, as indices of (images, rows, columns)."""

    read: Index
    """The piece with its halo."""
    kept: Index
    """The piece within ``read``."""
    written: Index
    """The piece within the array."""


def tiles(images: Array, bytes_per_sample: int, halo: int, multiple: int = 1) -> Iterator[Tile]:
    """Pieces that can be filtered as images of their own, with temporaries of a bounded size.

    A piece is several whole images, or a part of one. What is read starts at a ``multiple``.
    """
    count, rows, columns, channels = images.shape
    budget = _DEVICE_BUDGET if on_gpu(images) else _HOST_BUDGET
    pixels = budget // (bytes_per_sample * channels)
    width = min(max(math.isqrt(pixels), pixels // rows, 8 * halo), columns)
    height = min(max(pixels // width, 8 * halo), rows)
    step = max(pixels // (rows * columns), 1)
    for first, down, across in product(
        range(0, count, step),
        _spans(rows, height, halo, multiple),
        _spans(columns, width, halo, multiple),
    ):
        batch = slice(first, first + step)
        yield Tile(*zip((batch, slice(None), batch), down, across, strict=True))


def _spans(length: int, longest: int, halo: int, multiple: int) -> Iterator[Index]:
    count = -(-length // longest)
    for index in range(count):
        start, stop = length * index // count, length * (index + 1) // count
        first = max(start - halo, 0) // multiple * multiple
        yield slice(first, stop + halo), slice(start - first, stop - first), slice(start, stop)


def store_planes(planes: Array, result: Array, tile: Tile) -> None:
    """Put a tile's floats, shaped (channels, images, rows, columns), into a four-axis result."""
    converted = convert(planes.reshape(-1, *planes.shape[2:], 1), result.dtype)
    for channel, plane in enumerate(converted.reshape(planes.shape)):
        result[(*tile.written, channel)] = plane[tile.kept]


def run_on_planes(
    out: Array, program: PixelProgram, inputs: Sequence[Array], parameters: Sequence[float] = ()
) -> None:
    """``run_pixels`` on arrays that end with rows and columns."""
    out, *inputs = (array.reshape(-1, *array.shape[-2:], 1) for array in (out, *inputs))
    run_pixels(out, program, inputs, parameters)


def parameters_like(model: Value, count: int) -> list[Value]:
    """A program's run-time parameters, all of one value's type."""
    return [model.tracer.parameter(index, model.dtype) for index in range(count)]


def parse_clipped(clipped: tuple[float, float] | None, dtype: DType) -> tuple[float, float] | None:
    if clipped is None:
        return None
    largest = float(np.finfo(float_result(dtype)).max)
    ends = checks.pair("clipped", clipped, "(low, high)")
    low, high = (checks.number("clipped", end, -largest, largest) for end in ends)
    if low >= high:
        raise ValueError(f"clipped must have low < high, not {clipped!r}")
    return low, high


def one_image(image: Array, channel_axis: ChannelAxis, name: str = "image") -> Array:
    """The argument of an operation that takes no batch, shaped (1, rows, columns, channels)."""
    call = Call(image, channel_axis, joint=True)
    if call.layout.planes[0] != 1:
        raise ValueError(
            f"{name} must be one image, but shape {image.shape} is a batch of "
            f"{call.layout.planes[0]}; pass one of them, or name the channels with channel_axis"
        )
    return call.planes()


def as_number(values: Array) -> Array:
    """A result on the host that has no axes, as a NumPy scalar."""
    return values if on_gpu(values) else values[()]


def finite_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the values that are neither NaN nor infinite, or 0; the axes are kept."""
    xp = library(values)
    finite = xp.isfinite(values)
    total = xp.where(finite, values, 0).sum(axis=axis, keepdims=True, dtype="float64")
    return total / xp.maximum(finite.sum(axis=axis, keepdims=True), 1)


def centred(planes: Array) -> Array:
    """Float planes less their means, with 0 for NaN and infinities."""
    xp = library(planes)
    finite = xp.isfinite(planes)
    return xp.where(finite, planes - finite_mean(planes, (-2, -1)).astype(planes.dtype), 0)
