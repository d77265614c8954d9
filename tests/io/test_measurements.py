"""A measured value stays a measurement, and a hole stays a hole."""

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import rasterio
import tifffile
from scipy import ndimage

import gpufilt as gf
from tests.instruments import filtered, median, read_raster, refused, write_raster
from tests.running import pixels as pillow_pixels
from tests.support import assert_same


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in.tif"


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out.tif"


def heights(dtype, hole):
    values = np.full((24, 30), 500, dtype)
    values[8:14, 10:21] = values[0, 0] = hole
    return values


@pytest.mark.parametrize("step", ["gaussian:1", "mean:5", "fft-lowpass:0.1"])
def test_heights_beside_a_hole(backend, source, target, step):
    write_raster(source, values := heights(np.int16, -32768), nodata=-32768)
    assert filtered(source, target, step, device=backend.device) == ""
    assert_same(tifffile.imread(target), values)


@pytest.mark.parametrize("hole", [-9999, np.nan, -3.4028235e38])
@pytest.mark.parametrize("step", ["median:5", "gaussian:1,times=2", "harmonic-mean:3", "denoise"])
def test_a_hole_in_floats_does_not_grow(source, target, hole, step):
    write_raster(source, values := heights(np.float32, hole), nodata=float(np.float32(hole)))
    assert filtered(source, target, step) == ""
    np.testing.assert_allclose(tifffile.imread(target), values, rtol=1e-5)


def test_a_step_may_set_its_own_nan_policy(source, target):
    write_raster(source, heights(np.float32, -9999), nodata=-9999)
    assert "became no-data" in filtered(source, target, "mean:3,nan_policy=propagate")
    assert read_raster(target).mask.sum() == 8 * 13 + 4


def test_windows_and_statistics_count_valid_pixels_alone(source, target, rng):
    values = rng.integers(100, 200, (20, 22)).astype(np.int16)
    valid = rng.random(values.shape) < 0.7
    write_raster(source, np.where(valid, values, -32768).astype(np.int16), nodata=-32768)
    filtered(source, target, "mean:3", "rescale:dtype=float32")
    sums = (
        ndimage.correlate(x * 1.0, np.ones((3, 3)), mode="nearest") for x in (values * valid, valid)
    )
    mean = np.rint(next(sums)[valid] / next(sums)[valid])
    result = read_raster(target)[0]
    assert_same(result.mask, ~valid)
    np.testing.assert_allclose(result.data[valid], (mean - mean.min()) / np.ptp(mean), atol=1e-6)


@pytest.mark.parametrize(("hole", "ends"), [(0, (1, 255)), (255, (0, 254))])
def test_a_valid_result_never_becomes_nodata(source, target, hole, ends):
    write_raster(source, np.arange(40, 48, dtype=np.uint8).reshape(2, 4), nodata=hole)
    filtered(source, target, "rescale")
    result = read_raster(target)
    assert (np.ma.count_masked(result), result.min(), result.max()) == (0, *ends)


