"""The grid that an image is transformed on, and frequencies on it."""

from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, library, upload

Indices: TypeAlias = np.ndarray[Any, Any]


class Grid(NamedTuple):
    shape: tuple[int, int]
    image: tuple[int, int]
    """The sides of the image that lies on it."""
    like: Array
    """An array of the device on which gains are wanted."""


class Points(NamedTuple):
    """Rows and columns of a grid's spectrum: host indices, signed, with zero frequency at 0."""

    grid: Grid
    rows: Indices
    columns: Indices

    @property
    def xp(self) -> ModuleType:
        return library(self.grid.like)

    def scaled(self, sides: tuple[float, float]) -> tuple[Array, Array]:
        """The frequencies in cycles per ``sides`` pixels, as a column and a row of float64."""
        down = self.rows * sides[0] / self.grid.shape[0]
        across = self.columns * sides[1] / self.grid.shape[1]
        return upload(self.grid.like, down[:, None]), upload(self.grid.like, across[None])

    def squared_distance(
        self, in_samples: bool = False, centre: tuple[float, float] = (0, 0)
    ) -> Array:
        """D^2, in cycles per pixel or in samples of the grid; ``centre`` is in the former."""
        sides = self.grid.shape if in_samples else (1, 1)
        down, across = self.scaled(sides)
        return (down - centre[0] * sides[0]) ** 2 + (across - centre[1] * sides[1]) ** 2

    def pick(self, table: Array, rows: Indices, columns: Indices) -> Array:
        """The given rows and columns of a table on the device."""
        rows, columns = upload(table, rows), upload(table, columns)
        return table.take(rows, axis=0).take(columns, axis=1)

    def mirrored(self) -> "Points":
        """The opposite frequencies. The Nyquist frequency is its own opposite."""
        rows, columns = self.grid.shape
        return Points(self.grid, signed(-self.rows, rows), signed(-self.columns, columns))


def signed(indices: Indices, length: int) -> Indices:
    """Indices modulo ``length``, from ``-(length // 2)`` on, as ``fftfreq`` has them."""
    return (indices + length // 2) % length - length // 2


def centred(length: int) -> Indices:
    return np.arange(length, dtype=np.int64) - length // 2
