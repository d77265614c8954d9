"""Masks, labels and calibration frames, where a file's no-data or axes could spoil them."""

import numpy as np
import pytest
import tifffile

import gpufilt as gf
from tests.running import gpufilt

DOTS = np.full((40, 50), 20, np.uint8)
DOTS[2::2, ::2] = 200


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*steps, more=()):
    flags = [x for step in steps for x in ("-f", step)]
    ran = gpufilt("run", "in.tif", "-o", "out.tif", "--device", "cpu", "--overwrite", *flags, *more)
    return ran[0], ran[1] + ran[2]


def write(name, pixels, axes=None, nodata=None):
    tags = [] if nodata is None else [(42113, "s", 0, str(nodata), True)]
    layout = {"imagej": True, "metadata": {"axes": axes}} if axes else {"photometric": "minisblack"}
    tifffile.imwrite(name, pixels, extratags=tags, **layout)


@pytest.mark.parametrize("more", [(), ("--memory", "1MB")])
@pytest.mark.parametrize("nodata", [0, 255])
@pytest.mark.parametrize("function", [gf.label, gf.distance_transform])
def test_labels_and_distances_never_give_way_to_the_no_data_value(function, nodata, more):
    pixels = np.stack([DOTS] * 30)
    pixels[:, 0] = nodata
    write("in.tif", pixels, nodata=nodata)
    status, said = run("threshold:100", function.__name__, more=more)
    assert status == 0
    assert "no-data value is -1" in said
    result = gf.read_image("out.tif")
    assert result.metadata.nodata == -1
    assert (result.pixels == np.where(pixels == nodata, -1, function(DOTS > 100))).all()


def test_a_mask_whose_background_cannot_be_zero_says_so():
    write("in.tif", DOTS, nodata=0)
    assert "background is 1" in run("threshold:100")[1]


@pytest.mark.parametrize("function", [gf.label, gf.fill_holes, gf.distance_transform])
def test_a_signed_mask_gets_a_warning(backend, function):
    image = gf.to_device(DOTS.astype(np.int16), backend.device)
    with pytest.warns(UserWarning, match="dtype=bool"):
        function(gf.threshold(image, "otsu"))


@pytest.mark.parametrize("nodata", [None, 20])
def test_so_does_one_in_a_run(nodata):
    write("in.tif", (DOTS + np.arange(50)).astype(np.int16), nodata=nodata)
    assert "dtype=bool" in run("threshold:otsu", "fill-holes")[1]


@pytest.mark.parametrize("first", ["median:1", "median:1x1x1"])
def test_pages_along_c_are_channels(first):
    random = np.random.default_rng(0)
    pixels, flats = random.integers(50, 200, (2, 3, 2, 8, 10), np.uint8)
    write("in.tif", pixels, "ZCYX")
    write("flats.tif", flats, "TCYX")
    for step, expected in [
        ("flat-field:flats.tif", gf.flat_field(pixels, flats, channel_axis=1)),
        ("combine:flats.tif,how=min", np.minimum(pixels, flats)),
        ("negative:channels=[1]", np.stack([pixels[:, 0], 255 - pixels[:, 1]], 1)),
    ]:
        assert run(first, step)[0] == 0
        assert (tifffile.imread("out.tif") == expected).all()
    assert "--along C" in run("to-grey")[1]
    write("in.tif", pixels[:, 0], "ZYX")
    assert "flat has 2 channels" in run("flat-field:flats.tif")[1]


def test_a_pixel_that_lacks_a_channel_has_no_colour():
    image = np.ma.masked_equal(np.array([[[200, 90, 7], [200, 90, 30]]], np.uint8), 7)
    assert gf.convert_color(image, "rgb", "lab").mask.tolist() == [[[True] * 3, [False] * 3]]
    result = gf.Pipeline("mean:3,space=lab")(image)
    assert (result.data == image.data).all()
    assert (result.mask == image.mask).all()
    tifffile.imwrite(
        "in.tif", image.data, photometric="rgb", extratags=[(42113, "s", 0, "7", True)]
    )
    assert "only some channels" in run("convert-color:rgb,target=lab")[1]


def test_to_grey_does_not_pass_over_bands_in_silence():
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        gf.to_grey(np.zeros((64, 64, 6), np.uint8))
