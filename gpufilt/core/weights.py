"""The weights of a linear filter."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.windows import Reach, Window


class Weights(NamedTuple):
    """A mask of finite float64 weights, centred like a window. It can be a cache key."""

    shape: tuple[int, ...]
    packed: bytes
    """The mask in C order; if it is separable, its weights along each axis in turn."""
    separable: bool

    @classmethod
    def of(cls, mask: np.ndarray[Any, Any]) -> "Weights":
        return cls(mask.shape, np.asarray(mask, np.float64).tobytes(), False)

    @classmethod
    def outer(cls, *lines: np.ndarray[Any, Any]) -> "Weights":
        return cls(tuple(map(len, lines)), np.concatenate(lines, dtype=np.float64).tobytes(), True)

    @property
    def reach(self) -> Reach:
        return Window(self.shape).reach

    @property
    def passes(self) -> list[np.ndarray[Any, Any]]:
        """The masks that, one after another, make up this one."""
        values = np.frombuffer(self.packed)
        if not self.separable:
            return [values.reshape(self.shape)]
        lines = np.split(values, np.cumsum(self.shape[:-1]))
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))
