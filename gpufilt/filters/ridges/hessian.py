"""The eigenvalues of the matrix of second derivatives."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import float_result, working
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import WHOLE
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.core.tiling import cached_bands
from gpufilt.engine.call import Call
from gpufilt.engine.chains import keep_frame
from gpufilt.engine.extension import as_images
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.scaled_masks import ScaledMask, Sigma, parse_sigma
from gpufilt.filters.linear.smoothing import gaussian_reach
from gpufilt.filters.ridges.derivative_masks import (
    TOPIC,
    derivative_mask,
    responses,
    scratch_for,
    second_orders,
)
from gpufilt.lang.arithmetic import total
from gpufilt.lang.loops import loop
from gpufilt.lang.networks import sort
from gpufilt.lang.values import Value, fma, where
from gpufilt.lang.window import Taps, WindowProgram

# The diagonal comes first.
_ENTRIES = {
    1: [(0, 0)],
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)],
}
_ROTATIONS = {"float32": 10, "float64": 13}


def hessian_masks(
    sigma: Sigma,
    axes: int,
    spacing: Spacing,
    truncate: float = 4.0,
    name: str = "sigma",
    balanced: bool = False,
) -> list[ScaledMask]:
    sigmas, steps = parse_sigma(sigma, name, axes, spacing), parse_spacing(spacing, axes)
    orders = second_orders(axes, _ENTRIES[axes])
    return [derivative_mask(sigmas, order, steps, truncate, name, balanced) for order in orders]


def eigenvalues(entries: Sequence[Value]) -> list[Value]:
    """Greatest first, by Jacobi's rotations: a closed form loses half its digits on a tube."""
    found = list(entries)
    if len(entries) == 3:
        found = list(_rotated(*entries)[:2])
    elif len(entries) == 6:
        found = loop(_ROTATIONS[entries[0].type], _next_rotation, entries)[:3]
    nan = total([x - x for x in entries])
    return [x + nan for x in sort(found)[::-1]]


def _rotated(a: Value, b: Value, ab: Value) -> tuple[Value, Value, Value]:
    """The eigenvalues of a 2x2 matrix, and the tangent of the angle that leads to them."""
    ratio = (b - a) / (ab + ab)
    size = 1 / (abs(ratio) + fma(ratio, ratio, 1).apply("sqrt"))
    tangent = where(ab == 0, 0, where(ratio < 0, -size, size))
    return fma(-tangent, ab, a), fma(tangent, ab, b), tangent


def _next_rotation(_: Value, *matrix: Value) -> list[Value]:
    """It clears the entry of the first two axes, and then the axes take turns."""
    a, b, c, ab, ac, bc = matrix
    a, b, tangent = _rotated(a, b, ab)
    cosine = 1 / fma(tangent, tangent, 1).apply("sqrt")
    ac, bc = cosine * fma(-tangent, bc, ac), cosine * fma(tangent, ac, bc)
    return [b, c, a, bc, ab.tracer.constant(0, ab.type), ac]


def run_on_entries(
    entries: Sequence[Array],
    outs: Sequence[Array],
    program: WindowProgram,
    parameters: Sequence[float] = (),
) -> None:
    """For a program that reads one pixel of each, but loops or has several results."""
    inputs, outs = ([*map(as_images, arrays)] for arrays in (entries, outs))
    run_window(inputs, outs, program._replace(staged=entries[0].dtype), Border(), parameters)


def _all_eigenvalues(*entries: Taps) -> tuple[Value, ...]:
    return tuple(eigenvalues([taps[0, 0] for taps in entries]))


@operation(TOPIC, "other", gaussian_reach, {"sigma": 1.5})
def hessian_eigenvalues(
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
) -> tuple[Array, ...]:
    """The principal curvatures of the Gaussian blur, greatest first: a float array for each axis.

    They are the eigenvalues of the second derivatives that `gaussian_derivative` gives. Across a
    bright line the last is far below zero, and on a bright spot all are.

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        The standard deviation, in pixels or the unit of `spacing`.
    truncate : float
        How many standard deviations the window reaches.

    Examples
    --------
    >>> along, across = gf.hessian_eigenvalues(np.array([[0, 0, 100, 0, 0]], np.uint8), 1)
    >>> round(float(across[0, 2]))
    -40
    """
    call = Call(images, channel_axis, axes=spatial_dims)
    masks = hessian_masks(sigma, call.axes, spacing, checks.number("truncate", truncate, 0))
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    result_type, reach = float_result(call.dtype, dtype), masks[0].weights.reach
    if call.is_outline:  # several results are no stage
        return ()
    results = [empty(images, call.layout.planes, working(result_type)) for _ in range(call.axes)]
    if images.size:
        source, scratch = call.planes(), scratch_for(len(masks), call, result_type)
        for batch, rows in cached_bands(source, scratch, reach.sides[0] - 1):
            outs = [result[batch, rows] for result in results]
            entries = responses(source[batch], outs[0], masks, border, WHOLE.part(batch, rows))
            run_on_entries(entries, outs, WindowProgram(_all_eigenvalues))
        for result in results if border.keeps else ():
            keep_frame(source, result, reach, border, WHOLE)
    return tuple(call.restored(result, result_type) for result in results)
