import numpy as np
import pytest
from scipy import stats
from skimage import data

import gpufilt as gf
from tests.reference.denoising import as_uint8, psnr, wave
from tests.support import assert_same


def test_noise_sigma_is_per_image_and_channel(backend, rng):
    sigmas = np.array([[3, 6, 9], [12, 15, 18]])
    images = as_uint8(128 + rng.normal(0, 1, (2, 64, 64, 3)) * sigmas[:, None, None])
    estimates = backend(gf.noise_sigma, images)
    assert estimates.dtype == np.float64
    np.testing.assert_allclose(estimates, sigmas, rtol=0.07)
    np.testing.assert_allclose(gf.noise_sigma(np.moveaxis(images, 3, 0), channel_axis=0), estimates)


@pytest.mark.parametrize("name", ["camera", "astronaut", "brick", "page"])
@pytest.mark.parametrize("sigma", [5, 25])
def test_noise_sigma_sees_through_photographs(rng, name, sigma):
    clean = getattr(data, name)()
    estimate = gf.noise_sigma(as_uint8(clean + rng.normal(0, sigma, clean.shape)))
    np.testing.assert_allclose(estimate, sigma, rtol=0.03, atol=0.5)  # it has grain of its own


@pytest.mark.parametrize("value", [-1000, 100, np.nan, np.inf])
def test_noise_sigma_ignores_a_blank_area(backend, rng, value):
    image = rng.normal(100, 5, (96, 96)).astype(np.float32)
    image[:, :30] = value
    assert backend(gf.noise_sigma, image) == pytest.approx(5, rel=0.06)


def test_noise_sigma_of_degenerate_images(backend, rng):
    for image in (np.full((20, 20), 9, np.uint8), data.checkerboard(), np.ones((1, 1), np.uint8)):
        assert backend(gf.noise_sigma, image) < 0.5
    assert backend(gf.noise_sigma, np.full((9, 9), np.nan, np.float32)) == 0
    assert backend(gf.noise_sigma, rng.normal(0, 4, (900, 3))) == pytest.approx(4, rel=0.1)


def test_noise_sigma_does_not_wait_for_the_gpu(emulator, rng):
    images = gf.to_device(rng.integers(0, 256, (20, 20), np.uint8), "cuda:0")
    before = emulator.synchronizations
    gf.remove_impulses(gf.dct_denoise(images))
    assert emulator.synchronizations == before


@pytest.mark.parametrize(
    ("name", "distribution", "order"),
    [
        ("gaussian", stats.norm(60, 9), None),
        ("laplace", stats.laplace(60, 9), None),
        ("uniform", stats.uniform(51, 18), None),
        ("rayleigh", stats.rayleigh(60, 9), None),
        ("exponential", stats.expon(60, 9), None),
        ("erlang", stats.erlang(3, 60, 9), 3),
    ],
)
def test_fit_noise_names_each_distribution(backend, rng, name, distribution, order):
    patch = as_uint8(distribution.rvs((120, 120), random_state=rng))
    fit = gf.fit_noise(backend.put(patch))
    assert (fit.distribution, fit.order) == (name, order)
    assert (fit.mean, fit.variance) == pytest.approx((patch.mean(), patch.var()))
    assert (fit.offset, fit.scale) == pytest.approx((60, 9), rel=0.04)


def test_fit_noise_of_odd_patches(backend, rng):
    assert gf.fit_noise(backend.put(np.full((1, 1), 7))) == (7, 0, "gaussian", 0, 7, None)
    colour = rng.normal((10, 100, 200), 3, (40, 40, 3))
    colour[0, 0] = np.nan
    assert gf.fit_noise(backend.put(colour)).scale == pytest.approx(3, rel=0.05)
    with pytest.raises(ValueError, match="patch must hold a finite value"):
        gf.fit_noise(backend.put(np.full((3, 3), np.nan)))


