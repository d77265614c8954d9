import numpy as np
import pytest

import gpufilt as gf
from tests.reference.objects import paraboloid_opening
from tests.support import DTYPES, assert_same, random_image


@pytest.mark.parametrize("radius", [0.01, 3, 50, 1e6])
@pytest.mark.parametrize("shape", [(1, 1), (1, 200), (23, 37), (5, 6, 19)])
def test_the_opening_is_subtracted(backend, rng, shape, radius):
    image, spacing = random_image(rng, shape, "uint8"), (3, 1, 0.5)[-len(shape) :]
    dark = backend(gf.subtract_background, image, radius, spacing=spacing)
    expected = image - paraboloid_opening(image, radius, spacing)
    np.testing.assert_allclose(dark, expected, rtol=0, atol=0.501)
    light = backend(gf.subtract_background, 255 - image, radius, True, spacing=spacing)
    np.testing.assert_allclose(light, 255 - expected, rtol=0, atol=0.501)


@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_every_type_and_each_channel(rng, dtype):
    image = rng.integers(0, 100, (9, 14, 3)).astype(dtype)
    result = gf.subtract_background(image, 2)
    assert result.dtype == dtype
    for channel in range(3):
        expected = image[..., channel] - paraboloid_opening(image[..., channel], 2)
        tolerance = {"float64": 1e-12, "float32": 2e-5, "float16": 0.04}.get(dtype, 0.501)
        np.testing.assert_allclose(result[..., channel], expected, rtol=0, atol=tolerance)


def test_nan_and_infinities_are_left_out_and_stay(backend, rng):
    image = random_image(rng, (12, 17), "float32")
    image[3], image[:, 5], image[7, 9] = np.nan, -np.inf, np.inf
    result = backend(gf.subtract_background, image, 0.2)
    np.testing.assert_allclose(result, image - paraboloid_opening(image, 0.2), rtol=0, atol=1e-4)


def test_a_flat_image_is_all_background(backend):
    flat = np.full((9, 40), 0.1, np.float32)
    assert_same(backend(gf.subtract_background, flat), flat * 0)
    assert_same(backend(gf.subtract_background, flat, light=True), flat * 0 + 1)


def test_white_follows_the_grey_scale():
    flat = np.full((3, 5), 900, np.int32)
    assert gf.subtract_background(flat, light=True, levels=4096)[0, 0] == 4095
    with pytest.raises(ValueError, match="levels"):
        gf.subtract_background(flat, light=True)
