"""How the totals of a reduction start, and how those of an image's pieces combine."""

import math
from collections.abc import Sequence

import numpy as np

from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import DType, limits


def identity(op: str, dtype: DType) -> float:
    """The total of no terms."""
    least, greatest = (-math.inf, math.inf) if dtype.kind == "f" else limits(dtype)
    return {"add": 0, "min": greatest, "max": least}[op]


def combined(partials: Array, ops: Sequence[str]) -> Array:
    """From (images, pieces, channels, totals) to (images, channels, totals)."""
    if partials.shape[1] == 1:
        return partials[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        if set(ops) == {"add"}:
            return partials.sum(axis=1)
        totals = [
            getattr(partials[..., number], "sum" if op == "add" else op)(axis=1)
            for number, op in enumerate(ops)
        ]
    return library(partials).stack(totals, axis=-1)
