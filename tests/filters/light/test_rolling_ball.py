"""The rolling ball, against scikit-image."""

import numpy as np
import pytest
from skimage import data, restoration

import gpufilt as gf
from tests.support import assert_same, random_image


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_it_is_scikit_images(backend, dtype):
    image = data.coins()[30:70, 20:90].astype(dtype)
    for radius in (1, 4.5, 12):
        expected = restoration.rolling_ball(image, radius=radius)
        result = backend(gf.rolling_ball, image, radius)
        np.testing.assert_allclose(result, expected, rtol=1e-6, strict=True)


@pytest.mark.parametrize("shape", [(40,), (7, 12, 15)])
def test_signals_and_volumes(backend, rng, shape):
    image = rng.integers(240, 256, shape, np.uint8)
    result = backend(gf.rolling_ball, image, 5, spatial_dims=len(shape))
    assert_same(result, restoration.rolling_ball(image, radius=5))


def test_each_channel_is_taken_alone():
    image = np.ascontiguousarray(data.coffee()[:200])
    result = gf.rolling_ball(image, 50)
    for channel in range(3):
        expected = restoration.rolling_ball(image[:60, :60, channel], radius=50)
        assert_same(result[:10, :10, channel], expected[:10, :10])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64"])
def test_nothing_wraps_around(rng, dtype):
    image = np.sort(random_image(rng, (1, 400), dtype))
    heights = np.floor(300 - np.sqrt(300**2 - np.arange(301.0) ** 2)).astype(int).astype(object)
    expected = [min(image[0, at::-1][:301].astype(object) + heights[: at + 1]) for at in range(400)]
    assert gf.rolling_ball(image, 300)[0].tolist() == expected


def test_a_float_result_is_not_rounded_and_nan_stays_under_the_ball():
    image = data.coins()[:30, :30]
    expected = restoration.rolling_ball(image.astype(float), radius=6)
    np.testing.assert_allclose(gf.rolling_ball(image, 6, dtype="float32"), expected, rtol=1e-6)
    holed = np.ones((11, 11), np.float32)
    holed[5, 5] = np.nan
    assert_same(np.isnan(gf.rolling_ball(holed, 3)), np.pad(gf.footprints.disk(3), 2))
