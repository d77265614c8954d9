"""First and second differences: the gradients and the Laplacian.

Neighbours are subtracted before anything is summed, so an offset costs no precision.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT64, DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import Spacing, parse_spacing, refuse_volumes, with_rows
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.convolution import TOPIC
from gpufilt.filters.linear.named_masks import GRADIENT_PROFILES
from gpufilt.filters.linear.precision import float_type, is_integral, suits_float32
from gpufilt.lang.arithmetic import total, wide_difference
from gpufilt.lang.values import Value, fma, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Operator: TypeAlias = Literal["sobel", "prewitt", "scharr", "forward", "roberts"]

_OPERATORS = (*GRADIENT_PROFILES, "forward", "roberts")
_SIDES = [(-1, 0), (1, 0), (0, -1), (0, 1)]
_AROUND = [offset for offset in product((-1, 0, 1), repeat=3) if any(offset)]
_NEIGHBOURS: dict[int, Sequence[tuple[int, ...]]] = {
    2: _SIDES[2:],
    4: _SIDES,
    8: [*_SIDES, (-1, -1), (1, 1), (-1, 1), (1, -1)],
    6: [offset for offset in _AROUND if sum(map(abs, offset)) == 1],
    26: _AROUND,
}
# By the spatial axes. An image's 4 and 8 stand for the like elsewhere.
_NEIGHBOURHOODS = {1: {4: 2, 8: 2, 2: 2}, 2: {4: 4, 8: 8}, 3: {4: 6, 8: 26, 6: 6, 26: 26}}
_ARCTANGENT_TERMS = {"float32": 8, "float64": 20}
_MOST_GAIN = {1: 32, 2: 32, 3: 512}  # Scharr's weights


class _Space(NamedTuple):
    axes: int
    is_scaled: bool
    """Whether the parameters after the first are factors: one for each axis, or each neighbour."""
    headroom: float = 1
    """The power of two by which differences come too small, so that no sum of them overflows."""

    def minus(self, first: Value, second: Value) -> Value:
        if first.dtype.kind != "f":
            return wide_difference(first, second)
        if self.headroom == 1:
            return first - second
        return fma(first, 1 / self.headroom, second * (-1 / self.headroom))

    def restored(self, value: Value) -> Value:
        return value if self.headroom == 1 else value * self.headroom

    def scaled(self, value: Value, number: int) -> Value:
        return value * value.tracer.parameter(1 + number, value.type) if self.is_scaled else value


def _derivative(taps: Taps, space: _Space, operator: str, axis: int) -> Value:
    return space.restored(_slope(taps, space, operator, axis))


def _slope(taps: Taps, space: _Space, operator: str, axis: int) -> Value:
    def at(along: int, beside: Sequence[int]) -> Value:
        return taps[with_rows((*beside[:axis], along, *beside[axis:]), 0)]

    def smoothed(*beside: int) -> Value:
        if len(beside) == space.axes - 1:
            return space.minus(at(1, beside), at(-1, beside))
        before, middle, after = (smoothed(*beside, offset) for offset in (-1, 0, 1))
        outer, inner, _ = GRADIENT_PROFILES[operator]
        return fma(middle, inner, before + after if outer == 1 else (before + after) * outer)

    if operator == "roberts":
        slope = space.minus(taps[1, 1 - axis], taps[0, axis])
    elif operator == "forward":
        slope = space.minus(at(1, [0] * (space.axes - 1)), at(0, [0] * (space.axes - 1)))
    else:
        slope = smoothed()
    return space.scaled(slope, axis)


def _length(parts: Sequence[Value]) -> Value:
    squares = parts[-1] * parts[-1]
    for part in parts[-2::-1]:
        squares = fma(part, part, squares)
    return squares.apply("sqrt")


def _magnitude(taps: Taps, space: _Space, operator: str, norm: int, any_range: bool) -> Value:
    slopes = [_slope(taps, space, operator, axis) for axis in range(space.axes)]
    size = total([abs(slope) for slope in slopes])
    if norm == 1:
        return space.restored(size)
    if not any_range:
        return space.restored(_length(slopes))
    # Powers of two keep the squares from overflowing or vanishing.
    reach, one = np.finfo(size.type).maxexp, size.tracer.constant(1, size.type)
    is_huge, is_tiny = size > 2.0 ** (reach // 4), size < 2.0 ** -(reach // 4)
    big = 2.0 ** (reach * 5 // 8)
    scale = where(is_huge, 1 / big, where(is_tiny, big, one))
    length = _length([slope * scale for slope in slopes])
    room = space.headroom
    return length * where(is_huge, big * room, where(is_tiny, room / big, one * room))


def _direction(taps: Taps, space: _Space, operator: str) -> Value:
    """atan2, by Taylor's series for an angle that symmetry has brought within pi / 8."""
    down, across = (_slope(taps, space, operator, axis) for axis in (0, 1))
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


