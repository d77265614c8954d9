"""The arithmetic of ``distances`` as programs, for the CPU's vector medians.

Pixels lie in planes, one for each channel, so that a vector holds one channel of many pixels.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gpufilt.backends.common.distances import Arithmetic
from gpufilt.core.dtypes import FLOAT32, DType
from gpufilt.lang.values import Value, fma, maximum, minimum, where


class Metric(NamedTuple):
    source: DType
    channels: int
    norm: int
    arithmetic: Arithmetic

    @property
    def work(self) -> DType:
        return self.arithmetic.work

    @property
    def held(self) -> DType:
        """The type of the planes: that of the sums, unless it would blur 64-bit integers."""
        return self.source if self.source.kind != "f" and self.source.itemsize == 8 else self.work

    def prepared(self, sample: Value) -> Value:
        """What a plane holds of a sample. Parameter 0 is the arithmetic's scale."""
        if self.source.kind != "f":
            return sample.astype(self.held)
        largest = float(np.finfo(self.source).max)
        finite = where(sample > largest, largest, where(sample < -largest, -largest, sample))
        return finite.astype(self.work) * sample.tracer.parameter(0, self.work)

    def distance(self, one: Sequence[Value], other: Sequence[Value]) -> Value:
        gaps = [self._gap(*pair) for pair in zip(one, other, strict=True)]
        size = reduce(add, map(abs, gaps))
        if self.norm == 1:
            return size
        if self.source.kind != "f":
            return self._length(gaps)
        # Very large and very small gaps are scaled, so that their squares exist.
        safe, rescue = (2.0**50, 2.0**80) if self.work == FLOAT32 else (2.0**400, 2.0**700)
        is_large, is_small, usual = size > safe, size < 1 / safe, size.tracer.constant(1, self.work)
        unit = where(is_large, rescue, where(is_small, 1 / rescue, usual))
        factor = where(is_large, 1 / rescue, where(is_small, rescue, usual))
        return self._length([gap * factor for gap in gaps]) * unit

    def _gap(self, one: Value, other: Value) -> Value:
        if self.held == self.work:
            return one - other
        return (maximum(one, other) - minimum(one, other)).view("u8").astype(self.work)

    def _length(self, gaps: Sequence[Value]) -> Value:
        squares = gaps[0] * gaps[0]
        for gap in gaps[1:]:  # The squares of bytes are exact, so fusing changes nothing.
            squares = fma(gap, gap, squares) if self.source.itemsize == 1 else squares + gap * gap
        return squares.apply("sqrt")
