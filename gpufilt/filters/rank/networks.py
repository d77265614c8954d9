"""The window programs that pick one rank."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.dtypes import FLOAT32, limits
from gpufilt.core.windows import Window
from gpufilt.lang.arithmetic import total
from gpufilt.lang.carrying import with_carrying
from gpufilt.lang.networks import sort
from gpufilt.lang.selection import lines_of, sharing, sorted_ranks
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram, trace_window


def whole_windows(window: Window, rank: Rank, gpu: bool) -> WindowProgram:
    group, carries = sharing(window, gpu)
    return WindowProgram(_at_index, (window, rank.among(window.area), group), carries=carries)


def omitting_nan(window: Window, rank: Rank, gpu: bool) -> WindowProgram:
    group, carries = sharing(window, gpu)
    balanced = can_balance(window, rank) and not gpu
    arguments = (window, rank, group if balanced else min(group, 4), balanced)
    return WindowProgram(_among_numbers, arguments, propagate_nan=False, carries=carries)


@functools.lru_cache(maxsize=256)
def steps_per_pixel(program: WindowProgram) -> float:
    traced = trace_window(program._replace(propagate_nan=False), [FLOAT32], [FLOAT32], 1, 0)
    graph = with_carrying(traced.graph, traced.rows).graph if program.carries else traced.graph
    return graph.count("min", "max", "select", "add", "eq", "le") / traced.rows


def _at_index(taps: Taps, window: Window, index: int, group: int) -> list[Value]:
    return [values[0] for values in sorted_ranks(taps, window, index, index, group)]


def _among_numbers(
    taps: Taps, window: Window, rank: Rank, group: int, balanced: bool
) -> list[Value]:
    one = taps.tracer.constant(1, taps.staged)
    counts = Derived(lambda at: where(taps[at].is_nan(), 0, one))
    return among_counted(taps, counts, window, rank, group, balanced)


@dataclass(frozen=True)
class Derived:
    """Taps that are worked out from others."""

    at: Callable[[Any], Value]

    def __getitem__(self, offsets: Any) -> Value:
        return self.at(offsets)


def can_balance(window: Window, rank: Rank) -> bool:
    """Whether ``among_counted`` may take its shorter way."""
    is_median = all(rank.among(n + 2) == rank.among(n) + 1 for n in range(1, min(window.area, 256)))
    return window.is_box and window.shape[-1] >= 3 and is_median


def among_counted(
    values: Any, counts: Any, window: Window, rank: Rank, group: int, balanced: bool
) -> list[Value]:
    """For ``group`` rows, the rank among the values whose count is 1; the others are the greatest.

    Each hole sorts last, and so only moves the wanted index down. That takes all ranks up to the
    usual one. But a median stays where it is if of two holes one sorts first. When each row is
    ``balanced`` like that, only a row's odd hole is left to move it, and a few ranks suffice.
    """
    area, height = window.area, window.shape[-2]
    least = area - height if balanced else 1
    low, high = rank.among(least), rank.among(area)
    source: Any = _balanced_rows(values, counts, window) if balanced else values
    outputs = []
    for row, ranks in enumerate(sorted_ranks(source, window, low, high, group, balanced)):
        # Line by line, as neighbours share those, and in lanes as wide as the pixels'.
        lines = [total(line) for line in lines_of(counts, window, row)]
        left = total([(area // height - x) & 1 for x in lines] if balanced else lines)
        left = left.astype(f"i{left.dtype.itemsize}")
        picked = ranks[-1]
        for count in range(area - 1, least - 1, -1):
            if rank.among(count) < rank.among(count + 1):
                is_fewer = left >= area - count if balanced else left <= count
                picked = where(is_fewer, ranks[rank.among(count) - low], picked)
        if balanced and picked.is_key and rank.among(2) == 0:  # the lower of nothing but holes
            picked = where(total(lines) == 0, picked.nan_key(), picked)
        outputs.append(picked)
    return outputs


def _balanced_rows(values: Any, counts: Any, window: Window) -> Derived:
    """Each row of a box in order, with half of its holes, rounded down, in front."""
    places = sorted({(*z, x) for *z, _, x in window.offsets()})

    @functools.cache
    def line_at(y: int) -> list[Value]:
        line = sort([values[*z, y, x] for *z, x in places])
        holes = len(places) - total([counts[*z, y, x] for *z, x in places])
        lowest = line[0].from_ordinal(holes.tracer.constant(limits(line[0].dtype)[0], line[0].type))
        for step in (1 << bit for bit in range((len(places) // 2).bit_length())):
            moved = zip([lowest] * step + line, line, strict=False)
            line = [where(holes & 2 * step != 0, *pair) for pair in moved]
        return line

    return Derived(lambda at: line_at(at[-2])[places.index((*at[:-2], at[-1]))])
