"""The host's side of kernels/samples.cuh."""

from typing import Any

from gpufilt.backends.cuda.launching import longs
from gpufilt.backends.primitives.histograms import Bins, as_int64
from gpufilt.core.arrays import Array

THREADS = 384
STEP = 4 * THREADS


def pieces(images: Array, steps: int, mask: Array = None, slack: int = 0) -> tuple[int, Any]:
    """How many pieces of ``steps`` hold an image and ``slack``, and the ``Pieces`` argument."""
    samples = images.size // len(images)
    mask_stride = samples if mask is not None and len(mask) > 1 else 0
    argument = longs(len(images), samples, images.shape[3], steps * STEP, mask_stride)
    return -(-(samples + slack) // (steps * STEP)), argument


def bins_argument(bins: Bins) -> Any:
    return longs(as_int64(bins.low), bins.levels)


def unsigned(array: Array) -> Array:
    """A view that spares a kernel's variants for signed types, where only the bits matter."""
    return array.view(f"u{array.itemsize}")
