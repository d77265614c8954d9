"""The grid that an image or a volume is transformed on, and frequencies on it."""

import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, library, upload

Indices: TypeAlias = np.ndarray[Any, Any]


class Grid(NamedTuple):
    shape: tuple[int, ...]
    image: tuple[int, ...]
    """The sides of the image that lies on it."""
    like: Array
    """An array of the device on which gains are wanted."""
    spacing: tuple[float, ...] = ()
    """Of its samples, in units of the finest; none if that is the same on every axis."""


class Points(NamedTuple):
    """Part of a grid's spectrum: host indices for each axis, signed, with zero frequency at 0."""

    grid: Grid
    indices: tuple[Indices, ...]

    @property
    def xp(self) -> ModuleType:
        return library(self.grid.like)

    def scaled(self, sides: Sequence[float]) -> tuple[Array, ...]:
        """The frequencies in cycles per ``sides`` pixels, as float64 arrays that broadcast.

        Fewer sides than axes stand for the last ones.
        """
        own = zip(np.ix_(*self.indices)[::-1], sides[::-1], self.grid.shape[::-1], strict=False)
        return tuple(upload(self.grid.like, at * side / n) for at, side, n in own)[::-1]

    def squared_distance(self, in_samples: bool = False, centre: Sequence[float] = ()) -> Array:
        """D^2, in cycles per pixel or in samples of the grid; ``centre`` is in the former."""
        grid, axes = self.grid, len(self.indices)
        sides = grid.shape if in_samples else [1 / step for step in grid.spacing or [1] * axes]
        centre = [0] * (axes - len(centre)) + list(centre)
        parts = zip(self.scaled(sides), centre, sides, strict=True)
        return functools.reduce(operator.add, [(f - at * side) ** 2 for f, at, side in parts])

    def pick(self, table: Array, indices: Sequence[Indices]) -> Array:
        """The given indices along each axis of a table on the device."""
        for axis, own in enumerate(indices):
            table = table.take(upload(table, own), axis=axis)
        return table

    def mirrored(self) -> "Points":
        """The opposite frequencies. The Nyquist frequency is its own opposite."""
        pairs = zip(self.indices, self.grid.shape, strict=True)
        return Points(self.grid, tuple(signed(-own, side) for own, side in pairs))


def signed(indices: Indices, length: int) -> Indices:
    """Indices modulo ``length``, from ``-(length // 2)`` on, as ``fftfreq`` has them."""
    return (indices + length // 2) % length - length // 2


def centred(length: int) -> Indices:
    return np.arange(length, dtype=np.int64) - length // 2
