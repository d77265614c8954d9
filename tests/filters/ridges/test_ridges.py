"""Gaussian derivatives and what is made of them, against SciPy, NumPy and scikit-image."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, filters

import gpufilt as gf
from gpufilt.core import tiling

IMAGE = data.camera()[100:140, 200:250].astype(np.float32)
VOLUME = np.stack([data.camera()[100 + 2 * z : 116 + 2 * z, 200 + z : 220 + z] for z in range(10)])
VOLUME = VOLUME.astype(np.float32)
both = pytest.mark.parametrize("image", [IMAGE, VOLUME], ids=["image", "volume"])


def assert_close(actual, expected, tolerance=1e-3):
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def curvatures(image, sigma, truncate=4):
    """Greatest first."""
    unit, wide = np.eye(image.ndim, dtype=int), image.astype(float)
    matrix = [
        [
            ndimage.gaussian_filter(wide, sigma, a + b, mode="nearest", truncate=truncate)
            for a in unit
        ]
        for b in unit
    ]
    return np.moveaxis(np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1))), -1, 0)[::-1]


@both
def test_derivatives_are_scipys(backend, image):
    wide, sigma = image.astype(float), (1, 1.5, 1.5)[-image.ndim :]
    for order in [(1, 0, 2)[-image.ndim :], 1]:
        expected = ndimage.gaussian_filter(wide, sigma, order, mode="reflect")
        assert_close(backend(gf.gaussian_derivative, image, sigma, order, mode="reflect"), expected)
    expected = ndimage.gaussian_laplace(wide, sigma, mode="nearest")
    assert_close(backend(gf.gaussian_laplace, image, sigma), expected)


def test_signals_and_spacing():
    signal = IMAGE[0].astype(float)
    expected = ndimage.gaussian_filter1d(signal, 2, order=2, mode="nearest") * 4
    units = {"spatial_dims": 1, "spacing": 0.5}
    assert_close(gf.gaussian_derivative(signal, 1, 2, **units), expected, 1e-10)
    assert_close(gf.gaussian_laplace(signal, 1, **units), expected, 1e-10)
    assert_close(gf.hessian_eigenvalues(signal, 1, **units)[0], expected, 1e-10)
    assert gf.gaussian_derivative(VOLUME, 1, (1, 0, 0)).shape == VOLUME.shape


@both
def test_eigenvalues(backend, image):
    found = backend(gf.hessian_eigenvalues, image, 1.5, spatial_dims=image.ndim)
    assert_close(np.array(found), curvatures(image, 1.5))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-14)])
def test_eigenvalues_keep_their_digits_where_they_coincide(rng, dtype, tolerance):
    z, y, x = np.indices((21, 21, 21)) - 10
    tube = np.exp(-(z * z + y * y + x * x - (z + y + x) ** 2 / 3) / 8)
    for volume in (tube.astype(dtype), rng.random((30, 40, 40)).astype(dtype)):
        found = gf.hessian_eigenvalues(volume, 1, spatial_dims=3)
        assert_close(np.array(found), curvatures(volume, 1), tolerance)


@both
def test_satos_measure_is_scikit_images(backend, image):
    found = backend(gf.ridges, image, (1.5, 2), dark=True, mode="wrap", spatial_dims=image.ndim)
    expected = filters.sato(image, (1.5, 2), black_ridges=True, mode="wrap")
    assert_close(found, expected, 0.02 * expected.max())


@both
def test_frangis_measure_is_the_papers(backend, image):
    scaled = [curvatures(image, sigma, 8) * sigma**2 for sigma in (1, 1.5)]
    contrast, expected = max(np.linalg.norm(x, axis=0).max() for x in scaled) / 2, 0
    for values in scaled:
        along, *across = np.take_along_axis(values, abs(values).argsort(0), 0)
        blob = along**2 / abs(across[0] * across[-1])
        measure = np.exp(-2 * blob) * (1 - np.exp(-(values**2).sum(0) / (2 * contrast**2)))
        measure *= 1 - np.exp(-2 * (across[0] / across[1]) ** 2) if image.ndim == 3 else 1
        expected = np.maximum(expected, measure * (np.max(across, axis=0) < 0))
    for given in (None, contrast):
        found = backend(
            gf.ridges, image, (1, 1.5), "frangi", contrast=given, spatial_dims=image.ndim
        )
        assert np.mean(abs(found - expected) > 0.005) < 0.002  # it jumps where two are as large


@pytest.mark.parametrize("method", ["sato", "frangi"])
def test_ridges_in_pieces_on_flat_images_and_beside_nan(method, monkeypatch):
    batch = np.stack([IMAGE, IMAGE[::-1] / 4])
    expected = np.stack([gf.ridges(image, 1, method) for image in batch])
    assert_close(gf.ridges(da.from_array(batch, 20), 1, method).compute(), expected, 1e-5)
    assert_close(gf.ridges(batch + 1000, 1, method), expected)
    for value in (0, 60000):
        assert gf.ridges(np.full((9, 9), value, np.float32), method=method).max() < 0.02
    holed = IMAGE.copy()
    holed[20, 20] = np.nan
    assert np.isnan(gf.ridges(holed, (0.5, 1), method)).sum() == 81
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 10_000)
    assert_close(gf.ridges(batch, 1, method), expected, 1e-5)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_gabor_is_the_magnitude_of_scikit_images(backend, angle):
    parts = filters.gabor(IMAGE.astype(float), 0.2, -np.radians(angle), 1.5, mode="nearest")
    assert_close(backend(gf.gabor, IMAGE, 0.2, angle, 1.5), np.hypot(*parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.gaussian_derivative(IMAGE, (0, 1), 1), "sigma is 0 pixels along an axis"),
        (lambda: gf.ridges(IMAGE, ()), "sigmas must hold"),
        (lambda: gf.ridges(IMAGE, method="meijering"), "not 'meijering'"),
        (lambda: gf.ridges(IMAGE, contrast=3), "is for method='frangi'"),
        (lambda: gf.gabor(VOLUME, 0.1, spatial_dims=3), "gabor needs spatial_dims=2"),
        (lambda: gf.gabor(IMAGE, 8), "frequency must be"),
        (lambda: gf.gabor(IMAGE, 1e-5), "needs a window of more than"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
