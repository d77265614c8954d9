"""The mean, plain or weighted, and the Gaussian."""

from typing import NamedTuple

from numpy.typing import DTypeLike

from gpufilt.core import checks, notices
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import Spacing
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Reach, Size, Window, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.masking import run_partial
from gpufilt.engine.operation import operation
from gpufilt.engine.shared_docs import on_partial_windows
from gpufilt.filters.linear.averages import box_average, mean_where_far, the_mean, weighted_average
from gpufilt.filters.linear.masked_mean import masked_box_mean
from gpufilt.filters.linear.named_masks import parse_mean_weights
from gpufilt.filters.linear.scaled_masks import (
    MaskForms,
    Sigma,
    forms_of,
    gaussian_mask,
    parse_sigma,
    sigma_in,
)

TOPIC = "Smoothing"

_LEAST_TOTAL = 1e-12  # of weights whose magnitudes add up to about 1; less is rounding


class Averaging(NamedTuple):
    """The checked arguments of a mean."""

    window: Window
    forms: MaskForms | None
    """None for the plain mean of a rectangle."""
    threshold: float | None

    @classmethod
    def parse(
        cls, size: Size, weights: Array | str, threshold: float | None, footprint: Array, axes: int
    ) -> "Averaging":
        window = parse_window(size, footprint, axes=axes)
        if threshold is not None:
            threshold = checks.number("threshold", threshold, 0)
        if weights is None:
            plain = window.is_box
            return cls(window, None if plain else forms_of(Weights.of(window.footprint)), threshold)
        if footprint is not None:
            raise ValueError(
                "give weights or footprint, not both; a weight of 0 leaves a pixel out"
            )
        mask = parse_mean_weights(weights, axes)
        forms = forms_of(mask)
        if abs(forms.direct.total) < _LEAST_TOTAL:
            raise ValueError(
                "weights must not sum to zero, as a mean divides by their sum; "
                "correlate applies a mask as it is"
            )
        return cls(Window(mask.shape), forms, threshold)

    def compute(self, source: Array, result: Array, border: Border, region: Region) -> None:
        plain = self.threshold is None
        rule = the_mean if plain else mean_where_far
        settings = () if self.threshold is None else (self.threshold,)
        if self.forms is None:
            box_average(source, result, self.window, border, region, rule, settings)
        else:
            scaled = self.forms.cheapest(source.dtype, result.dtype, border, averages=True)
            weighted_average(source, result, scaled, border, region, rule, settings)


def mean_reach(arguments: Arguments) -> Reach:
    size, weights, footprint = arguments["size"], arguments["weights"], arguments.get("footprint")
    return Averaging.parse(
        size, weights, None, footprint, arguments["spatial_dims"]
    ).window.marked_reach


@operation(TOPIC, "same", mean_reach)
@on_partial_windows
def mean(
    images: Array,
    size: Size = 3,
    weights: Array | str = None,
    threshold: float | None = None,
    *,
    footprint: Array = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The mean of each window, plain or weighted.

    A plain mean of integers is correctly rounded, and its cost hardly depends on `size`.

    Parameters
    ----------
    weights : array or str, optional
        A mask, or a name from `masks`, in place of `size`. It is divided by its sum.
    threshold : number, optional
        Pixels that differ from their mean by no more than this stay as they are.

    Examples
    --------
    >>> gf.mean(np.array([[0, 0, 9, 0, 0, 3]], np.uint8), size=(1, 3))
    array([[0, 3, 3, 3, 1, 2]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    averaging = Averaging.parse(size, weights, threshold, footprint, call.axes)
    border = parse_border(mode, cval, nan_policy, partial=True, axes=call.axes)
    reach, result_type = averaging.window.marked_reach, same_result(call.dtype, dtype)
    direct = None
    if mask is not None and averaging.forms is None and threshold is None:
        direct = masked_box_mean(call.dtype, result_type, averaging.window, border)
    fuses = averaging.forms is None  # with weights, a window may hold nothing
    return run_partial(call, mask, border, averaging.compute, reach, result_type, direct, fuses)


def gaussian_reach(arguments: Arguments) -> Reach:
    truncate = checks.number("truncate", arguments["truncate"], 0)
    return gaussian_mask(sigma_in(arguments), truncate).weights.reach


@operation(TOPIC, "same", gaussian_reach, {"sigma": 1.5})
@on_partial_windows
def gaussian(
    images: Array,
    sigma: Sigma,
    truncate: float = 4.0,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Gaussian blur, with the weights of `scipy.ndimage.gaussian_filter`.

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        The standard deviation, in pixels or the unit of `spacing`; 0 leaves an axis alone.
    truncate : float
        How many standard deviations the window reaches.

    Examples
    --------
    >>> gf.gaussian(np.array([[0, 0, 0, 100, 0, 0, 0]], np.uint8), sigma=1)
    array([[ 0,  5, 24, 40, 24,  5,  0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    sigmas = parse_sigma(sigma, axes=call.axes, spacing=spacing)
    scaled = gaussian_mask(sigmas, checks.number("truncate", truncate, 0))
    border = parse_border(mode, cval, nan_policy, partial=True, axes=call.axes)
    if truncate == 0 and (side := max(sigmas)):
        notices.warn(
            f"truncate=0 blurs nothing. If this is OpenCV's order of arguments, (size, sigma), "
            f"give only a sigma: for a size of {side:g}, OpenCV takes sigma={0.15 * side + 0.35:g}"
        )

    def blur(source: Array, result: Array, border: Border, region: Region) -> None:
        weighted_average(source, result, scaled, border, region)

    return run_partial(
        call, mask, border, blur, scaled.weights.reach, same_result(call.dtype, dtype), fuses=True
    )
