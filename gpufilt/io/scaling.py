"""Samples that a file stores with a slope and an intercept. Filters see what they stand for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpufilt.core.dtypes import DType, limits
from gpufilt.io.samples import Pixels

_INTEGERS = tuple(map(np.dtype, ("u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8")))
_ENOUGH_STEPS = 256


class Scaling(NamedTuple):
    stored: DType
    """In native byte order."""
    slope: float = 1
    intercept: float = 0

    @property
    def is_plain(self) -> bool:
        return (self.slope, self.intercept) == (1, 0)

    @property
    def is_shift(self) -> bool:
        return self.stored.kind in "iu" and self.slope == 1 and self.intercept % 1 == 0

    def dtype(self, samples: Pixels | None = None) -> DType:
        """The type for the values of ``samples``, or of any."""
        if self.is_plain:
            return self.stored
        if self.is_shift:
            ends = limits(self.stored) if samples is None else (samples.min(), samples.max())
            low, high = (int(end) + int(self.intercept) for end in ends)
            for dtype in _INTEGERS:
                is_wide = dtype.itemsize >= self.stored.itemsize
                if is_wide and limits(dtype)[0] <= low and high <= limits(dtype)[1]:
                    return dtype
        is_fine = self.stored.itemsize <= 2 and abs(self.intercept) < 2**20 * abs(self.slope)
        return np.dtype(np.float32 if is_fine and 1e-30 < abs(self.slope) < 1e30 else np.float64)

    def values(self, samples: Pixels, dtype: DType) -> Pixels:
        if self.is_plain:
            return samples.astype(dtype, copy=False)
        if dtype.kind == "f":
            return samples.astype(dtype) * dtype.type(self.slope) + dtype.type(self.intercept)
        return _shifted(samples, int(self.intercept), dtype)

    def samples(self, values: Pixels) -> Pixels:
        """The nearest, for values that it ``holds``."""
        if self.is_plain and values.dtype == self.stored:
            return values
        if self.is_shift and values.dtype.kind != "f":
            return _shifted(values, -int(self.intercept), self.stored)
        steps = (values.astype(np.float64) - self.intercept) / self.slope
        with np.errstate(invalid="ignore", over="ignore"):
            return (steps if self.stored.kind == "f" else np.rint(steps)).astype(self.stored)

    def holds(self, pieces: Iterable[Pixels], retoned: bool) -> bool:
        """Whether values are in its range, and lose no more by its steps than integers would."""
        if self.stored.kind == "f":
            return True
        low, high, is_exact = np.inf, -np.inf, True
        for values in (piece for piece in pieces if piece.size):
            ends = values.min().item(), values.max().item()
            if not np.isfinite(np.array(ends, float)).all():
                return False
            if self.is_shift and values.dtype.kind != "f":
                steps = [int(end) - int(self.intercept) for end in ends]
            else:
                steps = [round((end - self.intercept) / self.slope) for end in ends]
            low, high = min(low, *steps), max(high, *steps)
            if low < limits(self.stored)[0] or high > limits(self.stored)[1]:
                return False
            if retoned and is_exact and not (self.is_shift and values.dtype.kind != "f"):
                is_exact = np.array_equal(self.values(self.samples(values), values.dtype), values)
        return not retoned or is_exact or high - low >= _ENOUGH_STEPS


def _shifted(samples: Pixels, shift: int, dtype: DType) -> Pixels:
    """Exact wherever the sum fits: what wraps around on the way comes back."""
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return (samples.astype(unsigned) + unsigned.type(shift % 256**dtype.itemsize)).view(dtype)


def unscaled_loss(label: str, dtype: DType) -> str:
    return f"its {label} cannot hold the result, which is stored as plain {dtype}"
