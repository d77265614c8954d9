import numpy as np
import pytest
from skimage import metrics

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.filters.quality import similarity
from tests.support import random_image


def measure(backend, function, reference, images, **arguments):
    return backend.get(function(backend.put(reference), backend.put(images), **arguments))


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (32, 32), (25, 41), (150, 151, 3)])
def test_mse_of_any_length(backend, rng, shape):
    reference, image = (random_image(rng, shape, "uint8") for _ in range(2))
    result = measure(backend, gf.mse, reference, image)
    assert (result.shape, result.dtype) == ((), np.float64)
    assert result == np.mean((reference.astype(int) - image) ** 2)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_psnr_agrees_with_scikit_image(backend, rng, dtype):
    reference, images = (random_image(rng, (2, 20, 30, 3), dtype) for _ in range(2))
    if dtype == "float32":
        reference, images = np.tanh(reference / 100), images / 100
    reference[0] = np.maximum(reference[0], 0)
    for data_range in (None, 1000):
        expected = [
            metrics.peak_signal_noise_ratio(*pair, data_range=data_range)
            for pair in zip(reference, images, strict=True)
        ]
        result = measure(backend, gf.psnr, reference, images, data_range=data_range)
        np.testing.assert_allclose(result, expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(11, 11, 1), (40, 70, 3), (120, 13, 5)])
def test_ssim_agrees_with_scikit_image(backend, rng, monkeypatch, shape):
    reference = random_image(rng, shape, "uint8")
    images = np.stack([reference // 2 + random_image(rng, shape, "uint8") // 4, reference])
    paper = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    for ours, theirs in [
        ({}, {}),
        ({"size": 3, "data_range": 100}, {"win_size": 3, "data_range": 100}),
        ({"sigma": 1.5}, paper),
    ]:
        expected = metrics.structural_similarity(reference, images[0], channel_axis=2, **theirs)
        result = measure(backend, gf.ssim, reference, images, channel_axis=3, **ours)
        np.testing.assert_allclose(result, [expected, 1], rtol=1e-11)
        monkeypatch.setattr(similarity, "_HOST_BUDGET", 1)
        monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 1)


def test_ssim_of_a_batch_of_floats(backend, rng):
    reference, images = rng.random((2, 3, 9, 20), np.float32)
    pairs = zip(reference.astype(float), images.astype(float), strict=True)
    expected = [metrics.structural_similarity(*pair, data_range=1) for pair in pairs]
    np.testing.assert_allclose(measure(backend, gf.ssim, reference, images), expected, rtol=1e-10)


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_the_greatest_errors_do_not_overflow(backend, dtype):
    least, greatest = np.iinfo(dtype).min, np.iinfo(dtype).max
    black, white = (np.full((200, 200), value, dtype) for value in (least, greatest))
    assert measure(backend, gf.mse, black, white) == (greatest - least) ** 2


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_snr(backend, rng, dtype):
    reference, images = (random_image(rng, (3, 20, 30), dtype) for _ in range(2))
    error = ((reference - images.astype(float)) ** 2).sum(axis=(1, 2))
    for signal, top in (("images", images), ("reference", reference)):
        expected = 10 * np.log10((top.astype(float) ** 2).sum(axis=(1, 2)) / error)
        result = measure(backend, gf.snr, reference, images, signal=signal)
        np.testing.assert_allclose(result, expected, rtol=1e-12)


def test_one_reference_serves_a_batch_in_any_layout(backend, rng):
    reference, images = random_image(rng, (5, 8, 9), "uint8"), rng.random((2, 3, 5, 8, 9))
    result = measure(backend, gf.mse, reference, images, channel_axis=2)
    np.testing.assert_allclose(result, ((images - reference) ** 2).mean(axis=(2, 3, 4)))


def test_wide_integers_are_subtracted_exactly(backend):
    reference = np.array([[[2**63 - 1]], [[-(2**63)]]])
    images = np.full_like(reference, 2**63 - 4)
    result = measure(backend, gf.mse, reference, images, channel_axis=None)
    assert result.tolist() == [9, 2.0**128]


def test_signed_bytes_are_squared_with_their_sign(backend):
    reference, image = np.array([[[127, -3]], [[-128, -1]]], np.int8)
    expected = 10 * np.log10((128**2 + 1) / (255**2 + 4))
    assert measure(backend, gf.snr, reference, image) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_ssim_does_not_depend_on_the_unit(rng, scale):
    reference, image = rng.random((2, 9, 11))
    result = gf.ssim(reference * scale, image * scale, scale)
    assert result == pytest.approx(gf.ssim(reference, image))


def test_equal_images_and_empty_ones(backend):
    black = np.zeros((4, 5), np.uint8)
    assert measure(backend, gf.psnr, black, black) == np.inf
    assert measure(backend, gf.snr, black, black) == np.inf
    assert np.isnan(measure(backend, gf.mse, black[:0], black[:0]))
    assert measure(backend, gf.mse, black, np.zeros((0, 4, 5), np.uint8)).shape == (0,)


@pytest.mark.parametrize(
    ("function", "reference", "arguments", "message"),
    [
        (gf.mse, np.zeros((8, 7)), {}, r"the images' shape, \(8, 8\), not \(8, 7\)"),
        (gf.mse, np.zeros((8, 8), complex), {}, "reference has dtype complex128"),
        (gf.psnr, np.full((8, 8), 200.0), {}, "data_range is needed, as the reference runs"),
        (gf.psnr, np.zeros((8, 8), np.int32), {}, "data_range is needed for a reference of int32"),
        (gf.psnr, np.zeros((8, 8)), {"data_range": 0}, "data_range must be greater than 0"),
        (gf.ssim, np.zeros((8, 8)), {"size": 9}, "as large as the window, size=9, not 8x8"),
        (gf.snr, np.zeros((8, 8)), {"signal": "noise"}, "signal must be one of"),
    ],
)
def test_bad_arguments(function, reference, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(reference, np.zeros((8, 8)), **arguments)
