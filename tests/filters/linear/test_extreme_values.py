"""Differences at the ends of a type's range."""

import numpy as np
import pytest

import gpufilt as gf
from tests.support import assert_same

DIFFERENCES = [
    (gf.local_variance, {}),
    (gf.local_variance, {"size": 9, "mode": "shrink"}),
    (gf.local_variance, {"spatial_dims": 3}),
    (gf.laplacian, {}),
    (gf.gradient_magnitude, {}),
]


@pytest.mark.parametrize(("function", "keywords"), DIFFERENCES)
def test_an_offset_that_float64_cannot_hold(backend, rng, function, keywords):
    small = rng.integers(0, 50, (3, 12, 21))
    wanted = function(small.astype(float), **keywords)
    offsets = [np.int64(2**60), np.int64(-(2**63)), np.uint64(2**64 - 50), np.uint64(2**63 - 25)]
    for offset in offsets if backend.device == "cpu" else offsets[:2]:
        found = backend(function, small.astype(offset.dtype) + offset, **keywords)
        np.testing.assert_allclose(found, wanted, rtol=1e-12, strict=True)


def test_the_whole_range_of_int64_in_one_window():
    row = np.array([[-(2**63), 2**63 - 1, 0, 2**60, 2**60 + 1, 2**60 + 2]])
    assert gf.local_variance(row, (1, 3))[0, [1, 4, 5]] == pytest.approx([2**127 / 3, 2 / 3, 2 / 9])
    assert gf.gradient(row, "forward")[1][0, [0, 1, 3]].tolist() == [2.0**64, -(2.0**63), 1]


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (gf.sharpen, {"amount": 0.05}),
        (gf.gradient_magnitude, {}),
        (gf.gradient_magnitude, {"operator": "prewitt", "norm": 1}),
        (gf.gradient_direction, {}),
        (gf.laplacian, {"neighbors": 8}),
    ],
)
def test_finite_wherever_the_answer_is(backend, rng, function, keywords):
    signs = rng.choice([-1, 0, 1], (9, 30, 40))
    for dtype in ["float32", "float64"][: 1 + (backend.device == "cpu")]:
        scale = 2.0 ** (np.finfo(dtype).maxexp - 1)
        small = (1.75 * signs).astype(dtype)
        with np.errstate(over="ignore"):
            wanted = backend(function, small, **keywords)
            wanted *= 1 if function is gf.gradient_direction else scale
        assert np.isfinite(wanted).any()
        assert_same(backend(function, small * scale, **keywords), wanted)
