import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core import tiling
from tests.reference.linear import assert_close, average, correlation, of_windows
from tests.reference.windows import MODES
from tests.support import assert_same, random_image

OPERATORS = ["sobel", "prewitt", "scharr", "forward", "roberts"]


def derivatives(images, operator, **border):
    return [
        correlation(images, gf.masks[f"{operator}_{axis}"], **border) for axis in ("row", "col")
    ]


def test_the_masks_are_the_definitions(rng):
    f = random_image(rng, (6, 7), "uint8").astype(float)
    x, below, right, diagonal = f[:-1, :-1], f[1:, :-1], f[:-1, 1:], f[1:, 1:]
    for name, expected in {
        "forward": (below - x, right - x),
        "roberts": (diagonal - x, below - right),
    }.items():
        assert_same(np.array(derivatives(f, name))[:, :-1, :-1], np.array(expected))
    for name in ("sobel", "prewitt"):
        expected = [getattr(ndimage, name)(f, axis, mode="nearest") for axis in (0, 1)]
        assert_same(np.array(derivatives(f, name)), np.array(expected))
    assert gf.masks["scharr_col"].tolist() == [[-3, 0, 3], [-10, 0, 10], [-3, 0, 3]]


@pytest.mark.parametrize("operator", OPERATORS)
def test_gradient(rng, operator):
    image = random_image(rng, (9, 25, 3), "uint8")
    for mode in MODES[:-1]:
        expected = np.float32(derivatives(image, operator, mode=mode, cval=-3))
        assert_same(np.array(gf.gradient(image, operator, mode=mode, cval=-3)), expected)


def test_the_gradient_of_ones_in_a_border_of_ones(backend):
    assert not np.any(backend(gf.gradient, np.ones((4, 5, 3), np.uint8), mode="constant", cval=1))


def test_a_forward_difference_keeps_only_the_last_row_and_column():
    image = np.full((2, 3, 3), 7, np.uint8)
    assert gf.gradient(image, "forward", mode="keep")[0][..., 0].tolist() == [[0, 0, 7], [7, 7, 7]]


@pytest.mark.parametrize(("operator", "norm"), [("sobel", 2), ("roberts", 1)])
def test_magnitude(backend, rng, operator, norm):
    image = random_image(rng, (35, 50, 3), "uint8")
    expected = np.linalg.norm(derivatives(image, operator), norm, axis=0)
    assert_close(backend(gf.gradient_magnitude, image, operator, norm), expected, np.float32)


def test_squares_neither_overflow_nor_vanish(backend, rng):
    for scale in (1e-30, 1e-12, 1, 1e12, 1e34):
        image = random_image(rng, (5, 20), "float32") * np.float32(scale)
        image[2, 2] = np.nan
        expected = np.hypot(*derivatives(image, "sobel"))
        assert_close(backend(gf.gradient_magnitude, image), expected, np.float32)


@pytest.mark.parametrize(("dtype", "result"), [("uint8", "float32"), ("float64", "float64")])
def test_direction(backend, rng, dtype, result):
    image = random_image(rng, (30, 40, 3), dtype)
    image[:10], image[10:20] = 5, image[10:20] // 100
    if dtype == "float64":
        image[25, 25] = np.nan
    expected = np.arctan2(*(part + 0.0 for part in derivatives(image, "sobel")))
    assert_close(backend(gf.gradient_direction, image), expected, result, 0.1)


@pytest.mark.parametrize("neighbors", [4, 8])
def test_laplacian_and_sharpen(backend, rng, neighbors):
    image = random_image(rng, (9, 25, 3), "uint8")
    for mode in ("mirror", "constant"):
        expected = correlation(image, gf.masks[f"laplacian{neighbors}"], mode=mode, cval=8)
        result = backend(gf.laplacian, image, neighbors, mode=mode, cval=8)
        assert_same(result, expected.astype(np.float32))
        result = backend(gf.sharpen, image, 0.3, neighbors, mode=mode, cval=8)
        assert_close(result, image - 0.3 * expected, np.uint8)


def test_highpass_and_high_boost(backend, rng):
    image = random_image(rng, (9, 25), "uint8")
    mask = np.array([[-1, -1, -1], [-1, 26, -1], [-1, -1, -1]]) / 9
    assert_close(backend(gf.high_boost, image, 3), correlation(image, mask), np.float32)
    expected = image - of_windows(average, image, (4, 9), mode="wrap")
    assert_close(backend(gf.highpass, image, (4, 9), mode="wrap"), expected, np.float32)


def test_unsharp_mask(backend, rng):
    image = random_image(rng, (19, 25), "uint8")
    blur = ndimage.gaussian_filter(image.astype(float), 2, mode="nearest")
    assert_close(backend(gf.unsharp_mask, image, 2, 0.7), image + 0.7 * (image - blur), np.uint8)
    expected = image + 1.5 * (image - of_windows(average, image, 5))
    assert_close(backend(gf.unsharp_mask, image, amount=1.5, size=5), expected, np.uint8)


@pytest.mark.parametrize(("sigmas", "wide"), [((1,), 1.6), ((1, 3), 3)])
def test_difference_of_gaussians(backend, rng, sigmas, wide, monkeypatch):
    for budget in ("_HOST_BUDGET", "_DEVICE_BUDGET"):
        monkeypatch.setattr(tiling, budget, 4000)
    image = random_image(rng, (45, 30), "uint8")
    low, high = (ndimage.gaussian_filter(image.astype(float), sigma) for sigma in (1, wide))
    result = backend(gf.difference_of_gaussians, image, *sigmas, mode="reflect")
    assert_close(result, low - high, np.float32, 255)


def test_local_threshold(backend, rng):
    image = rng.integers(0, 8, (20, 30), np.uint8)
    for offset in (0, 1, -0.5):
        is_white = image > of_windows(average, image, 3) - offset
        assert_same(backend(gf.local_threshold, image, 3, offset), is_white * np.uint8(255))
    assert_same(backend(gf.local_threshold, image, 3, -0.5, levels=8), is_white * np.uint8(7))
    with pytest.raises(ValueError, match="holds the value 7"):
        backend(gf.local_threshold, image, levels=4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_flat_float_region_is_not_above_its_mean(rng, dtype):
    images = np.broadcast_to(rng.random((20, 1, 1)), (20, 16, 30)).astype(dtype)
    images[:, 0, 0] = np.nan
    expected = np.zeros_like(images)
    expected[:, :8, :8] = np.nan
    assert_same(gf.local_threshold(images), expected)


def test_a_flat_region_of_large_integers_is_not_above_its_mean(rng):
    images = np.broadcast_to(rng.integers(2**48, 2**62, (50, 1, 1)), (50, 3, 9))
    assert not gf.local_threshold(images, value_range=(0, 2**62)).any()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.gradient, {"operator": "sobol"}, "did you mean 'sobel'"),
        (gf.gradient_magnitude, {"norm": 3}, "norm must be one of 1, 2, not 3"),
        (gf.laplacian, {"neighbors": 6}, "neighbors must be one of 4, 8, not 6"),
        (gf.sharpen, {"amount": np.inf}, "amount must be a finite number"),
        (gf.difference_of_gaussians, {"low_sigma": 2, "high_sigma": 1}, "at least low_sigma"),
        (gf.highpass, {"nan_policy": "omit"}, "does not offer nan_policy='omit'"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros((0, 5), np.uint8), **arguments)
