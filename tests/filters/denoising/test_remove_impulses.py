import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import gpufilt as gf
from gpufilt.filters.denoising import shared
from tests.reference import denoising as reference
from tests.reference.denoising import psnr, salted
from tests.support import assert_same


def test_exactly_the_impulses_change(backend, rng):
    image = rng.integers(60, 200, (2, 35, 41, 3), np.uint8)
    image[0, 5:15, 5:15], image[1, :9, 33:] = 255, 0
    image = salted(rng, image, 0.3)
    result = backend(gf.remove_impulses, image)
    for index, channel in np.ndindex(2, 3):
        plane, filled = image[index, ..., channel], result[index, ..., channel]
        holes = reference.impulses(plane, 0, 255)
        assert_same(filled[~holes], plane[~holes])
        assert (filled != plane)[holes].mean() > 0.97  # inside a region, white is filled with white
    assert abs(result.astype(int) - gf.remove_impulses(image)).max() <= 1


@pytest.mark.parametrize(("amount", "size", "margin"), [(0.1, 3, 9), (0.5, 7, 6), (0.8, 11, 6)])
def test_it_beats_the_median(rng, amount, size, margin):
    clean = data.camera()[100:300, 150:350]
    image = salted(rng, clean, amount)
    baseline = psnr(clean, ndimage.median_filter(image, size))
    assert psnr(clean, gf.remove_impulses(image)) > baseline + margin


def test_a_curved_surface_is_followed():
    rows, columns = np.indices((30, 30), np.float32)
    clean = 0.1 + rows / 100 + (columns / 45) ** 2
    image = clean.copy()
    image[10, 10], image[20, 14:16], image[5:7, 20:22] = 0, 1, 0
    np.testing.assert_allclose(gf.remove_impulses(image), clean, atol=1e-3)


def test_saturated_regions_stay_and_are_cleaned(backend):
    clean = np.full((30, 30, 3), 100, np.uint8)
    clean[3:7, 3:7], clean[12:, 10:], clean[20:, :10] = 255, 255, 0
    image = clean.copy()
    image[20, 20], image[26, 3], image[5, 20] = 0, 255, 255
    assert_same(backend(gf.remove_impulses, image), clean)


def test_other_values_and_one_kind(backend):
    image = np.full((9, 9), 1000, np.uint16)
    image[2, 2], image[6, 6] = 4095, 0
    assert (backend(gf.remove_impulses, image, levels=4096) == 1000).all()
    assert backend(gf.remove_impulses, image, 4095, 4095)[[2, 6], [2, 6]].tolist() == [1000, 0]
    with pytest.raises(ValueError, match="levels"):
        backend(gf.remove_impulses, image, levels=1024)


def test_sound_64_bit_samples_are_untouched():
    image = 2**62 + np.arange(81).reshape(9, 9)
    spoiled = image.copy()
    spoiled[4, 4] = -1
    result = gf.remove_impulses(spoiled, -1, -1)
    assert_same(result[spoiled > 0], image[spoiled > 0])
    assert result[4, 4] == pytest.approx(2**62)


def test_the_threshold_spares_near_samples():
    image = np.full((9, 9), 6, np.uint8)
    image[2, 2], image[6, 6] = 0, 255
    assert gf.remove_impulses(image, threshold=10)[[2, 6], [2, 6]].tolist() == [0, 6]


def test_nan_and_infinity_stay_and_do_not_spread(backend):
    expected = np.full((9, 9), 0.25, np.float32)
    expected[4, 3], expected[3, 4] = np.nan, np.inf
    image = expected.copy()
    image[4, 4] = 1
    assert_same(backend(gf.remove_impulses, image), expected)


def test_impulses_without_a_sound_sample_stay():
    board = (np.indices((12, 12)).sum(axis=0) % 2 * 255).astype(np.uint8)
    assert_same(gf.remove_impulses(board), board)


def test_tiles_leave_no_trace(rng, monkeypatch):
    image = salted(rng, data.camera()[:400, :330], 0.8)
    whole = gf.remove_impulses(image)
    monkeypatch.setattr(shared, "_HOST_BUDGET", 1000)
    assert_same(gf.remove_impulses(image), whole)


@pytest.mark.parametrize("arguments", [{"low": -1}, {"high": 256}, {"low": 0.5}, {"threshold": -1}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        gf.remove_impulses(np.zeros((0, 9, 9), np.uint8), **arguments)
