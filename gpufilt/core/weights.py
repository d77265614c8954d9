"""The weights of a linear filter."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.windows import Margins


class Weights(NamedTuple):
    """A mask of finite float64 weights, centred like a window. It can be a cache key."""

    rows: int
    columns: int
    packed: bytes
    """The mask in row order; if it is separable, its column of weights and then its row."""
    separable: bool

    @classmethod
    def of(cls, mask: np.ndarray[Any, Any]) -> "Weights":
        rows, columns = mask.shape
        return cls(rows, columns, np.asarray(mask, np.float64).tobytes(), False)

    @classmethod
    def outer(cls, down: np.ndarray[Any, Any], across: np.ndarray[Any, Any]) -> "Weights":
        packed = np.concatenate([down, across], dtype=np.float64).tobytes()
        return cls(len(down), len(across), packed, True)

    @property
    def margins(self) -> Margins:
        return Margins.around(self.rows, self.columns)

    @property
    def passes(self) -> list[np.ndarray[Any, Any]]:
        """The 2-D masks that, one after another, make up this one."""
        values = np.frombuffer(self.packed)
        if self.separable:
            return [values[: self.rows, None], values[None, self.rows :]]
        return [values.reshape(self.rows, self.columns)]
