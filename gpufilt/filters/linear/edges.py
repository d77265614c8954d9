"""First and second differences: the gradients and the Laplacian.

Neighbours are subtracted before anything is summed, so an offset costs no precision.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.convolution import TOPIC
from gpufilt.filters.linear.named_masks import GRADIENT_PROFILES
from gpufilt.filters.linear.precision import float_type
from gpufilt.lang.values import Value, fma, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Operator: TypeAlias = Literal["sobel", "prewitt", "scharr", "forward", "roberts"]

_AROUND = Reach.around(3, 3)
_REACHES = dict.fromkeys(GRADIENT_PROFILES, _AROUND)
_REACHES |= dict.fromkeys(("forward", "roberts"), Reach((0, 0), (1, 1)))
_SIDES = [(-1, 0), (1, 0), (0, -1), (0, 1)]
_NEIGHBOURS = {4: _SIDES, 8: [*_SIDES, (-1, -1), (1, 1), (-1, 1), (1, -1)]}
_ARCTANGENT_TERMS = {"float32": 8, "float64": 20}
_MOST_GAIN = 32  # Scharr's weights


def _derivative(taps: Taps, operator: str, axis: int) -> Value:
    def at(along: int, beside: int) -> Value:
        return taps[beside, along] if axis else taps[along, beside]

    if operator == "forward":
        return at(1, 0) - at(0, 0)
    if operator == "roberts":
        return taps[1, 0] - taps[0, 1] if axis else taps[1, 1] - taps[0, 0]
    before, middle, after = (at(1, beside) - at(-1, beside) for beside in (-1, 0, 1))
    outer, inner, _ = GRADIENT_PROFILES[operator]
    return fma(middle, inner, before + after if outer == 1 else (before + after) * outer)


def _magnitude(taps: Taps, operator: str, norm: int, any_range: bool) -> Value:
    down, across = (_derivative(taps, operator, axis) for axis in (0, 1))
    if norm == 1:
        return abs(down) + abs(across)
    if not any_range:
        return fma(down, down, across * across).apply("sqrt")
    # Powers of two keep the squares from overflowing or vanishing.
    reach = np.finfo(down.type).maxexp
    size, one = abs(down) + abs(across), down.tracer.constant(1, down.type)
    is_huge, is_tiny = size > 2.0 ** (reach // 4), size < 2.0 ** -(reach // 4)
    big = 2.0 ** (reach * 5 // 8)
    scale = where(is_huge, 1 / big, where(is_tiny, big, one))
    down, across = down * scale, across * scale
    length = fma(down, down, across * across).apply("sqrt")
    return length * where(is_huge, big, where(is_tiny, 1 / big, one))


def _direction(taps: Taps, operator: str) -> Value:
    """atan2, by Taylor's series for an angle that symmetry has brought within pi / 8."""
    down, across = (_derivative(taps, operator, axis) for axis in (0, 1))
    low, high = minimum(abs(down), abs(across)), maximum(abs(down), abs(across))
    ratio = where(high == 0, 0, where(low == high, 1, low / high))
    is_steep = ratio > math.tan(math.pi / 8)
    tangent = where(is_steep, (ratio - 1) / (ratio + 1), ratio)
    series = down.tracer.constant(0, down.type)
    for term in reversed(range(_ARCTANGENT_TERMS[down.type])):
        series = fma(series, tangent * tangent, (-1) ** term / (2 * term + 1))
    angle = where(is_steep, fma(series, tangent, math.pi / 4), series * tangent)
    angle = where(abs(down) > abs(across), math.pi / 2 - angle, angle)
    angle = where(across < 0, math.pi - angle, angle)
    return where(down.is_nan() | across.is_nan(), math.nan, where(down < 0, -angle, angle))


def _laplacian(taps: Taps, neighbors: int) -> Value:
    first, *others = (taps[offset] - taps[0, 0] for offset in _NEIGHBOURS[neighbors])
    return sum(others, first)


def _sharpened(taps: Taps, neighbors: int) -> Value:
    x = taps[0, 0]
    return fma(taps.tracer.parameter(0, x.type), -_laplacian(taps, neighbors), x)


def _run(
    call: Call,
    build: Callable[..., Value],
    arguments: tuple[str | int, ...],
    border: Border,
    reach: Reach,
    dtype: DType,
    parameters: Sequence[float] = (),
) -> Array:
    gain = _MOST_GAIN * (1 + sum(map(abs, parameters)))

    def compute(source: Array, result: Array, region: Region) -> None:
        staged = float_type(source.dtype, result.dtype, border, gain=gain)
        run_window(
            [source], [result], WindowProgram(build, arguments, staged), border, parameters, region
        )

    return call.run_windowed(compute, border, reach, dtype)


def _reach_of(operator: Operator) -> Reach:
    return _REACHES[checks.choice("operator", operator, _REACHES)]


def _operator_reach(arguments: Arguments) -> Reach:
    return _reach_of(arguments["operator"])


