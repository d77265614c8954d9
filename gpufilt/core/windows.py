"""The shape of a window: ``size`` and ``footprint``."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import on_gpu
from gpufilt.core.interchange import adopt

Size: TypeAlias = int | tuple[int, int]

MAX_SIDE = 4095


class Margins(NamedTuple):
    """How many pixels a window reaches beyond its centre."""

    above: int = 0
    below: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def around(cls, rows: int, columns: int) -> "Margins":
        """The margins of a rectangle. An even side reaches further up or left, as in SciPy."""
        return cls(rows // 2, (rows - 1) // 2, columns // 2, (columns - 1) // 2)

    def then(self, other: "Margins") -> "Margins":
        """The reach of this window followed by another."""
        return Margins(*(first + second for first, second in zip(self, other, strict=True)))


class Window(NamedTuple):
    """A rectangle, or the part of it that a footprint marks. It can be a cache key."""

    rows: int
    columns: int
    packed: bytes | None = None
    """The footprint, one byte per pixel; None for the whole rectangle."""

    @property
    def margins(self) -> Margins:
        return Margins.around(self.rows, self.columns)

    @property
    def reach(self) -> Margins:
        """The margins without a footprint's blank edges."""
        if self.packed is None:
            return self.margins
        sides: list[int] = []
        for axis in (1, 0):
            used = np.flatnonzero(self.footprint.any(axis)) - self.footprint.shape[1 - axis] // 2
            sides += [max(-int(used[0]), 0), max(int(used[-1]), 0)]
        return Margins(*sides)

    @property
    def area(self) -> int:
        return self.rows * self.columns if self.packed is None else self.packed.count(1)

    @property
    def footprint(self) -> np.ndarray[Any, Any]:
        if self.packed is None:
            return np.ones((self.rows, self.columns), bool)
        return np.frombuffer(self.packed, bool).reshape(self.rows, self.columns)

    def offsets(self) -> list[tuple[int, int]]:
        """(row, column) of each pixel, from the centre, in row order."""
        places = np.argwhere(self.footprint) - (self.rows // 2, self.columns // 2)
        return [(row, column) for row, column in places.tolist()]


def parse_window(size: Size, footprint: Any = None, name: str = "size") -> Window:
    """The window that ``footprint`` describes, or else ``size``."""
    if footprint is not None:
        return _from_footprint(footprint)
    if type(size) is int or not isinstance(size, tuple | list | np.ndarray):
        side = checks.integer(name, size, 1, MAX_SIDE)
        return Window(side, side)
    if isinstance(size, np.ndarray) and size.ndim > 1:
        raise ValueError(
            f"{name} must be an integer or (rows, columns), not an array of shape {size.shape}; "
            "where an operation takes a mask, it is footprint="
        )
    rows, columns = [checks.integer(name, side, 1, MAX_SIDE) for side in checks.pair(name, size)]
    return Window(rows, columns)


def parse_odd_size(size: int, name: str = "size") -> int:
    size = checks.integer(name, size, 1, MAX_SIDE)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, not {size}; try {size - 1} or {size + 1}")
    return size


def host_matrix(values: Any, name: str) -> np.ndarray[Any, Any]:
    """A footprint or mask of weights as a real 2-D NumPy array, no larger than a window may be."""
    array = adopt(values, name)
    array = array.get() if on_gpu(array) else array
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a 2-D array that is not empty, not shape {array.shape}")
    if max(array.shape) > MAX_SIDE:
        raise ValueError(f"{name} may have sides of at most {MAX_SIDE}, not shape {array.shape}")
    return array


def _from_footprint(footprint: Any) -> Window:
    mask = host_matrix(footprint, "footprint") != 0
    if not mask.any():
        raise ValueError("footprint must have at least one true pixel, but all are false")
    rows, columns = mask.shape
    return Window(rows, columns, None if mask.all() else mask.tobytes())
