"""The ways in which an operation can be given a transfer function."""

from typing import Any

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import library
from gpufilt.filters.frequency.function import Transfer, constant
from gpufilt.filters.frequency.parsing import parse_argument
from gpufilt.filters.frequency.tables import checked_table, from_psf, lookup_in


def as_transfer(name: str, value: Any) -> Transfer:
    """An object, its text, or an array of gains."""
    if isinstance(value, str):
        return parse_argument(name, value)
    return value if isinstance(value, Transfer) else lookup_in(checked_table(value, name), name)


def as_blur(psf: Any, normalize: bool) -> Transfer:
    """An object, its text, or a point spread function."""
    checks.flag("normalize", normalize)
    return as_transfer("psf", psf) if isinstance(psf, Transfer | str) else from_psf(psf, normalize)


def as_noise_ratio(k: Any) -> tuple[Transfer, float]:
    """Wiener's ``k``, and a number that it is nowhere below."""
    if isinstance(k, Transfer | str):
        return as_transfer("k", k), 0
    if np.isscalar(k) or getattr(k, "ndim", None) == 0:
        k = checks.number("k", k.item() if hasattr(k, "item") else k, 0)
        return constant(k), k
    table = checked_table(k, "k")
    if table.dtype.kind == "c":
        raise TypeError(f"k must be real, a ratio of powers, not {table.dtype}")
    least = float(table.min())
    if not least >= 0:
        raise ValueError(f"k must be at least 0 at every frequency, but it holds {least:g}")
    if table.dtype.kind == "f":  # a spectrum is infinite where there is no signal
        table = library(table).minimum(table, np.finfo(table.dtype).max)
    return lookup_in(table, "k"), least
