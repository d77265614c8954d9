"""Describing a pixel program's inputs as runs of adjacent samples, for either backend."""

from collections.abc import Sequence

from gpufilt.core.arrays import Array, clean, library


def broadcast_runs(
    out: Array, inputs: Sequence[Array], by_rows: bool = False
) -> tuple[tuple[int, int, int], list[tuple[Array, int, int]]]:
    """(images, rows, samples of a run), and each input with its strides for the first two.

    Where nothing broadcasts, everything is one run, unless ``by_rows`` asks for one a row.
    """
    if not by_rows and all(array.shape == out.shape for array in inputs):
        return (1, 1, out.size), [(clean(array), 0, 0) for array in inputs]
    if out.ndim == 5:  # a volume's slices and rows broadcast together
        out, *inputs = (x.reshape(len(x), -1, *x.shape[3:]) for x in (out, *inputs))
    images, rows, columns, channels = out.shape
    width = columns * channels
    runs = []
    for array in inputs:
        own_images, own_rows = array.shape[:2]
        widened = library(out).broadcast_to(array, (own_images, own_rows, columns, channels))
        strides = (own_rows * width if own_images > 1 else 0, width if own_rows > 1 else 0)
        runs.append((clean(widened), *strides))
    return (images, rows, width), runs
