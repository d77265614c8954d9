"""The totals of labelled objects on the GPU."""

from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array

_THREADS, _STRETCH = 128, 16  # as in object_totals.cu


def total_objects(labels: Array, pixels: Array, table: Array) -> None:
    slices, rows, columns = labels.shape
    stretches = -(-columns // _STRETCH)
    Kernel("object_totals.cu", f"total_objects<{c_type(pixels.dtype)}>").launch(
        -(-slices * rows * stretches // _THREADS),
        1,
        _THREADS,
        labels,
        pixels,
        table,
        longs(slices * rows, rows, columns, stretches),
    )
