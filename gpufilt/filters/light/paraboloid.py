"""Removing a background by the opening with a paraboloid, which is separable."""

import math
from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.objects import lower_envelope
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.dtypes import FLOAT64, DType, float_result, same_result
from gpufilt.core.greyscale import ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.engine.call import Call
from gpufilt.engine.extension import as_images
from gpufilt.engine.operation import operation
from gpufilt.filters.objects.distances import along
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum, where

_CURVATURES = 1e-30, 1e18  # times a squared side, they stay within float32


@operation("Light and colour", "same", whole_image, {"radius": 10})
def subtract_background(
    images: Array,
    radius: float = 50,
    light: bool = False,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Subtract uneven light: all that a paraboloid can reach as it slides beneath the image.

    The cost does not depend on the radius. NaN and infinities are left out, and stay.

    Parameters
    ----------
    radius : float
        The paraboloid drops by d**2 / (2 radius) pixel values at a distance d. So an object of
        height h and half-width d stays whole if the radius is well above d**2 / (2 h), and floats
        from 0 to 1 need 255 times the radius that suits their bytes.
    light : bool
        For dark things on a light background, which then becomes white.

    Examples
    --------
    >>> gf.subtract_background(np.array([[50, 50, 90, 50, 50]], np.uint8))
    array([[ 0,  0, 40,  0,  0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    radius, light = checks.positive("radius", radius), checks.flag("light", light)
    curvatures = [step * step / (2 * radius) for step in parse_spacing(spacing, call.axes)]
    if not _CURVATURES[0] <= min(curvatures) <= max(curvatures) <= _CURVATURES[1]:
        raise ValueError(
            f"radius must be from 1e-18 to 1e29 times the square of the spacing, not {radius:g}"
        )
    has_scale = light or levels is not None or value_range is not None
    scale = grey_scale(call.dtype, levels, value_range) if has_scale else None
    result_type = same_result(call.dtype, dtype)
    kind = FLOAT64 if result_type == FLOAT64 else float_result(call.dtype)

    def compute(source: Array, result: Array) -> None:
        if scale is not None:
            scale.check(source)
        found = empty(source, source.shape, kind)
        pixels, heights = as_images(source), as_images(found)
        run_pixels([pixels], heights, PixelProgram(_heights, (kind, light)))
        _erode(found, curvatures)
        run_pixels([pixels, heights], heights, PixelProgram(_upside_down))
        _erode(found, curvatures)
        white = scale.high if scale is not None else 0
        run_pixels([pixels, heights], as_images(result), PixelProgram(_excess, (light,)), [white])

    return call.run_whole(compute, result_type)


def _erode(heights: Array, curvatures: Sequence[float]) -> None:
    for axis, curvature in enumerate(curvatures, 1):
        if heights.shape[axis] > 1:
            lower_envelope(along(heights, axis), along(heights, axis), curvature)


def _if_finite(pixel: Value, value: Value, otherwise: Value | float) -> Value:
    return where(abs(pixel) < math.inf, value, otherwise) if pixel.dtype.kind == "f" else value


def _heights(inputs: Sequence[Value], kind: DType, light: bool) -> Value:
    height = inputs[0].astype(kind)
    return _if_finite(inputs[0], -height if light else height, math.inf)


def _upside_down(inputs: Sequence[Value]) -> Value:
    """A dilation is the erosion of the negative."""
    return _if_finite(inputs[0], -inputs[1], math.inf)


def _excess(inputs: Sequence[Value], light: bool) -> Value:
    pixel, negated = inputs
    x = pixel.astype(negated.type)
    excess = maximum(negated - x if light else negated + x, 0)
    return _if_finite(pixel, x.tracer.parameter(0, x.type) - excess if light else excess, x)
