import numpy as np
import pytest
import scipy.ndimage

import gpufilt as gf
from tests.reference.windows import PAD_MODES


def by_numpy(volume, gains_of, mode, cval=0, spacing=None):
    """Extend each axis that does not wrap to twice its length, and multiply the spectrum."""
    modes = [mode] * volume.ndim if isinstance(mode, str) else mode
    padded, inside = volume.astype(float), []
    for axis, (side, own) in enumerate(zip(volume.shape, modes, strict=True)):
        widths = [(0, 0)] * volume.ndim
        widths[axis] = (0, 0) if own == "wrap" else (side // 2, side - side // 2)
        how = {"constant_values": cval} if own == "constant" else {"mode": PAD_MODES[own]}
        padded = np.pad(padded, widths, **how)
        inside.append(slice(widths[axis][0], widths[axis][0] + side))
    steps = spacing or [1] * volume.ndim
    frequencies = np.ix_(*map(np.fft.fftfreq, padded.shape, steps))
    return np.fft.ifftn(np.fft.fftn(padded) * gains_of(frequencies)).real[tuple(inside)]


def butterworth(cutoff, centre=(0, 0, 0)):
    return lambda f: (
        1 / (1 + (sum((x - c) ** 2 for x, c in zip(f, centre, strict=False)) / cutoff**2) ** 2)
    )


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant", ("mirror", "wrap", "nearest")])
def test_lowpass_of_colour_volumes(backend, rng, mode):
    volumes = rng.random((2, 5, 8, 11, 3), "float32")
    result = backend(gf.fft_lowpass, volumes, 0.15, mode=mode, cval=2, spatial_dims=3)
    for image, channel in ((0, 0), (1, 2)):
        expected = by_numpy(volumes[image, ..., channel], butterworth(0.15), mode, 2)
        np.testing.assert_allclose(result[image, ..., channel], expected, atol=1e-5)


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant"])
def test_signals(backend, rng, mode):
    signals = rng.random((3, 21))
    result = backend(gf.fft_lowpass, signals, 0.1, mode=mode, spatial_dims=1)
    np.testing.assert_allclose(result[1], by_numpy(signals[1], butterworth(0.1), mode), atol=1e-12)


def test_a_panorama_wraps_in_one_direction(backend, rng):
    image, mode = rng.random((9, 14)), ("reflect", "wrap")
    result = backend(gf.fft_lowpass, image, 0.1, mode=mode)
    np.testing.assert_allclose(result, by_numpy(image, butterworth(0.1), mode), atol=1e-12)


def test_spacing_puts_frequencies_in_its_unit(backend, rng):
    volume, spacing = rng.random((6, 9, 10)), (0.5, 0.1, 0.2)
    expected = by_numpy(volume, butterworth(1.5), "reflect", spacing=spacing)
    np.testing.assert_allclose(backend(gf.fft_lowpass, volume, 1.5, spacing=spacing), expected)
    expected = by_numpy(
        volume, lambda f: -4 * np.pi**2 * sum(x**2 for x in f), "reflect", spacing=spacing
    )
    np.testing.assert_allclose(backend(gf.fft_laplacian, volume, spacing=spacing), expected)


def test_a_notch_removes_a_wave_through_the_slices(backend):
    z, y, x = np.ogrid[:8, :8, :12]
    volume = 5 + np.cos(2 * np.pi * (z / 4 + y / 8 + x / 6))
    result = backend(gf.fft_notch, volume, (1 / 4, 1 / 8, 1 / 6), 0.01, "ideal", spatial_dims=3)
    np.testing.assert_allclose(result, 5)


@pytest.mark.parametrize("is_even", [False, True])
def test_a_psf_of_three_axes_convolves(backend, rng, is_even):
    volume, psf = rng.random((6, 9, 10)), np.ones((3, 1, 3)) if is_even else rng.random((3, 4, 3))
    result = backend(gf.frequency_filter, volume, gf.transfer.from_psf(psf))
    np.testing.assert_allclose(result, scipy.ndimage.convolve(volume, psf))


def test_gains_of_three_axes(backend, rng):
    volume, gains = rng.random((4, 5, 6)), rng.random((4, 5, 6))
    expected = by_numpy(volume, lambda _: np.fft.ifftshift(gains), "wrap")
    np.testing.assert_allclose(backend(gf.frequency_filter, volume, gains, mode="wrap"), expected)


@pytest.mark.parametrize("kind", ["amplitude", "phase"])
def test_spectrum(backend, rng, kind):
    volume = rng.random((5, 7, 9))
    whole = np.fft.fftshift(np.fft.fftn(volume))
    expected = np.angle(whole) if kind == "phase" else np.abs(whole)
    result = backend(gf.spectrum, volume, kind, spatial_dims=3)
    np.testing.assert_allclose(result, expected, atol=1e-10)


def test_a_psf_must_have_the_spatial_axes():
    flat = gf.transfer.from_psf(np.ones((3, 3)))
    with pytest.raises(ValueError, match="transfer must be a 3-D array, as spatial_dims is 3"):
        gf.frequency_filter(np.zeros((5, 6, 7)), flat, spatial_dims=3)
