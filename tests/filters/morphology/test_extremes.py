import numpy as np
import pytest
from scipy import ndimage
from skimage.morphology import disk

import gpufilt as gf
from gpufilt.backends.common.covering import plan_cover
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from gpufilt.core.windows import parse_window
from tests.reference.order import morphology
from tests.reference.windows import MODES, by_plane
from tests.support import DTYPES, assert_same, random_image

ALL_MODES = [*MODES, "shrink"]
SCIPY = {"minimum": ndimage.minimum_filter, "maximum": ndimage.maximum_filter}


def check(backend, name, images, **arguments):
    result = backend(getattr(gf, name), images, **arguments)
    assert_same(result, by_plane(morphology, images, name, **arguments))


def random_footprint(rng, longest):
    """Noise, smoothed into blobs half of the time."""
    noise = rng.random(rng.integers(1, longest, 2))
    noise = ndimage.gaussian_filter(noise, rng.choice([0, 3]))
    return noise >= np.quantile(noise, rng.random())


@pytest.mark.parametrize("algorithm", ["separable", "boxes"])
@pytest.mark.parametrize("mode", ALL_MODES)
def test_random_rectangles(backend, rng, algorithm, mode):
    with force(extremes=algorithm):
        for trial in range(4):
            shape = (rng.integers(1, 30), rng.integers(1, 50), rng.integers(1, 5))
            images = random_image(rng, shape, ["uint32", "int32"][trial // 2])
            size = tuple(rng.integers(1, 24, 2))
            check(backend, list(SCIPY)[trial % 2], images, size=size, mode=mode, cval=2**30)


@pytest.mark.parametrize("mode", ALL_MODES)
def test_random_footprints(backend, rng, mode):
    with force(extremes="boxes"):
        for trial in range(4):
            images = random_image(rng, (2, rng.integers(1, 20), rng.integers(5, 40)), "uint32")
            footprint = random_footprint(rng, 26)
            check(backend, list(SCIPY)[trial % 2], images, footprint=footprint, mode=mode, cval=900)


@pytest.mark.parametrize("algorithm", ["network", "separable", "boxes"])
@pytest.mark.parametrize("name", SCIPY)
def test_each_algorithm_in_every_mode(backend, rng, algorithm, name):
    image = random_image(rng, (35, 45, 3), "uint8")
    with force(extremes=algorithm):
        for mode in ALL_MODES:
            check(backend, name, image, mode=mode, cval=100)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype(backend, rng, dtype):
    image = random_image(rng, (9, 70), dtype)
    with force(extremes="separable"):
        for name in SCIPY:
            for mode in ("constant", "shrink"):
                check(backend, name, image, size=(2, 3), mode=mode, cval=1)


@pytest.mark.parametrize("name", SCIPY)
@pytest.mark.parametrize(
    ("shape", "window"),
    [
        ((140, 150), {"size": 15}),
        ((140, 290), {"size": (66, 255)}),
        ((100, 270), {"footprint": disk(6)}),
        ((50, 50), {"footprint": disk(20)}),
    ],
)
def test_agrees_with_scipy_across_bands_and_tiles(backend, rng, name, shape, window):
    image = random_image(rng, shape, "uint32")
    result = backend(getattr(gf, name), image, mode="wrap", **window)
    assert_same(result, SCIPY[name](image, mode="wrap", **window))


def test_a_point_spreads_to_a_footprint_of_many_pieces(backend):
    footprint = disk(140).astype(bool) & ~np.pad(disk(100), ((10, 70), (40, 40))).astype(bool)
    image = np.zeros((16, 64), np.int32)
    image[5, 20] = 7
    for rolled in (footprint, np.roll(footprint, (135, 130), (0, 1))):
        expected = np.int32(7) * rolled[::-1, ::-1][135:151, 120:184]
        assert_same(backend(gf.maximum, image, footprint=rolled, mode="constant"), expected)


@pytest.mark.parametrize("mode", ["nearest", "reflect", "mirror", "wrap", "shrink", "constant"])
def test_the_largest_window(backend, rng, mode):
    image = random_image(rng, (5, 40), "uint32")
    expected = np.full_like(image, 0 if mode == "constant" else image.min())
    assert_same(backend(gf.minimum, image, 4095, mode=mode), expected)


def test_the_longest_lines(backend, rng):
    row = random_image(rng, (1, 6000), "int32")
    expected = ndimage.maximum_filter1d(row, 4095, mode="nearest")
    assert_same(backend(gf.maximum, row, (1, 4095)), expected)
    assert_same(backend(gf.maximum, row.T, (4095, 1)), expected.T)


def test_tall_windows_in_several_bands(backend, rng, monkeypatch):
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 900)
    check(backend, "minimum", random_image(rng, (2, 30, 40), "uint32"), size=(20, 3), mode="wrap")


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
@pytest.mark.parametrize(
    ("dtype", "window"),
    [
        ("float32", {"size": (17, 2)}),
        ("float32", {"footprint": disk(5)}),
        ("float64", {"size": 11}),
    ],
)
def test_nan_and_infinity(backend, rng, dtype, window, nan_policy):
    image = random_image(rng, (40, 60), dtype)
    image[:20, :20], image[30, 30], image[30, 50] = np.nan, -np.nan, np.inf
    image[25:, :10] = -np.inf
    for name in SCIPY:
        for border in ({"mode": "shrink"}, {"mode": "constant", "cval": np.nan}):
            check(backend, name, image, nan_policy=nan_policy, **window, **border)


@pytest.mark.parametrize("algorithm", ["network", "separable", "boxes"])
def test_denormals_signed_zeros_and_nan_have_the_same_bits(backend, rng, algorithm):
    steps = rng.integers(-2, 40, (12, 40), dtype=np.int32)
    expected = ndimage.minimum_filter(np.pad(steps, 1, "edge"), 3)[1:-1, 1:-1]
    steps[5, 5], expected[4:7, 4:7] = 0x7F800001, 0x7FFFFFFF

    def as_floats(order):
        return np.where(order < 0, order ^ np.int32(2**31 - 1), order).view(np.float32)

    with force(extremes=algorithm):
        assert backend(gf.minimum, as_floats(steps)).tobytes() == as_floats(expected).tobytes()


def test_the_greatest_int64_is_exact(backend):
    image = np.full((5, 5), 2**63 - 1)
    image[2, 2] = 0
    expected = np.pad(np.zeros((3, 3), np.int64), 1, constant_values=2**63 - 1)
    assert_same(backend(gf.minimum, image, 3), expected)


def test_an_empty_window_gives_nan_or_the_pixel(backend):
    to_the_right = {"footprint": [[0, 0, 1]], "mode": "shrink"}
    with force(extremes="boxes"):
        assert backend(gf.maximum, np.uint8([[1, 2, 3]]), **to_the_right).tolist() == [[2, 3, 3]]
        result = backend(gf.maximum, np.float32([[1, 2, 3]]), **to_the_right)
    assert_same(result, np.float32([[2, 3, np.nan]]))


@pytest.mark.parametrize("radius", [15, 50, 127])
def test_a_disk_takes_fewer_taps_than_two_for_each_row(radius):
    element = parse_window(0, disk(radius))
    assert len(plan_cover(element, 256, 256, 1, 1024)) < 2 * (2 * radius + 1) + 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 4096}, "size must be an integer from 1 to 4095, not 4096"),
        ({"footprint": np.zeros((3, 3))}, "footprint must have at least one true pixel"),
        ({"mode": "constant", "cval": 256}, "cval must be an integer from 0 to 255"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.minimum(np.zeros((0, 5), np.uint8), **arguments)
