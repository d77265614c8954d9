from fractions import Fraction

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core import tiling
from tests.reference.linear import PARTIAL_MODES, assert_close, average, of_windows, weighted_mean
from tests.reference.windows import by_plane, offsets_of, shifted
from tests.support import assert_same, random_image

B = np.array([[1, 2, 3, 2], [4, 16, 2, 1], [4, 2, 1, 1], [2, 1, 2, 1]], np.uint8)
SIZES = [1, 3, (2, 5), (7, 8), (9, 4), (1, 15), (16, 3), (3, 37)]


def check_mean(backend, images, size, **border):
    result = backend(gf.mean, images, size, **border)
    expected = of_windows(average, images, size, **border)
    if images.dtype.kind == "f":
        assert_close(result, expected, images.dtype)
    else:
        assert_same(result, np.rint(expected).astype(images.dtype))


def test_worked_example(backend):
    expected = [[4, 2, 3, 2], [4, 4, 2, 1], [4, 2, 1, 1], [2, 1, 2, 1]]
    assert backend(gf.mean, B, 3, threshold=2).tolist() == expected


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("mode", PARTIAL_MODES)
def test_mean_in_every_mode(backend, rng, mode, dtype):
    for size in SIZES:
        check_mean(backend, random_image(rng, (21, 75), dtype), size, mode=mode, cval=200)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 9), (9, 1), (3, 64), (35, 125), (2, 5, 45, 3), (6, 9, 2), (3, 70, 4)]
)
def test_shapes_around_tiles_and_vectors(backend, rng, shape, dtype):
    for size, mode in [(5, "mirror"), ((19, 12), "wrap"), ((10, 25), "reflect")]:
        check_mean(backend, random_image(rng, shape, dtype), size, mode=mode)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_many_strips_bands_and_parts(backend, rng, dtype, monkeypatch):
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 20_000)
    for mode in ("wrap", "shrink"):
        check_mean(backend, random_image(rng, (2, 1500, 3), dtype), (2, 17), mode=mode)
    check_mean(backend, random_image(rng, (2, 70, 9), dtype), (17, 3), mode="reflect")
    check_mean(backend, random_image(rng, (2, 50, 3), dtype), (1, 200), mode="mirror")


@pytest.mark.parametrize(
    ("dtype", "size"), [("bool", 3), ("int8", 16), ("uint16", 5), ("int16", 17), ("float16", 3)]
)
def test_other_dtypes(backend, rng, dtype, size):
    check_mean(backend, random_image(rng, (20, 40), dtype), size)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "int32"])
def test_wide_integers_are_correctly_rounded(backend, rng, dtype):
    image = random_image(rng, (6, 20), dtype)
    image[:3, :5], image[3:, :5] = np.iinfo(dtype).max, np.iinfo(dtype).min
    totals = shifted(image, offsets_of(np.ones((2, 3)))).astype(object).sum(0)
    expected = [[round(Fraction(total, 6)) for total in row] for row in totals]
    assert backend(gf.mean, image, (2, 3)).tolist() == expected


@pytest.mark.parametrize("size", [181, 255, 257, 4095])
def test_the_largest_sums_do_not_overflow(rng, size):
    for dtype in ("uint8", "uint16"):
        image = np.iinfo(dtype).max - rng.integers(0, 2, (5, 5)).astype(dtype)
        expected = ndimage.uniform_filter(image.astype(float), size, mode="nearest")
        assert_same(gf.mean(image, size), np.rint(expected).astype(dtype))


def test_a_cval_that_the_dtype_cannot_hold(backend):
    result = backend(gf.mean, np.full((1, 3), 30, np.uint8), (1, 3), mode="constant", cval=-28.5)
    assert result.tolist() == [[10, 30, 10]]


@pytest.mark.parametrize("size", [(1, 3), (11, 20)])
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_nan_and_infinity_stay_in_their_windows(backend, rng, size, nan_policy):
    image = random_image(rng, (40, 70), "float32")
    image[2, 2:6], image[30, 50], image[25, 10] = np.nan, np.inf, -np.inf
    check_mean(backend, image, size, nan_policy=nan_policy)


def test_a_nan_leaves_no_trail(backend):
    row = np.array([[1, 1, np.nan, 1, 1, 1, 1, 1, 1]], np.float32)
    assert_same(backend(gf.mean, row, (1, 3)), np.float32([[1, *[np.nan] * 3, 1, 1, 1, 1, 1]]))


