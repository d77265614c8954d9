"""bilateral, nl_means, tv_denoise, bm3d and remove_outliers."""

import numpy as np
import pytest
from skimage import data, restoration

import gpufilt as gf
from gpufilt.core import progress
from gpufilt.filters.denoising import pyramid
from gpufilt.filters.denoising.collaborative import Pass
from gpufilt.filters.denoising.model import NoiseModel
from tests.reference import restoring as reference
from tests.reference.denoising import as_uint8, psnr
from tests.support import assert_same

GREY = data.camera()[90:186, 200:296]
COLOUR = data.astronaut()[60:124, 170:234]


def noisy(rng, image, sigma):
    return as_uint8(rng.normal(image, sigma))


def steps(rng, shape, sigma=8):
    return rng.normal(60 + 90.0 * (np.indices(shape).sum(0) > sum(shape) / 2), sigma)


@pytest.mark.parametrize(
    ("shape", "dtype", "sigma", "radius"),
    [
        ((21, 35, 1), "uint8", 2, 4),
        ((13, 19, 3), "float32", 1.2, 3),
        ((5, 9, 11, 1), "float64", 1, 2),
    ],
)
def test_bilateral_is_its_definition(backend, rng, shape, dtype, sigma, radius):
    image = steps(rng, shape).astype(dtype)
    result = backend(gf.bilateral, image, sigma, 20, spatial_dims=len(shape) - 1)
    tolerance = {"uint8": 0.52, "float32": 1e-3, "float64": 1e-10}[dtype]
    assert abs(result - reference.bilateral(image, sigma, 20, radius)).max() < tolerance


def test_bilateral_does_not_care_where_zero_is(backend, rng):
    image = rng.normal(-5, 1, (13, 19, 3)).astype(np.float32)
    lifted = backend(gf.bilateral, image + 10, 1.2, 2)
    np.testing.assert_allclose(lifted, backend(gf.bilateral, image, 1.2, 2) + 10, atol=1e-5)
    assert_same(backend(gf.bilateral, image, 1.2, 0), image)


def test_bilateral_keeps_nan_and_huge_values_in_their_windows(backend, rng):
    image = rng.normal(0, 1, (13, 19, 3)).astype(np.float32)
    plain = gf.bilateral(image, 1.2, 2)
    image[2, 2], image[9, 14], image[9, 4] = np.nan, 3e38, np.inf
    result = backend(gf.bilateral, image, 1.2, 2)
    assert_same(np.isnan(result[..., 0]), np.hypot(*(np.indices((13, 19)) - 2)) <= 3)
    assert (result[9, 14, 0], result[9, 4, 0]) == (np.float32(3e38), np.inf)
    assert np.nanmax(abs(result[:9] - plain[:9])) < 0.5


def test_bilateral_takes_borders_and_spacing(rng):
    image = steps(rng, (9, 12, 1))
    wrapped = gf.bilateral(image, 1, 20, 5, mode="wrap")
    np.testing.assert_allclose(wrapped, reference.bilateral(image, 1, 20, 5, "wrap"))
    np.testing.assert_allclose(
        gf.bilateral(image, 1, 20, spacing=(2, 0.5)), gf.bilateral(image, (0.5, 2), 20)
    )
    assert_same(gf.bilateral(image, 1, 20, mode="keep")[:2], image[:2])


@pytest.mark.parametrize(
    ("shape", "patch", "search"), [((12, 12, 1), 7, 21), ((12, 12, 3), 3, 7), ((8, 8, 8, 1), 3, 3)]
)
def test_nl_means_is_its_definition_to_the_border(backend, rng, shape, patch, search):
    image = steps(rng, shape).astype(np.float32)
    result = backend(gf.nl_means, image, 8, patch, search, spatial_dims=len(shape) - 1)
    np.testing.assert_allclose(result, reference.nl_means(image, 8, patch, search), atol=1e-3)


def test_nl_means_across_tiles_and_with_a_patch_too_large_for_shared_memory(backend, rng):
    image = steps(rng, (110, 270)).astype(np.float32)
    whole = backend(gf.nl_means, image, 8, 3, 3)
    np.testing.assert_allclose(
        whole[45:65, 125:145], gf.nl_means(image[40:70, 120:150], 8, 3, 3)[5:-5, 5:-5], atol=1e-3
    )
    large = backend(gf.nl_means, image[:50, :50], 8, 41, 3)
    np.testing.assert_allclose(
        large, reference.nl_means(image[:50, :50, None], 8, 41, 3)[..., 0], atol=0.05
    )


