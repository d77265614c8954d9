import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import gpufilt as gf
from tests.reference import frequency as plain
from tests.support import assert_same, random_image


def psfs(rng):
    """Lopsided ones of odd and even size, and ones that the cosine transform can apply."""
    even = np.outer([1, 4, 1], [1, 2, 9, 2, 1]) / 90
    return [rng.random((3, 5)) / 7, rng.random((4, 2)) / 4, even, np.pad(even, [(1, 0), (1, 0)])]


@pytest.mark.parametrize("mode", plain.MODES)
def test_degrade_is_convolution(backend, rng, mode):
    image = rng.random((14, 21))
    for psf in psfs(rng):
        expected = ndimage.convolve(image, psf, mode=mode, cval=2)
        result = backend(gf.degrade, image, backend.put(psf), mode=mode, cval=2)
        np.testing.assert_allclose(result, expected, atol=1e-13)


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant"])
def test_wiener_and_inverse_follow_the_plain_recipe(backend, rng, mode):
    image = rng.random((45, 45))
    for psf in psfs(rng):

        def wiener(*f, psf=psf):
            blur = plain.response(psf, *f)
            return blur.conj() / (np.abs(blur) ** 2 + 0.02)

        def inverse(*f, psf=psf):
            blur = plain.response(psf, *f)
            return np.where((np.abs(blur) < 0.21) | (np.hypot(*f) > 0.41), 0, 1 / blur)

        result = backend(gf.wiener, image, psf, 0.02, mode=mode)
        np.testing.assert_allclose(
            result, plain.recipe(image, wiener, mode), atol=1e-12, strict=True
        )
        result = backend(gf.inverse_filter, image, psf, 0.21, 0.41, mode=mode)
        np.testing.assert_allclose(result, plain.recipe(image, inverse, mode), atol=1e-12)


def test_k_may_be_a_spectrum(backend, rng):
    image, ratios = rng.random((8, 10)), rng.random((16, 20))
    ratios[3, 4] = np.inf

    def wiener(*f, k):
        blur = plain.motion(*f, 3, 0)
        return blur / (blur**2 + k)

    expected = plain.recipe(image, lambda *f: wiener(*f, k=np.fft.ifftshift(ratios)))
    result = backend(gf.wiener, image, "motion(3)", backend.put(ratios))
    np.testing.assert_allclose(result, expected, atol=1e-12)
    expected = plain.recipe(image, lambda *f: wiener(*f, k=0.1 * 4 * np.pi**2 * np.hypot(*f) ** 2))
    result = backend(gf.wiener, image, "motion(3)", "-0.1*laplacian")
    np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize("psf", [np.full((1, 3), 1 / 3), "motion(3)"])
def test_a_zero_of_the_blur_gives_zero(backend, psf):
    wave = 10 + np.cos(2 * np.pi * np.arange(12) / 3)[None]
    np.testing.assert_allclose(backend(gf.inverse_filter, wave, psf, 0, mode="wrap"), 10)
    np.testing.assert_allclose(backend(gf.wiener, wave, psf, 0, mode="wrap"), 10)


def test_black_stays_black_under_any_gain(backend):
    black = np.zeros((8, 8), np.float32)
    assert not backend(gf.inverse_filter, black, "gaussian_blur(5)", epsilon=0).any()


def test_a_folder_is_deblurred_by_a_named_model_or_a_file(tmp_path):
    image, psf = data.astronaut()[:40, :50], np.array([[1, 2, 0], [0, 9, 3]], np.uint8)
    (tmp_path / "in").mkdir()
    gf.write_image(tmp_path / "in" / "a.png", image)
    gf.write_image(tmp_path / "psf.png", psf)
    for folder, text, expected in [
        ("model", "motion(length:5;angle:30)", gf.wiener(image, gf.transfer.motion(5, 30), 0.02)),
        ("file", f"{tmp_path / 'psf.png'},normalize=true", gf.wiener(image, psf / 15, 0.02)),
    ]:
        pipeline = gf.Pipeline.parse(f"wiener:psf={text},k=0.02")
        gf.process_files(tmp_path / "in", tmp_path / folder, pipeline, device="cpu")
        assert_same(gf.read_image(tmp_path / folder / "a.png").pixels, expected)


def test_integers_stay_within_a_level_under_large_gains(backend, rng):
    blur = gf.transfer.gaussian_blur(1.2)
    image = gf.degrade(random_image(rng, (40, 50), "uint16"), blur)
    exact = gf.inverse_filter(image.astype(float), blur, 1e-3).clip(0, 65535)
    assert np.abs(backend(gf.inverse_filter, image, blur, 1e-3) - exact).max() <= 1


def test_the_classic_experiment_under_turbulence():
    photograph = data.camera()
    blur = gf.transfer.turbulence(0.0025)
    noisy = gf.add_noise(gf.degrade(photograph, blur), scale=1, seed=1)
    full = gf.psnr(photograph, gf.inverse_filter(noisy, blur, epsilon=0))
    radii = range(100, 200, 20)
    limited = max(gf.psnr(photograph, gf.inverse_filter(noisy, blur, radius=r)) for r in radii)
    wiener = gf.psnr(photograph, gf.wiener(noisy, blur, k=0.001))
    assert full < 10
    assert gf.psnr(photograph, noisy) + 1 < limited < wiener


