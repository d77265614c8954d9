"""Global and local thresholds, against scikit-image."""

import dask.array as da
import numpy as np
import pytest
from skimage import data, filters

import gpufilt as gf
from tests.support import assert_same

METHODS = ["otsu", "li", "yen", "triangle", "isodata"]
PICTURES = [data.camera()[::2, ::2], data.page(), data.coins(), data.cell()[::2, ::2], data.moon()]


@pytest.mark.parametrize("method", METHODS)
def test_a_method_finds_scikit_images_level(backend, method):
    batch = np.stack([picture[:150, 40:200] for picture in PICTURES])
    expected = [int(getattr(filters, f"threshold_{method}")(image)) for image in batch]
    found = backend(gf.find_threshold, batch, method)
    assert_same(found, np.array(expected, np.uint8))
    assert_same(
        backend(gf.threshold, batch, method), np.uint8(255) * (batch > found[:, None, None])
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["uint16", "int16", "float32"])
def test_a_method_on_other_types(rng, method, dtype):
    for picture in PICTURES:
        values = picture + rng.random(picture.shape)
        image = {"uint16": values * 16 + 300, "int16": values * 4 - 500}.get(dtype, values / 256)
        image = image.astype(dtype)
        level = np.ptp(image) / 256 if dtype == "float32" else 1
        expected = getattr(filters, f"threshold_{method}")(image)
        assert abs(gf.find_threshold(image, method) - float(expected)) <= level


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_two_valued_images(method):
    for value in (np.uint8(0), np.uint8(255), np.int16(-7), np.float32(0.25)):
        assert gf.find_threshold(np.full((4, 5), value), method) == value
    for low, high, count in [(0, 255, 3), (7, 9, 3), (7, 8, 17), (30, 200, 10)]:
        image = np.where(np.arange(20).reshape(4, 5) < count, high, low).astype(np.uint8)
        assert_same(gf.threshold(image, method) > 0, image == high)
    assert np.isnan(gf.find_threshold(np.full((2, 5), np.nan), method))


def test_a_method_takes_masks_volumes_and_chunks():
    image = PICTURES[2][:300]
    expected = gf.find_threshold(image[:100], "yen")
    assert gf.find_threshold(image, "yen", mask=np.indices(image.shape)[0] < 100) == expected
    assert gf.find_threshold(image[:100].reshape(4, 25, -1), "yen", spatial_dims=3) == expected
    assert gf.find_threshold(da.from_array(image[:100], 64), "yen").compute() == expected


def test_an_unknown_method_is_named():
    with pytest.raises(ValueError, match="not 'triangel'; did you mean 'triangle'"):
        gf.find_threshold(PICTURES[0], "triangel")
    with pytest.raises(ValueError, match="'isodata', not 'huang'"):
        gf.threshold(PICTURES[0], "huang")


@pytest.mark.parametrize(
    ("dtype", "top", "shape"),
    [("uint8", 255, (40, 90)), ("float32", 1, (40, 90)), ("uint16", 65535, (6, 20, 30))],
)
def test_local_levels_are_scikit_images(backend, dtype, top, shape):
    image = (data.page()[20:60, :90].reshape(shape) * (top / 255)).astype(dtype)
    size = (5, 15, 9)[-len(shape) :]
    levels = {
        gf.sauvola: filters.threshold_sauvola(image.astype(float), size, 0.3, r=top / 2),
        gf.niblack: filters.threshold_niblack(image.astype(float), size, 0.3),
    }
    for function, level in levels.items():
        result, is_clear = backend(function, image, size, 0.3), abs(image - level) > 1e-6 * top
        assert is_clear.mean() > 0.99
        assert_same(result[is_clear], ((image > level) * top).astype(dtype)[is_clear])


@pytest.mark.parametrize(
    "value", [np.float64(0.1), np.float32(0.1), np.uint16(60001), np.uint8(201)]
)
def test_rounding_decides_nothing_on_a_flat_image(backend, value):
    flat = np.full((30, 40), value)
    white = 1 if flat.dtype.kind == "f" else np.iinfo(flat.dtype).max
    assert_same(backend(gf.sauvola, flat, 25), np.full_like(flat, white))
    assert_same(backend(gf.niblack, flat, 25), np.zeros_like(flat))


def test_nan_stays_within_its_windows():
    image = np.full((9, 9), 0.5)
    image[4, 4] = np.nan
    assert_same(np.isnan(gf.sauvola(image, 3)), np.pad(np.ones((3, 3), bool), 3))
