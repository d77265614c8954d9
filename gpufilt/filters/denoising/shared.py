"""What the operations of this topic share."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array, library, on_gpu
from gpufilt.core.dtypes import DType, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.tiling import Tile, square_tiles
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert
from gpufilt.lang.values import Value, clamp, where

TOPIC = "Measuring and choosing"

# Brightness and two colour differences: the orthonormal DCT across three channels.
OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

_HOST_BUDGET = 48 << 20
_DEVICE_BUDGET = 256 << 20


def tiles(images: Array, bytes_per_sample: int, halo: int, multiple: int = 1) -> Iterator[Tile]:
    """Pieces that can be filtered as images of their own, with temporaries of a bounded size."""
    budget = _DEVICE_BUDGET if on_gpu(images) else _HOST_BUDGET
    return square_tiles(images, budget // (bytes_per_sample * images.shape[-1]), halo, multiple)


def store_planes(planes: Array, result: Array, tile: Tile) -> None:
    """Put a tile's floats, shaped (channels, images, rows, columns), into a four-axis result."""
    converted = convert(planes.reshape(-1, *planes.shape[2:], 1), result.dtype)
    for channel, plane in enumerate(converted.reshape(planes.shape)):
        result[(*tile.place[:3], channel)] = plane[tile.inner[:3]]


def parameters_like(model: Value, count: int) -> list[Value]:
    """A program's run-time parameters, all of one value's type."""
    return [model.tracer.parameter(index, model.dtype) for index in range(count)]


def unclipped(inputs: Sequence[Value]) -> Value:
    """The value whose noisy versions, once clipped, have this mean (Foi, 2009)."""
    mean, sigma_at_low, sigma_at_high = inputs
    low, high = parameters_like(mean, 2)

    def bias(distance: Value, sigma: Value) -> Value:
        # On the bound itself the mean is 0.399 sigma inside. The power fits the rest to 0.01 sigma.
        power = clamp(1.105 - distance / (3.8 * sigma), 0, 1)
        for _ in range(3):
            power = power * power
        return where(sigma > 0, 0.399 * sigma * power, 0)

    value = mean - bias(mean - low, sigma_at_low) + bias(high - mean, sigma_at_high)
    return where(mean.is_nan(), mean, clamp(value, low, high))


def parse_clipped(clipped: tuple[float, float] | None, dtype: DType) -> tuple[float, float] | None:
    if clipped is None:
        return None
    largest = float(np.finfo(float_result(dtype)).max)
    ends = checks.pair("clipped", clipped, "(low, high)")
    low, high = (checks.number("clipped", end, -largest, largest) for end in ends)
    if low >= high:
        raise ValueError(f"clipped must have low < high, not {clipped!r}")
    return low, high


def one_image(
    image: Array, channel_axis: ChannelAxis, name: str = "image", axes: int | None = None
) -> Array:
    """The argument of an operation that takes no batch, shaped (1, rows, columns, channels)."""
    call = Call(image, channel_axis, joint=True, axes=axes)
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


def pedestal(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The finite value nearest to 0, or 0; the axes are kept.

    Without it, float32 holds noise that rides on a large value. The mean would not do: a fill
    value such as 1e20 would draw it away from all other pixels.
    """
    xp = library(values)
    least = xp.where(xp.isfinite(values), abs(values), math.inf).min(axis=axis, keepdims=True)
    signed = xp.where((values == least).any(axis=axis, keepdims=True), least, -least)
    return xp.where(xp.isfinite(signed), signed, 0)


def centred(planes: Array) -> Array:
    """Float planes less their means, with 0 for NaN and infinities."""
    xp = library(planes)
    finite = xp.isfinite(planes)
    return xp.where(finite, planes - finite_mean(planes, (-2, -1)).astype(planes.dtype), 0)
