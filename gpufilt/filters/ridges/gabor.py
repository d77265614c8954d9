"""Gabor's filter: the strength of one frequency and direction around each pixel."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments
from gpufilt.core.space import refuse_volumes
from gpufilt.core.windows import MAX_SIDE, Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.scaled_masks import ScaledMask, scaled_passes
from gpufilt.filters.ridges.derivative_masks import TOPIC, run_joined
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, fma, maximum, where


def _masks(frequency: float, angle: float, bandwidth: float, axes: int) -> list[ScaledMask]:
    refuse_volumes("gabor", axes, "its angle lies in a plane")
    cycles = checks.number("frequency", checks.positive("frequency", frequency), 0, 0.5)
    octaves = checks.positive("bandwidth", bandwidth)
    return _separated(cycles, math.radians(checks.number("angle", angle)), octaves)


@functools.lru_cache(maxsize=64)
def _separated(frequency: float, turn: float, bandwidth: float) -> list[ScaledMask]:
    """The complex wave is one down the columns times one along the rows: four real masks.

    They are cos cos, cos sin, sin cos and sin sin; only two, if it runs along an axis.
    """
    sigma = math.sqrt(math.log(2) / 2) / math.pi / frequency
    sigma /= math.tanh(bandwidth * math.log(2) / 2)
    direction = round(-math.sin(turn), 15), round(math.cos(turn), 15)
    radius = max(3 * sigma * max(map(abs, direction)), 1)
    if radius > MAX_SIDE // 2:
        raise ValueError(
            f"frequency={frequency:g} with bandwidth={bandwidth:g} needs a window of more than "
            f"{MAX_SIDE} a side; raise one of them"
        )
    x = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    bell = np.exp(-0.5 * (x / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
    waves = [bell * np.exp(2j * math.pi * frequency * share * x) for share in direction]
    down, across = ([x.real, x.imag] if x.imag.any() else [x.real] for x in waves)
    return [scaled_passes([first, second]) for first in down for second in across]


def _magnitude(inputs: Sequence[Value]) -> Value:
    real, imaginary, *others = inputs
    if others:
        real, imaginary = real - others[1], imaginary + others[0]
    size = maximum(abs(real), abs(imaginary))  # the squares themselves could overflow
    unit = where(size > 0, size, 1)
    real, imaginary = real / unit, imaginary / unit
    return fma(real, real, imaginary * imaginary).apply("sqrt") * unit


def _reach(arguments: Arguments) -> Reach:
    names = "frequency", "angle", "bandwidth", "spatial_dims"
    return _masks(*(arguments[name] for name in names))[0].weights.reach


@operation(TOPIC, "float", _reach, {"frequency": 0.25, "angle": 30})
def gabor(
    images: Array,
    frequency: float,
    angle: float = 0,
    bandwidth: float = 1,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The strength of stripes of one frequency and direction: the magnitude of Gabor's filter.

    The mask is scikit-image's. Stripes that match give half their amplitude.

    Parameters
    ----------
    frequency : float
        In cycles per pixel, at most 0.5.
    angle : float
        The direction across the stripes, in degrees anticlockwise from horizontal as the image is
        shown: 0 finds upright stripes.
    bandwidth : float
        In octaves. A narrower band takes a wider window.
    spatial_dims : {2}, optional
        It works in a plane.

    Examples
    --------
    >>> gf.gabor(np.array([[140, 100, 60, 100]], np.uint8), 0.25, mode="wrap").round()
    array([[20., 20., 20., 20.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    masks = _masks(frequency, angle, bandwidth, call.axes)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    return run_joined(call, masks, PixelProgram(_magnitude), border, dtype)
