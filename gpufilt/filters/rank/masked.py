"""A rank under a mask, by a network that reads the mask itself and keeps the pixels' type."""

from functools import partial
from typing import Any

from gpufilt.backends.primitives.programs import run_window
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.masking import Direct
from gpufilt.filters.rank.networks import among_those_left
from gpufilt.lang.arithmetic import total
from gpufilt.lang.selection import lines_of, sharing, sorted_ranks
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram

_LARGEST_AREA = 81
_LONGEST_SIDE = 31


def masked_network(images: Array, window: Window, rank: Rank, border: Border) -> Direct | None:
    """None where floats with NaN serve better.

    On a GPU they take the tiled kernel, which has one input. And ``cval`` would be the mask's too.
    """
    is_small = window.area <= _LARGEST_AREA and max(window.shape) <= _LONGEST_SIDE
    if on_gpu(images) or not is_small or "constant" in border.modes:
        return None
    group, carries = sharing(window, False)
    arguments = window, rank, min(group, 4), border.omit_nan
    program = WindowProgram(_among_marked, arguments, propagate_nan=False, carries=carries)
    return partial(_run, program, border.unkept())


def _run(
    program: WindowProgram, border: Border, source: Array, marks: Array, result: Array, at: Region
) -> None:
    run_window([source, marks], [result], program, border, region=at)


class _Holed:
    """Taps that give the greatest key where the mask is false, so that those sort last."""

    def __init__(self, taps: Taps, marks: Taps) -> None:
        self.taps, self.marks, self.rows = taps, marks, taps.rows
        greatest = limits(taps.staged)[1]
        self.last = taps.tracer.record("constant", taps.staged.name, (), greatest, taps.is_key)

    def __getitem__(self, offsets: tuple[int, ...]) -> Value:
        return where(self.marks[offsets] != 0, self.taps[offsets], self.last)


def _among_marked(
    taps: Taps, marks: Taps, window: Window, rank: Rank, group: int, omits: bool
) -> list[Value]:
    holed: Any = _Holed(taps, marks)
    front, outputs = [0] * (len(window.shape) - 2), []
    for row, values in enumerate(sorted_ranks(holed, window, 0, rank.among(window.area), group)):
        pixel, counted = taps[*front, row, 0], lines_of(marks, window, row)
        left = _count(counted, taps.staged)
        if taps.is_key:
            lines = zip(lines_of(taps, window, row), counted, strict=True)
            nans = [
                [x.is_nan() & (mark != 0) for x, mark in zip(*line, strict=True)] for line in lines
            ]
            spoilt = _count(nans, taps.staged)
            picked = among_those_left(values, rank, window.area, left - spoilt if omits else left)
            picked = picked if omits else where(spoilt > 0, holed.last, picked)
        else:
            picked = among_those_left(values, rank, window.area, left)
            picked = picked if window.holds_centre else where(left > 0, picked, pixel)
        outputs.append(where(marks[*front, row, 0] != 0, picked, pixel))
    return outputs


def _count(lines: list[list[Value]], like: DType) -> Value:
    """Line by line, as neighbours share those, and in lanes as wide as the pixels'."""
    return total([total([flag.astype(f"i{like.itemsize}") for flag in line]) for line in lines])
