import pickle

import numpy as np
import pytest
from scipy import ndimage, signal, special
from skimage import data

import gpufilt as gf
from benchmarks.blurs import best_laplacian_wiener, blurred_crop
from tests.reference import restoring as reference
from tests.reference.denoising import psnr
from tests.support import assert_same

BOX = np.ones((3, 3))
SCENE = data.camera()[70:200, 170:300].astype(float)
SHAKE = ndimage.gaussian_filter(np.pad(np.eye(7)[::-1] + np.eye(1, 7), 1), 0.4)
SHAKE /= SHAKE.sum()
DECONVOLVERS = {
    "richardson_lucy": gf.richardson_lucy,
    "deconvolve": lambda *given, **named: gf.deconvolve(*given, effort="fast", **named),
    "wiener": lambda *given, **named: gf.wiener(*given, "auto", **named),
}


@pytest.mark.parametrize(
    ("shape", "sides"),
    [((14, 17), (3, 5)), ((30, 34), (23, 23)), ((6, 9, 8), (3, 3, 3)), ((9, 9, 8), (7, 5, 5))],
)
def test_richardson_lucy_is_its_definition(backend, rng, shape, sides):
    image = rng.uniform(20, 200, shape).astype(np.float32)
    # Its corners hold enough light for every pixel of the scene to be seen.
    psf = rng.uniform(0.5, 1, sides)
    psf[np.ix_(*[(0, -1)] * psf.ndim)] = 0.02 * psf.size
    result = backend(gf.richardson_lucy, image, psf, 5, 10)
    np.testing.assert_allclose(result, reference.richardson_lucy(image, psf, 5, 10), rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"tv": 0.002}], ids=str)
def test_richardson_lucy_on_a_flat_image_and_on_a_patch_in_zeros(backend, options):
    flat = np.full((15, 15), 0.5, np.float32)
    np.testing.assert_allclose(backend(gf.richardson_lucy, flat, BOX, **options), flat, rtol=1e-4)
    patch = np.pad(np.full((3, 3), 100, np.float32), 6)
    result = backend(gf.richardson_lucy, patch, BOX, **options)
    assert result.min() >= 0
    assert result.sum() == pytest.approx(900, rel=0.01 if "tv" in options else 1e-4)
    assert result[7, 7] > 800


def test_acceleration_takes_a_third_of_the_iterations(rng):
    image = rng.poisson(signal.convolve(SCENE, SHAKE, "valid") * 20).astype(float)

    def misfit(*arguments):
        predicted = signal.convolve(gf.richardson_lucy(image, SHAKE, *arguments), SHAKE, "valid")
        return special.kl_div(image[4:-4, 4:-4], predicted).sum()

    assert misfit(10, 0, True) < misfit(30)
    assert misfit(30, 0, True) < misfit(90)


def test_total_variation_holds_the_noise_down(rng):
    clean, image = blurred_crop(SCENE, SHAKE, 6)
    plain, flattened = (gf.richardson_lucy(image, SHAKE, 50, tv=tv) for tv in (0, 0.01))
    assert psnr(clean, flattened) > psnr(clean, plain) + 3


@pytest.mark.parametrize("noise", [2.55, 7.65])
def test_blind_filters_against_a_wiener_filter_that_knows_the_truth(noise):
    clean, image = blurred_crop(SCENE, SHAKE, noise)
    oracle = psnr(clean, best_laplacian_wiener(image, SHAKE, clean))
    assert psnr(clean, gf.wiener(image, SHAKE, "auto")) > oracle - 0.3
    assert psnr(clean, gf.deconvolve(image, SHAKE)) > oracle + 1.4
    assert psnr(clean, gf.deconvolve(image, SHAKE, noise, effort="fast")) > oracle + 0.8


@pytest.mark.parametrize("name", DECONVOLVERS)
def test_nothing_rings_from_the_edges_and_gaps_stay(backend, name):
    clean, image = blurred_crop(SCENE[:56, :56], SHAKE, 1)
    image = image.astype(np.float32)
    image[20, 20] = np.nan
    errors = backend(DECONVOLVERS[name], image, SHAKE) - clean
    assert np.argwhere(np.isnan(errors)).tolist() == [[20, 20]]
    assert np.nanstd(errors) < 0.6 * np.nanstd(image - clean)
    errors[6:-6, 6:-6] = np.nan
    assert np.nanstd(errors) < 0.7 * np.nanstd(image - clean)


