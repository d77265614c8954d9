import pickle

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt import transfer
from tests.reference import frequency as plain

MODELS = [
    transfer.lowpass(0.1, order=3),
    transfer.highpass(shape="ideal", radius=12),
    transfer.bandreject(0.1, 0.2, "gaussian"),
    transfer.bandpass(radius=(3, 9.5)),
    transfer.notch([(0.1, -0.2), (0, 1 / 3)], 0.01),
    transfer.notch([], 0.01),
    transfer.emphasis(0.1, 0.7, 1.5),
    np.float64(-2) * transfer.laplacian(),
    transfer.motion(15, -30) * transfer.defocus(2.5) * 1e20,
    transfer.turbulence(2.5e-5),
    transfer.gaussian_blur(1.5),
]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_text_and_pickles_rebuild_a_model(model):
    assert not set(str(model)) & set(",= ")
    for copy in (transfer.parse(str(model)), pickle.loads(pickle.dumps(model))):
        assert (copy, hash(copy)) == (model, hash(model))
        np.testing.assert_array_equal(copy.evaluate((9, 14)), model.evaluate((9, 14)))


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_model_filters_as_its_gains_do(backend, rng, model):
    image = rng.random((9, 14))
    gains = np.fft.ifftshift(model.evaluate((18, 28), image.shape))
    result = backend(gf.frequency_filter, image, model)
    expected = plain.recipe(image, lambda *f: gains)
    np.testing.assert_allclose(result, expected, atol=1e-13 * np.abs(gains).max())


@pytest.mark.parametrize(
    "text", ["motion(15;30)", "Motion(15, angle=30)", "motion(angle:30;length:15)"]
)
def test_ways_to_write_a_model(text):
    assert str(transfer.parse(text)) == "motion(length:15;angle:30)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("motion", r"missing .*'length'.* motion\(length;angle\)"),
        ("motion(9;speed:2)", "speed"),
        ("motion(9", "brackets do not match"),
        ("motion(angle:1;9)", "needs its parameter's name"),
        ("motion(length:1;length:2)", "given twice"),
        ("motion(-1)", "length must be a finite number from 0"),
        ("motion(__import__('os'))", "length must be a number"),
        ("blur.png", "not of the form"),
        ("", "not of the form"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        transfer.parse(text)


def test_turbulence_is_in_cycles_per_image():
    gains = transfer.turbulence(0.0025).evaluate((200, 120), image_shape=(100, 60))
    assert gains[100 + 2 * 30, 60 - 2 * 10] == pytest.approx(np.exp(-0.0025 * 1000 ** (5 / 6)))


def test_motion_rises_to_the_right():
    streak = transfer.motion(11, 45).mask(7)
    assert np.trace(streak[::-1]) > 4 * np.trace(streak)


def test_blurs_against_spatial_filters(rng):
    image = rng.random((30, 40))
    expected = ndimage.gaussian_filter(image, 2.5, truncate=8)
    np.testing.assert_allclose(gf.degrade(image, transfer.gaussian_blur(2.5)), expected, atol=1e-9)
    disc = transfer.defocus(6).mask(15)
    assert disc[7, 2] == pytest.approx(1 / (np.pi * 36), rel=0.01)
    assert disc[2, 2] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("shape", [(7, 10), (2, 3)])
def test_a_psf_on_any_grid_and_back_to_a_mask(rng, shape):
    psf = rng.random((4, 5))
    model = pickle.loads(pickle.dumps(transfer.from_psf(psf)))
    expected = np.fft.fftshift(plain.response(psf, *plain.frequencies(shape)))
    np.testing.assert_allclose(model.evaluate(shape), expected, atol=1e-12)
    np.testing.assert_allclose(model.mask((4, 5)), psf, atol=1e-12)
    assert model != transfer.from_psf(psf + 1)


def test_a_mask_keeps_the_mean_unless_told_not_to():
    model = transfer.lowpass(0.02)
    assert model.mask(9).sum() == pytest.approx(1)
    assert model.mask(9, keep_mean=False).sum() < 0.5


def test_plot():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = transfer.lowpass(0.1).plot((4, 5), figure.subplots())
    np.testing.assert_allclose(axes.images[0].get_array(), transfer.lowpass(0.1).evaluate((4, 5)))
    assert axes.images[0].get_extent() == pytest.approx([-0.5, 0.5, 0.375, -0.625])
