"""Parameters that would make work or memory explode are refused, by name and before any work."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt import ndimage

IMAGE, VOLUME = np.zeros((32, 32, 3), np.uint16), {"spatial_dims": 3}
WAVES = [(0.1, 0.1)] * 1025


@pytest.mark.parametrize(
    ("function", "name", "value", "others"),
    [
        (gf.adaptive_median, "max_size", 363, {}),
        (gf.adaptive_median, "max_size", 51, VOLUME),
        (gf.vector_median, "size", 4095, {}),
        (gf.vector_median, "footprint", np.eye(67), {}),
        (gf.trimmed_mean, "size", 1025, {"trim": 2}),
        (gf.nearest_mean, "size", 363, {}),
        (gf.nearest_mean, "weights", np.ones((400, 400)), {}),
        (gf.remove_outliers, "size", 51, VOLUME),
        (gf.bilateral, "sigma_spatial", 300, {"sigma_range": 1}),
        (gf.nl_means, "search", 51, VOLUME),
        (gf.max_median, "size", 103, VOLUME),
        (gf.local_equalize, "size", 103, VOLUME),
        (gf.clahe, "tiles", 256, {}),
        (gf.clahe, "tiles", (32, 32, 32), {}),
        (gf.fft_notch, "frequencies", WAVES, {"width": 0.01}),
        (gf.remove_periodic_noise, "frequencies", WAVES, {}),
        (gf.richardson_lucy, "psf", "gaussian_blur(sigma:4000)", {}),
        (gf.ridges, "sigmas", [1] * 65, {}),
        (gf.majority, "size", 4095, {}),
    ],
)
def test_operations(function, name, value, others):
    with pytest.raises(ValueError, match=rf"\b{name}\b.*(at most|may|to \d+)"):
        function(np.stack([IMAGE] * 2), **{name: value}, **others)


def test_the_remedy_for_many_tiles_works(rng):
    image = rng.integers(0, 65536, (300, 300), np.uint16)
    assert gf.clahe(image, 256, bins=256).std() > 10_000


@pytest.mark.parametrize(
    "call",
    [
        lambda: ndimage.gaussian_filter(IMAGE, 1e7),
        lambda: ndimage.gaussian_filter(IMAGE, 1, order=10**5),
        lambda: ndimage.uniform_filter1d(IMAGE, 10**9),
        lambda: ndimage.median_filter(IMAGE, 1001),
        lambda: ndimage.rank_filter(IMAGE[..., 0], 3, 10**5),
        lambda: ndimage.minimum_filter(IMAGE, 10**6),
        lambda: ndimage.generate_binary_structure(30, 1),
        lambda: ndimage.iterate_structure(np.ones((3, 3)), 10**5),
        lambda: gf.stencil(lambda w: w[2000, 2000, 2000])(IMAGE[None]),
        lambda: gf.stencil(lambda w: w[-2000:2000, -2000:2000].sum())(IMAGE),
    ],
)
def test_scipys_names_and_stencils(call):
    with pytest.raises(ValueError, match="may"):
        call()


def test_a_long_box_of_extremes_goes_axis_by_axis(rng):
    volume = rng.integers(0, 256, (5, 6, 7), np.uint8)
    assert (ndimage.minimum_filter(volume, 30_001) == volume.min()).all()
