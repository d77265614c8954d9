import cv2
import numpy as np
import pytest
from skimage import data
from skimage.filters import rank

import gpufilt as gf
from gpufilt.backends.cpu.histograms import local
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from gpufilt.filters.tone import adaptive
from tests.reference import tone
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image


@pytest.fixture(params=["direct", "sliding"])
def algorithm(request):
    with force(local_equalize=request.param):
        yield


def check_local(run, images, size, **border):
    expected = by_plane(tone.local_equalize, images, size, 256**images.itemsize, **border)
    assert_same(run(gf.local_equalize, images, size, **border), expected.astype(images.dtype))


def on_cpu(function, *arguments, **keywords):
    return function(*arguments, **keywords)


def check_clahe(backend, images, tiles, clip_limit, levels):
    result = backend(gf.clahe, images, tiles, clip_limit, levels=levels)
    expected = by_plane(tone.clahe, images, tiles, clip_limit, levels)
    assert result.dtype == images.dtype
    # A table's entry that is close to a half may round either way.
    assert np.abs(result - expected).max() < 1.52
    assert np.abs(result - expected).mean() < 0.35


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_local_in_every_mode(backend, rng, algorithm, dtype):
    images = random_image(rng, (7, 6, 2), dtype)
    images[2:4] = np.iinfo(dtype).max
    for mode in [*MODES, "shrink"]:
        check_local(backend, images, (4, 3), mode=mode, cval=100)


@pytest.mark.parametrize(
    ("shape", "size"), [((1, 1), 1), ((2, 3, 5), 9), ((270, 1), (5, 2)), ((2, 70), (2, 37))]
)
def test_local_shapes(backend, rng, algorithm, shape, size):
    for dtype, step in (("uint8", 1), ("uint16", 1), ("uint16", 9000)):
        check_local(backend, random_image(rng, shape, dtype) // step, size, mode="reflect")


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_local_across_tiles(rng, algorithm, dtype):
    check_local(on_cpu, random_image(rng, (200, 300), dtype), (5, 17), mode="wrap")
    for channels in (2, 3, 4):
        check_local(on_cpu, random_image(rng, (3, 48, channels), dtype), 3)
    check_local(on_cpu, data.camera()[:140, 200:340].astype(dtype), 16, mode="shrink")


def test_a_huge_window_is_counted_in_parts(rng, monkeypatch):
    image = random_image(rng, (9, 11), "uint8")
    counts = np.pad(image, 300, "wrap")[:601, :601] <= image[0, 0]
    assert gf.local_equalize(image, 601, mode="wrap")[0, 0] == round(255 * counts.mean())
    monkeypatch.setattr(local, "_LONGEST_SIDE", 6)
    check_local(on_cpu, image, (13, 20), mode="shrink")


def test_local_floats_leave_nan_out(backend, rng, algorithm):
    images = random_image(rng, (2, 8, 7), "float32")
    images[0, 2:4, 3] = np.nan

    def equalized(plane, mode):
        fill = tone.float_bins(np.array(20.0), 32, (np.nanmin(plane), np.nanmax(plane)))
        found = tone.local_equalize(tone.float_bins(plane, 32), 3, 32, mode, fill)
        return np.where(found < 32, found / 31, np.nan).astype(np.float32)

    for mode in ("constant", "shrink"):
        result = backend(gf.local_equalize, images, 3, mode=mode, cval=20, levels=32)
        assert_same(result, by_plane(equalized, images, mode))


@pytest.mark.parametrize("mode", [*MODES, "shrink"])
def test_local_signed_images_go_band_by_band(backend, rng, monkeypatch, mode):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 1)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 1)
    images = random_image(rng, (2, 33, 5), "int16")
    expected = by_plane(tone.local_equalize, images.astype(int) + 32768, 4, 65536, mode, 32768 - 7)
    result = backend(gf.local_equalize, images, 4, mode=mode, cval=-7)
    assert_same(result, (expected - 32768).astype(np.int16))


