import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from tests.reference.order import morphology
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image

COMPOSITIONS = ["midpoint", "opening", "closing", "top_hat", "black_hat", "morphological_gradient"]
SCIPY = {"opening": ndimage.grey_opening, "closing": ndimage.grey_closing}
LOPSIDED = np.array(
    [[1, 1, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0], [0, 1, 1, 1, 0, 0], [0, 0, 0, 1, 0, 0]]
)


def check(backend, name, images, **arguments):
    result = backend(getattr(gf, name), images, **arguments)
    assert_same(result, by_plane(morphology, images, name, **arguments))


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_small_windows_in_every_mode(backend, rng, name):
    image = random_image(rng, (9, 14, 3), "uint8")
    for mode in [*MODES, "shrink"]:
        check(backend, name, image, mode=mode, cval=200)


@pytest.mark.parametrize("name", COMPOSITIONS)
@pytest.mark.parametrize("window", [{"size": (4, 6)}, {"footprint": LOPSIDED}])
def test_lopsided_windows_band_by_band(backend, rng, monkeypatch, name, window):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 400)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 400)
    images = random_image(rng, (2, 9, 64), "uint8")
    with force(extremes="separable"):
        for mode in [*MODES, "shrink"]:
            check(backend, name, images, mode=mode, cval=200, **window)


@pytest.mark.parametrize("name", SCIPY)
@pytest.mark.parametrize("window", [{"size": (4, 7)}, {"footprint": LOPSIDED}])
def test_agrees_with_scipy(backend, rng, name, window):
    image = random_image(rng, (25, 40), "uint8")
    with force(extremes="separable"):
        for mode in MODES[:-1]:
            result = backend(getattr(gf, name), image, mode=mode, cval=9, **window)
            assert_same(result, SCIPY[name](image, mode=mode, cval=9, **window))


@pytest.mark.parametrize("name", ["midpoint", "top_hat"])
@pytest.mark.parametrize(
    ("source", "result"),
    [
        ("bool", None),
        ("int8", None),
        ("int64", None),
        ("uint64", "int64"),
        ("uint8", "float32"),
        ("float32", None),
        ("float32", "uint8"),
    ],
)
def test_results_are_rounded_once_and_saturated(backend, rng, name, source, result):
    """A high ``cval`` makes the top hat negative along the border."""
    image = random_image(rng, (4, 70), source)
    arguments = {"size": (1, 2), "mode": "constant", "cval": image.max(), "dtype": result}
    with force(extremes="separable"):
        check(backend, name, image, **arguments)


def test_the_midpoint_of_huge_floats_is_finite(backend):
    image = np.full((3, 40), 3e38, np.float32)
    assert_same(backend(gf.midpoint, image), image)


def test_the_midpoint_of_denormals_is_rounded_once():
    image = np.full((3, 40), 3 * 2.0**-149, np.float32)
    assert_same(gf.midpoint(image), image)


def test_a_difference_of_finite_floats_saturates(backend):
    row = np.array([[-3e38, 3e38, 0, np.inf, 0, np.nan]], np.float32)
    largest = np.finfo(np.float32).max
    expected = np.array([[largest, largest, np.inf, np.inf, np.nan, np.nan]], np.float32)
    assert_same(backend(gf.morphological_gradient, row), expected)


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
@pytest.mark.parametrize("name", ["midpoint", "opening"])
def test_nan(backend, rng, name, nan_policy):
    image = random_image(rng, (20, 40), "float32")
    image[3:10, 3:10] = image[15, 30] = np.nan
    check(backend, name, image, nan_policy=nan_policy)
