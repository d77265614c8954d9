"""Masks of a Gaussian's derivatives, and the responses to several masks at once."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, float_result, working
from gpufilt.core.regions import Region
from gpufilt.engine.call import Call
from gpufilt.filters.linear.averages import weighted_total
from gpufilt.filters.linear.precision import float_type
from gpufilt.filters.linear.scaled_masks import ScaledMask, gaussian_mask, scaled_passes
from gpufilt.lang.pixel import PixelProgram

TOPIC = "Derivatives and ridges"


@functools.lru_cache(maxsize=64, typed=True)
def bell_weights(variance: float, order: int, radius: int) -> np.ndarray[Any, Any]:
    """A sampled Gaussian that sums to 1, or a derivative of it, as correlation takes it."""
    x = np.arange(radius, -radius - 1, -1)
    if variance == 0:
        return (x == 0) * float(order == 0)
    bell = np.exp(-0.5 / variance * x**2)
    # The derivative of p(x) times the bell is p'(x) - x p(x) / variance times the bell.
    factor = np.eye(1, order + 1)[0]
    for _ in range(order):
        slopes = np.append(factor[1:] * np.arange(1, order + 1), 0)
        factor = slopes + np.append(0, factor[:-1]) * (1 / -variance)
    polynomial = np.power.outer(x.astype(np.float64), np.arange(order + 1)) @ factor
    return polynomial * (bell / bell[::-1].sum())


@functools.lru_cache(maxsize=256)
def derivative_mask(
    sigmas: tuple[float, ...],
    orders: tuple[int, ...],
    steps: tuple[float, ...],
    truncate: float = 4.0,
    name: str = "sigma",
    balanced: bool = False,
) -> ScaledMask:
    """SciPy's weights, for pixels ``steps`` apart. ``sigmas`` are in pixels.

    Those of even orders answer a little to a constant, unless they are ``balanced``.
    """
    lines, radii = [], gaussian_mask(sigmas, truncate, name).weights.reach.before
    for sigma, order, step, radius in zip(sigmas, orders, steps, radii, strict=True):
        if order and not radius:
            raise ValueError(
                f"{name} is {sigma:g} pixels along an axis with a derivative, which needs at "
                f"least 0.5 / truncate; truncate is {truncate:g}"
            )
        line = bell_weights(sigma * sigma * bool(radius), order, radius)
        if balanced and order:
            line = line - math.fsum(line) * bell_weights(sigma * sigma, 0, radius)
        lines.append(line / step**order)
    return scaled_passes(lines)


def second_orders(axes: int, pairs: Sequence[tuple[int, int]]) -> list[tuple[int, ...]]:
    """For each pair of spatial axes, the order along every axis that primitives see."""
    return [tuple(map(pair.count, range(min(axes - 2, 0), axes))) for pair in pairs]


def responses(
    source: Array, like: Array, masks: Sequence[ScaledMask], border: Border, region: Region
) -> list[Array]:
    """The correlation with each mask, in floats that are fine enough for the result ``like``."""
    held = float_type(source.dtype, float_result(like.dtype), border)
    found = [empty(source, like.shape, held) for _ in masks]
    for mask, response in zip(masks, found, strict=True):
        weighted_total(source, response, mask, border, region)
    return found


def scratch_for(count: int, call: Call, dtype: DType) -> int:
    """The bytes of ``count`` responses at one sample."""
    return count * max(float_result(working(x)).itemsize for x in (call.dtype, dtype))


def run_joined(
    call: Call,
    masks: Sequence[ScaledMask],
    program: PixelProgram,
    border: Border,
    dtype: DTypeLike | None,
) -> Array:
    """What ``program`` makes of the responses to ``masks``, which have one shape."""

    def compute(source: Array, result: Array, region: Region) -> None:
        run_pixels(responses(source, result, masks, border, region), result, program)

    result_type = float_result(call.dtype, dtype)
    scratch = scratch_for(len(masks), call, result_type)
    return call.run_windowed(compute, border, masks[0].weights.reach, result_type, scratch)
