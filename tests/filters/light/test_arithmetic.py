"""``combine`` and ``flat_field``, against NumPy."""

import dask.array as da
import numpy as np
import pytest

import gpufilt as gf
from tests.running import run
from tests.support import assert_same, random_image

FORMULAS = {
    "add": np.add,
    "subtract": np.subtract,
    "difference": lambda x, y: abs(x - y),
    "min": np.minimum,
    "max": np.maximum,
    "multiply": np.multiply,
    "divide": np.divide,
    "blend": lambda x, y: 0.75 * x + 0.25 * y,
}


@pytest.mark.parametrize("how", FORMULAS)
def test_bytes_saturate(backend, how):
    x, y = np.indices((256, 256), np.uint8)
    with np.errstate(all="ignore"):
        expected = np.rint(np.nan_to_num(FORMULAS[how](x / 1, y / 1)).clip(0, 255))
    assert_same(backend(gf.combine, x, y, how, 0.25), expected.astype(np.uint8))


@pytest.mark.parametrize("dtype", ["int8", "int64", "uint64"])
def test_sums_of_any_integers_are_exact(rng, dtype):
    (x, y), ends = random_image(rng, (2, 9, 20), dtype), np.iinfo(dtype)
    for how in list(FORMULAS)[:5]:
        expected = FORMULAS[how](x.astype(object), y.astype(object)).clip(ends.min, ends.max)
        assert_same(gf.combine(x, y, how), expected.astype(dtype))


def test_nan_and_other_types():
    x, y = np.array([[np.nan, 1, 2]], np.float32), np.array([[1, np.nan, 3]])
    for how, formula in FORMULAS.items():
        assert_same(gf.combine(x, y, how, 0.25), formula(x, y).astype(np.float32))
    assert gf.combine(np.array([[5, 250]], np.uint8), -10).tolist() == [[15, 255]]
    assert gf.combine(np.array([[5, 250]], np.uint8), 10, dtype="int16").tolist() == [[-5, 240]]


@pytest.mark.parametrize("axis", [1, 3])
def test_the_other_may_lack_the_batch_or_the_channels(backend, rng, axis):
    x, y = random_image(rng, (2, 2, 6, 7, 3), "uint8")
    for part in (np.s_[:], np.s_[0], np.s_[..., 0], np.s_[0, ..., 0]):
        other = y[part]
        has_channels = other.shape[-1] == 3
        expected = np.maximum(x, other if has_channels else other[..., None])
        moved = np.moveaxis(other, -1, axis - 4) if has_channels else other
        result = backend(gf.combine, np.moveaxis(x, -1, axis), moved, "max", channel_axis=axis)
        assert_same(np.moveaxis(result, axis, -1), expected)
    lazy = gf.combine(da.from_array(x, (1, 3, 3, 3)), da.from_array(y, 2), "max")
    assert_same(lazy.compute(), np.maximum(x, y))
    assert_same(gf.combine(x, y, "max", out=y.copy()), gf.combine(x, y, "max", out=y))


@pytest.mark.parametrize("axis", [1, 3])
def test_a_flat_field(backend, rng, axis):
    images = rng.integers(0, 4000, (2, 6, 7, 3), np.uint16)
    flats = rng.integers(1000, (2000, 3000, 4000), (5, 6, 7, 3), np.uint16)
    dark = rng.integers(90, 110, (6, 7), np.uint16)
    flats[:, 2, 2] = 50
    span = flats.mean(0) - dark[..., None]
    gain = np.where(span > 0, span.mean((0, 1)) / span, 1)
    expected = ((images - dark[..., None] / 1) * gain).clip(0, 65535)
    moved = (np.moveaxis(x, -1, axis) for x in (images, flats))
    result = backend(gf.flat_field, *moved, dark, channel_axis=axis)
    assert result.dtype == np.uint16
    assert abs(np.moveaxis(result, axis, -1) - expected).max() < 0.51


def test_a_volume_and_a_flat_with_nan(rng):
    flat = 1 + rng.random((3, 5, 6))
    np.testing.assert_allclose(gf.flat_field(2 * flat, flat, spatial_dims=3), 2 * flat.mean())
    flat[0, 0, 0] = np.nan
    assert np.isnan(gf.flat_field(np.ones((5, 6)), flat[0])).sum() == 1


def test_a_flat_from_a_file(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, *flats = rng.integers(100, 4000, (4, 20, 30), np.uint16)
    gf.write_image("in.tif", image)
    gf.write_image("flats.tif", np.concatenate([flats, flats]))
    assert run("in.tif", "-o", "out.tif", "-f", "flat-field:flats.tif,dark=90")[::2] == (0, "")
    assert_same(gf.read_image("out.tif").pixels, gf.flat_field(image, np.mean(flats, 0), 90))


def test_another_shape_is_named():
    with pytest.raises(ValueError, match=r"flat has shape \(8, 9\), .* an image of \(9, 8\)"):
        gf.flat_field(np.ones((9, 8)), np.ones((8, 9)))
    with pytest.raises(ValueError, match=r"other has shape \(8,\)"):
        gf.combine(np.ones((9, 8)), np.ones(8))
