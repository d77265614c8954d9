"""Networks that pick ranks of a window and share work between vertically adjacent outputs.

The pixels common to a group of outputs are sorted once, and those that can no longer be the
wanted rank are dropped. Each half of the group then merges in what only it has in common.
"""

from collections.abc import Set
from itertools import groupby
from typing import NamedTuple, TypeAlias

from gpufilt.core.windows import Window
from gpufilt.lang.networks import merge, select, sort
from gpufilt.lang.values import Value
from gpufilt.lang.window import Taps

_Pixels: TypeAlias = frozenset[tuple[int, ...]]


class _Run(NamedTuple):
    """What is left of ``size`` sorted pixels, of which ``dropped`` were too small."""

    values: list[Value]
    dropped: int = 0
    size: int = 0


def sharing(window: Window, gpu: bool) -> tuple[int, bool]:
    """How many outputs share a run of the network, and whether values are carried to the next."""
    if len(window.shape) == 3:
        return (1, False) if gpu else (4 if window.shape[1] > 1 else 1, window.shape[1] > 1)
    if window.shape[-2] <= 3:
        return (4 if window.shape[-1] <= 15 else min(window.shape[-2], 2)), False
    if window.is_box and max(window.shape) <= (7 if gpu else 5):
        return 8, not gpu
    return 4, not gpu


def lines_of(taps: Taps, window: Window, row: int = 0) -> list[list[Value]]:
    """The window of the output ``row`` rows down, by its rows, which its neighbours share."""
    offsets = sorted((y, *z, x) for *z, y, x in window.offsets())
    lines = groupby(offsets, key=lambda offset: offset[0])
    return [[taps[*z, row + y, x] for y, *z, x in line] for _, line in lines]


def sorted_ranks(
    taps: Taps,
    window: Window,
    low: int,
    high: int,
    rows: int | None = None,
    presorted: bool = False,
) -> list[list[Value]]:
    """Sorted indices ``low`` to ``high`` of the windows of ``rows`` outputs, or ``taps.rows``.

    ``presorted`` says that each row of a box comes in order already.
    """
    # A pixel is its row, along which outputs share, and then its other offsets.
    offsets = sorted((y, *z, x) for *z, y, x in window.offsets())
    windows = [
        frozenset((row + y, *rest) for y, *rest in offsets) for row in range(rows or taps.rows)
    ]
    # Counted from here, the rows that a half of a group adds form an aligned block.
    origin = offsets[0][0] - 1

    def trimmed(run: _Run) -> _Run:
        unseen = len(offsets) - run.size
        first = max(low - run.dropped - unseen, 0)
        return _Run(run.values[first : high - run.dropped + 1], run.dropped + first, run.size)

    def merged(first: _Run, second: _Run) -> _Run:
        dropped, size = first.dropped + second.dropped, first.size + second.size
        if low == high and size == len(offsets):
            return _Run([select(first.values, second.values, low - dropped)], low, size)
        return trimmed(_Run(merge(first.values, second.values), dropped, size))

    def in_order(pixels: _Pixels) -> _Run:
        lines = sorted({row - origin for row, *_ in pixels})
        if len(lines) <= 1 or len(pixels) < 2 * len(lines):
            values = [taps[*z, y, x] for y, *z, x in sorted(pixels)]
            return trimmed(_Run(values if presorted else sort(values), 0, len(pixels)))
        # Cutting at the roundest row makes the same blocks turn up for other outputs.
        level = (lines[0] ^ lines[-1]).bit_length() - 1
        cut = origin + (lines[-1] >> level << level)
        upper = frozenset(pixel for pixel in pixels if pixel[0] < cut)
        return merged(in_order(upper), in_order(pixels - upper))

    def finish(group: list[_Pixels], seen: Set[tuple[int, ...]], run: _Run) -> list[list[Value]]:
        common = frozenset.intersection(*group)
        if common - seen:
            run = merged(run, in_order(common - seen))
        if len(group) == 1:
            return [run.values]
        half = len(group) // 2
        return finish(group[:half], common, run) + finish(group[half:], common, run)

    return finish(windows, frozenset(), _Run([]))
