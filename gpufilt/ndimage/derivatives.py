"""Sobel's and Prewitt's derivatives, Laplacians and gradient magnitudes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core.arrays import Array, library
from gpufilt.filters.linear.named_masks import GRADIENT_PROFILES
from gpufilt.ndimage.arguments import Span, chosen_axes, each, one_axis
from gpufilt.ndimage.arrays import Output, cast, on_any_array, taken
from gpufilt.ndimage.linear import correlate1d, gaussian_filter, separable
from gpufilt.ndimage.sums import Line

Derivative = Callable[..., Array]


def _across(name: str, input: Array, axis: int, output: Any, mode: Any, cval: Any) -> Array:
    axis, modes = one_axis(axis, input.ndim), each(mode, input.ndim, "mode")
    profiles = {axis: (-1, 0, 1)} | {
        other: GRADIENT_PROFILES[name] for other in range(input.ndim) if other != axis
    }
    lines = [Line(Span.of(at, 3, 0, modes[at]), np.array(x, float)) for at, x in profiles.items()]
    return separable(input, lines, output, cval)


@on_any_array
def sobel(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: float = 0.0
) -> Array:
    """The central difference along ``axis``, smoothed by 1 2 1 along every other."""
    return _across("sobel", input, axis, output, mode, cval)


@on_any_array
def prewitt(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: float = 0.0
) -> Array:
    """The central difference along ``axis``, summed over three pixels along every other."""
    return _across("prewitt", input, axis, output, mode, cval)


def _by_axis(
    derivative: Derivative,
    input: Array,
    target: Output,
    axes: Sequence[int],
    mode: Any,
    *arguments: Any,
    **keywords: Any,
) -> Iterator[Array]:
    """As in SciPy, the first call gets an array to fill, and need not return it."""
    for number, (axis, own) in enumerate(zip(axes, each(mode, len(axes), "mode"), strict=True)):
        if number or is_dask_array(input):
            yield taken(derivative(input, axis, target.dtype, own, *arguments, **keywords))
        else:
            first = library(input).zeros(input.shape, target.dtype)
            derivative(input, axis, first, own, *arguments, **keywords)
            yield first


def _total(terms: Iterator[Array]) -> Array:
    total = next(terms)
    for term in terms:
        total += term
    return total


@on_any_array
def generic_laplace(
    input: Array,
    derivative2: Derivative,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: Sequence[Any] = (),
    extra_keywords: Mapping[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Array:
    """The sum over the axes of ``derivative2(input, axis, output, mode, cval, ...)``."""
    target, chosen = Output.of(output, input), chosen_axes(axes, input.ndim)
    if not chosen:
        return target.deliver(input, input)
    arguments: Any = chosen, mode, cval, *extra_arguments
    terms = _by_axis(derivative2, input, target, *arguments, **(extra_keywords or {}))
    return target.deliver(_total(terms))


@on_any_array
def generic_gradient_magnitude(
    input: Array,
    derivative: Derivative,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: Sequence[Any] = (),
    extra_keywords: Mapping[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Array:
    """The root of the summed squares of ``derivative(input, axis, output, mode, cval, ...)``."""
    target, chosen = Output.of(output, input), chosen_axes(axes, input.ndim)
    if not chosen:
        return target.deliver(input, input)
    arguments: Any = chosen, mode, cval, *extra_arguments
    slopes = _by_axis(derivative, input, target, *arguments, **(extra_keywords or {}))
    squares = _total(slope * slope for slope in slopes)
    root = np.sqrt if is_dask_array(squares) else library(squares).sqrt
    return target.deliver(cast(root(squares), target.dtype))


@on_any_array
def laplace(
    input: Array, output: Any = None, mode: Any = "reflect", cval: float = 0.0, *, axes: Any = None
) -> Array:
    """The sum of the second differences along the axes."""

    def second_difference(array: Array, axis: int, *rest: Any) -> Array:
        return correlate1d(array, (1, -2, 1), axis, *rest)

    return generic_laplace(input, second_difference, output, mode, cval, axes=axes)


def _gaussian_derivative(order: int, sigmas: Any, keywords: Mapping[str, Any]) -> Derivative:
    def derivative(array: Array, axis: int, *rest: Any) -> Array:
        orders = [order * (other == axis) for other in range(array.ndim)]
        return gaussian_filter(array, sigmas, orders, *rest, **keywords)

    return derivative


@on_any_array
def gaussian_laplace(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The Laplacian of a Gaussian blur. ``kwargs`` go to `gaussian_filter`."""
    chosen = chosen_axes(axes, input.ndim)
    known = dict(zip(chosen, each(sigma, len(chosen), "sigma"), strict=True))
    derivative = _gaussian_derivative(2, [known.get(axis, 0) for axis in range(input.ndim)], kwargs)
    return generic_laplace(input, derivative, output, mode, cval, axes=chosen)


@on_any_array
def gaussian_gradient_magnitude(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The length of a Gaussian blur's gradient. As in SciPy, the blur is along every axis."""
    derivative = _gaussian_derivative(1, sigma, kwargs)
    return generic_gradient_magnitude(input, derivative, output, mode, cval, axes=axes)