@pytest.mark.parametrize("name", DECONVOLVERS)
def test_a_widefield_volume_by_name(rng, name):
    text = "widefield(1.2;0.52;[0.3;0.12;0.12])"
    clean = 20 + 2000 * ndimage.gaussian_filter(1.0 * (rng.random((16, 40, 40)) < 0.004), 1)
    image = rng.normal(gf.degrade(clean, text), 0.3)
    result = DECONVOLVERS[name](image, text)
    assert np.std(result - clean) < 0.8 * np.std(image - clean)
    if name == "richardson_lucy":
        assert_same(gf.Pipeline(f"richardson-lucy:psf={text}")(image), result)


@pytest.mark.parametrize("name", DECONVOLVERS)
@pytest.mark.parametrize("model", ["motion(9;30)", "gaussian_blur(1.3)", "airy(3)", "defocus(2)"])
def test_a_model_is_undone_like_an_array(rng, name, model):
    image = rng.normal(gf.degrade(SCENE, model), 1)[20:-20, 20:-20]
    clean = SCENE[20:-20, 20:-20]
    assert psnr(clean, DECONVOLVERS[name](image, model)) > psnr(clean, image) + 2


@pytest.mark.parametrize("name", DECONVOLVERS)
def test_a_psf_that_is_no_blur_is_refused(name):
    image, bad = (
        np.ones((9, 9)),
        {"all zero": 0 * BOX, "NaN": BOX * np.nan, "positive sum": [[1, -1]]},
    )
    if name == "richardson_lucy":
        bad = {"all zero": 0 * BOX, "NaN": BOX * np.nan, "negative": [[-0.1, 1, 0.1]]}
    for cause, psf in bad.items():
        with pytest.raises(ValueError, match=f"psf .*{cause}"):
            DECONVOLVERS[name](image, psf)


def test_an_even_psf_is_centred_as_in_convolve():
    image = np.pad([[80.0]], 8)
    psf = np.array([[1, 2], [3, 2]]) / 8
    assert gf.richardson_lucy(gf.convolve(image, psf), psf, 200)[8, 8] > 75


def test_the_lenses_have_the_textbooks_widths():
    airy = gf.transfer.airy(12).psf
    middle = len(airy) // 2
    assert airy[middle, middle : middle + 18].argmin() == 12
    # At a small aperture the focal plane is Airy's, and the axis is dark at 2 n lambda / NA^2.
    flat = gf.transfer.widefield(0.1, 0.5, 0.61 * 0.5 / 0.1 / 12).psf
    assert flat.max() == pytest.approx(airy.max(), rel=0.01)
    model = gf.transfer.widefield(0.1, 0.5, (10, 1, 1))
    slices, rows, _ = (side // 2 for side in model.psf.shape)
    assert model.psf[slices : slices + 15, rows, rows].argmin() == 10
    assert gf.transfer.parse(str(model)) == model == pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="same unit"):
        gf.transfer.widefield(1.4, 520, 0.1)


def test_the_plain_filters_take_volumes(rng):
    volume, psf = rng.random((6, 8, 10)), np.pad([[[0.8]]], 1, constant_values=0.2 / 26)
    blurred = gf.degrade(volume, psf, mode="wrap")
    np.testing.assert_allclose(blurred, ndimage.convolve(volume, psf, mode="wrap"))
    np.testing.assert_allclose(gf.inverse_filter(blurred, psf, mode="wrap"), volume)
    np.testing.assert_allclose(gf.wiener(blurred, psf, 1e-9, mode="wrap"), volume, atol=1e-6)


@pytest.mark.parametrize("name", ["deconvolve", "wiener"])
def test_the_errors_of_jpeg_are_not_amplified(tmp_path, name):
    blurred = gf.add_noise(
        gf.degrade(data.camera()[:256, 128:384], "defocus(3)"), scale=1.5, seed=0
    )
    gf.write_image(tmp_path / "blurred.jpg", blurred, quality=70)
    image, clean = gf.read_image(tmp_path / "blurred.jpg").pixels, data.camera()[:256, 128:384]
    assert psnr(clean, DECONVOLVERS[name](image, "defocus(3)")) > psnr(clean, image) + 2


@pytest.mark.parametrize("function", [gf.deconvolve, gf.richardson_lucy])
def test_values_that_would_spoil_every_pixel_are_refused(backend, rng, function):
    image = rng.uniform(1, 200, (40, 40))
    for unit in (1e-180, 1e180):
        with pytest.raises(ValueError, match="from 1e-100 to 1e100"):
            backend(function, image * unit, "gaussian_blur(1)")
    image[:3, :3] = -1e20
    with pytest.raises(ValueError, match=r"1e\+20, which is taken for a fill value"):
        backend(function, image.astype(np.float32), "gaussian_blur(1)")