@pytest.mark.parametrize("memory", ["1G", "1M"])
@pytest.mark.parametrize("way", ["page", "file", "auxiliary", "colour", "alpha"])
def test_every_way_to_hide_pixels(source, target, way, memory):
    values = np.full((3, 200, 300), 200, np.uint8)
    values[..., :150] = 0
    if way in ("page", "file"):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way == "page"):
            write_raster(source, values, values[0] > 0, tiled=True, blockxsize=64, blockysize=64)
    elif way == "alpha":
        write_raster(
            source,
            np.concatenate([values, values[:1] // 200 * 255]),
            alpha="YES",
            photometric="RGB",
        )
    elif way == "colour":
        write_raster(source, values)
        with rasterio.open(source, "r+") as raster:
            raster.update_tags(NODATA_VALUES="0 0 0")
    else:
        write_raster(source, values)
        bands = "".join(
            f'<PAMRasterBand band="{n}"><NoDataValue>0</NoDataValue></PAMRasterBand>' for n in "123"
        )
        source.with_name("in.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    assert filtered(source, target, "mean:5", options=["--memory", memory]) == ""
    result = read_raster(target)[:3]
    assert_same(result.data, values)
    assert_same(result.mask, values == 0)


@pytest.mark.parametrize(
    "steps", [("median:3", "equalize", "mean:3"), ("local-equalize:5",), ("adaptive-mmse:5",)]
)
def test_tiles_give_what_the_whole_gives_around_holes(source, target, tmp_path, rng, steps):
    values = rng.integers(1, 256, (300, 330)).astype(np.uint8)
    values[ndimage.binary_dilation(rng.random(values.shape) < 0.004, iterations=6)] = 0
    write_raster(source, values, nodata=0, tiled=True, blockxsize=32, blockysize=32)
    filtered(source, target, *steps)
    filtered(source, tmp_path / "tiles.tif", *steps, options=["--memory", "1M"])
    assert_same(tifffile.imread(tmp_path / "tiles.tif"), tifffile.imread(target))
    assert_same(tifffile.imread(target) == 0, values == 0)


def test_a_gpu_that_is_short_of_memory_still_heeds_holes(emulator, source, target):
    values = np.tile(heights(np.int16, -32768), (4, 4))
    write_raster(source, values, nodata=-32768)
    emulator.memory_limit = emulator.used[0] + 3 * values.nbytes
    filtered(source, target, "mean:5", device="cuda")
    assert_same(tifffile.imread(target), values)


def test_pages_may_have_nodata_values_of_their_own(source, target):
    with tifffile.TiffWriter(source) as writer:
        for hole in (-1, -2):
            writer.write(
                heights(np.int16, hole), extratags=[(42113, "s", 0, str(hole))], metadata=None
            )
    filtered(source, target, "mean:3")
    assert_same(tifffile.imread(target, key=[0, 1]), tifffile.imread(source, key=[0, 1]))


def square():
    picture = np.full((16, 16, 4), (255, 0, 0, 0), np.uint8)
    picture[4:12, 4:12] = 255
    return picture


@pytest.mark.parametrize("step", ["mean:5", "median:7", "minimum:3", "fft-lowpass:0.2"])
def test_hidden_colour_stays_hidden(tmp_path, step):
    PIL.Image.fromarray(square()).save(tmp_path / "a.png")
    filtered(tmp_path / "a.png", tmp_path / "b.png", step)
    assert_same(pillow_pixels(tmp_path / "b.png"), square())


@pytest.mark.parametrize("way", ["ignore", "band"])
def test_alpha_can_be_ignored_or_filtered(tmp_path, way):
    PIL.Image.fromarray(square()).save(tmp_path / "a.png")
    filtered(tmp_path / "a.png", tmp_path / "b.png", "median:3", options=["--alpha", way])
    expected = median(square(), (0, 1))
    expected[..., 3] = square()[..., 3] if way == "ignore" else expected[..., 3]
    assert_same(pillow_pixels(tmp_path / "b.png"), expected)


@pytest.mark.parametrize("kind", ["unassalpha", "assocalpha"])
def test_averages_weigh_colour_by_alpha(backend, source, target, rng, kind):
    colour, alpha = rng.random((12, 13, 3), np.float32), rng.random((12, 13, 1), np.float32)
    factor = alpha if kind == "assocalpha" else 1
    tifffile.imwrite(
        source, np.dstack([colour * factor, alpha]), photometric="rgb", extrasamples=[kind]
    )
    filtered(source, target, "mean:3", device=backend.device)
    total, share = (
        ndimage.uniform_filter(x, (3, 3, 1), mode="nearest") for x in (colour * alpha, alpha)
    )
    np.testing.assert_allclose(
        tifffile.imread(target), np.dstack([total / share * factor, alpha]), atol=1e-5
    )


@pytest.mark.parametrize("declared", [True, False])
def test_a_fourth_band_is_filtered(source, target, rng, declared):
    bands = rng.integers(0, 256, (4, 9, 10)).astype(np.uint8)
    write_raster(source, bands, photometric="RGB", alpha="UNSPECIFIED")
    if not declared:
        source.write_bytes(source.read_bytes().replace(b"\x52\x01\x03\x00", b"\x51\x01\x03\x00", 1))
    filtered(source, target, "median:3")
    assert_same(read_raster(target).filled(0), median(bands))


@pytest.mark.parametrize("table", ["inverting", "colour", "min-is-white"])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_lookup_table_only_shows_the_values(source, target, rng, table, kind):
    values, ramp = (
        rng.integers(10, 60, (9, 10)).astype(np.uint8),
        np.arange(256, dtype=np.uint16) * 256,
    )
    colours = np.stack([ramp[::-1]] * 3 if table == "inverting" else [ramp, ramp * 0, ramp[::-1]])
    description = "ImageJ=1.54f\n" if kind == "imagej" else None
    options = (
        {"photometric": "miniswhite"}
        if table == "min-is-white"
        else {"photometric": "palette", "colormap": colours}
    )
    tifffile.imwrite(
        source,
        values,
        description=description,
        ome=kind == "ome",
        metadata={} if kind == "ome" else None,
        **options,
    )
    assert filtered(source, target, "minimum:3") == ""
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(target) as new:
        assert_same(new.asarray(), ndimage.minimum_filter(values, 3))
        assert new.pages[0].photometric == old.pages[0].photometric
        assert_same(new.pages[0].colormap, old.pages[0].colormap)


@pytest.mark.parametrize("suffix", [".png", ".gif", ".bmp", ".tif"])
def test_classes_in_a_palette(tmp_path, rng, suffix):
    classes, colours = (
        rng.integers(0, 3, (12, 13)).astype(np.uint8),
        [255, 0, 0, 0, 255, 0, 0, 0, 255],
    )
    picture = PIL.Image.fromarray(classes, "P")
    picture.putpalette(colours)
    picture.save(source := tmp_path / f"a{suffix}")
    assert "--palette indices" in filtered(source, tmp_path / f"b{suffix}", "median:3")
    for name in (f"c{suffix}", "d.png", "e.tif"):
        assert "--palette" not in filtered(
            source, tmp_path / name, "median:3", options=["--palette", "indices"]
        )
        with PIL.Image.open(tmp_path / name) as result:
            assert (result.mode, result.getpalette()[:9]) == ("P", colours)
            assert_same(np.array(result), median(classes))
    said = filtered(source, tmp_path / "f.webp", "mean:3", options=["--palette", "indices"])
    assert ("computes with the indices" in said, "indices became colours" in said) == (True, True)


def test_aperios_ycbcr_is_turned_into_rgb(source):
    tile = imagecodecs.jpeg2k_encode(
        np.full((16, 16, 3), (185, 136, 160), np.uint8), 0, codecformat="j2k", mct=False
    )
    tifffile.imwrite(
        source,
        iter([tile]),
        shape=(16, 16, 3),
        dtype="u1",
        tile=(16, 16),
        compression=33003,
        photometric="rgb",
    )
    assert np.abs(gf.read_image(source).pixels - np.array([230, 160, 200])).max() <= 1


def test_clahe_in_bins_is_alike_at_any_depth(backend, rng):
    faint = rng.integers(100, 120, (32, 40)).astype(np.uint8)
    deep = (faint.astype(np.uint16) * 256 + rng.integers(0, 256, faint.shape)).astype(np.uint16)
    expected = gf.clahe(faint, 2)
    assert_same(
        backend.get(gf.clahe(backend.put(deep), 2, bins=256)), expected.astype(np.uint16) * 257
    )
    assert_same(gf.clahe(faint, 2, bins=4096), expected)
    assert_same(
        gf.clahe(deep >> 4, 2, bins=256, levels=4096), np.rint(expected * (4095 / 255)).astype("u2")
    )
    with pytest.raises(ValueError, match="bins"):
        gf.clahe(faint, bins=1)


@pytest.mark.parametrize("name", ["none", "lzw", "deflate", "zstd", "group4"])
def test_the_compression_can_be_chosen(source, target, rng, name):
    tifffile.imwrite(source, values := rng.integers(0, 256, (20, 37)).astype(np.uint8))
    filtered(source, target, "threshold:128", options=["--compression", name])
    with tifffile.TiffFile(target) as tiff:
        assert (
            tiff.pages[0].compression
            == {"none": 1, "lzw": 5, "deflate": 8, "zstd": 50000, "group4": 4}[name]
        )
    assert_same(pillow_pixels(target) > 0, gf.threshold(values, 128) > 0)


def test_group_4_is_kept_and_holds_no_greys(source, target, tmp_path, rng):
    PIL.Image.fromarray(page := rng.random((300, 301)) < 0.5).save(source, compression="group4")
    filtered(source, target, "median:3")
    with PIL.Image.open(target) as result:
        assert result.info["compression"] == "group4"
        assert_same(np.array(result), median(page.view(np.uint8)) > 0)
    tifffile.imwrite(source, np.uint8([[0, 9]]))
    options = ["--compression", "group4"]
    assert "only black and white" in refused(
        source, tmp_path / "b.tif", "median:1", options=options
    )
    assert "that of a TIFF" in refused(source, tmp_path / "b.png", "median:1", options=options)


def test_bands_with_different_no_data_values_are_refused(source):
    write_raster(source, np.zeros((2, 8, 8), np.uint8))
    band = '<PAMRasterBand band="{0}"><NoDataValue>{0}</NoDataValue></PAMRasterBand>'.format
    source.with_name("in.tif.aux.xml").write_text(f"<PAMDataset>{band(1)}{band(2)}</PAMDataset>")
    with pytest.raises(gf.ImageFileError, match="different no-data values"):
        gf.read_image(source)
