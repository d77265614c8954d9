"""Correlation and convolution with any mask."""

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import float_result
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Margins
from gpufilt.filters.call import Call
from gpufilt.filters.linear import by_fft
from gpufilt.filters.linear.averages import weighted_total
from gpufilt.filters.linear.named_masks import parse_weights
from gpufilt.filters.linear.scaled_masks import forms_of
from gpufilt.filters.operation import operation

TOPIC = "Convolution, edges, sharpening"

_EXAMPLE = {"weights": "gaussian5"}


def _turned(mask: Weights) -> Weights:
    """The mask that correlates as this one convolves. A zero recentres an even side."""
    values = mask.passes[0][::-1, ::-1]
    if mask.rows % 2 and mask.columns % 2:
        return Weights.of(values)
    return Weights.of(np.pad(values, [(1 - side % 2, 0) for side in values.shape]))


def _convolution_margins(mask: Weights) -> Margins:
    above, below, left, right = mask.margins
    return Margins(below, above, right, left)


def _correlated(
    call: Call, mask: Weights, margins: Margins, border: Border, dtype: DTypeLike | None
) -> Array:
    forms = forms_of(mask)

    def compute(source: Array, result: Array) -> None:
        scaled = forms.cheapest(source.dtype, result.dtype, border, averages=False)
        by_cost = "fft" if by_fft.is_cheaper(source, result, scaled, border) else "cheapest sum"
        method = chosen("correlation", by_cost)
        if method != "fft":
            weighted_total(source, result, forms.direct if method == "direct" else scaled, border)
            return
        for images, is_safe in by_fft.safe_runs(source, border):
            if is_safe:
                by_fft.correlate(source[images], result[images], forms.direct, border)
            else:
                weighted_total(source[images], result[images], scaled, border)

    return call.run_windowed(compute, border, margins, float_result(call.dtype, dtype))


def _correlate_reach(arguments: Arguments) -> Margins:
    return parse_weights(arguments["weights"]).margins


def _convolve_reach(arguments: Arguments) -> Margins:
    return _convolution_margins(parse_weights(arguments["weights"]))


@operation(TOPIC, "float", _correlate_reach, _EXAMPLE)
def correlate(
    images: Array,
    weights: Array | str,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The sum of each window's pixels times a mask, as `scipy.ndimage.correlate`.

    A separable mask takes two passes and a large one the FFT, whichever costs least.

    Parameters
    ----------
    weights : 2-D array or str
        The mask, or a name from `masks`. A pixel under a zero is not read.

    Examples
    --------
    >>> gf.correlate(np.array([[3, 2, 1]], np.uint8), [[-1, 0, 1]])
    array([[-1., -2., -1.]], dtype=float32)
    """
    call, mask = Call(images, channel_axis, out), parse_weights(weights)
    return _correlated(call, mask, mask.margins, parse_border(mode, cval, nan_policy), dtype)


@operation(TOPIC, "float", _convolve_reach, _EXAMPLE)
def convolve(
    images: Array,
    weights: Array | str,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Convolution, as `scipy.ndimage.convolve`: `correlate` with the mask turned half round.

    Parameters
    ----------
    weights : 2-D array or str
        The mask, or a name from `masks`. A pixel under a zero is not read.

    Examples
    --------
    >>> gf.convolve(np.array([[0, 0, 1, 0, 0]], np.uint8), [[1, 2, 3]])
    array([[0., 1., 2., 3., 0.]], dtype=float32)
    """
    call, mask = Call(images, channel_axis, out), parse_weights(weights)
    border = parse_border(mode, cval, nan_policy)
    return _correlated(call, _turned(mask), _convolution_margins(mask), border, dtype)
