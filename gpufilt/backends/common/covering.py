"""Covering a footprint with a few boxes, for the minimum and maximum of either backend.

A kernel holds a tile of keys. Taking the maximum of the tile and a shifted copy doubles the box
that each cell stands for, and a tap then reads a whole box of the footprint at once. This is the
chord method of Urbach and Wilkinson (2008) with boxes for chords, and one table in place of many.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from gpufilt.core.arrays import frozen
from gpufilt.core.windows import Reach, Window

Mask: TypeAlias = np.ndarray[Any, Any]
Shift: TypeAlias = tuple[int, int]

_TAPS_PER_DOUBLING = 4  # what a doubling costs


@functools.lru_cache(maxsize=32)
def plan_cover(
    window: Window, piece_rows: int, piece_columns: int, channels: int, pitch: int
) -> np.ndarray[Any, Any]:
    """The instructions for a tile with ``pitch`` cells to a row, as int32.

    The footprint is cut into pieces that the tile has room for. The plan is their number, then

    - for each piece: its first row and sample from the centre, its rows, and its number of steps;
    - for each step: two shifts to double by (0 for none), its number of taps, and the taps.

    Shifts and taps count cells of the tile.
    """
    footprint, strides = window.footprint, np.array([pitch, channels])
    above, left = window.reach.before
    parts: list[Any] = []
    known: dict[tuple[Any, ...], list[Any]] = {}
    pieces = 0
    for row, column, piece in _pieces(footprint, piece_rows, piece_columns):
        identity = (piece.shape, np.packbits(piece).tobytes())
        if identity not in known:
            known[identity] = list(_steps(piece, strides))
        start = (row - above, (column - left) * channels)
        parts += [(*start, len(piece), len(known[identity])), *known[identity]]
        pieces += 1
    return frozen(np.concatenate([(pieces,), *parts], dtype=np.int32))


def within(window: Window, shape: tuple[int, ...]) -> Window:
    """In any mode, a box finds nothing new beyond the length of the image."""
    if not window.is_box or window.reach.farthest <= min(shape):
        return window
    return Window.box(Reach(*(tuple(map(min, side, shape)) for side in window.reach)))


def _pieces(footprint: Mask, rows: int, columns: int) -> Iterator[tuple[int, int, Mask]]:
    """The parts that are not empty, each without its empty rows and columns at the sides."""
    height, width = footprint.shape
    for top, left in itertools.product(range(0, height, rows), range(0, width, columns)):
        piece = footprint[top : top + rows, left : left + columns]
        down, across = (np.flatnonzero(piece.any(axis)) for axis in (1, 0))
        if down.size:
            trimmed = piece[down[0] : down[-1] + 1, across[0] : across[-1] + 1]
            yield top + down[0], left + across[0], trimmed


def _steps(piece: Mask, strides: Mask) -> Iterator[Mask]:
    shifts, fits = _doublings(piece)
    cheapest = _cover(shifts, fits)
    while len(cheapest) > 1:
        shorter = _cover(shifts, fits[: len(cheapest) - 1])
        if sum(map(len, shorter)) > sum(map(len, cheapest)) + _TAPS_PER_DOUBLING:
            break
        cheapest = shorter
    waiting: list[int] = []
    for level, taps in enumerate(cheapest):
        if level:
            waiting.append(int(strides @ shifts[level - 1]))
        if len(taps) or len(waiting) == 2:
            header = (*[*waiting, 0, 0][:2], len(taps))
            yield np.concatenate([header, taps @ strides], dtype=np.int32)
            waiting = []


def _doublings(piece: Mask) -> tuple[list[Shift], list[Mask]]:
    """A chain of ever larger boxes: the shift that makes each, and where each one fits."""
    shifts: list[Shift] = []
    fits, rows, columns = [piece], 1, 1
    while True:
        options = [(0, columns), (rows, 0)]
        grown = [fits[-1] & _moved(fits[-1], shift) for shift in options]
        best = int(np.argmax([np.count_nonzero(mask) for mask in grown]))
        if not grown[best].any():
            return shifts, fits
        shifts.append(options[best])
        fits.append(grown[best])
        rows, columns = rows + options[best][0], columns + options[best][1]


def _cover(shifts: list[Shift], fits: list[Mask]) -> list[Mask]:
    """The (row, column) of the taps for each box. Larger boxes cover all that they can."""
    bare = fits[0].copy()
    taps = []
    for level in reversed(range(len(fits))):
        useful = bare
        for shift in shifts[:level]:
            useful = useful | _moved(useful, shift)
        covered = fits[level] & useful
        # Any box can slide towards the grid of its own size without uncovering a given pixel,
        # so those on the grid or against an edge are enough.
        for axis, (down, across) in enumerate([(1, 0), (0, 1)]):
            side = 1 + sum(shift[axis] for shift in shifts[:level])
            off_grid = np.expand_dims(np.arange(bare.shape[axis]) % side > 0, 1 - axis)
            is_free = _moved(fits[level], (down, across)) & _moved(fits[level], (-down, -across))
            covered &= ~(off_grid & is_free)
        taps.append(np.argwhere(covered))
        for down, across in shifts[:level]:
            covered = covered | _moved(covered, (-down, -across))
        bare &= ~covered
    return taps[::-1]


def _moved(mask: Mask, shift: Shift) -> Mask:
    """What lies ``shift`` away from each pixel; false outside."""
    source = tuple(slice(step, None) if step >= 0 else slice(step) for step in shift)
    target = tuple(slice(-step, None) if step <= 0 else slice(-step) for step in shift)
    result = np.zeros(mask.shape, bool)
    result[target] = mask[source]
    return result
