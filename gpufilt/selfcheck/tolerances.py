"""How far a GPU's result may be from the CPU's."""

import dataclasses
from typing import Any

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array, on_gpu

_MOST_BIAS, _MOST_SHARE = 0.02, 0.1


def difference(actual: Any, expected: Any, exact: bool) -> str | None:
    """How two results differ by more than the library's tolerances allow; None if they do not."""
    if dataclasses.is_dataclass(expected):
        actual, expected = vars(actual), vars(expected)
    if isinstance(expected, dict):
        actual, expected = list(actual.items()), list(expected.items())
    if isinstance(expected, tuple | list):
        if len(actual) != len(expected):
            return f"{len(actual)} parts, not {len(expected)}"
        found = (difference(*pair, exact) for pair in zip(actual, expected, strict=True))
        return next(filter(None, found), None)
    if not isinstance(expected, np.ndarray | np.generic | float | int):
        return None if str(actual) == str(expected) else f"{actual}, not {expected}"
    actual = to_device(actual, "cpu") if on_gpu(actual) else np.asarray(actual)
    return _array_difference(actual, np.asarray(expected), exact)


def _array_difference(actual: Array, expected: Array, exact: bool) -> str | None:
    if (actual.shape, actual.dtype) != (expected.shape, expected.dtype):
        return f"{actual.dtype} {actual.shape}, not {expected.dtype} {expected.shape}"
    if exact:
        wrong = (actual != expected) & ((actual == actual) | (expected == expected))
    else:
        magnitude = np.abs(expected[np.isfinite(expected)].astype(float)).max(initial=0)
        is_float = expected.dtype.kind == "f"
        allowed = magnitude * max(1e-4, np.finfo(expected.dtype).eps) if is_float else 1
        wrong = ~np.isclose(actual.astype(float), expected.astype(float), 0, allowed, True)
    if wrong.any():
        return f"{wrong.sum()} of {wrong.size} values differ"
    if exact or expected.dtype.kind == "f" or not expected.size:
        return None
    # Rounding may differ by a level here and there, but not often, and not mostly one way.
    errors, chance = actual.astype(float) - expected, 3 / np.sqrt(expected.size)
    if abs(errors.mean()) > _MOST_BIAS + chance or abs(errors).mean() > _MOST_SHARE + chance:
        return f"{abs(errors).mean():.0%} of the values differ, by {errors.mean():+.2f} on average"
    return None