@pytest.mark.parametrize("function", [gf.fit_noise, gf.find_periodic_noise, gf.diagnose])
def test_a_batch_is_refused(function):
    with pytest.raises(ValueError, match="must be one image"):
        function(np.zeros((2, 20, 20)))


@pytest.mark.parametrize(
    "frequency", [(0.1234, -0.0713), (0, 0.2345), (0.3111, 0), (0.25, 0.125), (0.4876, 0.4912)]
)
def test_a_sinusoid_is_found_between_bins(backend, frequency):
    clean = data.moon()[:201, :256]
    image = as_uint8(clean + wave(clean.shape, frequency, 20, 0.7))
    found = gf.find_periodic_noise(backend.put(image))[0]
    assert found.frequency == pytest.approx(frequency, abs=0.02 / 256)
    assert (found.amplitude, found.phase) == pytest.approx((20, 0.7), abs=0.2)


@pytest.mark.parametrize("rows", [100, 101])
def test_alternating_rows_are_at_nyquist(rng, rows):
    image = rng.normal(100, 2, (rows, 90)) + 6 * (-1) ** np.arange(rows)[:, None]
    (found,) = gf.find_periodic_noise(image)
    assert found.frequency == (0.5, 0)
    assert found.amplitude == pytest.approx(6, abs=0.2)
    assert gf.remove_periodic_noise(image, found.frequency).std() == pytest.approx(2, abs=0.1)


def test_peaks_come_strongest_first_and_know_their_channels(backend, rng):
    image = rng.normal(0, 1, (96, 96, 3)) + wave((96, 96, 3), (0.2, 0.1), 3)
    image[..., 1] += wave((96, 96), (0.1, -0.33), 8)
    image[5, 5] = np.nan
    found = gf.find_periodic_noise(backend.put(image))
    assert [(round(item.amplitude), item.in_all_channels) for item in found] == [
        (8, False),
        (3, True),
    ]


def test_what_has_no_peaks(backend, rng):
    local = rng.normal(0, 1, (128, 128))
    local[40:70, 40:70] += wave((30, 30), (0.2, 0.1), 30)
    for image in (local, data.camera(), np.full((32, 32), 0.1), np.eye(5), np.zeros((0, 40))):
        assert gf.find_periodic_noise(backend.put(image)) == ()


def test_each_plane_gets_its_own_amplitude_and_phase(backend, rng):
    clean = np.broadcast_to(data.moon()[:60, :70, None], (2, 60, 70, 3))
    pairs = [(0.21, 0.13), (0.1, -0.37)]
    images = clean.astype(float)
    for pair in pairs:
        for image, channel in np.ndindex(2, 3):
            images[image, ..., channel] += wave((60, 70), pair, *rng.uniform(3, 20, 2))
    assert (
        abs(backend(gf.remove_periodic_noise, as_uint8(images), pairs) - clean.astype(int)).max()
        <= 1
    )


def test_clipped_stripes_are_mended(backend):
    clean = data.astronaut()[280:380, 380:480]
    image = as_uint8(clean + wave(clean.shape, (0.11, 0.07), 25))
    plain = backend(gf.remove_periodic_noise, image, (0.11, 0.07))
    mended = backend(gf.remove_periodic_noise, image, (0.11, 0.07), clipped=(0, 255))
    assert psnr(clean, mended) > max(psnr(clean, plain) + 8, 40)


def test_nan_stays_where_it_is(backend):
    image = (50 + wave((40, 40), (0.2, 0.3), 9)).astype(np.float32)
    image[7, 9] = np.nan
    result = backend(gf.remove_periodic_noise, image, (0.2, 0.3), clipped=(0, 255))
    assert_same(np.isnan(result), np.isnan(image))
    assert np.nanmax(abs(result - 50)) < 0.1


@pytest.mark.parametrize("frequencies", [(0, 0), (0.6, 0), [], [(0.1,)], 0.1])
def test_bad_frequencies_are_named(frequencies):
    with pytest.raises(ValueError, match="frequencies"):
        gf.remove_periodic_noise(np.zeros((0, 9, 9)), frequencies)
