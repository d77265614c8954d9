"""Colour spaces and grey, against scikit-image and the textbook."""

import itertools

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from skimage import color, data

import gpufilt as gf
from tests.support import assert_same

RGB = data.astronaut()[::16, ::12].copy()
RGB[0, :27] = list(itertools.product((0, 128, 255), repeat=3))


def hsi(rgb):
    r, g, b = np.moveaxis(rgb, -1, 0)
    with np.errstate(all="ignore"):
        cosine = (2 * r - g - b) / 2 / np.sqrt((r - g) ** 2 + (r - b) * (g - b))
        turns = np.arccos(cosine.clip(-1, 1)) / (2 * np.pi)
        parts = np.where(b > g, 1 - turns, turns), 1 - rgb.min(-1) / rgb.mean(-1), rgb.mean(-1)
    return np.nan_to_num(np.stack(parts, -1))


REFERENCES = {
    "linear": lambda x: np.where(x > 0.04045, ((x + 0.055) / 1.055) ** 2.4, x / 12.92),
    "ycbcr": color.rgb2ycbcr,
    "hsv": color.rgb2hsv,
    "hsi": hsi,
    "lab": color.rgb2lab,
}


@pytest.mark.parametrize("space", REFERENCES)
def test_there_and_back(backend, space):
    there, expected = backend(gf.convert_color, RGB, "rgb", space), REFERENCES[space](RGB / 255)
    assert there.dtype == np.float32
    np.testing.assert_allclose(there, expected, rtol=0, atol=1e-5 * expected.max())
    assert_same(backend(gf.convert_color, there, space, "rgb", dtype="uint8"), RGB)


def test_between_other_spaces_with_alpha_and_levels():
    rgba = np.dstack([RGB, RGB[..., 0]]).astype(np.uint16) * 4
    hsv = gf.convert_color(rgba, "rgb", "hsv", levels=1021, dtype="float64")
    lab = gf.convert_color(np.moveaxis(hsv, -1, 0), "hsv", "lab", channel_axis=0)
    np.testing.assert_allclose(np.moveaxis(lab[:3], 0, -1), color.rgb2lab(RGB), atol=1e-3)
    np.testing.assert_allclose(lab[3], RGB[..., 0] / 255)
    assert np.isnan(gf.convert_color([[[0.5, np.nan, 0.1]]], "rgb", "hsv")).all()


def test_grey(backend):
    expected = color.rgb2gray(RGB) * 255
    grey = backend(gf.to_grey, RGB)
    assert grey.dtype == np.uint8
    assert abs(grey - expected).max() <= 0.5001
    assert_same(backend(gf.to_grey, np.moveaxis(RGB, -1, 0), channel_axis=0), grey)
    assert_same(backend(gf.to_grey, grey), grey)
    bands = np.dstack([RGB, RGB])
    summed = backend(gf.to_grey, bands, [1, 0, 0, 0, 2, -1], channel_axis=-1, dtype="int16")
    assert_same(summed, (RGB.astype(int) @ [1, 2, -1]).astype(np.int16))


def test_grey_of_any_array():
    grey, out = gf.to_grey(RGB), np.empty(RGB.shape[:2], np.uint8)
    assert_same(gf.to_grey(np.dstack([RGB, grey])), grey)
    assert gf.to_grey(RGB, out=out) is out
    assert_same(out, grey)
    assert_same(gf.to_grey(da.from_array(RGB, (9, 9, 2)), keepdims=True).compute(), grey[..., None])
    labelled = xr.DataArray(RGB.T, {"band": [*"rgb"]}, ("band", "x", "y"))
    xr.testing.assert_identical(
        gf.to_grey(labelled, channel_axis="band"), xr.DataArray(grey.T, dims=("x", "y"))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.convert_color(RGB, "rgb", "luv"), "target must be one of .* not 'luv'"),
        (lambda: gf.convert_color(RGB[..., 0], "rgb", "lab"), "needs an axis of 3 channels"),
        (lambda: gf.to_grey(RGB, (1, 1)), "weights has 2 entries, but the images have 3"),
        (lambda: gf.to_grey(RGB.T), "pass channel_axis"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