@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_nl_means_is_no_worse_than_scikit_images_best(rng, clean):
    image, axis = noisy(rng, clean, 20), -1 if clean.ndim == 3 else None
    rivals = [
        restoration.denoise_nl_means(image * 1.0, patch, 6, 20 * h, sigma=20, channel_axis=axis)
        for patch, h in ((3, 0.8), (5, 0.5), (5, 0.7), (7, 0.5))
    ]
    assert psnr(clean, gf.nl_means(image, 20)) > max(psnr(clean, x) for x in rivals) - 0.1


@pytest.mark.parametrize("shape", [(20, 27), (6, 9, 8), (40,)])
def test_tv_denoise_reaches_the_least_energy(backend, rng, shape):
    image = steps(rng, shape).astype(np.float32)
    result = backend(gf.tv_denoise, image, 6, spatial_dims=len(shape)).astype(float)
    best = restoration.denoise_tv_chambolle(image.astype(float), 6, eps=0, max_num_iter=3000)
    assert reference.tv_energy(result, image, 6) <= reference.tv_energy(best, image, 6) * (1 + 1e-4)
    assert abs(result - best).max() < 0.5


def test_tv_denoise_with_spacing_and_no_weight(rng):
    image = steps(rng, (20, 27))
    assert_same(gf.tv_denoise(image, 0), image)
    np.testing.assert_allclose(gf.tv_denoise(image, 12, spacing=2), gf.tv_denoise(image, 6))
    rows = gf.tv_denoise(image, 6, 1e-9, spatial_dims=1)
    np.testing.assert_allclose(gf.tv_denoise(image, 6, 1e-9, spacing=(1e7, 1)), rows, atol=0.01)


@pytest.mark.parametrize(("most", "is_guided"), [(1, False), (1, True), (16, False), (16, True)])
def test_a_collaborative_pass_is_its_definition(backend, rng, most, is_guided):
    plane = (GREY[:16, 20:40] / 10 + rng.normal(0, 1, (16, 20))).astype(np.float32)
    guide = gf.gaussian(plane, 0.6) if is_guided else None
    factor, model = 0.6 if is_guided else 7.3, NoiseModel.even(np.ones((1, 1)))
    arrays = [None if x is None else backend.put(x[None, None, None]) for x in (plane, guide)]
    ramps = backend.put(model.ramps(1)[None].astype(np.float32))
    result = Pass(factor, 4, most, 5, limit=1e9).run(*arrays, model.spectra(0)[None], ramps)
    expected = reference.collaborative(plane, guide, 4, most, 5, factor)
    np.testing.assert_allclose(backend.get(result)[0, 0, 0], expected, atol=2e-4)


def test_bm3d_beats_the_other_denoisers_and_gains_from_colour(rng):
    image = noisy(rng, GREY, 25)
    others = (
        gf.nl_means(image, 25),
        gf.dct_denoise(image, 25, refine=True),
        gf.tv_denoise(image, 18),
    )
    assert psnr(GREY, gf.bm3d(image)) > max(psnr(GREY, x) for x in others) + 0.2
    image = noisy(rng, COLOUR, 25)
    apart = gf.bm3d(image.transpose(2, 0, 1), 25).transpose(1, 2, 0)
    assert psnr(COLOUR, gf.bm3d(image, 25)) > psnr(COLOUR, apart) + 1


def test_bm3d_does_not_depend_on_threads_and_hardly_on_tiles(rng, monkeypatch):
    image = noisy(rng, data.camera()[:150, 150:350], 20)
    whole, threads = gf.bm3d(image, 20, dtype="float32"), gf.get_num_threads()
    try:
        gf.set_num_threads(1 if threads > 1 else 3)
        assert_same(gf.bm3d(image, 20, dtype="float32"), whole)
    finally:
        gf.set_num_threads(threads)
    monkeypatch.setattr(pyramid, "_TILE_SIDE", 100)
    assert np.std(gf.bm3d(image, 20, dtype="float32") - whole) < 0.15


@pytest.mark.parametrize("function", [gf.bm3d, gf.nl_means])
def test_each_image_may_have_its_own_noise(rng, function):
    batch = np.stack([noisy(rng, COLOUR[:24, :24], sigma) for sigma in (5, 15, 30)])
    alone = [function(image, sigma) for image, sigma in zip(batch, (0, 15, 30), strict=True)]
    assert_same(function(batch, np.array([0, 15, 30])), np.stack(alone))
    assert_same(alone[0], batch[0])


DENOISERS = {
    "bm3d": gf.bm3d,
    "nl_means": gf.nl_means,
    "tv_denoise": gf.tv_denoise,
    "remove_grain": lambda image, sigma: gf.remove_grain(image, sigma, effort="fast"),
}