def _neighbour_reach(arguments: Arguments) -> Reach:
    return _AROUND


@operation(TOPIC, "float", _neighbour_reach)
def laplacian(
    images: Array,
    neighbors: Literal[4, 8] = 4,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The sum of a pixel's neighbours minus as many times the pixel.

    Parameters
    ----------
    neighbors : {4, 8}
        Whether the diagonal neighbours count too.

    Examples
    --------
    >>> gf.laplacian(np.array([[0, 0, 0], [0, 1, 0], [0, 0, 0]], np.uint8))
    array([[ 0.,  1.,  0.],
           [ 1., -4.,  1.],
           [ 0.,  1.,  0.]], dtype=float32)
    """
    call, border = Call(images, channel_axis, out), parse_border(mode, cval, nan_policy)
    arguments = (int(checks.choice("neighbors", neighbors, _NEIGHBOURS)),)
    return _run(call, _laplacian, arguments, border, _AROUND, float_result(call.dtype, dtype))


@operation(TOPIC, "same", _neighbour_reach)
def sharpen(
    images: Array,
    amount: float = 1,
    neighbors: Literal[4, 8] = 4,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Sharpen by subtracting the Laplacian.

    Parameters
    ----------
    amount : float
        How much of the Laplacian is subtracted.
    neighbors : {4, 8}
        Whether the diagonal neighbours count too.

    Examples
    --------
    >>> gf.sharpen(np.array([[50, 50, 150, 150]], np.uint8), amount=0.6)
    array([[ 50,   0, 210, 150]], dtype=uint8)
    """
    call, border = Call(images, channel_axis, out), parse_border(mode, cval, nan_policy)
    arguments = (int(checks.choice("neighbors", neighbors, _NEIGHBOURS)),)
    result, parameters = same_result(call.dtype, dtype), [checks.number("amount", amount)]
    return _run(call, _sharpened, arguments, border, _AROUND, result, parameters)


@operation(TOPIC, "other", _operator_reach)
def gradient(
    images: Array,
    operator: Operator = "sobel",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
) -> tuple[Array, Array]:
    """The derivatives from row to row and from column to column, as two float arrays.

    They are positive where values rise, and not normalised: Sobel's give 8 on a slope of 1.

    Parameters
    ----------
    operator : {'sobel', 'prewitt', 'scharr', 'forward', 'roberts'}
        'forward' subtracts the pixel from the one below and the one to its right. 'roberts'
        differentiates along the diagonals: f[i+1, j+1] - f[i, j] and f[i+1, j] - f[i, j+1].

    Examples
    --------
    >>> d_row, d_col = gf.gradient(np.array([[0, 1, 2, 3]], np.uint8))
    >>> d_col
    array([[4., 8., 8., 4.]], dtype=float32)
    """
    call, border = Call(images, channel_axis), parse_border(mode, cval, nan_policy)
    reach, result = _reach_of(operator), float_result(call.dtype, dtype)
    down, across = (
        _run(call, _derivative, (operator, axis), border, reach, result) for axis in (0, 1)
    )
    return down, across


@operation(TOPIC, "float", _operator_reach)
def gradient_magnitude(
    images: Array,
    operator: Operator = "sobel",
    norm: Literal[1, 2] = 2,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The strength of edges: the length of `gradient`, in one pass.

    Parameters
    ----------
    operator : {'sobel', 'prewitt', 'scharr', 'forward', 'roberts'}
        As in `gradient`.
    norm : {1, 2}
        2 is the Euclidean length, and 1 the sum of the two magnitudes.

    Examples
    --------
    >>> gf.gradient_magnitude(np.array([[9, 9, 2, 2]], np.uint8))
    array([[ 0., 28., 28.,  0.]], dtype=float32)
    """
    call, border = Call(images, channel_axis, out), parse_border(mode, cval, nan_policy)
    reach, norm_used = _reach_of(operator), int(checks.choice("norm", norm, (1, 2)))
    any_range = call.dtype.kind == "f" or abs(border.cval) > 1e15
    arguments, result = (operator, norm_used, any_range), float_result(call.dtype, dtype)
    return _run(call, _magnitude, arguments, border, reach, result)


@operation(TOPIC, "float", _operator_reach)
def gradient_direction(
    images: Array,
    operator: Operator = "sobel",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The angle of `gradient` in radians, atan2(d_row, d_col).

    It is 0 where values rise to the right or are flat, and pi / 2 where they rise downwards.

    Parameters
    ----------
    operator : {'sobel', 'prewitt', 'scharr', 'forward', 'roberts'}
        As in `gradient`.

    Examples
    --------
    >>> np.degrees(gf.gradient_direction(np.array([[0, 1], [1, 2]], np.uint8))).round()
    array([[45., 45.],
           [45., 45.]], dtype=float32)
    """
    call, border = Call(images, channel_axis, out), parse_border(mode, cval, nan_policy)
    reach, result = _reach_of(operator), float_result(call.dtype, dtype)
    return _run(call, _direction, (operator,), border, reach, result)
