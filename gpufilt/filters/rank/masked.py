"""A rank under a mask, by a network that reads the mask and keeps the pixels' type."""

from functools import partial
from typing import Any

from gpufilt.backends.marking import Marked
from gpufilt.backends.primitives.programs import run_window
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, limits, working
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.extension import Method
from gpufilt.filters.rank.networks import Derived, among_counted, can_balance
from gpufilt.lang.arithmetic import total
from gpufilt.lang.selection import lines_of, sharing
from gpufilt.lang.values import Value, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_LARGEST_AREA = 81
_LARGEST_BALANCED_AREA = 169
_LONGEST_SIDE = 31


def masked_network(images: Array, window: Window, rank: Rank, border: Border) -> Method | None:
    """A method for ``Marked`` images; None where floats with NaN serve better.

    On a GPU they take the tiled kernel, which has one input. And ``cval`` would be the mask's too.
    """
    balanced = can_balance(window, rank)
    largest = _LARGEST_BALANCED_AREA if balanced and images.itemsize <= 4 else _LARGEST_AREA
    is_small = window.area <= largest and max(window.shape) <= _LONGEST_SIDE
    is_float = images.dtype.kind == "f"
    if (is_float and not balanced) or on_gpu(images) or not is_small or "constant" in border.modes:
        return None
    group, carries = sharing(window, False)
    arguments = window, rank, group if balanced else min(group, 4), balanced, border.omit_nan
    # Marks as wide as the keys, so that a vector of either is one register.
    staged = None, key_dtype(working(images.dtype)) if images.itemsize > 1 else None
    return partial(_run, WindowProgram(_among_marked, arguments, staged, False, carries))


def _run(program: WindowProgram, source: Marked, result: Array, border: Border, at: Region) -> None:
    run_window([source.images, source.marks], [result], program, border, region=at)


def _among_marked(
    taps: Taps, marks: Taps, window: Window, rank: Rank, group: int, balanced: bool, omits: bool
) -> list[Value]:
    front = [0] * (len(window.shape) - 2)
    lowest, greatest = (
        taps[*front, 0, 0].from_ordinal(taps.tracer.constant(end, taps.staged))
        for end in limits(taps.staged)
    )

    def holed(at: Any) -> Value:
        return where(marks[at] != 0, taps[at], greatest)

    def counted(at: Any) -> Value:
        mark = where(marks[at] != 0, 1, taps.tracer.constant(0, taps.staged))
        return where(taps[at].is_nan(), 0, mark) if taps.is_key and omits else mark

    counts: Any = Derived(counted)
    marked: Any = Derived(lambda at: where(marks[at] != 0, taps[at], lowest))
    outputs = among_counted(Derived(holed), counts, window, rank, group, balanced)
    for row, picked in enumerate(outputs):
        if taps.is_key and not omits:  # NaN is the greatest key
            top = maximum(*(maximum(*line) for line in lines_of(marked, window, row)))
            picked = where(top.is_nan(), top, picked)
        is_written = marks[*front, row, 0] != 0
        if not window.holds_centre:
            is_written &= total([total(line) for line in lines_of(counts, window, row)]) > 0
        outputs[row] = where(is_written, picked, taps[*front, row, 0])
    return outputs
