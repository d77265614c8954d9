"""Reusing the memory of a large result that the caller has dropped.

The C library hands such a block back to the system, which must then clear every page of the next
one. For a fast filter in a loop, that takes as long as the filter.
"""

import contextlib
import math
from collections import deque
from typing import Any

import numpy as np

from gpufilt.core.dtypes import DType

LEAST_BYTES = 16 << 20
_MOST_BYTES = 512 << 20

_spare: deque[np.ndarray[Any, Any]] = deque(maxlen=1)


class _Loan:
    """The base of a result and of all its views; it outlives the last of them."""

    def __init__(self, block: np.ndarray[Any, Any], shape: tuple[int, ...], dtype: DType) -> None:
        self._block, self._give_back = block, _spare.append
        self.__array_interface__ = block.view(dtype).reshape(shape).__array_interface__

    def __del__(self) -> None:
        self._give_back(self._block)


def recycled(shape: tuple[int, ...], dtype: DType) -> np.ndarray[Any, Any]:
    """``numpy.empty``, in the spare block if that fits. If not, it is freed first."""
    size, block = math.prod(shape) * dtype.itemsize, None
    with contextlib.suppress(IndexError):
        block = _spare.pop()
    if block is None or block.size != size:
        del block
        if size > _MOST_BYTES:
            return np.empty(shape, dtype)
        block = np.empty(size, np.uint8)
    return np.asarray(_Loan(block, shape, dtype))


def release() -> None:
    _spare.clear()
