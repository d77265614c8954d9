import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from tests.support import assert_same


@pytest.mark.parametrize("zeros", [0.002, 0.05, 0.6])
def test_distances_are_scipys(backend, rng, zeros):
    for shape in [(1, 1), (1, 300), (300, 1), (33, 17), (64, 128), (9, 20, 35), (77,)]:
        mask = rng.random(shape) > zeros
        mask.flat[rng.integers(mask.size)] = False
        for spacing in (None, tuple(rng.uniform(0.3, 4, len(shape)))):
            result = backend(gf.distance_transform, mask, spacing, spatial_dims=len(shape))
            expected = ndimage.distance_transform_edt(mask, spacing).astype(np.float32)
            np.testing.assert_allclose(
                result, expected, 0 if spacing is None else 1e-6, strict=True
            )


def test_lines_too_long_for_shared_memory(backend, rng):
    mask = (rng.random((2, 9000)) > 0.0005).astype(np.int32)
    assert_same(backend(gf.distance_transform, mask), ndimage.distance_transform_edt(mask))


def test_an_image_without_a_zero_is_infinitely_far_from_one(backend):
    batch = np.ones((2, 5, 20, 2), np.uint8)
    batch[1, 0, 0, 1] = 0
    result = backend(gf.distance_transform, batch)
    assert np.isposinf(result[0]).all()
    assert np.isposinf(result[1, ..., 0]).all()
    assert result[1, 3, 4, 1] == 5


@pytest.mark.parametrize("spacing", [1e-30, 1e30, (1e-12, 1e12)])
def test_any_unit(rng, spacing):
    mask = rng.random((20, 40)) > 0.02
    expected = ndimage.distance_transform_edt(mask, spacing)
    np.testing.assert_allclose(gf.distance_transform(mask, spacing), expected, rtol=1e-6)


def test_an_integer_result_is_rounded():
    result = gf.distance_transform(np.arange(900).reshape(3, 300), dtype="uint8")
    assert_same(result, np.minimum(np.rint(np.hypot(*np.ogrid[:3, :300])), 255).astype(np.uint8))
