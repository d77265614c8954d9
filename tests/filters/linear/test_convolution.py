import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.forcing import force
from gpufilt.filters.linear import by_fft
from tests.reference.linear import assert_close, correlation
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image


def check(backend, images, weights, dtype=np.float32, **border):
    magnitude = np.abs(images[np.isfinite(images)].astype(float)).max() * np.abs(weights).sum()
    result = backend(gf.correlate, images, weights, **border)
    assert_close(result, correlation(images, weights, **border), dtype, magnitude)


@pytest.fixture
def transforms(monkeypatch):
    """The number of images in each run that went through the FFT."""
    counts, correlate = [], by_fft.correlate

    def counting(source, *others):
        counts.append(len(source))
        correlate(source, *others)

    monkeypatch.setattr(by_fft, "correlate", counting)
    return counts


def test_unsigned_pixels_do_not_wrap(backend):
    assert backend(gf.correlate, np.array([[3, 2, 1]], np.uint8), [[-1, 0, 1]])[0, 1] == -2


@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("mode", MODES)
def test_even_odd_and_oversized_masks(backend, rng, mode, method):
    with force(correlation=method):
        for shape, sides in [((19, 130), (5, 5)), ((2, 9, 25, 3), (2, 4)), ((4, 3), (11, 14))]:
            image = random_image(rng, shape, "uint8")
            check(backend, image, rng.normal(size=sides), mode=mode, cval=-7.5)


@pytest.mark.parametrize("sides", [(3, 3), (2, 3), (4, 6), (1, 2)])
def test_centring_is_scipys(backend, rng, sides):
    image, weights = random_image(rng, (12, 15), "uint8"), rng.integers(-9, 9, sides)
    for name in ("correlate", "convolve"):
        expected = getattr(ndimage, name)(image.astype(np.float32), weights, mode="mirror")
        assert_same(backend(getattr(gf, name), image, weights, mode="mirror"), expected)


def test_convolve_keeps_the_frame_of_its_own_window(backend):
    result = backend(gf.convolve, np.array([[1, 2, 3]], np.uint8), [[10, 1]], mode="keep")
    assert result.tolist() == [[21, 32, 3]]


def test_separable_whole_numbers_stay_exact(backend, rng):
    image = random_image(rng, (20, 33, 3), "uint8")
    weights = np.outer([1, 3, 0, -7, 3, 2], [3, 9, 15, 0, -6, 3, 3, 6])
    expected = correlation(image, weights, mode="constant", cval=3).astype(np.float32)
    assert_same(backend(gf.correlate, image, weights, mode="constant", cval=3), expected)


def test_a_nearly_separable_mask_is_not_rounded_off(backend, rng):
    weights = np.outer(rng.random(7), rng.random(7)).astype(np.float32)
    check(backend, random_image(rng, (10, 20), "float64"), weights, np.float64)


def test_a_mask_in_several_parts(backend, rng):
    with force(correlation="direct"):
        image = random_image(rng, (5, 20, 2), "float64")
        check(backend, image, rng.normal(size=(47, 50)), np.float64, mode="reflect")


def test_nan_reaches_no_further_than_weights_that_are_not_zero(backend, rng):
    image = random_image(rng, (20, 30), "float32")
    image[5, 5], image[12, 20] = np.nan, np.inf
    check(backend, image, gf.masks["sobel_row"])
    check(backend, image, np.outer([1, 0, 2, 1, 1, 3], [1, 2, 0, 1, 1, 1, 4]))


def test_weights_of_any_scale(rng):
    image = random_image(rng, (6, 9), "float32")
    for scale, weight in [(1e-30, 1e50), (1e30, 1e-50), (1e35, 1)]:
        check(lambda f, *a: f(*a), image * np.float32(scale), weight * gf.masks["gaussian5"])
    assert not gf.correlate(image, np.zeros((3, 3))).any()
    assert not gf.correlate(np.full((3, 3), 2.0**127, np.float32), "laplacian4").any()


def test_rounding_does_not_depend_on_the_place(backend, rng):
    flat = np.full((9, 150), 0.1, np.float32)
    for weights in (
        rng.normal(size=(5, 4)) * (rng.random((5, 4)) < 0.8),
        np.outer(*rng.random((2, 11))),
    ):
        assert np.ptp(backend(gf.correlate, flat, weights)) == 0


def test_an_integer_result_is_rounded_and_saturated(backend, rng):
    image, weights = random_image(rng, (9, 40), "uint8"), rng.normal(size=(3, 3))
    for method in ("direct", "fft"):
        with force(correlation=method):
            result = backend(gf.correlate, image, weights, dtype="uint8")
        assert_close(result, correlation(image, weights), np.uint8)


def test_a_large_mask_takes_the_fft_in_tiles(backend, rng, transforms, monkeypatch):
    monkeypatch.setattr(by_fft, "_TILE_SIDE", 256)
    image, weights = random_image(rng, (230, 250), "float32"), rng.normal(size=(61, 50))
    result = backend(gf.correlate, image, weights, mode="wrap")
    spectrum = np.fft.rfft2(image.astype(float)) * np.fft.rfft2(weights, image.shape).conj()
    expected = np.roll(np.fft.irfft2(spectrum, image.shape), (30, 25), (0, 1))
    assert transforms == [1]
    assert_close(result, expected, np.float32)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, -3e38])
@pytest.mark.parametrize("count", [1, 3])
def test_the_fft_spreads_no_outlier(backend, rng, transforms, value, count):
    images, weights = random_image(rng, (3, 12, 30), "float32"), rng.random((3, 3)) / 9
    images[1, :count, :count] = value
    with force(correlation="fft"):
        result = backend(gf.correlate, images, weights)
    assert transforms == [1, 1]
    assert_close(result[:, 4:], correlation(images, weights)[:, 4:], np.float32, 300)


def test_the_fft_spreads_no_cval_but_takes_binary_images(rng, transforms):
    image = random_image(rng, (12, 30), "bool")
    with force(correlation="fft"):
        for cval in (np.nan, 1e9, 1):
            gf.correlate(image, np.ones((3, 3)), mode="constant", cval=cval)
    assert transforms == [1]


def test_masks():
    sums = {"cross": 5, "weighted_cross": 8, "weighted_box": 10, "binomial": 16, "gaussian3": 32}
    for name, total in (sums | {"gaussian5": 273}).items():
        mask = gf.masks[name]
        assert mask.sum() == pytest.approx(1)
        assert mask[mask > 0].min() == pytest.approx(1 / total)
        assert_same(mask, mask.T[::-1])
    with pytest.raises(TypeError):
        gf.masks["mine"] = np.ones((3, 3))
    with pytest.raises(ValueError, match="read-only"):
        gf.masks["cross"][0, 0] = 1


def test_a_mask_by_name(backend, rng):
    image = random_image(rng, (2, 9, 12), "uint8")
    expected = by_plane(ndimage.sobel, image.astype(np.float32), 1, mode="nearest")
    assert_same(backend(gf.correlate, image, "sobel_col"), expected)
