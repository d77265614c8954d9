"""Folding point steps into the GPU kernel before them, which then needs no image in between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.pixel import PointStep


@dataclass(frozen=True)
class Folded:
    """Stands for a primitive's ``out`` of ``dtype``. Values go through ``steps`` into ``array``.

    It can only be written, and each sample once. The CUDA primitives that say so take one.
    """

    array: Array
    dtype: DType
    steps: tuple[PointStep, ...]
    parameters: Sequence[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def size(self) -> int:
        return self.array.size

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> "Folded":
        return replace(self, array=self.array[index])