@pytest.mark.parametrize("side", [3, 21])
def test_a_huge_value_leaves_no_drift(backend, side):
    row = np.array([[1e20, 1, 1, *[0] * 40]], np.float32)
    for result in backend(gf.mean, row, (1, side)), backend(gf.mean, row.T, (side, 1)).T:
        assert result.min() == 0
        assert not result[0, 3 + side // 2 :].any()


def test_the_largest_floats_do_not_overflow(backend):
    image = np.full((4, 9), np.finfo(np.float32).min)
    results = [backend(gf.mean, image, 5), backend(gf.mean, image, weights="gaussian5")]
    for result in results + [backend(gf.gaussian, image, sigma) for sigma in (0.5, 1.5, 2, 4)]:
        assert_close(result, image.astype(float), np.float32)
    assert (backend(gf.gaussian, np.full_like(image, np.inf), 2) == np.inf).all()


@pytest.mark.parametrize("mode", [mode for mode in PARTIAL_MODES if mode != "constant"])
def test_one_pixel_is_unchanged(backend, mode):
    assert backend(gf.mean, np.array([[77]], np.uint8), 5, mode=mode).tolist() == [[77]]


def test_results_do_not_depend_on_threads(rng):
    image = random_image(rng, (300, 700), "float32")
    results = []
    try:
        for threads in (1, 5):
            gf.set_num_threads(threads)
            results.append([gf.mean(image, 5), gf.mean(image, 31), gf.gaussian(image, 2)])
    finally:
        gf.set_num_threads(None)
    assert_same(*results)


@pytest.mark.parametrize("mode", PARTIAL_MODES)
def test_weights_and_footprints(backend, rng, mode):
    image, border = random_image(rng, (35, 30, 3), "uint8"), {"mode": mode, "cval": 9}
    weights, footprint = rng.random((4, 3)), np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]])
    result = backend(gf.mean, image, weights=7 * weights, **border)
    assert_close(result, weighted_mean(image, weights, **border), np.uint8)
    result = backend(gf.mean, image, footprint=footprint, **border)
    assert_same(result, np.rint(weighted_mean(image, footprint, **border)).astype(np.uint8))


def test_a_named_mask_rounds_ties_to_even(backend, rng):
    image = random_image(rng, (20, 30), "uint8")
    expected = np.rint(weighted_mean(image, [[1, 1, 1], [1, 2, 1], [1, 1, 1]]))
    assert_same(backend(gf.mean, image, weights="weighted-box"), expected.astype(np.uint8))


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("mode", ["nearest", "reflect", "mirror", "wrap", "constant"])
def test_gaussian_is_scipys(backend, rng, mode, dtype):
    for shape, sigma, truncate in [
        ((37, 70), 2, 4.0),
        ((2, 20, 25, 3), (0.7, 1.6), 2.5),
        ((2, 8300), (0, 1), 4.0),
        ((50, 90), (12, 11), 4.0),
    ]:
        image, border = random_image(rng, shape, dtype), {"mode": mode, "cval": 31}
        expected = by_plane(
            ndimage.gaussian_filter, image.astype(float), sigma, truncate=truncate, **border
        )
        assert_close(backend(gf.gaussian, image, sigma, truncate, **border), expected, dtype, 255)


@pytest.mark.parametrize("sigma", [1, 7])
def test_gaussian_renormalises_what_is_left(backend, rng, sigma):
    image = random_image(rng, (12, 30), "float32")
    image[rng.random(image.shape) < 0.3] = np.nan
    weights = np.exp(-0.5 * (np.arange(-4 * sigma, 4 * sigma + 1) / sigma) ** 2)
    border = {"mode": "shrink", "nan_policy": "omit"}
    expected = weighted_mean(image, np.outer(weights, weights), **border)
    assert_close(backend(gf.gaussian, image, sigma, **border), expected, np.float32, 100)


@pytest.mark.parametrize("sigma", [0, 1e-30])
def test_a_gaussian_of_no_width_changes_nothing(backend, rng, sigma):
    for dtype in ("float32", "int64"):
        image = random_image(rng, (5, 9), dtype)
        assert_same(backend(gf.gaussian, image, sigma), image)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int64"])
def test_constant_images_of_a_stack_stay_constant(backend, dtype):
    levels = np.array([0, np.iinfo(dtype).max, np.iinfo(dtype).max // 3, 1], dtype)
    stack = np.broadcast_to(levels[:, None, None], (4, 6, 9))
    for sigma in (0.5, 2, 11.9, 40):
        assert_same(backend(gf.gaussian, stack, sigma), stack)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.mean, {"weights": [[1, -1]]}, "weights must not sum to zero"),
        (gf.mean, {"weights": [[0.1, 0.2, -0.3]]}, "weights must not sum to zero"),
        (gf.mean, {"weights": [[0]]}, "weights must not sum to zero"),
        (gf.mean, {"weights": [1, 2, 1]}, "weights must be a 2-D array"),
        (gf.mean, {"weights": np.ones((0, 3))}, "weights must be a 2-D array that is not empty"),
        (gf.mean, {"weights": [[1, np.inf]]}, "weights must be finite, but they hold inf"),
        (gf.mean, {"weights": "binomal"}, "did you mean 'binomial'"),
        (gf.mean, {"weights": [[1]], "footprint": [[1]]}, "weights or footprint"),
        (gf.mean, {"footprint": np.zeros((3, 3), bool)}, "footprint"),
        (gf.mean, {"threshold": -1}, "threshold must be a finite number of at least 0, not -1"),
        (gf.gaussian, {"sigma": -1}, "sigma must be a finite number of at least 0, not -1"),
        (gf.gaussian, {"sigma": (1, 2, 3)}, "must have at least three axes"),
        (gf.gaussian, {"sigma": 512}, "sigma=512 with truncate=4 needs a window of more than"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros((0, 5), np.uint8), **arguments)
