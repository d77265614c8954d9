"""Choosing how a rank is selected: by a network compiled for it, or by the general primitive."""

from functools import reduce
from itertools import groupby
from operator import add

from gpufilt.backends.primitives.ranks import Rank, window_rank
from gpufilt.backends.primitives.windows import run_window
from gpufilt.core.arrays import Array, clean, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.slabs import slabs
from gpufilt.core.windows import Window
from gpufilt.programs.selection import sorted_ranks
from gpufilt.programs.values import Value, where
from gpufilt.programs.window import Taps, WindowProgram

_LONGEST_NETWORK_SIDE = 15
_LARGEST_NETWORK_CPU = 121
_LARGEST_NETWORK_GPU = 49
_LARGEST_OMITTING_NETWORK = 49


def select_rank(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, top: int = 0
) -> None:
    """``window_rank`` by the fastest means."""
    omits = border.omit_nan and source.dtype.kind == "f"
    by_cost = "network" if _suits_network(source, window, omits) else "general"
    if chosen("ranks", by_cost) != "network":
        window_rank(source, result, window, rank, border, top)
    elif omits:
        if border.mode == "shrink":
            border = Border("constant", float("nan"))
        program = WindowProgram(_omitting_nan, (window, rank), propagate_nan=False)
        run_window(source, result, program, border, top=top)
    else:
        program = WindowProgram(_of_whole_window, (window, rank.among(window.area)))
        run_window(source, result, program, border, top=top)
        if border.mode == "shrink":
            _redo_frame(source, result, window, rank, border, top)


def _suits_network(source: Array, window: Window, omits: bool) -> bool:
    if window.rows > _LONGEST_NETWORK_SIDE or window.columns > _LONGEST_NETWORK_SIDE:
        return False
    if omits:
        return window.area <= _LARGEST_OMITTING_NETWORK
    return window.area <= (_LARGEST_NETWORK_GPU if on_gpu(source) else _LARGEST_NETWORK_CPU)


def _of_whole_window(taps: Taps, window: Window, index: int) -> list[Value]:
    return [values[0] for values in sorted_ranks(taps, window, index, index)]


def _omitting_nan(taps: Taps, window: Window, rank: Rank) -> list[Value]:
    """NaN sorts last, so each one only moves the wanted index down."""
    offsets = window.offsets()
    area = len(offsets)
    one = taps.tracer.constant(1, taps[0, 0].type)
    outputs = []
    for row, values in enumerate(sorted_ranks(taps, window, 0, rank.among(area))):
        lines = groupby(offsets, key=lambda offset: offset[0])
        flags = ([where(taps[row + y, x].is_nan(), one, 0) for y, x in line] for _, line in lines)
        missing = reduce(add, (reduce(add, line) for line in flags))
        picked = values[-1]
        for left in range(area - 1, 0, -1):
            if rank.among(left) < rank.among(left + 1):
                picked = where(missing >= area - left, values[rank.among(left)], picked)
        outputs.append(picked)
    return outputs


def _redo_frame(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, top: int
) -> None:
    """Mend the pixels whose window "shrink" cuts, which a network cannot do."""
    above, below, left, right = window.margins
    rows, columns = source.shape[1:3]
    bottom = top + result.shape[1]
    for first, last, start, stop in (
        (top, min(above, bottom), 0, columns),
        (max(rows - below, top), bottom, 0, columns),
        (top, bottom, 0, min(left, columns)),
        (top, bottom, max(columns - right, 0), columns),
    ):
        if first >= last or start >= stop:
            continue
        y, x = max(first - above, 0), max(start - left, 0)
        strips = source[:, y : last + below, x : stop + right]
        for images, _ in slabs(strips, 2 * source.itemsize, least_rows=rows):
            strip = clean(strips[images])
            ranked = empty(strip, (len(strip), last - first, *strip.shape[2:]), strip.dtype)
            window_rank(strip, ranked, window, rank, border, first - y)
            result[images, first - top : last - top, start:stop] = ranked[
                :, :, start - x : stop - x
            ]
