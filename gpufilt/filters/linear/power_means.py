"""The geometric, harmonic and contraharmonic means, for values that are not negative."""

import math
from collections.abc import Callable, Sequence

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT64, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.tiling import bands
from gpufilt.core.windows import Size, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.sums import box_sums
from gpufilt.filters.linear.averages import headroom
from gpufilt.filters.linear.precision import float_type, is_integral
from gpufilt.filters.linear.smoothing import TOPIC
from gpufilt.lang.arithmetic import settled
from gpufilt.lang.elementary import exp, log
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value, fma, where

_AREA, _SCALE, _ORDER = range(3)  # the parameters of every program here
_BOUNDLESS = 1e30  # as a logarithm: beyond any other, yet a window of them has a finite sum
_MOST_ORDER = 1e6
_MOST_FLOAT32_STEPS = 32

_Steps = tuple[
    Callable[..., Sequence[Value]], Callable[..., Value], Callable[..., Sequence[Value]] | None
]


def _parameter(model: Value, number: int) -> Value:
    return model.tracer.parameter(number, model.type)


def _lift_logarithm(g: Value) -> list[Value]:
    """Infinity gets a finite logarithm, so that a zero prevails over it."""
    return [where(g == math.inf, _BOUNDLESS, log(g))]


def _finish_geometric(summed: Summed) -> Value:
    (total,) = summed.sums
    mean = exp(total / _parameter(total, _AREA))
    # The logarithm of a 64-bit integer spends six bits on its whole part.
    return settled(mean, summed.pixel, summed.result, bits=42)


def _lift_reciprocal(g: Value) -> list[Value]:
    return [_parameter(g, _SCALE) / abs(g)]


def _finish_harmonic(summed: Summed) -> Value:
    (total,) = summed.sums
    mean = _parameter(total, _AREA) * _parameter(total, _SCALE) / total
    return settled(mean, summed.pixel, summed.result)


def _lift_power(g: Value) -> list[Value]:
    """The logarithm of the weight g^q, and the two sums in units of that weight.

    Merging keeps the unit at the largest weight, so no power overflows whatever q is.
    """
    q = _parameter(g, _ORDER)
    power = q * log(g)
    power = where(power > _BOUNDLESS, _BOUNDLESS, where(power < -_BOUNDLESS, -_BOUNDLESS, power))
    # As 0^0 is 1, but NaN must stay.
    power = where((q == 0) & ~g.is_nan(), 0, power)
    return [power, g.tracer.constant(1, g.type), g * _parameter(g, _SCALE)]


def _merge_powers(first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    leads = first[0] >= second[0]
    pairs = list(zip(first, second, strict=True))
    power, weights, total = (where(leads, one, other) for one, other in pairs)
    lesser_power, lesser_weights, lesser_total = (where(leads, other, one) for one, other in pairs)
    ratio = exp(lesser_power - power)
    total = where(ratio > 0, fma(ratio, lesser_total, total), total)
    return [power, fma(ratio, lesser_weights, weights), total]


def _finish_contraharmonic(summed: Summed) -> Value:
    _, weights, total = summed.sums
    return settled(total / (weights * _parameter(total, _SCALE)), summed.pixel, summed.result)


def _refuse_negative(source: Array, name: str) -> None:
    """This waits for a GPU, unless the dtype has no sign."""
    if source.dtype.kind == "u":
        return
    for piece in bands(source, 1):
        if (is_negative := source[piece] < 0).any():
            raise ValueError(
                f"images must not be negative for {name}, but they hold "
                f"{float(source[piece][is_negative].min()):g}; add an offset first, or use mean"
            )


def _apply(
    name: str,
    steps: _Steps,
    call: Call,
    size: Size,
    border: Border,
    dtype: DTypeLike | None,
    q: float = 0,
) -> Array:
    window, (lift, finish, merge) = parse_window(size, axes=call.axes), steps
    if border.cval < 0:
        raise ValueError(f"cval must not be negative for {name}, not {border.cval}")

    def compute(source: Array, result: Array, region: Region) -> None:
        _refuse_negative(region.crop(source, result), name)
        # A logarithm's error grows with it, so float32 only serves small integers.
        roundings = sum(window.shape) + 4 * abs(q)
        is_mild = is_integral(source.dtype, border) and roundings <= _MOST_FLOAT32_STEPS
        gain = 8 * source.itemsize
        terms = float_type(source.dtype, result.dtype, border, int(roundings), gain)
        program = SumProgram(terms if is_mild else FLOAT64, lift, finish, (), merge)
        box_sums(
            source, result, program, window, border, (window.area, headroom(window.area), q), region
        )

    return call.run_windowed(compute, border, window.reach, same_result(call.dtype, dtype))


@operation(TOPIC, "same", one_window)
def geometric_mean(
    images: Array,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The n-th root of the product of a window's n pixels: for multiplicative noise.

    It is 0 where the window holds a 0. Negative input is an error.

    Parameters
    ----------

    Examples
    --------
    >>> gf.geometric_mean(np.array([[1, 1, 27, 1, 1, 0]], np.uint8))
    array([[1, 3, 3, 3, 0, 0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    steps = _lift_logarithm, _finish_geometric, None
    return _apply("geometric_mean", steps, call, size, border, dtype)


@operation(TOPIC, "same", one_window)
def harmonic_mean(
    images: Array,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The reciprocal of the mean of a window's reciprocals: removes salt, and spreads pepper.

    It is 0 where the window holds a 0. Negative input is an error.

    Parameters
    ----------

    Examples
    --------
    >>> gf.harmonic_mean(np.array([[10, 10, 255, 10, 10, 0]], np.uint8))
    array([[10, 15, 15, 15,  0,  0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    steps = _lift_reciprocal, _finish_harmonic, None
    return _apply("harmonic_mean", steps, call, size, border, dtype)


@operation(TOPIC, "same", one_window, {"q": 1.5})
def contraharmonic_mean(
    images: Array,
    q: float,
    size: Size = 3,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The mean in which each pixel g weighs g^q: removes pepper or salt, by the sign of q.

    Zeros give the limit: with q > 0 they weigh nothing, and with q < 0 they make the result 0.
    Negative input is an error.

    Parameters
    ----------
    q : float
        Positive removes dark impulses and negative bright ones. 0 is `mean`, and -1 is
        `harmonic_mean`.

    Examples
    --------
    >>> gf.contraharmonic_mean(np.array([[80, 80, 0, 80, 80]], np.uint8), q=1.5)
    array([[80, 80, 80, 80, 80]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    q = checks.number("q", q, -_MOST_ORDER, _MOST_ORDER)
    steps = _lift_power, _finish_contraharmonic, _merge_powers
    return _apply("contraharmonic_mean", steps, call, size, border, dtype, q)
