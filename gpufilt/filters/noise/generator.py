"""What the noise models share: a sample's position, its random draws, and running a model."""

import functools
import os
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, upload
from gpufilt.core.dtypes import FLOAT64, DType, float_result
from gpufilt.core.greyscale import GreyScale
from gpufilt.core.layout import Layout
from gpufilt.core.regions import Region, placement
from gpufilt.engine.call import Call
from gpufilt.engine.stage import Stage
from gpufilt.filters.linear.precision import suits_float32
from gpufilt.lang import randomness
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

Distribution: TypeAlias = Literal[
    "gaussian", "laplace", "uniform", "rayleigh", "exponential", "erlang"
]

TOPIC = "Noise"

_DISTRIBUTIONS = get_args(Distribution)
_GREATEST_ORDER = 1000  # beyond it, float32 is too coarse for the test that accepts a draw
_GOLDEN = 0x9E3779B97F4A7C15
# The parameters of every model: two words of the key, then these; its own follow.
_CORNERS, _FIRST_ROW, _OWN_PARAMETERS = range(2, 5)


class Sample:
    """One sample as a model sees it. ``kind`` is the float type to compute in."""

    def __init__(self, inputs: Sequence[Value], kind: str) -> None:
        (self.stored,), tracer = inputs, inputs[0].tracer
        corners, image = tracer.table(_CORNERS, "uint32"), tracer.position("image")
        column, row, channel, *self._image = (corners(image * 5 + word) for word in range(5))
        self.column, self.channel = (
            column + tracer.position("column"),
            channel + tracer.position("channel"),
        )
        self.row = row + tracer.parameter(_FIRST_ROW, "uint32") + tracer.position("row")
        self.kind, self.value = kind, self.stored.astype(kind)

    def parameter(self, index: int, dtype: str | None = None) -> Value:
        return self.stored.tracer.parameter(_OWN_PARAMETERS + index, dtype or self.kind)

    def words(self, draw: int = 0) -> list[Value]:
        """Four random uint32 of this sample alone; each ``draw`` gives others."""
        return self._words(self.column, self.row, draw)

    def plane_words(self, draw: int = 0) -> list[Value]:
        """Four that all samples of this image and channel share."""
        zero = self.stored.tracer.constant(0, "uint32")
        return self._words(zero, zero, draw)

    def gaussians(self, draw: int = 0) -> tuple[Value, Value]:
        coarse, fine, angle, _ = self.words(draw)
        return randomness.gaussian_pair(randomness.rayleigh(coarse, fine, self.kind), angle)

    def standard(self, method: str, order: Value, draw: int = 0) -> Value:
        """A draw by one of the methods that ``parse_distribution`` names."""
        words = self.words(draw)
        match method:
            case "gaussian":
                return self.gaussians(draw)[0]
            case "uniform":
                return randomness.symmetric(words[0], self.kind)
            case "rayleigh":
                return randomness.rayleigh(words[0], words[1], self.kind)
            case "erlang":
                return randomness.short_erlang(words, order)
            case "long erlang":
                return randomness.long_erlang(words + self.words(draw + 1), order)
        size = randomness.exponential(words[0], words[1], self.kind)
        return size if method == "exponential" else where(words[2] < 2**31, size, -size)

    def _words(self, column: Value, row: Value, draw: int) -> list[Value]:
        low, high = (self.stored.tracer.parameter(n, "uint32") for n in range(2))
        counter = (column, row, self.channel + self._image[1], self._image[0])
        return randomness.philox(counter, (low, high + draw * _GOLDEN % 2**32))


def parse_distribution(distribution: Distribution, order: int) -> tuple[str, int]:
    """The method that draws from ``distribution``, and the checked order."""
    checks.choice("distribution", distribution, _DISTRIBUTIONS)
    order = checks.integer("order", order, 1, _GREATEST_ORDER)
    return "long erlang" if distribution == "erlang" and order > 4 else distribution, order


def key_of(seed: int | None, purpose: str) -> int:
    """The generator's key. Noises of different kinds are independent even under one seed."""
    if seed is None:
        return int.from_bytes(os.urandom(8))
    seed = checks.integer("seed", seed, 0, 2**64 - 1)
    return (seed + zlib.crc32(purpose.encode()) * _GOLDEN) % 2**64


def run_model(
    call: Call,
    result: DType,
    key: int,
    model: Callable[..., Value],
    arguments: tuple[Hashable, ...],
    parameters: Sequence[float],
    scale: GreyScale | None = None,
) -> Array:
    """The images through ``model(sample, *arguments)``, once they are held against ``scale``."""
    wide = FLOAT64 in (float_result(call.dtype), float_result(result))
    wide = wide or not suits_float32(*parameters)
    program = PixelProgram(_build, (model, "float64" if wide else "float32", *arguments))
    origin = placement(call.layout.shape).origin

    def compute(source: Array, out: Array, region: Region) -> None:
        if scale is not None:
            scale.check(source)
        corners = upload(source, _corners(call.layout, origin)[region.images])
        run_pixels(
            [source], out, program, (key % 2**32, key >> 32, corners, region.first, *parameters)
        )

    return call.run(Stage(compute, result, folds=True))


def _build(
    inputs: Sequence[Value], model: Callable[..., Value], kind: str, *arguments: Hashable
) -> Value:
    return model(Sample(inputs, kind), *arguments)


@functools.lru_cache(maxsize=4)
def _corners(layout: Layout, origin: tuple[int, ...]) -> np.ndarray[Any, Any]:
    """The position in the whole array of the first sample of each image that primitives see.

    That is five uint32: its column, row and channel, and two words that name the image.
    An image's number weighs its batch indices by constants, the last by 1. Unlike a flat index, it
    does not depend on the batch's shape.
    """
    row_axis, column_axis = layout.image_axes
    numbers, channels = np.zeros((1, 1), np.uint64), [0]
    for axis, (start, length) in enumerate(zip(origin, layout.shape, strict=True)):
        if axis == layout.channel_axis:
            channels = list(range(start, start + length, layout.planes[3]))
        elif axis not in (row_axis, column_axis):
            indices = np.arange(start, start + length, dtype=np.uint64)
            numbers = (numbers * np.uint64(_GOLDEN) + indices).reshape(-1, 1)
    corners = np.empty((numbers.size, len(channels), 5), np.uint32)
    corners[..., :2] = origin[column_axis] % 2**32, origin[row_axis] % 2**32
    corners[..., 2], corners[..., 3], corners[..., 4] = channels, numbers, numbers >> np.uint64(32)
    return corners.reshape(-1, 5)
