"""Denoising stacks of float planes, shaped (planes, rows, columns), at one or more scales.

``deviations`` is the noise's standard deviation, as ``shrink_blocks`` takes it.
"""

from typing import NamedTuple

from gpufilt.backends.primitives.frequency import BLOCK, shrink_blocks
from gpufilt.core.arrays import Array, empty, library

# In standard deviations of the noise.
_THRESHOLD = 2.7
_WIENER_LEVEL = 1.0

_TRUST = 0.7  # in a smaller scale, which also blurs a little where the larger one was right


class Shrinkage(NamedTuple):
    refine: bool
    scales: int

    @property
    def reach(self) -> int:
        """How many pixels away a sample has an influence."""
        own = (BLOCK - 1) * (2 if self.refine else 1)
        return own if self.scales == 1 else 2 * self._replace(scales=self.scales - 1).reach + 3

    def fitted(self, rows: int, columns: int) -> "Shrinkage":
        """Without the scales at which an image is smaller than a block."""
        possible = max((min(rows, columns) // BLOCK).bit_length(), 1)
        return self._replace(scales=min(self.scales, possible))

    def apply(self, planes: Array, deviations: Array) -> Array:
        result = _shrunk(planes, None, deviations, _THRESHOLD)
        if self.refine:
            result = _shrunk(planes, result, deviations, _WIENER_LEVEL)
        if self.scales > 1:
            # Blocks keep their means, and with them the noise that is coarser than a block. At
            # half the size that is within their grasp, and the noise is half as strong.
            smaller = self._replace(scales=self.scales - 1)
            halved = deviations if deviations.size == len(planes) else halved_planes(deviations)
            correction = smaller.apply(halved_planes(planes), halved / 2)
            correction -= halved_planes(result)
            correction *= _TRUST
            add_doubled(correction, result)
        return result


def _shrunk(planes: Array, guide: Array | None, deviations: Array, factor: float) -> Array:
    result = empty(planes, planes.shape, planes.dtype)
    shrink_blocks(planes, guide, deviations, result, factor)
    return result


def halved_planes(planes: Array) -> Array:
    """The means of 2x2 cells. An odd last row or column counts twice."""
    count, rows, columns = planes.shape
    if rows % 2 or columns % 2:
        planes = library(planes).pad(planes, ((0, 0), (0, rows % 2), (0, columns % 2)), "edge")
    pairs = planes[:, ::2] + planes[:, 1::2]
    result = empty(planes, (count, (rows + 1) // 2, (columns + 1) // 2), planes.dtype)
    library(planes).add(pairs[..., ::2], pairs[..., 1::2], out=result)
    result *= 0.25
    return result


def add_doubled(small: Array, planes: Array) -> None:
    """Add the bilinear enlargement of ``small`` to ``planes``."""
    xp = library(planes)
    count, rows, columns = planes.shape
    sixteenths = xp.pad(small, ((0, 0), (1, 1), (1, 1)), "edge") / 16
    near = 3 * sixteenths[..., 1:-1]
    wide = empty(planes, (count, sixteenths.shape[1], 2 * small.shape[2]), planes.dtype)
    xp.add(near, sixteenths[..., :-2], out=wide[..., ::2])
    xp.add(near, sixteenths[..., 2:], out=wide[..., 1::2])
    wide = wide[..., :columns]
    near = 3 * wide[:, 1:-1]
    even, odd = planes[:, ::2], planes[:, 1::2]
    even += near + wide[:, :-2]
    odd += (near + wide[:, 2:])[:, : rows // 2]
