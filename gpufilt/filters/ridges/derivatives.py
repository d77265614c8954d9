"""Derivatives of a Gaussian blur."""

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.space import Spacing, parse_spacing, per_axis, with_rows
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.averages import weighted_total
from gpufilt.filters.linear.scaled_masks import Sigma, parse_sigma
from gpufilt.filters.linear.smoothing import gaussian_reach
from gpufilt.filters.ridges.derivative_masks import (
    TOPIC,
    derivative_mask,
    run_joined,
    second_orders,
)
from gpufilt.lang.arithmetic import total
from gpufilt.lang.pixel import PixelProgram

_MOST_ORDER = 8


@operation(TOPIC, "float", gaussian_reach, {"sigma": 1.5, "order": (0, 1)})
def gaussian_derivative(
    images: Array,
    sigma: Sigma,
    order: int | tuple[int, ...],
    *,
    truncate: float = 4.0,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A derivative of the Gaussian blur, as `scipy.ndimage.gaussian_filter` with `order`.

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        The standard deviation, in pixels or the unit of `spacing`.
    order : int, or one for each spatial axis
        How often to differentiate: (0, 1) is the slope from column to column. One number is for
        every axis.
    truncate : float
        How many standard deviations the window reaches.

    Examples
    --------
    >>> gf.gaussian_derivative(np.array([[0, 0, 0, 100, 100, 100]], np.uint8), 1, (0, 1)).round()
    array([[ 1., 12., 36., 36., 12.,  1.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    orders = [
        checks.integer("order", x, 0, _MOST_ORDER) for x in per_axis("order", order, call.axes)
    ]
    mask = derivative_mask(
        parse_sigma(sigma, axes=call.axes, spacing=spacing),
        with_rows(tuple(orders), 0),
        parse_spacing(spacing, call.axes),
        checks.number("truncate", truncate, 0),
    )
    border = parse_border(mode, cval, nan_policy, axes=call.axes)

    def compute(source: Array, result: Array, region: Region) -> None:
        weighted_total(source, result, mask, border, region)

    return call.run_windowed(compute, border, mask.weights.reach, float_result(call.dtype, dtype))


@operation(TOPIC, "float", gaussian_reach, {"sigma": 1.5})
def gaussian_laplace(
    images: Array,
    sigma: Sigma,
    *,
    truncate: float = 4.0,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The Laplacian of the Gaussian blur, as in SciPy: negative on bright spots.

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        The standard deviation, in pixels or the unit of `spacing`.
    truncate : float
        How many standard deviations the window reaches.

    Examples
    --------
    >>> gf.gaussian_laplace(np.array([[0, 0, 0, 100, 0, 0, 0]], np.uint8), 1).round(1)[0, 2:5]
    array([ -0. , -39.9,  -0. ], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    axes, truncate = call.axes, checks.number("truncate", truncate, 0)
    sigmas, steps = parse_sigma(sigma, axes=axes, spacing=spacing), parse_spacing(spacing, axes)
    orders = second_orders(axes, [(axis, axis) for axis in range(axes)])
    masks = [derivative_mask(sigmas, order, steps, truncate) for order in orders]
    border = parse_border(mode, cval, nan_policy, axes=axes)
    return run_joined(call, masks, PixelProgram(total), border, dtype)