def _laplacian(taps: Taps, space: _Space, neighbors: int) -> Value:
    return space.restored(_curvature(taps, space, neighbors))


def _curvature(taps: Taps, space: _Space, neighbors: int) -> Value:
    x, offsets = taps[(0,) * max(space.axes, 2)], _NEIGHBOURS[neighbors]
    return total(
        [space.scaled(space.minus(taps[offset], x), at) for at, offset in enumerate(offsets)]
    )


def _sharpened(taps: Taps, space: _Space, neighbors: int) -> Value:
    x, curvature = taps[(0,) * max(space.axes, 2)], _curvature(taps, space, neighbors)
    amount = space.restored(taps.tracer.parameter(0, curvature.type))
    return fma(amount, -curvature, x.astype(curvature.type))


class _Job(NamedTuple):
    call: Call
    border: Border
    reach: Reach
    factors: tuple[float, ...]
    """What ``spacing`` multiplies the differences by; none without it."""

    def run(
        self,
        build: Callable[..., Value],
        arguments: tuple[Any, ...],
        dtype: DType,
        amount: float = 0,
    ) -> Array:
        call, border, reach, factors = self
        gain = _MOST_GAIN[call.axes] * (1 + abs(amount)) * max(factors, default=1)
        space, parameters = _Space(call.axes, bool(factors)), (amount, *factors)

        def compute(source: Array, result: Array, region: Region) -> None:
            staged = float_type(source.dtype, result.dtype, border, gain=gain)
            staged = staged if suits_float32(*factors) else FLOAT64
            own = space
            if staged == source.dtype:
                own = space._replace(headroom=_MOST_GAIN[call.axes])
            elif source.itemsize == 8 and is_integral(source.dtype, border):
                staged = source.dtype
            program = WindowProgram(build, (own, *arguments), staged)
            run_window([source], [result], program, border, parameters, region)

        return call.run_windowed(compute, border, reach, dtype)


def _gradient_job(call: Call, operator: Operator, border: Border, spacing: Spacing) -> _Job:
    reach, steps = _reach_of(operator, call.axes), parse_spacing(spacing, call.axes)[-call.axes :]
    if operator == "roberts" and steps[0] != steps[1]:
        raise ValueError(f"operator='roberts' needs the same spacing on both axes, not {spacing}")
    return _Job(call, border, reach, () if spacing is None else tuple(1 / x for x in steps))


def _laplacian_job(
    call: Call, neighbors: int, border: Border, spacing: Spacing
) -> tuple[_Job, int]:
    """The job, and the number of neighbours."""
    allowed, steps = _NEIGHBOURHOODS[call.axes], parse_spacing(spacing, call.axes)
    count, factors = allowed[checks.choice("neighbors", neighbors, allowed)], list[float]()
    if count in (8, 26) and len(set(steps)) > 1:
        raise ValueError(
            f"neighbors={neighbors} needs the same spacing on every axis, not {spacing}; "
            "the default takes any"
        )
    if spacing is not None:
        factors = [steps[np.flatnonzero(offset)[0]] ** -2 for offset in _NEIGHBOURS[count]]
    return _Job(call, border, _around(call.axes), tuple(factors)), count


