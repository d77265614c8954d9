"""Footprints by name: boolean arrays for `footprint=`. A step takes them as `footprint=disk(25)`.

`disk(radius)`, `ball(radius, spacing=None)`, `diamond(radius)`, `cross(size)` and
`line(length, angle)`. The first three equal scikit-image's.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gpufilt.core import checks
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.core.windows import MAX_SIDE

__all__ = ["ball", "cross", "diamond", "disk", "line"]

_MOST_VOXELS = 2**27
_SLACK = 1 + 1e-12  # 3 x 0.1 lies within 0.3


def disk(radius: float) -> NDArray[np.bool_]:
    """The pixels within ``radius`` of the centre."""
    return _within(radius, (1.0, 1.0), 2)


def ball(radius: float, spacing: Spacing = None) -> NDArray[np.bool_]:
    """The voxels within ``radius`` of the centre, in the unit of their (z, y, x) ``spacing``."""
    return _within(radius, parse_spacing(spacing, 3), 2)


def diamond(radius: float) -> NDArray[np.bool_]:
    """The pixels within ``radius`` steps along rows and columns."""
    return _within(radius, (1.0, 1.0), 1)


def cross(size: int) -> NDArray[np.bool_]:
    """The middle row and column of a square of ``size``."""
    middle = np.arange(checks.integer("size", size, 1, MAX_SIDE)) == size // 2
    return middle[:, None] | middle


def line(length: int, angle: float = 0) -> NDArray[np.bool_]:
    """A thin line through the centre, ``angle`` degrees anticlockwise from horizontal.

    It is about ``length`` long at any angle, so a slanted one has fewer pixels.
    """
    length, turn = checks.integer("length", length, 1, MAX_SIDE), checks.number("angle", angle)
    direction = np.array([-math.sin(math.radians(turn)), math.cos(math.radians(turn))])
    major = int(abs(direction).argmax())
    before, after = (round(x * abs(direction[major])) for x in (length // 2, (length - 1) // 2))
    steps = np.outer(np.arange(-before, after + 1), direction / direction[major])
    offsets = np.rint(steps).astype(int)
    centre = abs(offsets).max(axis=0)
    marks = np.zeros(2 * centre + (offsets.max(axis=0) == centre), bool)
    marks[tuple((offsets + centre).T)] = True
    return marks


def _within(radius: float, steps: tuple[float, ...], norm: int) -> NDArray[np.bool_]:
    limit = checks.number("radius", radius, 0) * _SLACK
    halves = [int(min(limit / step, MAX_SIDE)) for step in steps]
    if max(halves) > MAX_SIDE // 2 or math.prod(2 * x + 1 for x in halves) > _MOST_VOXELS:
        raise ValueError(
            f"radius={radius} is too large: a footprint has at most {MAX_SIDE} pixels a side, "
            f"and {_MOST_VOXELS} in all"
        )
    axes = [abs(np.arange(-x, x + 1) * step) ** norm for x, step in zip(halves, steps, strict=True)]
    return np.asarray(sum(np.ix_(*axes)) <= limit**norm)
