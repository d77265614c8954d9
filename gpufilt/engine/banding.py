"""Planning a chain of stages: the bands of the result, and the rows that each stage computes."""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.dtypes import working
from gpufilt.core.threads import get_num_threads
from gpufilt.core.tiling import bands_of, budget_of, stretch
from gpufilt.engine.stage import Stage

_CACHE_BYTES = 4 << 20  # of a band's temporaries, for each thread: they stay in the last cache
_ROWS_PER_HALO_ROW = 16  # so that computing the halo again for each band costs little


class Stint(NamedTuple):
    """Rows that a stage computes in one go."""

    rows: slice
    """Of its result."""
    halo: int
    """How many rows its source has before them."""
    first: int
    """Their first in the chain's source."""


class Band(NamedTuple):
    images: slice
    rows: slice
    pieces: tuple[slice, ...]
    """The source's rows that it reads: two runs, if a stage wraps around."""
    stints: tuple[tuple[Stint, ...], ...]
    """For each stage."""


class _Link(NamedTuple):
    before: int
    after: int
    wraps: bool
    itemsize: int
    scratch: int


def fits_cache(images: Array) -> bool:
    """Whether a chain would take these in one band on the CPU."""
    return bool(8 * images.size <= min(_CACHE_BYTES, budget_of(images)))


def plan_bands(stages: Sequence[Stage], source: Array, top: int, height: int) -> list[Band]:
    """For the result of ``height`` rows of the source, from row ``top`` on."""
    links = [
        (x.reach.before[0], x.reach.after[0], x.border.modes[0] == "wrap", x.dtype, x.scratch)
        for x in stages
    ]
    budget = budget_of(source)
    ample = budget if on_gpu(source) else _CACHE_BYTES * get_num_threads()
    return _plan(tuple(links), source.shape, top, height, ample, budget)


@functools.lru_cache(maxsize=128)
def _plan(
    stages: tuple[tuple[int, int, bool, np.dtype[np.generic], int], ...],
    shape: tuple[int, ...],
    top: int,
    height: int,
    ample: int,
    budget: int,
) -> list[Band]:
    links = [_Link(*x[:3], working(x[3]).itemsize, x[4]) for x in stages]
    between = [0, *(link.itemsize for link in links[:-1]), 0]
    held = max(sum(pair) + x.scratch for pair, x in zip(pairwise(between), links, strict=True))
    halo = sum(link.before + link.after for link in links)
    ample = max(ample, _ROWS_PER_HALO_ROW * halo * math.prod(shape[2:]) * held)
    cut = bands_of((shape[0], height, *shape[2:]), held, halo // 2, min(ample, budget))
    return [_band(links, shape[1], top, images, rows) for images, rows in cut]


def _band(links: Sequence[_Link], length: int, top: int, images: slice, rows: slice) -> Band:
    """Each stage computes just the rows that those after it need."""
    wraps = any(link.wraps for link in links)

    def needed(later: Sequence[_Link], length: int, rows: slice) -> tuple[tuple[slice, ...], slice]:
        before, after = sum(x.before for x in later), sum(x.after for x in later)
        return stretch(length, rows, before, after, wraps)[1:]

    read, inner = needed(links, length, slice(top + rows.start, top + rows.stop))
    places, stints = np.r_[read], []  # the source's row that each row in hand stands for
    for number in range(1, len(links)):
        pieces, within = needed(links[number:], len(places), inner)
        own, inner = (pieces[0], within) if len(pieces) == 1 else (slice(0, len(places)), inner)
        places = places[own]
        seams = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
        stints.append(
            tuple(Stint(slice(a, b), own.start + a, int(places[a])) for a, b in pairwise(seams))
        )
    last = Stint(slice(0, rows.stop - rows.start), inner.start, top + rows.start)
    return Band(images, rows, read, (*stints, (last,)))