def test_local_agrees_with_scikit_image():
    image = data.camera()[100:180, 150:250]
    theirs = rank.equalize(image, np.ones((33, 33), bool))  # it rounds down
    assert set(np.unique(gf.local_equalize(image, 33, mode="shrink") - theirs)) == {0, 1}


@pytest.mark.parametrize(
    ("name", "tiles", "clip_limit"),
    [
        ("camera", (8, 8), 2),
        ("moon", (2, 16), 40),
        ("camera", (64, 64), 3.5),
        ("coins", (3, 8), 0),
        ("coins", (8, 7), 1),
    ],
)
def test_clahe_agrees_with_opencv(name, tiles, clip_limit):
    image = getattr(data, name)()
    theirs = cv2.createCLAHE(clip_limit, tiles[::-1]).apply(image)
    assert np.abs(gf.clahe(image, tiles, clip_limit) - theirs.astype(int)).max() <= 1


@pytest.mark.parametrize(
    ("shape", "tiles"),
    [((1, 1), (2, 3)), ((9, 10), (8, 8)), ((2, 20, 33, 3), (3, 2)), ((135, 140), (1, 2))],
)
def test_clahe_shapes(backend, rng, shape, tiles):
    images = random_image(rng, shape, "uint8") // 3
    check_clahe(backend, images, tiles, 2.5, 256)
    check_clahe(backend, images, tiles, 0, 100)


@pytest.mark.parametrize(
    ("shape", "levels"), [((2, 21, 22, 2), 4096), ((50, 60), 4096), ((20, 30), 65536)]
)
def test_clahe_of_16_bits(backend, rng, shape, levels):
    images = (rng.integers(0, 40, shape) * (levels // 41)).astype(np.uint16)
    check_clahe(backend, images, (2, 3), 30, levels)


def test_clahe_spreads_clipped_counts_over_all_levels(backend):
    # Each tile clips some 0.6 L counts, which whole steps would put on the lowest levels alone.
    image = np.full((200, 200), 30000, np.uint16)
    image[0, :3] = 10000, 50000, 65535
    assert np.abs(backend(gf.clahe, image, 1).astype(int) - image).max() < 10


@pytest.mark.parametrize("rows", [31, 36, 9])
def test_clahe_in_bands_of_tiles(backend, rng, monkeypatch, rows):
    images = random_image(rng, (2, rows, 12), "uint8")
    whole = gf.clahe(images, (6, 2))
    for budget in (1, 3500):
        monkeypatch.setattr(adaptive, "table_bytes", lambda planes, budget=budget: budget)
        assert_same(backend(gf.clahe, images, (6, 2)), whole)


def test_clahe_of_floats_and_signed_images(backend, rng):
    image = random_image(rng, (24, 24), "float32")
    image[:9, :9] = np.nan
    expected = tone.clahe(tone.float_bins(image), (3, 3), 4, 256) / 255
    result = backend(gf.clahe, image, 3, 4)
    np.testing.assert_allclose(result, np.where(np.isnan(image), np.nan, expected), 0, 1.52 / 255)
    unsigned = random_image(rng, (12, 12), "uint16")
    result = backend(gf.clahe, (unsigned ^ 32768).view(np.int16), 2)
    assert_same(result.view(np.uint16) ^ 32768, gf.clahe(unsigned, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.clahe(x, (0, 8)), "tiles"),
        (lambda x: gf.clahe(x, clip_limit=-1), "clip_limit"),
        (lambda x: gf.clahe(x, levels=9), "value 9, but levels=9"),
        (lambda x: gf.clahe(x.astype("int32"), levels=65537), "at most 65536"),
        (lambda x: gf.local_equalize(x, 3, levels=9), "value 9, but levels=9"),
        (lambda x: gf.local_equalize(x, 4096), "size"),
    ],
)
def test_errors(backend, call, message):
    with pytest.raises(ValueError, match=message):
        call(backend.put(np.full((4, 4), 9, np.uint8)))
