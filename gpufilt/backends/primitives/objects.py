"""Connected components, what can be measured of them, and the lower envelope of parabolas."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array

# The columns of the table of `total_objects`: the area and four sums; then the greatest of four
# values; then that of their complements. The four are slice, row, column and pixel.
SUMS, GREATEST, COMPLEMENTS, TOTALS = 1, 5, 9, 13


class Link(NamedTuple):
    """A neighbour in an earlier line. The lines of a volume's slices follow each other."""

    back: int
    """How many lines before the pixel's own it lies."""
    down: int
    across: int
    is_corner: bool
    """Whether the two pixels beside both are linked to them too, and so may stand in for it."""


class Adjacency(NamedTuple):
    """Which pixels touch."""

    rows: int
    """The lines of one slice."""
    along: bool
    """Whether neighbours within a line do."""
    links: tuple[Link, ...]

    @classmethod
    def of(cls, structure: np.ndarray[Any, Any], shape: tuple[int, ...]) -> "Adjacency":
        """From a symmetric ``structure`` of side 3 with two or more axes.

        Links cross the ends of the axes between the first and the rows, so those need a margin.
        """
        centre = (1,) * (structure.ndim - 1)
        along, links = bool(structure[*centre, 0]), []
        for *line, across in itertools.product((-1, 0, 1), repeat=structure.ndim):
            marks = structure[*(step + 1 for step in line)]
            back = -sum(x * math.prod(shape[axis + 1 : -1]) for axis, x in enumerate(line))
            fits = all(side > 1 or not step for side, step in zip(shape, line, strict=False))
            if back > 0 and fits and marks[across + 1]:
                links.append(Link(back, line[-1], across, bool(along and across and marks[1])))
        return cls(shape[-2], along, tuple(links))

    @property
    def table(self) -> np.ndarray[Any, Any]:
        """The links as rows of int64; a row of zeros follows, so that it is never empty."""
        return np.array([*self.links, (0, 0, 0, 0)], np.int64)


@primitive("components")
def label_components(marks: Array, labels: Array, adjacency: Adjacency) -> None:
    """Number the components of non-zero uint8 ``marks``, shaped (images, lines, columns).

    The int32 numbers of an image start at 1, in the order of the components' first pixels.
    """


@primitive("components")
def select_components(
    marks: Array, out: Array, adjacency: Adjacency, seed: int, least: int
) -> None:
    """1 in the components that have ``least`` marks of ``seed`` or more; 0 elsewhere.

    ``out`` is uint8, and may be ``marks``. Neighbours within a line must touch.
    """


@primitive("totals")
def total_objects(labels: Array, pixels: Array, table: Array) -> None:
    """Gather each pixel of (slices, rows, columns) into row ``label - 1`` of an int64 ``table``.

    Labels are int32, and 0 is skipped. Pixels are added as float64 if they are floats or have 64
    bits. Their extremes are order keys, and those of uint64 have their top bit flipped.
    """


@primitive("envelope")
def lower_envelope(
    heights: Array, out: Array, curvature: float, root: float | None = None, apexes: Array = None
) -> None:
    """``out[i]`` is the least ``heights[j] + curvature * (i - j) ** 2``.

    The arrays are (outer, length, inner), and ``i`` and ``j`` run along the length. ``heights`` has
    the float type of ``out``, and may be ``out``; none is NaN or -inf. Or it is uint8, where 0
    stands for a height of 0 and all else for infinity. With ``root``, ``out`` gets that times the
    square root. The int32 ``apexes`` get the first best ``j``, or any where all are infinite.
    """
