"""Measures of the squared difference from a reference."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from gpufilt.backends.primitives.programs import sum_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.operation import operation
from gpufilt.filters.quality.comparison import EXAMPLE, TOPIC, Comparison, holds_negatives
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, maximum, minimum


def _squared_difference(inputs: Sequence[Value]) -> list[Total]:
    first, second = inputs
    if first.type == second.type and first.dtype.kind != "f":
        # As integers, since float64 cannot tell large ones apart; unsigned, since in CUDA a signed
        # difference that overflows is undefined.
        unsigned = f"u{first.dtype.itemsize}"
        gap = maximum(first, second).astype(unsigned) - minimum(first, second).astype(unsigned)
    else:
        gap = first.astype("float64") - second.astype("float64")
    return _square([gap])


def _square(inputs: Sequence[Value]) -> list[Total]:
    dtype = inputs[0].dtype
    square = _square_type(dtype)
    value = inputs[0].astype(square if square == FLOAT64 else f"{dtype.kind}{square.itemsize}")
    return [Total("add", (value * value).astype(square))]


def _square_type(dtype: DType) -> DType:
    is_narrow = dtype.kind != "f" and dtype.itemsize <= 2
    return np.dtype(f"u{2 * dtype.itemsize}") if is_narrow else FLOAT64


def _squared_error(reference: Array, images: Array) -> Array:
    return sum_pixels([images, reference], PixelProgram(_squared_difference))


def _energy(images: Array) -> Array:
    return sum_pixels([images], PixelProgram(_square))


def _mean_squared_error(reference: Array, images: Array) -> Array:
    return _squared_error(reference, images) / math.prod(images.shape[1:])


@operation(TOPIC, "other", whole_image, EXAMPLE)
def mse(
    reference: Array,
    images: Array,
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The mean squared error of each image, over all its channels, in float64.

    Parameters
    ----------
    reference : array
        The true images, or one image that serves for the whole batch.

    Examples
    --------
    >>> float(gf.mse(np.array([[0, 10]], np.uint8), np.array([[4, 8]], np.uint8)))
    10.0
    """
    return Comparison(reference, images, channel_axis, spatial_dims).measure(_mean_squared_error)


@operation(TOPIC, "other", whole_image, EXAMPLE)
def psnr(
    reference: Array,
    images: Array,
    data_range: float | None = None,
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The peak signal-to-noise ratio of each image, in dB; infinite where it equals the reference.

    Parameters
    ----------
    reference : array
        The true images, or one image that serves for the whole batch.
    data_range : float, optional
        The distance from black to white. By default, as in scikit-image, the greatest value of the
        reference's type (1 for floats), less the least (-1) if the reference holds negatives.

    Examples
    --------
    >>> float(gf.psnr(np.zeros((4, 4)), np.full((4, 4), 0.1)).round(6))
    20.0
    """
    comparison = Comparison(reference, images, channel_axis, spatial_dims)
    span, kind = comparison.data_range(data_range), comparison.reference.dtype.kind

    def compute(reference: Array, images: Array) -> Array:
        xp, peak = library(images), 20 * math.log10(span)
        if data_range is None and kind in "if":
            signed, unsigned = (2, 1) if kind == "f" else (span, span // 2)
            peak = 20 * xp.log10(xp.where(holds_negatives(reference), signed, float(unsigned)))
        return peak - 10 * xp.log10(_mean_squared_error(reference, images))

    return comparison.measure(compute)


@operation(TOPIC, "other", whole_image, EXAMPLE)
def snr(
    reference: Array,
    images: Array,
    signal: Literal["images", "reference"] = "images",
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The signal-to-noise ratio of each image, in dB; infinite where it equals the reference.

    It is 10 log10(sum(images^2) / sum((reference - images)^2)).

    Parameters
    ----------
    reference : array
        The true images, or one image that serves for the whole batch.
    signal : {'images', 'reference'}
        Whose energy stands on top.

    Examples
    --------
    >>> float(gf.snr(np.full((4, 4), 9), np.full((4, 4), 10)).round(6))
    20.0
    """
    checks.choice("signal", signal, ("images", "reference"))

    def compute(reference: Array, images: Array) -> Array:
        xp, error = library(images), _squared_error(reference, images)
        energy = _energy(images if signal == "images" else reference)
        return xp.where(error == 0, math.inf, 10 * xp.log10(energy / error))

    return Comparison(reference, images, channel_axis, spatial_dims).measure(compute)
