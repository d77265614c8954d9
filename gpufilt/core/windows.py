"""Windows and their reach, with an entry for each spatial axis; ``size`` and ``footprint``."""

import functools
import math
import operator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import on_gpu, plain_bools
from gpufilt.core.interchange import adopt
from gpufilt.core.space import AXIS_NAMES, per_axis, with_rows

Size: TypeAlias = int | tuple[int, ...]

MAX_SIDE = 4095
MOST_VISITED = 2**20
"""The pixels of a window that is gone through once for each output."""
MOST_SEARCHED = 2**17
"""The same, if it is gone through again and again."""


class Reach(NamedTuple):
    """How many pixels lie before and after an output pixel among those it needs, on each axis."""

    before: tuple[int, ...] = (0, 0)
    after: tuple[int, ...] = (0, 0)

    @classmethod
    def around(cls, *sides: int) -> "Reach":
        """That of a box. An even side reaches further before its centre, as in SciPy."""
        return cls(tuple([side // 2 for side in sides]), tuple([(side - 1) // 2 for side in sides]))

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(before + 1 + after for before, after in zip(*self, strict=True))

    @property
    def farthest(self) -> int:
        return max(*self.before, *self.after)

    def over(self, axes: int) -> "Reach":
        """The same over as many axes; those that are added in front have none."""
        return Reach(*((0,) * (axes - len(side)) + side for side in self))

    def then(self, other: "Reach") -> "Reach":
        """The reach of this window followed by another."""
        return _then(self, other)

    def times(self, count: int) -> "Reach":
        return Reach(*(tuple(count * pixels for pixels in side) for side in self))

    def mirrored(self) -> "Reach":
        return Reach(self.after, self.before)


class Window(NamedTuple):
    """A box, or the part of it that a footprint marks. It can be a cache key."""

    shape: tuple[int, ...]
    packed: bytes | None = None
    """The footprint, one byte per pixel; None for the whole box."""
    centre: tuple[int, ...] | None = None
    """Counted from the box's corner, if it is not where SciPy has it."""

    @classmethod
    def box(cls, reach: Reach) -> "Window":
        return cls(reach.sides, None, reach.before)

    @classmethod
    def of(cls, footprint: np.ndarray[Any, Any]) -> "Window":
        return cls(footprint.shape, None if footprint.all() else plain_bools(footprint).tobytes())

    @property
    def is_box(self) -> bool:
        return self.packed is None

    @property
    def reach(self) -> Reach:
        return _reach(self.shape, self.centre)

    @property
    def marked_reach(self) -> Reach:
        """The reach without a footprint's blank edges."""
        return self.reach if self.is_box else _marked_reach(self)

    @property
    def holds_centre(self) -> bool:
        return self.is_box or bool(self.footprint[self.reach.before])

    @property
    def area(self) -> int:
        return math.prod(self.shape) if self.packed is None else self.packed.count(1)

    @property
    def footprint(self) -> np.ndarray[Any, Any]:
        if self.packed is None:
            return np.ones(self.shape, bool)
        return np.frombuffer(self.packed, bool).reshape(self.shape)

    def mirrored(self) -> "Window":
        """The window with every offset negated."""
        return Window(self.shape, self.packed and self.packed[::-1], self.reach.after)

    def on_axes(self, *axes: int) -> "Window":
        """The same without the other axes, along which it must have one pixel."""
        centre = self.centre and tuple(self.centre[axis] for axis in axes)
        return Window(tuple(self.shape[axis] for axis in axes), self.packed, centre)

    def offsets(self) -> list[tuple[int, ...]]:
        """Of each pixel from the centre, in C order."""
        return list(map(tuple, (np.argwhere(self.footprint) - self.reach.before).tolist()))


@functools.lru_cache(maxsize=256)
def _then(first: Reach, second: Reach) -> Reach:
    axes = max(len(first.before), len(second.before))
    pairs = zip(first.over(axes), second.over(axes), strict=True)
    return Reach(*(tuple(map(operator.add, *pair)) for pair in pairs))


@functools.lru_cache(maxsize=256)
def _reach(shape: tuple[int, ...], centre: tuple[int, ...] | None) -> Reach:
    if centre is None:
        return Reach.around(*shape)
    return Reach(centre, tuple(side - 1 - at for side, at in zip(shape, centre, strict=True)))


@functools.lru_cache(maxsize=16)
def _marked_reach(window: Window) -> Reach:
    marks, sides = window.footprint, []
    for axis, centre in enumerate(window.reach.before):
        used = np.flatnonzero(marks.any(tuple({*range(marks.ndim)} - {axis}))) - centre
        sides.append((max(-int(used[0]), 0), max(int(used[-1]), 0)))
    return Reach(*zip(*sides, strict=True))


def parse_window(size: Size, footprint: Any = None, name: str = "size", axes: int = 2) -> Window:
    """The window that ``footprint`` describes, or else ``size``."""
    if footprint is not None:
        return _from_footprint(footprint, axes)
    if type(size) is int and axes == 2:
        return Window((checks.integer(name, size, 1, MAX_SIDE),) * 2)
    if getattr(size, "ndim", 0) > 1:
        raise ValueError(
            f"{name} must be an integer or {AXIS_NAMES[axes]}, not an array of shape "
            f"{np.shape(size)}; where an operation takes a mask, it is footprint="
        )
    sides = tuple(checks.integer(name, n, 1, MAX_SIDE) for n in per_axis(name, size, axes))
    return Window(with_rows(sides, 1))


def check_area(name: str, area: int, most: int) -> None:
    """For an operation whose work at each pixel grows with the window's."""
    if area > most:
        raise ValueError(
            f"{name} makes a window of {area:,} pixels, and here it may have {most:,} at most, "
            "as the time grows with it"
        )


def parse_odd_size(size: int, name: str = "size") -> int:
    size = checks.integer(name, size, 1, MAX_SIDE)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, not {size}; try {size - 1} or {size + 1}")
    return size


def host_matrix(values: Any, name: str, axes: int = 2) -> np.ndarray[Any, Any]:
    """A footprint or weights as a real NumPy array that fits a window. A signal's is one row."""
    array = adopt(values, name)
    array = array.get() if on_gpu(array) else array
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != axes or array.size == 0:
        raise ValueError(
            f"{name} must be a {axes}-D array that is not empty, as spatial_dims is {axes}; "
            f"not shape {array.shape}"
        )
    if max(array.shape) > MAX_SIDE:
        raise ValueError(f"{name} may have sides of at most {MAX_SIDE}, not shape {array.shape}")
    return array[None] if axes == 1 else array


def _from_footprint(footprint: Any, axes: int) -> Window:
    mask = host_matrix(footprint, "footprint", axes) != 0
    if not mask.any():
        raise ValueError("footprint must have at least one true pixel, but all are false")
    return Window.of(mask)
