"""Inputs and comparisons that many tests share."""

from pathlib import Path

import numpy as np
import pytest

from gpufilt.backends.cpu.jit.target import FEATURES, IS_X86

ROOT = Path(__file__).parents[1]
DTYPES = ["bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"]
DTYPES += ["float16", "float32", "float64"]
MAIN_DTYPES = ["uint8", "uint16", "float32"]

needs_fma = pytest.mark.skipif(
    IS_X86 and "fma" not in FEATURES, reason="without fused multiply-add, the last bit differs"
)


def random_image(rng, shape, dtype):
    """Values over the dtype's whole range; for floats, of both signs around 100."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "f":
        return (100 * rng.standard_normal(shape)).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def assert_same(actual, expected):
    """Equal in shape, dtype and every value."""
    np.testing.assert_array_equal(actual, expected, strict=True)
