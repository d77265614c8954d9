"""One pass of collaborative filtering: match blocks, shrink their groups, and average them.

Planes are float32, shaped (channels, stacks, frames, rows, columns), in units in which the first
channel's noise is about 1. Their rows and columns are as ``padded_side`` makes them.
"""

import functools
import math
from functools import reduce
from itertools import product
from operator import add
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import BLOCK
from gpufilt.backends.primitives.patches import Search, Shrinking, filter_groups, match_blocks
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64
from gpufilt.filters.denoising import blocks
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.lang.values import Value
from gpufilt.lang.window import Taps, WindowProgram

FRAME_REACH = 4
_MOTION = 3  # a block is looked for this far around its place, and a pixel more for each frame
_ZEROS = Border.everywhere("constant")


class Pass(NamedTuple):
    factor: float
    """Of the noise's variance: the squared threshold, or the noise's weight in Wiener's gain."""
    step: int
    most: int = 1
    """Blocks in a group."""
    radius: int = 0
    limit: float = 0
    """The greatest mean squared difference of a match."""
    handicap: float = 0
    """Added to that difference at the rim of the search, and less nearer by: a block that is far
    away and only a little more alike is likelier to be so by chance."""
    in_wavelets: bool = False

    def run(
        self,
        planes: Array,
        guide: Array | None,
        spectra: Host,
        ramps: Array,
    ) -> Array:
        """The filtered planes. ``spectra`` has DCT variances, (channels, stacks, 8, 8).

        Blocks are compared in the first channel of the guide, or else of the planes.
        """
        _, stacks, frames, rows, columns = planes.shape
        shifts, handicaps = _shifts(self, min(frames - 1, FRAME_REACH))
        radius = int(abs(shifts[:, 1:]).max())
        search = Search(self.step, upload(planes, shifts), upload(planes, handicaps), radius)
        matches = None
        if self.most > 1:
            grid = ((side - BLOCK) // self.step + 1 for side in (rows, columns))
            matches = empty(planes, (stacks, frames, self.most, *grid), np.int32)
            match_blocks((planes if guide is None else guide)[0], search, matches)
        basis = blocks.wavelets() if self.in_wavelets else blocks.cosines()
        variances = upload(planes, basis.variances(spectra).astype(FLOAT32))
        shrinking = Shrinking(*basis[:2], variances, ramps, self.factor, self.limit * BLOCK**2)
        sums, weights = library(planes).zeros((2, *planes.shape), FLOAT64)
        filter_groups(planes, guide, matches, search, shrinking, sums, weights)
        result = empty(planes, planes.shape, FLOAT32)
        *inputs, out = (x.reshape(-1, rows, columns, 1) for x in (weights, sums, result))
        run_window(inputs, [out], WindowProgram(_average, staged=FLOAT32), _ZEROS)
        return result


def padded_side(length: int, *passes: Pass) -> int:
    """The least side from ``length`` on at which the passes' last blocks end."""
    step = math.lcm(*(item.step for item in passes))
    return max(length, BLOCK) + -max(length - BLOCK, 0) % step


@functools.lru_cache(maxsize=32)
def _shifts(item: Pass, frames: int) -> tuple[Host, Host]:
    shifts = []
    for later in sorted(range(-frames, frames + 1), key=abs) if item.most > 1 else [0]:
        radius = min(item.radius, _MOTION + abs(later) if later else 7 if frames else item.radius)
        disc = product(range(-radius, radius + 1), repeat=2)
        shifts += [(later, *at) for at in disc if math.hypot(*at) <= radius + 0.5]
    shifts.sort(key=any)
    table = np.array(shifts, np.int32)
    distances = np.hypot(table[:, 1], table[:, 2])
    shares = 0.5 * (distances > 0) + distances / 14 if frames else distances / max(item.radius, 1)
    return table, (item.handicap * BLOCK**2 * shares).astype(FLOAT32)


def _average(weights: Taps, sums: Taps) -> Value:
    """A weight lies at its block's corner, and counts for the block's pixels by the window."""
    window = list(enumerate(blocks.WINDOW.tolist()))
    lines = [reduce(add, [weights[-i, -j] * x for j, x in window]) * y for i, y in window]
    return sums[0, 0] / reduce(add, lines)
