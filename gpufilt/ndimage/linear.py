"""Correlation, convolution, and the Gaussian and uniform filters."""

import functools
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.filters.ridges.derivative_masks import bell_weights
from gpufilt.ndimage.arguments import Span, array_spans, box_spans, chosen_axes, each, one_axis
from gpufilt.ndimage.arrays import Output, by_parts, check_cval, joined, on_any_array, on_host
from gpufilt.ndimage.sums import Line, along_lines, correlated

_LEAST_SIGMA = 1e-15

_WithWeights = Callable[[np.ndarray[Any, Any], DType, Array, float], Array]

_HIGHEST_ORDER = 100


def _weighted(
    real: _WithWeights, input: Array, weights: np.ndarray[Any, Any], output: Any, cval: Any
) -> Array:
    """``real`` for arrays and weights that may each be complex."""
    target = Output.of(output, input, "c" in (input.dtype.kind, weights.dtype.kind))

    def with_part(part: np.ndarray[Any, Any]) -> Array:
        return by_parts(functools.partial(real, part.astype(np.float64), target.part), input, cval)

    if weights.dtype.kind != "c":
        return target.deliver(with_part(weights))
    first, second = with_part(weights.real), with_part(weights.imag)
    if input.dtype.kind != "c":
        return target.deliver(joined(first, second))
    return target.deliver(joined(first.real - second.imag, first.imag + second.real))


def _with_mask(
    input: Array, weights: np.ndarray[Any, Any], spans: list[Span], output: Any, cval: Any
) -> Array:
    def real(own: np.ndarray[Any, Any], dtype: DType, array: Array, cval: float) -> Array:
        return correlated(own, spans, dtype, array, cval)

    return _weighted(real, input, weights, output, cval)


def _with_line(
    input: Array, weights: np.ndarray[Any, Any], span: Span, output: Any, cval: Any
) -> Array:
    def real(own: np.ndarray[Any, Any], dtype: DType, array: Array, cval: float) -> Array:
        return along_lines([Line(span, own)], dtype, array, cval)

    return _weighted(real, input, weights, output, cval)


def _line_span(input: Array, weights: Any, axis: int, origin: int, mode: Any, cval: Any) -> Span:
    check_cval(input, cval)
    if weights.ndim != 1 or weights.size == 0:
        raise RuntimeError(f"no filter weights given: weights have the shape {weights.shape}")
    return Span.of(one_axis(axis, input.ndim), len(weights), origin, mode)


def _conjugate(weights: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    return weights.conj() if weights.dtype.kind == "c" else weights


def separable(input: Array, lines: Sequence[Line], output: Any, cval: Any) -> Array:
    target = Output.of(output, input, input.dtype.kind == "c")
    if not lines:
        return target.deliver(input, input)
    return target.deliver(by_parts(functools.partial(along_lines, lines, target.part), input, cval))


@on_any_array
def correlate(
    input: Array,
    weights: Array,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The sum of each window times ``weights``, conjugated if they are complex."""
    mask = on_host(weights)
    spans = array_spans(mask.shape, "weights", chosen_axes(axes, input.ndim), origin, mode)
    return _with_mask(input, _conjugate(mask), spans, output, cval)


@on_any_array
def convolve(
    input: Array,
    weights: Array,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The sum of each window times ``weights`` turned half round."""
    mask = on_host(weights)
    spans = array_spans(mask.shape, "weights", chosen_axes(axes, input.ndim), origin, mode)
    return _with_mask(input, np.flip(mask), [span.mirrored() for span in spans], output, cval)


@on_any_array
def correlate1d(
    input: Array,
    weights: Array,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Array:
    """`correlate` along one axis."""
    line = on_host(weights)
    span = _line_span(input, line, axis, origin, mode, cval)
    return _with_line(input, _conjugate(line), span, output, cval)


@on_any_array
def convolve1d(
    input: Array,
    weights: Array,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Array:
    """`convolve` along one axis."""
    line = on_host(weights)
    span = _line_span(input, line, axis, origin, mode, cval)
    return _with_line(input, line[::-1], span.mirrored(), output, cval)


def _bell(axis: int, sigma: Any, order: int, mode: Any, truncate: float, radius: Any) -> Line:
    radius = int(truncate * float(sigma) + 0.5) if radius is None else radius
    if not isinstance(radius, numbers.Integral) or int(radius) < 0:
        raise ValueError(f"Radius must be a nonnegative integer. It is {radius!r}")
    if order < 0:
        raise ValueError(f"order must be non-negative, not {order}")
    if order > _HIGHEST_ORDER:
        raise ValueError(f"order may be at most {_HIGHEST_ORDER}, not {order}")
    span = Span.of(axis, 2 * int(radius) + 1, 0, mode)
    return Line(span, bell_weights(sigma * sigma, operator.index(order), int(radius)))


@on_any_array
def gaussian_filter1d(
    input: Array,
    sigma: Any,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    truncate: float = 4.0,
    *,
    radius: int | None = None,
) -> Array:
    """`gaussian_filter` along one axis."""
    sigma = sigma.item() if hasattr(sigma, "shape") and not np.isscalar(sigma) else sigma
    line = _bell(one_axis(axis, input.ndim), sigma, order, mode, truncate, radius)
    return separable(input, [line], output, cval)


@on_any_array
def gaussian_filter(
    input: Array,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: complex = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
    axes: Any = None,
) -> Array:
    """A Gaussian blur or, with an ``order``, its derivative."""
    chosen = chosen_axes(axes, input.ndim)
    named = {"sigma": sigma, "order": order, "mode": mode, "radius": radius}
    entries = zip(chosen, *(each(x, len(chosen), name) for name, x in named.items()), strict=True)
    lines = [
        _bell(axis, width, derivative, own_mode, truncate, own_radius)
        for axis, width, derivative, own_mode, own_radius in entries
        if width > _LEAST_SIGMA
    ]
    return separable(input, lines, output, cval)


def box_span(input: Array, size: int, axis: int, origin: int, mode: Any) -> Span:
    axis = one_axis(axis, input.ndim)
    if operator.index(size) < 1:
        raise RuntimeError(f"incorrect filter size: {size}")
    return Span.of(axis, operator.index(size), origin, mode)


@on_any_array
def uniform_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Array:
    """`uniform_filter` along one axis."""
    return separable(input, [Line(box_span(input, size, axis, origin, mode))], output, cval)


@on_any_array
def uniform_filter(
    input: Array,
    size: Any = 3,
    output: Any = None,
    mode: Any = "reflect",
    cval: complex = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The mean of each box."""
    spans = box_spans(chosen_axes(axes, input.ndim), size, origin, mode)
    return separable(input, [Line(span) for span in spans], output, cval)
