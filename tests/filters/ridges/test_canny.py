import numpy as np
import pytest
from scipy import ndimage
from skimage import data, feature

import gpufilt as gf
from gpufilt.core import tiling
from tests.support import assert_same

TYPES = ["uint8", "uint16", "int64", "float32"]


@pytest.mark.parametrize(
    ("sigma", "low", "high", "mode"),
    [(1, None, None, "shrink"), (2, 10, 40, "shrink"), (1.5, 5, None, "wrap")],
)
def test_a_photograph_has_scikit_images_edges(backend, sigma, low, high, mode):
    image = data.camera()[60:200, 150:330] if backend.name == "cuda-emulated" else data.camera()
    theirs = "constant" if mode == "shrink" else mode
    expected = feature.canny(image, sigma, low, high, mode=theirs)
    result = backend(gf.canny, image, sigma, low, high, mode=mode)
    assert result.dtype == bool
    assert (result != expected).sum() <= 0.003 * expected.sum()


@pytest.mark.parametrize("dtype", [*TYPES, "float64"])
@pytest.mark.parametrize("thresholds", [(), (0, 0)])
def test_a_flat_image_has_no_edge(dtype, thresholds):
    assert not gf.canny(np.full((30, 41), 100.3).astype(dtype), 2, *thresholds).any()


@pytest.mark.parametrize("thresholds", [(), (20, 40)])
@pytest.mark.parametrize("sigma", [1, 2])
def test_a_square_has_one_thin_outline_in_every_type(backend, thresholds, sigma):
    square = np.pad(np.full((21, 30), 100), 15)
    types = TYPES[::2] if backend.name == "cuda-emulated" else TYPES
    first, *others = (backend(gf.canny, square.astype(x), sigma, *thresholds) for x in types)
    for other in others:
        assert_same(other, first)
    assert first[25].sum() == first[:, 30].sum() == 2
    assert ndimage.label(~first)[1] == 2


def test_the_unit_of_the_pixels_is_of_no_account():
    image = data.coins().astype(np.float32)
    expected = gf.canny(image, 2, 10, 50)
    for unit in (2.0**-80, 2.0**80):
        assert_same(gf.canny(image * np.float32(unit), 2, 10 * unit, 50 * unit), expected)


def test_twelve_bits_need_no_thresholds():
    image = data.camera()
    assert (gf.canny(image * np.uint16(16) + 100) != gf.canny(image)).mean() < 1e-4


def test_a_ball_has_a_closed_surface(backend):
    radii = np.sqrt(sum(x * x for x in np.ogrid[-12:13:2, -12:13, -12:13]))
    edges = backend(gf.canny, np.clip(8 - radii, -1, 1).astype("float32"), 1, spacing=(2, 1, 1))
    assert abs(radii[edges] - 8).max() < 1.5
    assert ndimage.label(~edges)[1] == 2


def test_a_stack_of_equal_slices_has_the_edges_of_one():
    image = data.coins()[:90, :120]
    assert_same(gf.canny(np.stack([image] * 3), spatial_dims=3)[1], gf.canny(image))


def test_bands_and_channels_change_nothing(monkeypatch):
    image = data.astronaut()[:150, :200]
    expected = np.stack([gf.canny(image[..., channel], 2) for channel in range(3)], -1)
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 100_000)
    assert_same(gf.canny(image, 2), expected)


def test_thresholds_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="low must not exceed high, but they are 60 and 51"):
        gf.canny(np.zeros((5, 5), np.uint8), low=60)