@pytest.mark.parametrize("blur", ["defocus(4)", "motion(13)", "motion(13;30)"])
def test_the_default_border_does_not_ring_on_a_crop(blur):
    crop = np.s_[100:356, 150:406]
    sharp, blurred = data.camera()[crop], gf.degrade(data.camera(), blur)[crop]
    default, wrapped = (gf.wiener(blurred, blur, **mode) for mode in ({}, {"mode": "wrap"}))
    assert gf.psnr(sharp, default) > max(gf.psnr(sharp, blurred), gf.psnr(sharp, wrapped)) + 2


def test_refining_removes_the_ripples_of_an_oblique_blur(backend):
    crop, blur = np.s_[60:171, 130:250], "motion(15;30)"
    sharp, blurred = data.camera()[crop], gf.degrade(data.camera(), blur)[crop]
    batch = np.stack([blurred, np.zeros_like(blurred), np.full_like(blurred, 100)])
    refined, black, grey = backend(gf.wiener, batch, blur, 0.002, refine=5)
    assert gf.psnr(sharp, refined) > gf.psnr(sharp, gf.wiener(blurred, blur, 0.002)) + 5
    assert (black == 0).all()
    assert (grey == 100).all()


def test_a_blur_is_estimated_from_a_patch_and_serves_any_size(backend, rng):
    psf = rng.random((5, 4))
    psf /= psf.sum()
    photograph = data.camera().astype(float)
    blurred, patch = ndimage.convolve(photograph, psf), np.s_[120:184, 230:300]
    for size in (None, (6, 4)):
        found = gf.estimate_transfer(backend.put(blurred[patch]), photograph[patch], size)
        np.testing.assert_allclose(found.mask((5, 4)), psf, atol=2e-3)
    assert gf.psnr(blurred, gf.degrade(photograph, found), 255) > 60
    found = gf.estimate_transfer(backend.put(blurred[patch].round()), photograph[patch])
    restored, best = (gf.wiener(blurred.round(), blur, 0.003) for blur in (found, psf))
    assert gf.psnr(photograph, restored, 255) > gf.psnr(photograph, best, 255) - 1
    assert gf.degrade(photograph[:3, :3], found).shape == (3, 3)


def test_a_blur_is_measured_from_a_point_of_light(backend, rng):
    psf = np.outer([1, 3, 2], [2, 5, 6, 4, 1]) / 108
    image = rng.random((7, 9))
    for place, arguments in [((20, 25), {}), ((8, 40), {}), ((21, 25), {"center": (21, 25)})]:
        point = np.zeros((40, 50))
        point[place] = 500
        seen = backend.put(ndimage.convolve(point, psf))
        for amplitude in (500, None):
            found = gf.transfer_from_impulse(seen, amplitude, **arguments)
            result = backend(gf.degrade, image, found)
            np.testing.assert_allclose(result, ndimage.convolve(image, psf), atol=1e-12)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.wiener, {"psf": np.ones((3, 13))}, r"psf has shape \(3, 13\), which is larger than"),
        (gf.degrade, {"psf": np.ones((7, 3)), "mode": "wrap"}, r"larger than .* is \(6, 6\)"),
        (gf.wiener, {"psf": np.ones(3)}, "psf must be a 2-D array"),
        (gf.wiener, {"psf": [[np.nan]]}, "psf must be finite"),
        (gf.wiener, {"psf": [[1, -1]], "normalize": True}, "sums to 0"),
        (gf.wiener, {"psf": [[0.1, 0.2, -0.3]], "normalize": True}, "sums to 0"),
        (gf.wiener, {"psf": [[1e308, 1e308]]}, "psf is too large"),
        (gf.wiener, {"psf": "moton(9)"}, r"psf='moton\(9\)' is no .* did you mean 'motion'"),
        (gf.wiener, {"psf": [[1]], "k": -1}, "k must be a finite number of at least 0"),
        (gf.wiener, {"psf": [[1]], "k": np.ones((6, 6))}, "k must have the transformed grid's"),
        (gf.wiener, {"psf": [[1]], "k": -np.ones((12, 12))}, "k must be at least 0"),
        (gf.wiener, {"psf": [[1]], "refine": 5, "mode": "wrap"}, "mode='wrap' has none"),
        (gf.inverse_filter, {"psf": [[1]], "cutoff": 70}, "radius=70"),
        (gf.estimate_transfer, {"sharp": np.ones((6, 7))}, "sharp must have the shape of"),
        (gf.estimate_transfer, {"sharp": np.ones((6, 6))}, "sharp is flat"),
        (gf.estimate_transfer, {"sharp": np.eye(6), "size": 5}, "size may be half the patch"),
        (gf.transfer_from_impulse, {"amplitude": 1}, "it is black"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(np.zeros((6, 6), np.uint8), **arguments)
