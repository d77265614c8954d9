"""Correlation and convolution with any mask."""

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import DType, float_result, working
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.linear import by_fft
from gpufilt.filters.linear.averages import weighted_total
from gpufilt.filters.linear.named_masks import parse_weights
from gpufilt.filters.linear.scaled_masks import forms_of

TOPIC = "Convolution, edges, sharpening"

_EXAMPLE = {"weights": "gaussian5"}


def _turned(mask: Weights) -> Weights:
    """The mask that correlates as this one convolves. A zero recentres an even side."""
    values = np.flip(mask.passes[0])
    if all(side % 2 for side in mask.shape):
        return Weights.of(values)
    return Weights.of(np.pad(values, [(1 - side % 2, 0) for side in values.shape]))


def _correlated(
    call: Call, mask: Weights, reach: Reach, border: Border, dtype: DTypeLike | None
) -> Array:
    result_type = float_result(call.dtype, dtype)
    return call.run(
        correlation_stage(call.layout.planes, call.dtype, mask, reach, border, result_type)
    )


def correlation_stage(
    planes: tuple[int, ...],
    dtype: DType,
    mask: Weights,
    reach: Reach,
    border: Border,
    result_type: DType,
) -> Stage:
    """By the cheapest means for images of the shape ``planes``."""
    forms, types = forms_of(mask), (working(dtype), working(result_type))
    scaled = forms.cheapest(*types, border, averages=False)
    is_flat = len(planes) == 4 and 0 not in planes
    is_cheaper = is_flat and by_fft.is_cheaper(planes, *types, scaled, border)
    method = chosen("correlation", "fft" if is_cheaper else "cheapest sum")

    def by_sums(source: Array, result: Array, region: Region) -> None:
        weighted_total(
            source, result, forms.direct if method == "direct" else scaled, border, region
        )

    def by_transforms(source: Array, result: Array, region: Region) -> None:
        for images, is_safe in by_fft.safe_runs(source, border):
            if is_safe:
                by_fft.correlate(source[images], result[images], forms.direct, border)
            else:
                by_sums(source[images], result[images], region)

    if method != "fft":
        return Stage(by_sums, result_type, reach, border, folds=True)
    # A transform's rounding depends on where its tiles lie, so no chain may cut it differently.
    return Stage(by_transforms, result_type, reach, border, is_whole=True)


def _correlate_reach(arguments: Arguments) -> Reach:
    return parse_weights(arguments["weights"], arguments["spatial_dims"]).reach


def _convolve_reach(arguments: Arguments) -> Reach:
    return parse_weights(arguments["weights"], arguments["spatial_dims"]).reach.mirrored()


@operation(TOPIC, "float", _correlate_reach, _EXAMPLE)
def correlate(
    images: Array,
    weights: Array | str,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The sum of each window's pixels times a mask, as `scipy.ndimage.correlate`.

    A separable mask takes two passes and a large one the FFT, whichever costs least.

    Parameters
    ----------
    weights : array or str
        The mask, or a name from `masks`. A pixel under a zero is not read.

    Examples
    --------
    >>> gf.correlate(np.array([[3, 2, 1]], np.uint8), [[-1, 0, 1]])
    array([[-1., -2., -1.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    mask = parse_weights(weights, call.axes)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    return _correlated(call, mask, mask.reach, border, dtype)


@operation(TOPIC, "float", _convolve_reach, _EXAMPLE)
def convolve(
    images: Array,
    weights: Array | str,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Convolution, as `scipy.ndimage.convolve`: `correlate` with the mask turned half round.

    Parameters
    ----------
    weights : array or str
        The mask, or a name from `masks`. A pixel under a zero is not read.

    Examples
    --------
    >>> gf.convolve(np.array([[0, 0, 1, 0, 0]], np.uint8), [[1, 2, 3]])
    array([[0., 1., 2., 3., 0.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    mask = parse_weights(weights, call.axes)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    return _correlated(call, _turned(mask), mask.reach.mirrored(), border, dtype)
