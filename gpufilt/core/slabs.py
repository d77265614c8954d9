"""Cutting a batch into pieces, so that a composition's temporaries stay small."""

from collections.abc import Iterator

from gpufilt.core.arrays import Array, on_gpu

_HOST_BUDGET = 24 << 20
_DEVICE_BUDGET = 48 << 20


def slabs(
    images: Array, bytes_per_sample: int, *, least_rows: int = 1, budget: int | None = None
) -> Iterator[tuple[slice, slice]]:
    """Indices of (images, rows) that cover a four-axis array in C-ordered pieces.

    A piece is several whole images, or a band of at least ``least_rows`` rows of one, and its
    temporaries take about ``budget`` bytes at ``bytes_per_sample``. Window primitives compute a
    band from the whole image through their ``top`` argument.
    """
    count, rows, columns, channels = images.shape
    budget = budget or (_DEVICE_BUDGET if on_gpu(images) else _HOST_BUDGET)
    band = max(budget // max(columns * channels * bytes_per_sample, 1), least_rows, 1)
    if band >= rows:
        step = band // max(rows, 1)
        for first in range(0, count, step):
            yield slice(first, min(first + step, count)), slice(0, rows)
        return
    for image in range(count):
        for top in range(0, rows, band):
            yield slice(image, image + 1), slice(top, min(top + band, rows))
