"""A rank of integers under a mask, by a network that reads the mask and keeps their type."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from gpufilt.backends.primitives.programs import run_window
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import limits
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
    if images.dtype.kind == "f" or on_gpu(images) or not is_small or "constant" in border.modes:
        return None
    group, carries = sharing(window, False)
    arguments = window, rank, min(group, 4)
    program = WindowProgram(_among_marked, arguments, carries=carries)
    return partial(_run, program, border.unkept())


def _run(
    program: WindowProgram, border: Border, source: Array, marks: Array, result: Array, at: Region
) -> None:
    run_window([source, marks], [result], program, border, region=at)


@dataclass(frozen=True)
class _Holed:
    """Taps that give the greatest value where the mask is false, so that those sort last."""

    taps: Taps
    marks: Taps

    def __getitem__(self, offsets: Any) -> Value:
        pixel, mark = self.taps[offsets], self.marks[offsets].astype(self.taps.staged)
        if pixel.dtype.kind == "u":
            return pixel | (mark - 1)
        return where(mark != 0, pixel, limits(pixel.dtype)[1])


def _among_marked(taps: Taps, marks: Taps, window: Window, rank: Rank, group: int) -> list[Value]:
    holed: Any = _Holed(taps, marks)
    front, outputs = [0] * (len(window.shape) - 2), []
    for row, values in enumerate(sorted_ranks(holed, window, 0, rank.among(window.area), group)):
        # Line by line, as neighbours share those, and in lanes as wide as the pixels'.
        lines = [total(line) for line in lines_of(marks, window, row)]
        left = total(lines).astype(f"i{taps.staged.itemsize}")
        counts = marks[*front, row, 0] != 0
        counts = counts if window.holds_centre else counts & (left > 0)
        picked = among_those_left(values, rank, window.area, left)
        outputs.append(where(counts, picked, taps[*front, row, 0]))
    return outputs
