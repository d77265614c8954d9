"""The public functions, with the algorithms that they choose."""

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.borders import Border
from gpufilt.core.regions import Region
from gpufilt.core.windows import parse_window
from gpufilt.filters.rank.selecting import select_rank
from tests.reference.ranks import disk, median_index, percentile_index, rank_index, ranked
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image


def check_median(backend, images, even="upper", **arguments):
    result = backend(gf.median, images, even=even, **arguments)
    assert_same(result, by_plane(ranked, images, median_index(even), **arguments))


def test_worked_examples(backend):
    image = np.array([[15, 6, 6], [0, 1, 2], [10, 12, 4]], np.uint8)
    assert backend(gf.median, image)[1, 1] == 6
    image = np.array([[1, 2, 3, 2], [4, 16, 2, 1], [4, 2, 1, 1], [2, 1, 2, 1]], np.uint8)
    assert_same(backend(gf.median, image, 3, 2), np.where(image == 16, 2, image))


@pytest.mark.parametrize("size", [3, 5, 7, (2, 3)])
def test_networks_in_every_mode(backend, rng, size):
    for mode in [*MODES, "shrink"] if size in (3, (2, 3)) else ["reflect"]:
        check_median(backend, random_image(rng, (21, 37), "uint8"), size=size, mode=mode, cval=9)


@pytest.mark.parametrize("size", [5, 7])
@pytest.mark.parametrize("shape", [(1, 1), (2, 31), (9, 33), (3, 13, 70), (150, 260), (20, 4500)])
def test_networks_agree_with_scipy(backend, rng, size, shape):
    images = random_image(rng, shape, "uint8")
    expected = ndimage.median_filter(images, size, mode="wrap", axes=(-2, -1))
    assert_same(backend(gf.median, images, size, mode="wrap"), expected)


@pytest.mark.parametrize("mode", ["shrink", "keep"])
def test_a_footprint_with_blank_edges(backend, rng, mode):
    footprint = np.pad(disk(1), ((0, 2), (1, 0)))
    check_median(backend, random_image(rng, (20, 30), "uint8"), footprint=footprint, mode=mode)


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (2, 17, 19, 3)])
def test_shrink_with_either_even_rule(backend, rng, shape):
    for even in ("upper", "lower"):
        check_median(backend, random_image(rng, shape, "uint8"), even, mode="shrink")


def test_a_band_of_the_result(backend, rng):
    images = random_image(rng, (2, 20, 33, 1), "uint8")
    expected = by_plane(ranked, images, median_index(), mode="shrink")
    for top, rows in ((0, 1), (3, 9), (15, 5)):
        band = gf.to_device(np.zeros((2, rows, 33, 1), np.uint8), backend.device)
        source, border = backend.put(images), Border.everywhere("shrink")
        select_rank(source, band, parse_window(3), Rank.median(), border, Region((top,)))
        assert_same(backend.get(band), expected[:, top : top + rows])


def test_rank_and_percentile(backend, rng):
    image = random_image(rng, (40, 45), "uint8")
    for rank in (0, 1, 777, -1, -400):
        expected = ndimage.rank_filter(image, rank, 35, mode="nearest")
        assert_same(backend(gf.rank, image, rank, 35), expected)
        expected = ranked(image, rank_index(rank), 35, mode="shrink")
        assert_same(backend(gf.rank, image, rank, 35, mode="shrink"), expected)
    for q in (0, 29, 99.99, 100):
        expected = ndimage.percentile_filter(image, q, (40, 10), mode="nearest")
        assert_same(backend(gf.percentile, image, q, (40, 10)), expected)


def test_nan_in_a_row(backend):
    row = np.array([[1, 2, np.nan, 4, 5, 6]], np.float32)
    np.testing.assert_array_equal(backend(gf.median, row, (1, 3))[0], [1, *[np.nan] * 3, 5, 6])
    assert backend(gf.median, row, (1, 3), nan_policy="omit")[0].tolist() == [1, 2, 4, 5, 5, 6]


@pytest.mark.parametrize("share", [0.003, 0.6])
def test_nan_in_networks(backend, rng, share):
    image = random_image(rng, (70, 40), "float32")
    image[rng.random(image.shape) < share] = np.nan
    image[5, 5], image[9, 9] = np.inf, -np.inf
    check_median(backend, image, size=5, mode="constant", cval=np.nan)
    for mode in ("mirror", "shrink"):
        result = backend(gf.percentile, image, 70, mode=mode, nan_policy="omit")
        assert_same(result, ranked(image, percentile_index(70), mode=mode, nan_policy="omit"))


@pytest.mark.parametrize(("dtype", "size"), [("bool", 5), ("float16", 5), ("float64", 3)])
def test_the_dtype_is_kept(backend, rng, dtype, size):
    check_median(backend, random_image(rng, (20, 30), dtype), size=size)


def test_one_pixel_and_a_constant_image_are_unchanged(backend):
    for image in (np.full((1, 1), 7, np.uint8), np.full((11, 11), 200, np.uint8)):
        for mode in {*MODES, "shrink"} - {"constant"}:
            assert_same(backend(gf.median, image, 5, mode=mode), image)


def test_out_may_be_the_input(backend, rng):
    image = random_image(rng, (20, 30), "uint8")
    array = gf.to_device(image.copy(), backend.device)
    assert gf.median(array, (2, 3), out=array) is array
    assert_same(backend.get(array), ndimage.median_filter(image, (2, 3), mode="nearest"))


def test_threshold_is_exact_at_the_ends_of_int64(backend):
    row = np.array([[-(2**63), 2**63 - 1, -(2**63)]])
    for threshold, middle in ((2**64 - 2, -(2**63)), (2**64 - 1, 2**63 - 1), (1e30, 2**63 - 1)):
        assert backend(gf.median, row, (1, 3), threshold)[0, 1] == middle


def test_threshold_of_floats(backend):
    tiny = 2.0**-149
    for middle, threshold, expected in (
        (0.5, 0.5, 0.5),
        (0.1, 0.1, 0),  # as a float32 it is a little more
        (-3 * tiny, 2 * tiny, 0),
        (-3 * tiny, 3 * tiny, -3 * tiny),
        (np.inf, 1e300, 0),
    ):
        row = np.array([[0, middle, 0]], np.float32)
        assert backend(gf.median, row, (1, 3), threshold)[0, 1] == expected


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.median, {"size": 4096}, "size must be an integer from 1 to 4095, not 4096"),
        (gf.median, {"footprint": np.zeros((3, 3), bool)}, "footprint must have"),
        (gf.median, {"even": "mean"}, "even must be one of 'upper', 'lower', not 'mean'"),
        (gf.median, {"threshold": -1}, "threshold must be a finite number of at least 0"),
        (gf.median, {"mode": "constant", "cval": 256}, "cval must be an integer from 0 to 255"),
        (gf.rank, {"rank": 9}, "rank must be an integer from -9 to 8, not 9"),
        (gf.rank, {"rank": 0.5}, "rank must be an integer"),
        (gf.percentile, {"q": 101}, "q must be a finite number from 0 to 100, not 101"),
        (gf.percentile, {"q": np.nan}, "q must be a finite number"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(np.zeros((0, 5), np.uint8), **arguments)
