import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from tests.reference.directional import STEPS, directional
from tests.reference.windows import MODES, by_plane
from tests.support import DTYPES, assert_same, random_image

ALGORITHMS = ["network", "sliding"]
FAMILY = [
    *(("directional_median", {"direction": direction}) for direction in STEPS),
    ("max_median", {}),
    ("min_median", {}),
    ("multistage_median", {}),
    ("generalized_max_median", {"r": 1}),
    ("generalized_min_median", {"r": 2}),
]


def check(backend, name, images, **arguments):
    result = backend(getattr(gf, name), images, **arguments)
    assert_same(result, by_plane(directional, images, name, **arguments))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("name", "arguments"), FAMILY)
def test_family_in_every_mode(backend, rng, algorithm, name, arguments):
    image = random_image(rng, (19, 70), "uint8")
    with force(lines=algorithm):
        for mode in MODES:
            check(backend, name, image, size=7, mode=mode, cval=200, **arguments)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype(backend, rng, dtype):
    check(
        backend, "max_median", random_image(rng, (70, 140), dtype), size=5, mode="constant", cval=1
    )


@pytest.mark.parametrize("dtype", ["int16", "uint64"])
def test_sliding_orders_signed_and_wide_values(backend, rng, dtype):
    check(backend, "max_median", random_image(rng, (20, 40), dtype), size=33)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 9), (9, 1), (2, 63), (3, 64), (67, 129), (2, 5, 45, 3)]
)
def test_shapes_around_tiles_and_vectors(backend, rng, algorithm, shape):
    with force(lines=algorithm):
        for mode in ("mirror", "wrap"):
            check(backend, "max_median", random_image(rng, shape, "uint8"), size=5, mode=mode)


@pytest.mark.parametrize(
    ("algorithm", "shape"), [("network", (5, 7000)), ("sliding", (1100, 3)), ("sliding", (2, 1100))]
)
def test_several_strips_and_runs(backend, rng, algorithm, shape):
    with force(lines=algorithm):
        check(backend, "max_median", random_image(rng, shape, "uint8"), size=5, mode="wrap")


@pytest.mark.parametrize("size", [1, 3, 15, 17, 101])
def test_sizes(backend, rng, size):
    check(
        backend,
        "multistage_median",
        random_image(rng, (23, 31), "uint8"),
        size=size,
        mode="reflect",
    )


def test_longest_line(backend, rng):
    image = random_image(rng, (1, 5), "uint64")
    result = backend(gf.directional_median, image, 4095, mode="wrap")
    padded = np.pad(image[0], 2047, "wrap")
    assert result[0].tolist() == [np.sort(padded[at : at + 4095])[2047] for at in range(5)]


def test_long_lines_in_several_bands(backend, rng, monkeypatch):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 1)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 1)
    images = random_image(rng, (2, 140, 6), "uint8")
    check(backend, "generalized_min_median", images, size=33, r=5, mode="wrap")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_nan_reaches_exactly_the_lines_that_hold_it(backend, rng, algorithm):
    image = random_image(rng, (45, 150), "float32")
    image[rng.random(image.shape) < 0.004] = np.nan
    image[0, 0], image[20, 20], image[30, 30] = -np.nan, np.inf, -np.inf
    with force(lines=algorithm):
        check(backend, "max_median", image, size=5)
        check(backend, "max_median", image, size=5, mode="constant", cval=np.nan)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_denormals_and_signed_zeros_keep_their_bits(backend, rng, algorithm):
    steps = rng.integers(-3, 3, (12, 40), dtype=np.int32)

    def as_floats(order):
        return np.where(order < 0, order ^ np.int32(2**31 - 1), order).view(np.float32)

    with force(lines=algorithm):
        result = backend(gf.max_median, as_floats(steps))
    assert result.tobytes() == as_floats(directional(steps, "max_median")).tobytes()


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_packed_pairs_of_newer_gpus(emulator, rng, dtype):
    image = random_image(rng, (70, 140), dtype)
    result = gf.max_median(gf.to_device(image, "cuda:1"))
    assert "ShortPair" in emulator.launches[0].name
    assert_same(result.get(), directional(image, "max_median"))


def test_generalized_with_largest_r_is_max_median(backend, rng):
    image = random_image(rng, (20, 30), "uint8")
    assert_same(backend(gf.generalized_max_median, image, 5, 2), directional(image, "max_median"))


def test_agrees_with_scipy(backend, rng):
    image = random_image(rng, (20, 30), "uint8")
    expected = ndimage.median_filter(image, footprint=np.eye(7), mode="nearest")
    assert_same(backend(gf.directional_median, image, 7, "diagonal"), expected)


@pytest.mark.parametrize("direction", STEPS)
def test_a_thin_line_survives_and_an_impulse_goes(backend, direction):
    down, across = STEPS[direction]
    line = np.zeros((21, 21), np.uint8)
    line[10 + down * np.arange(-10, 11), 10 + across * np.arange(-10, 11)] = 255
    noisy = line.copy()
    noisy[4, 7] = 255
    inner = np.s_[3:-3, 3:-3]
    assert_same(backend(gf.max_median, noisy)[inner], line[inner])
    assert not ndimage.median_filter(line, 5)[inner].any()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.max_median, {"size": 4}, "size must be odd, not 4"),
        (gf.max_median, {"size": 4097}, "size must be an integer from 1 to 4095, not 4097"),
        (gf.max_median, {"size": 3.0}, "size must be an integer"),
        (gf.max_median, {"mode": "shrink"}, "does not offer mode='shrink'"),
        (gf.max_median, {"nan_policy": "omit"}, "does not offer nan_policy='omit'"),
        (gf.generalized_max_median, {"r": 3}, "r must be an integer from 1 to 2, not 3"),
        (gf.generalized_min_median, {"size": 1}, "size must be an integer of at least 3"),
        (gf.directional_median, {"direction": "diagonl"}, "did you mean 'diagonal'"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(np.zeros((5, 5), np.uint8), **arguments)
