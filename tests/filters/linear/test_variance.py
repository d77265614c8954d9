import numpy as np
import pytest
from scipy import signal

import gpufilt as gf
from gpufilt.core import tiling
from tests.reference.linear import PARTIAL_MODES, assert_close, average, of_windows, variance
from tests.support import assert_same, random_image


def check_variance(backend, images, size, **border):
    result = backend(gf.local_variance, images, size, **border)
    assert result.dtype == (np.float32 if images.itemsize < 4 or images.dtype == "f4" else float)
    np.testing.assert_allclose(result, of_windows(variance, images, size, **border), rtol=1e-5)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("mode", PARTIAL_MODES)
def test_variance_in_every_mode(backend, rng, mode, dtype):
    for shape, size in [((20, 70), 3), ((2, 7, 25, 3), (2, 5)), ((12, 40), (9, 17))]:
        check_variance(backend, random_image(rng, shape, dtype), size, mode=mode, cval=100)


@pytest.mark.parametrize(("dtype", "offset"), [("float32", 1.6e7), ("float64", 1e15)])
def test_variance_at_any_offset(backend, rng, dtype, offset):
    image = rng.integers(0, 2, (20, 40)) + offset * (np.arange(40) < 20)
    for size in (3, (9, 17)):
        check_variance(backend, image.astype(dtype), size)


@pytest.mark.parametrize(("dtype", "size"), [("uint8", 16), ("int16", 5), ("uint16", 17)])
def test_variance_of_extreme_integers(rng, dtype, size):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    image = np.where(rng.random((20, 60)) < 0.5, low, high).astype(dtype)
    image[:, 30:] = high - rng.integers(0, 2, (20, 30))
    check_variance(lambda function, *arguments: function(*arguments), image, size)


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_variance_around_nan_and_huge_values(backend, rng, nan_policy):
    image = random_image(rng, (30, 50), "float32")
    image[:4, :4], image[20, 40] = np.nan, 1e18
    for size in (3, (9, 17)):
        check_variance(backend, image, size, nan_policy=nan_policy)


def test_a_variance_beyond_float64_is_infinite():
    assert gf.local_variance(np.array([[0, 1e200, 0, 0, 0]]), (1, 3)).tolist() == [
        [np.inf, np.inf, np.inf, 0, 0]
    ]


def lee(noise_sigma):
    def filtered(values, counts, image):
        m, v = average(values, counts), variance(values, counts)
        noise = np.nanmean(v) if noise_sigma is None else noise_sigma**2
        return m + np.where(v > noise, 1 - noise / v, 0) * (image - m)

    return filtered


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("noise_sigma", [None, 0, 60])
def test_adaptive_mmse_by_plane(backend, rng, dtype, noise_sigma, monkeypatch):
    for budget in ("_HOST_BUDGET", "_DEVICE_BUDGET"):
        monkeypatch.setattr(tiling, budget, 20_000)
    images = random_image(rng, (2, 20, 30, 3), dtype)
    images[1, :, :, 1] //= 3
    if dtype == "float32":
        images[0, 4, 4, 0] = np.nan
    for size in (5, (3, 17)):
        result = backend(gf.adaptive_mmse, images, size, noise_sigma)
        assert_close(result, of_windows(lee(noise_sigma), images, size), dtype)


def test_adaptive_mmse_is_scipys_wiener(backend, rng):
    image = random_image(rng, (20, 30), "float32")
    result = backend(gf.adaptive_mmse, image, mode="constant")
    assert_close(result, signal.wiener(image.astype(float), 5), np.float32)


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e8, 1e35])
def test_adaptive_mmse_at_any_scale(rng, scale):
    image = random_image(rng, (12, 30), "float32") * np.float32(scale)
    for noise_sigma in (None, 80 * scale, 1):
        result = gf.adaptive_mmse(image, 5, noise_sigma)
        assert_close(result, of_windows(lee(noise_sigma), image, 5), np.float32)


@pytest.mark.parametrize("noise_sigma", [None, 0])
def test_adaptive_mmse_on_a_flat_patch(backend, rng, noise_sigma):
    image = random_image(rng, (8, 8), "float32")
    image[2:6, 2:6] = 0.1
    result = backend(gf.adaptive_mmse, image, 3, noise_sigma)
    assert np.isfinite(result).all()
    assert_same(result[3:5, 3:5], image[3:5, 3:5])


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_enhance_local(backend, rng, dtype):
    def enhanced(values, counts, image):
        m, s = average(values, counts), np.sqrt(variance(values, counts))
        is_dim = (m <= 0.4 * np.nanmean(image)) & (s >= 0.02 * np.nanstd(image))
        return np.where(is_dim & (s <= 0.4 * np.nanstd(image)), 4 * image, image) + 0 * m

    images = (rng.random((2, 20, 40, 3)) * np.geomspace(1, 255, 40)[:, None]).astype(dtype)
    images[1] //= 2
    if dtype == "float32":
        images[0, 4, 4, 0] = np.nan
    result = backend(gf.enhance_local, images)
    assert 0.05 < (result > images).mean() < 0.9
    assert_close(result, of_windows(enhanced, images, 3), dtype)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.adaptive_mmse, {"noise_sigma": -1}, "noise_sigma must be a finite number of at least"),
        (gf.adaptive_mmse, {"mode": "shrink"}, "does not offer mode='shrink'"),
        (gf.enhance_local, {"k1": 0.5}, "k2 must be a finite number of at least 0.5, not 0.4"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros((0, 5), np.uint8), **arguments)