@pytest.mark.parametrize("name", DENOISERS)
def test_gaps_stay_and_scale_and_offset_do_not_matter(rng, name):
    denoise, image = DENOISERS[name], steps(rng, (40, 44))
    plain = denoise(image, 8)
    np.testing.assert_allclose(denoise(image + 1e9, 8) - 1e9, plain, atol=0.2)
    for scale in (1e-30, 1e25):
        scaled = denoise((image * scale).astype(np.float32), 8 * scale) / scale
        np.testing.assert_allclose(scaled, plain, atol=0.2)
    image[5:9, 5:9], image[30, 8] = np.nan, -np.inf
    result, finite = denoise(image, 8), np.isfinite(image)
    assert_same(result[~finite], image[~finite])
    assert np.std((result - plain)[finite]) < 1.5


@pytest.mark.parametrize(("shape", "size"), [((20, 30), 3), ((20, 30), 7), ((5, 8, 9), 3)])
def test_remove_outliers_is_its_definition(backend, rng, shape, size):
    image = (500 + 10 * rng.standard_t(1, shape)).clip(0, 999).astype(np.uint16)
    median, bright, dark = reference.outliers(image, size, 3, 7)
    result = backend(gf.remove_outliers, image, (size,) * len(shape), 3, "both", noise_sigma=7)
    assert_same(result, np.where(bright | dark, median, image).astype(np.uint16))
    for which, chosen in (("bright", bright), ("dark", dark)):
        result = gf.remove_outliers(image, (size,) * len(shape), 3, which, noise_sigma=7)
        assert_same(result != image, chosen)


def test_remove_outliers_spares_noise_and_if_told_lines(rng):
    image = rng.normal(100, 2, (100, 100)).astype(np.float32)
    image[20, 20], image[60, 10:90], image[80, 80] = 130, 160, np.nan
    result = gf.remove_outliers(image)
    assert (result < image).sum() == 81
    assert np.isnan(result[80, 80])
    assert np.argwhere(gf.remove_outliers(image, isolated=True) < image).tolist() == [[20, 20]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.nl_means(x, patch=4), "patch must be odd"),
        (lambda x: gf.bilateral(x, 5000, 1), "sigma_spatial=5000 is too large"),
        (lambda x: gf.bm3d(x, spatial_dims=3), "bm3d needs spatial_dims=2"),
        (lambda x: gf.bm3d(x, 3, spectrum=[1] * 10), "leave out noise_sigma"),
        (lambda x: gf.bm3d(x, spectrum=[1] * 9), "spectrum must have 10 numbers"),
        (lambda x: gf.bm3d(x, spectrum=[1] * 10, curve=[[2, 1], [1, 1]]), "ascending"),
        (lambda x: gf.bm3d(x, [1, 2]), "noise_sigma must be one number"),
        (lambda x: gf.denoise(x, spatial_dims=1), "denoise needs spatial_dims=2 or 3"),
        (lambda x: gf.remove_periodic_noise(x, (0.1, 0), spatial_dims=3), "remove_periodic_noise"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.zeros((5, 9, 9), np.uint8))


def test_a_long_call_reports_its_progress_and_can_be_stopped(rng, monkeypatch):
    monkeypatch.setattr(pyramid, "_TILE_SIDE", 48)
    batch, shares = noisy(rng, np.stack([GREY, GREY]), 20), []
    with progress.watched(shares.append):
        gf.denoise(batch, effort="fast")
    assert shares == sorted(shares)
    assert len(set(shares)) >= 8
    assert 0.8 < shares[-1] < 1

    def stop(share):
        if share > 0.2:
            raise InterruptedError

    with progress.watched(stop), pytest.raises(InterruptedError):
        gf.denoise(batch, effort="fast")


def test_each_signal_has_its_own_noise(rng):
    signals = rng.normal(0, [[1], [20]], (2, 200))
    for function in (gf.nl_means, gf.remove_outliers):
        alone = [function(signal, spatial_dims=1) for signal in signals]
        assert_same(function(signals, spatial_dims=1), np.stack(alone))
    assert (gf.nl_means(signals, spatial_dims=1).std(axis=1) < (0.5, 10)).all()


@pytest.mark.parametrize("fill", [1e20, -9.97e36])
@pytest.mark.parametrize(
    ("function", "dtype", "keywords"),
    [
        (gf.remove_grain, "float32", {"noise_sigma": 12, "effort": "fast", "scales": 1}),
        (gf.nl_means, "float64", {"noise_sigma": 12, "patch": 3, "search": 5}),
        (gf.tv_denoise, "float32", {"weight": 10}),
    ],
)
def test_a_fill_value_spoils_nothing_far_from_it(rng, function, dtype, keywords, fill):
    image = rng.normal(GREY, 12).astype(dtype)
    plain = function(image, **keywords)
    image[:, :55] = fill
    assert abs(function(image, **keywords) - plain)[:, 80:].max() < 0.3
