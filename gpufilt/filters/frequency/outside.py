"""Estimating what the blurred image looks like beyond its border, after Reeves (2005).

A mirror image is blurred in the mirrored direction, so under an oblique blur the extension holds
frequencies that the blur would have removed, and Wiener's filter turns them into ripples. A few
steps of conjugate gradients on the extension alone take them out.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpufilt.backends.primitives.programs import sum_pixels
from gpufilt.core.arrays import Array, library
from gpufilt.filters.frequency.function import Response, Transfer
from gpufilt.filters.frequency.grid import Grid, Points
from gpufilt.filters.frequency.plans import plan_for
from gpufilt.filters.frequency.recipe import GridMode, filtered, grid_modes
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value


def refine_outside(
    misfit: Transfer, mode: GridMode, steps: int, planes: Array, axes: int | None = None
) -> None:
    """Change the extension of ``planes`` so that they hold less of what ``misfit`` passes.

    ``axes`` must be given for signals.
    """
    modes = grid_modes(mode, axes or planes.ndim - 2)
    image = tuple(
        n if x == "wrap" else n // 2 for n, x in zip(planes.shape[2:], modes, strict=True)
    )
    margins = [(n - side) // 2 for n, side in zip(planes.shape[2:], image, strict=True)]
    inside = ..., *(slice(at, at + side) for at, side in zip(margins, image, strict=True))
    penalty = Transfer(f"above_mean({misfit})", partial(_above_mean, misfit), misfit._traits)
    plan = plan_for(planes, image, penalty, modes, planes.dtype, on_grid=True)

    def penalised(values: Array) -> Array:
        result = filtered(values, plan)
        result[inside] = 0
        return result

    slope = penalised(planes)
    direction, energy = slope.copy(), _dot(slope, slope)
    for _ in range(steps):
        change = penalised(direction)
        step = _ratio(energy, _dot(direction, change), planes)
        planes -= step * direction
        change *= step
        slope -= change
        energy, previous = _dot(slope, slope), energy
        direction *= _ratio(energy, previous, planes)
        direction += slope


def _above_mean(misfit: Transfer, grid: Grid) -> Response:
    """Brightness itself must cost nothing, or the extension would fade to black."""
    response, zero = misfit._on_grid(grid), np.zeros(1, np.int64)
    of_mean = response(Points(grid, (zero,) * len(grid.shape)))
    return lambda points: points.xp.maximum(response(points) - of_mean, 0)


def _dot(first: Array, second: Array) -> Array:
    """For each plane."""
    shape = (-1, 1, math.prod(first.shape[2:]), 1)
    totals = sum_pixels([first.reshape(shape), second.reshape(shape)], PixelProgram(product))
    return totals.reshape(*first.shape[:2], *[1] * (first.ndim - 2))


def product(inputs: Sequence[Value]) -> list[Total]:
    return [Total("add", inputs[0].astype("float64") * inputs[1].astype("float64"))]


def _ratio(top: Array, bottom: Array, like: Array) -> Array:
    """0 for a plane that has converged."""
    with np.errstate(all="ignore"):
        return library(top).where(bottom > 0, top / bottom, 0).astype(like.dtype)
