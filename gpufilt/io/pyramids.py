"""Making the smaller levels of a pyramid from the level above, region by region."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpufilt.core.tiling import Index, cuts
from gpufilt.io import nodata
from gpufilt.io.samples import Depth, Pixels, saturated

_BLOCK_SAMPLES = 2**17


class Shrinking(NamedTuple):
    """From an array of the shape ``old`` to one of ``new``, which is nowhere longer."""

    old: tuple[int, ...]
    new: tuple[int, ...]
    picks: bool = False
    """Whether a sample is one of those it covers, as classes must be, and not their mean."""
    nodata: float | None = None

    def blocks(self, whole: Index | None = None) -> Iterator[Index]:
        """Regions that cover the result, or a part of it, and are each made from few samples."""
        whole = whole or tuple(slice(0, side) for side in self.new)
        sides = [part.stop - part.start for part in whole]
        if math.prod(sides) * math.prod(self.old) <= _BLOCK_SAMPLES * math.prod(self.new):
            yield whole
            return
        axis = int(np.argmax(sides))
        if sides[axis] <= 4:
            yield whole
            return
        for half in cuts(sides[axis], -(-sides[axis] // 2)):
            start = whole[axis].start
            part = slice(start + half.start, start + half.stop)
            yield from self.blocks((*whole[:axis], part, *whole[axis + 1 :]))

    def source(self, place: Index) -> Index:
        return tuple(slice(int(edges[0]), int(edges[-1])) for edges in self._edges(place))

    def apply(self, samples: Pixels, place: Index, weights: Pixels | None = None) -> Pixels:
        """The result for ``place``, from the samples of its ``source``. Holes count for nothing."""
        edges = [own - own[0] for own in self._edges(place)]
        if self.picks:
            return samples[np.ix_(*((own[:-1] + own[1:] - 1) // 2 for own in edges))]
        holes = nodata.places(samples, self.nodata)
        if holes is not None:
            weights = ~holes if weights is None else weights * ~holes
        with np.errstate(all="ignore"):
            if weights is None:
                total = _sums(samples, edges)
                count: Pixels = np.asarray(math.prod(np.ix_(*map(np.diff, edges))))
            else:
                total = _sums(np.where(weights > 0, samples * weights.astype(float), 0), edges)
                count = _sums(weights, edges)
            mean = total / np.where(count > 0, count, 1)
        depth = Depth(samples.dtype)
        if samples.dtype.kind == "b":
            return mean >= 0.5
        result = (
            mean.astype(samples.dtype) if samples.dtype.kind == "f" else saturated(mean, depth)[0]
        )
        if self.nodata is None or nodata.as_sample(self.nodata, samples.dtype) is None:
            return result
        return nodata.marked(result, np.asarray(count == 0), self.nodata, depth)

    def any(self, marks: Pixels, place: Index) -> Pixels:
        """For a mask: whether any of the samples that each one covers is set."""
        return _sums(marks, [own - own[0] for own in self._edges(place)]) > 0

    def region(self, read: Callable[[Index], Pixels], whole: Index, out: Pixels) -> Pixels:
        """Fill ``out`` with a part of the result."""
        for place in self.blocks(whole):
            inner = tuple(
                slice(part.start - outer.start, part.stop - outer.start)
                for part, outer in zip(place, whole, strict=True)
            )
            out[inner] = self.apply(read(self.source(place)), place)
        return out

    def _edges(self, place: Index) -> list[Pixels]:
        return [_edges(*item) for item in zip(self.old, self.new, place, strict=True)]


def _edges(old: int, new: int, part: slice) -> Pixels:
    """Where each new sample starts. A whole factor is taken if it gives the size, rounded."""
    steps, factor = np.arange(part.start, part.stop + 1), max(round(old / new), 1)
    if new in (old // factor, -(-old // factor)):
        return np.minimum(steps * factor, old)
    return (2 * steps * old + new) // (2 * new)


def _sums(samples: Pixels, edges: Sequence[Pixels]) -> Pixels:
    for axis, own in enumerate(edges):
        if own[-1] != len(own) - 1:
            samples = np.add.reduceat(samples, own[:-1], axis, np.float64)
    return samples
