"""``binarize`` on pages whose ink is known."""

import functools

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import gpufilt as gf
from benchmarks import documents
from benchmarks.documents import f_measure
from tests.support import assert_same


@functools.cache
def printed():
    """Text under light that falls off to the left, and where its ink is."""
    sheet = Image.new("L", (560, 220))
    for row in range(4):
        words = "Pack my box with five dozen jugs of it"[row * 2 :]
        font = ImageFont.load_default(34)
        ImageDraw.Draw(sheet).text((12, 8 + 52 * row), words, 255, font, stroke_width=1)
    cover = gf.gaussian(np.array(sheet) / 255, 0.8)
    scan = np.linspace(110, 230, 560) * (1 - 0.6 * cover)
    return scan + np.random.default_rng(0).normal(0, 2, scan.shape), cover > 0.5


def page():
    return documents.changed("As scanned", printed())


def test_ink_is_black_and_paper_white(backend):
    scan, ink = (x[:60, :150] for x in page())
    result = backend(gf.binarize, scan)
    assert np.unique(result).tolist() == [0, 255]
    assert f_measure(result == 0, ink) > 92


@pytest.mark.parametrize("name", documents.CHANGES)
def test_a_page_that_is_rescaled_or_damaged(name):
    scan, ink = documents.changed(name, printed())
    assert f_measure(gf.binarize(scan) == 0, ink) > 85


@pytest.mark.parametrize(
    ("name", "least"),
    [("As scanned", 92), ("Show-through", 84), ("Stains", 86), ("Faded in patches", 85)],
)
def test_real_scans(sample_images, name, least):
    pages = [documents.changed(name, x) for x in documents.read_pages(sample_images / "documents")]
    assert np.mean([f_measure(gf.binarize(scan) == 0, ink) for scan, ink in pages]) > least


def test_blurred_marks_beside_crisp_text_are_show_through(backend):
    scan, ink = (x[:110, :150] for x in printed())
    back = gf.gaussian(np.roll(ink, 20, axis=0)[:, ::-1] / 1, 1.2)
    result = backend(gf.binarize, (scan * (1 - 0.38 * back)).astype(np.uint8))
    assert f_measure(result == 0, ink) > 90


def test_a_blank_page_stays_white(rng):
    light, noise = np.linspace(120, 220, 300), rng.standard_normal((200, 300))
    clouds = 200 * gf.gaussian(noise, 20, mode="wrap")
    for marks in (0 * noise, noise, 8 * noise, 30 * gf.gaussian(noise, 1.5), clouds):
        assert np.mean(gf.binarize((light + marks).astype(np.uint8)) == 0) < 1e-3
    for value in (0, 90, 255):
        assert gf.binarize(np.full((9, 9), value, np.uint8)).min() == 255


def test_black_and_white_stays_as_it_is():
    assert f_measure(~gf.binarize(~page()[1]), page()[1]) > 99.5


def test_the_type_hardly_matters():
    scan = page()[0]
    expected = gf.binarize(scan, dtype=bool)
    for image in (scan * np.uint16(16), scan.astype(np.int16), scan / 255, scan.astype(np.float32)):
        result = gf.binarize(image)
        assert result.dtype == image.dtype
        assert np.mean((result > 0) != expected) < 1e-3


def test_colour_alpha_and_nan():
    scan, ink = page()
    rgba = np.dstack([np.linspace(110, 230, 560) + 0 * scan, scan, scan, ink * 9]).astype(np.uint8)
    result = gf.binarize(rgba)  # red ink
    assert f_measure(result[..., 0] == 0, ink) > 92
    assert_same(result, np.dstack([*[result[..., 0]] * 3, rgba[..., 3]]))
    holed = scan / 255
    holed[3, 4] = np.nan
    result = gf.binarize(holed)
    assert_same(np.isnan(result), np.isnan(holed))
    assert f_measure(result == 0, ink) > 92


def test_a_volume_is_refused():
    with pytest.raises(ValueError, match="binarize needs spatial_dims=2"):
        gf.binarize(np.zeros((5, 6, 7)), spatial_dims=3)
