"""The range of each image's values, and whether they pile up at its ends."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpufilt.backends.primitives.programs import reduce_pixels
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import DType, float_result
from gpufilt.core.greyscale import natural_scale
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.fetching import fetch
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, where

_MOST_SAMPLES = 1 << 16
_PILE_UP = 1e-3  # the share of samples at an extreme that shows clipping


class Extremes(NamedTuple):
    """An image's least and greatest finite values."""

    low: float
    high: float

    @classmethod
    def of(cls, image: Array) -> "Extremes":
        ((found,),) = fetch([extremes_of(image.reshape(1, -1))])
        return cls(*found[0, :2].tolist())

    @property
    def span(self) -> float:
        return self.high - self.low


class Values(NamedTuple):
    """What ``measure_values`` finds of one image."""

    low: float
    high: float
    has_gaps: float
    at_low: float
    at_high: float
    between: float
    """Shares of the samples."""
    shadows: float
    highlights: float
    """Without stray samples, frames and saturation."""

    def span(self, dtype: DType) -> float:
        """The range against which noise is faint or strong."""
        if dtype.itemsize == 1:
            return 255
        whole = self.high - self.low
        usual = 1.25 * (self.highlights - self.shadows)
        return usual if 0 < usual < 0.6 * whole else whole

    def obstacle(self) -> str:
        """Why noise cannot be told from picture, if it cannot."""
        if self.low == self.high:
            return "the image is constant"
        if not self.high - self.low <= 1e30:
            return "the image's values are too far apart to be measured"
        if not self.between:
            return "the image has only two values, so noise cannot be told from detail"
        return ""

    def clipped(self, dtype: DType) -> tuple[float, float] | None:
        """The bounds at which samples pile up. Where one shows, the other is out of the way."""
        at_low, at_high = self.at_low > _PILE_UP, self.at_high > _PILE_UP
        if self.low == self.high or not (at_low or at_high):
            return None
        scale, span = natural_scale(dtype), self.high - self.low
        if dtype.kind == "f" or scale is None:
            below, above = self.low - span, self.high + span
        else:
            below, above = scale.low, scale.high
        low, high = self.low if at_low else below, self.high if at_high else above
        return (low, high) if dtype.kind == "f" else (int(low), int(high))


def _ends(inputs: Sequence[Value]) -> list[Total]:
    (value,) = inputs
    if value.dtype.kind != "f":
        return [Total("min", value), Total("max", value), Total("max", value & 0)]
    finite = holes.is_finite(value)
    return [
        Total("min", where(finite, value, math.inf)),
        Total("max", where(finite, value, -math.inf)),
        Total("max", (~finite).astype(value.dtype)),
    ]


def extremes_of(images: Array) -> Array:
    """(images, 3): the least and greatest finite value, or 0; and whether any is not finite."""
    xp = library(images)
    joined = xp.ascontiguousarray(images).reshape(len(images), 1, -1, 1)
    found = reduce_pixels([joined], PixelProgram(_ends))[:, 0]
    return xp.where(xp.isfinite(found), found, 0)


def sampling_step(images: Array) -> int:
    return math.ceil(math.sqrt(images[0].size / _MOST_SAMPLES))


def ranked(values: Array, chosen: Array, *shares: float) -> list[Array]:
    """Quantiles of the chosen values along the last axis, which is kept; 0 if there are none."""
    xp = library(values)
    ordered, count = xp.sort(xp.where(chosen, values, math.inf)), chosen.sum(axis=-1, keepdims=True)
    places = [xp.minimum(count * share, values.shape[-1] - 1).astype("int64") for share in shares]
    return [xp.where(count > 0, xp.take_along_axis(ordered, at, axis=-1), 0) for at in places]


def measure_values(images: Array) -> Array:
    """The fields of ``Values`` for each of four-axis images."""
    xp, step, floats = library(images), sampling_step(images), float_result(images.dtype)
    ends = extremes_of(images)
    samples = images[:, ::step, ::step].astype(floats, order="C").reshape(len(images), -1)
    low, high = ends[:, :1].astype(floats), ends[:, 1:2].astype(floats)
    between = (samples > low) & (samples < high)
    counts = [x.sum(axis=1, keepdims=True) for x in (samples == low, samples == high, between)]
    # A sample or two lie at an extreme in any image.
    shares = [xp.maximum(x - 2 * (at < 2), 0) / samples.shape[1] for at, x in enumerate(counts)]
    return xp.concatenate([ends, *shares, *ranked(samples, between, 0.001, 0.999)], axis=1)
