"""The window programs that pick one rank."""

import functools
from collections.abc import Sequence

from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.dtypes import FLOAT32
from gpufilt.core.windows import Window
from gpufilt.lang.arithmetic import total
from gpufilt.lang.carrying import with_carrying
from gpufilt.lang.selection import lines_of, sharing, sorted_ranks
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram, trace_window


def whole_windows(window: Window, rank: Rank, gpu: bool) -> WindowProgram:
    group, carries = sharing(window, gpu)
    return WindowProgram(_at_index, (window, rank.among(window.area), group), carries=carries)


def omitting_nan(window: Window, rank: Rank, gpu: bool) -> WindowProgram:
    group, carries = sharing(window, gpu)
    arguments = (window, rank, min(group, 4))
    return WindowProgram(_among_numbers, arguments, propagate_nan=False, carries=carries)


@functools.lru_cache(maxsize=256)
def steps_per_pixel(program: WindowProgram) -> float:
    traced = trace_window(program._replace(propagate_nan=False), [FLOAT32], [FLOAT32], 1, 0)
    graph = with_carrying(traced.graph, traced.rows).graph if program.carries else traced.graph
    return graph.count("min", "max", "select", "add", "eq", "le") / traced.rows


def _at_index(taps: Taps, window: Window, index: int, group: int) -> list[Value]:
    return [values[0] for values in sorted_ranks(taps, window, index, index, group)]


def _among_numbers(taps: Taps, window: Window, rank: Rank, group: int) -> list[Value]:
    """NaN sorts last, so each one only moves the wanted index down."""
    area, one = window.area, taps.tracer.constant(1, taps.staged)
    outputs = []
    for row, values in enumerate(sorted_ranks(taps, window, 0, rank.among(area), group)):
        lines = lines_of(taps, window, row)
        flags = ([where(value.is_nan(), 0, one) for value in line] for line in lines)
        outputs.append(among_those_left(values, rank, area, total([total(x) for x in flags])))
    return outputs


def among_those_left(values: Sequence[Value], rank: Rank, area: int, left: Value) -> Value:
    """The rank among the ``left`` least of a window, whose sorted ``values`` go up to the rank."""
    picked = values[-1]
    for count in range(area - 1, 0, -1):
        if rank.among(count) < rank.among(count + 1):
            picked = where(left <= count, values[rank.among(count)], picked)
    return picked
