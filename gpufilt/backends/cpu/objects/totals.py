"""The totals of labelled objects on the CPU, run by run. One thread keeps float sums in order."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import cast, is_float, kernel, to_key
from gpufilt.backends.cpu.threads import run_on
from gpufilt.backends.primitives.objects import COMPLEMENTS, GREATEST, SUMS, TOTALS
from gpufilt.core.arrays import Array


def total_objects(labels: Array, pixels: Array, table: Array) -> None:
    run_on(1, _total_runs, (labels, pixels, table, labels.shape), {})


def _wide_key(pixel: Any) -> Any:
    key = cast(to_key(pixel), np.int64)
    return key ^ -(2**63) if pixel.dtype == np.uint64 else key


@kernel
def _total_runs(labels: Any, pixels: Any, table: Any, shape: Any) -> None:
    slices, rows, columns = shape
    kind = np.float64 if is_float(pixels) or pixels.dtype.itemsize == 8 else np.int64
    for line in range(slices * rows):
        own, values, column = labels + line * columns, pixels + line * columns, 0
        while column < columns:
            label, first = own[column], column
            total, low, high = cast(0, kind), 2**63 - 1, -(2**63)
            while column < columns and own[column] == label:
                key = _wide_key(values[column])
                total += cast(values[column], kind)
                low, high, column = min(low, key), max(high, key), column + 1
            if label == 0:
                continue
            entry, (depth, row), area = (
                table + (label - 1) * TOTALS,
                divmod(line, rows),
                column - first,
            )
            for at, term in enumerate((1, depth, row)):
                entry[at] = entry[at] + term * area
            entry[SUMS + 2] = entry[SUMS + 2] + (first + column - 1) * area // 2
            entry.view(kind)[SUMS + 3] = entry.view(kind)[SUMS + 3] + total
            for at, value in enumerate((depth, row, column - 1, high), GREATEST):
                entry[at] = max(entry[at], value)
            for at, value in enumerate((depth, row, first, low), COMPLEMENTS):
                entry[at] = max(entry[at], ~value)
