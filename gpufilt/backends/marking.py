"""Handing a mask to the CPU's kernels, which then need no copy of the images with holes in it."""

from dataclasses import dataclass, replace

from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType


@dataclass(frozen=True)
class Marked:
    """Stands for a primitive's images. A sample whose mark is 0 counts in no window, and stays.

    The CPU primitives that say so take one. ``marks`` is uint8, for each image or one for all.
    """

    images: Array
    marks: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.images.shape

    @property
    def ndim(self) -> int:
        return self.images.ndim

    @property
    def dtype(self) -> DType:
        return self.images.dtype

    def view(self, dtype: DType) -> "Marked":
        return replace(self, images=self.images.view(dtype))