def _around(axes: int) -> Reach:
    return Reach.around(*with_rows((3,) * axes, 1))


def _reach_of(operator: Operator, axes: int) -> Reach:
    if checks.choice("operator", operator, _OPERATORS) == "roberts":
        refuse_volumes("operator='roberts'", axes, "it differentiates along an image's diagonals")
    around = _around(axes)
    return around if operator in GRADIENT_PROFILES else around._replace(before=(0,) * max(axes, 2))


def _operator_reach(arguments: Arguments) -> Reach:
    return _reach_of(arguments["operator"], arguments["spatial_dims"])


def _neighbour_reach(arguments: Arguments) -> Reach:
    return _around(arguments["spatial_dims"])


@operation(TOPIC, "float", _neighbour_reach)
def laplacian(
    images: Array,
    neighbors: Literal[2, 4, 6, 8, 26] = 4,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The sum of a pixel's neighbours minus as many times the pixel.

    Parameters
    ----------
    neighbors : {4, 8}
        Whether the diagonal neighbours count too. In a volume they mean, and may be, 6 and 26.

    Examples
    --------
    >>> gf.laplacian(np.array([[0, 0, 0], [0, 1, 0], [0, 0, 0]], np.uint8))
    array([[ 0.,  1.,  0.],
           [ 1., -4.,  1.],
           [ 0.,  1.,  0.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    job, count = _laplacian_job(call, neighbors, border, spacing)
    return job.run(_laplacian, (count,), float_result(call.dtype, dtype))


@operation(TOPIC, "same", _neighbour_reach)
def sharpen(
    images: Array,
    amount: float = 1,
    neighbors: Literal[2, 4, 6, 8, 26] = 4,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Sharpen by subtracting the Laplacian.

    Parameters
    ----------
    amount : float
        How much of the Laplacian is subtracted.
    neighbors : {4, 8}
        Whether the diagonal neighbours count too. In a volume they mean, and may be, 6 and 26.

    Examples
    --------
    >>> gf.sharpen(np.array([[50, 50, 150, 150]], np.uint8), amount=0.6)
    array([[ 50,   0, 210, 150]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    job, count = _laplacian_job(call, neighbors, border, spacing)
    amount = checks.number("amount", amount)
    return job.run(_sharpened, (count,), same_result(call.dtype, dtype), amount)


@operation(TOPIC, "other", _operator_reach)
def gradient(
    images: Array,
    operator: Operator = "sobel",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
) -> tuple[Array, ...]:
    """The derivatives from row to row and from column to column: a float array for each axis.

    They are positive where values rise, and not normalised: Sobel's give 8 on a slope of 1,
    and 32 in a volume, where they smooth along both other axes.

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
    call = Call(images, channel_axis, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    job, result = _gradient_job(call, operator, border, spacing), float_result(call.dtype, dtype)
    return tuple(job.run(_derivative, (operator, axis), result) for axis in range(call.axes))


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
    spatial_dims: int | None = None,
    spacing: Spacing = None,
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
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    job = _gradient_job(call, operator, border, spacing)
    norm_used = int(checks.choice("norm", norm, (1, 2)))
    any_range = call.dtype.kind == "f" or abs(border.cval) > 1e15 or spacing is not None
    return job.run(_magnitude, (operator, norm_used, any_range), float_result(call.dtype, dtype))


@operation(TOPIC, "float", _operator_reach)
def gradient_direction(
    images: Array,
    operator: Operator = "sobel",
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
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
    call = Call(images, channel_axis, out, axes=spatial_dims)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    refuse_volumes("gradient_direction", call.axes, "it is one angle; gradient gives the vector")
    job = _gradient_job(call, operator, border, spacing)
    return job.run(_direction, (operator,), float_result(call.dtype, dtype))
