"""No-data, as GDAL writes it."""

import imagecodecs
import numpy as np
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from gpufilt.batch.large_files import filter_large_file


def write(path, pixels, nodata, **options):
    tifffile.imwrite(path, pixels, extratags=[(42113, "s", 0, nodata, True)], **options)


def run(folder, function):
    image = gf.read_image(folder / "in.tif")
    results = [function(part.array) for part in image.parts()]
    losses = io.save(folder / "out.tif", image.with_results(results))
    with tifffile.TiffFile(folder / "out.tif") as tiff:
        return tiff.asarray(), tiff.pages[0].tags.valueof(42113), losses


def plus_left(pixels):
    return pixels + np.roll(pixels, 1, axis=1)


@pytest.mark.parametrize("text", ["-9999", "-3.40282346638528860e+38", "0", "nan"])
def test_float_nodata_never_enters_a_value(tmp_path, text):
    gap = float(text)
    pixels = np.float32([[1, 2, gap, 4, 5]])
    write(tmp_path / "in.tif", pixels, text)
    result, tag, (loss,) = run(tmp_path, plus_left)
    np.testing.assert_array_equal(result, np.float32([[6, 3, gap, gap, 9]]), strict=True)
    assert (tag, "became no-data" in loss) == (text, True)
    for harmless in (np.copy, np.nan_to_num):
        result, _, losses = run(tmp_path, harmless)
        np.testing.assert_array_equal(result, pixels)
        assert losses == []


def test_parts_mask_their_holes_and_fill_them_for_filters_that_take_no_mask(tmp_path):
    write(tmp_path / "in.tif", np.int16([[1, 2, -99, 4, 5]]), "-99")
    (part,) = gf.read_image(tmp_path / "in.tif").parts()
    assert (part.array.tolist(), part.mask.tolist()) == ([[1, 2, 2, 4, 5]], [[1, 1, 0, 1, 1]])
    result, tag, losses = run(tmp_path, plus_left)
    assert (result.tolist(), tag, losses) == ([[6, 3, -99, 6, 9]], "-99", [])


def test_a_type_that_lacks_the_nodata_value_gets_another(tmp_path):
    write(tmp_path / "in.tif", np.int16([[0, 2, -99]]), "-99")
    result, tag, losses = run(tmp_path, np.uint8)
    assert (result.tolist(), tag) == ([[1, 2, 0]], "0")
    assert losses == ["the no-data value is 0 now: uint8 cannot hold -99"]


def test_a_merged_pixel_is_nodata_if_a_band_is(tmp_path):
    write(tmp_path / "in.tif", np.uint8([[[1, 2, 3, 9], [5, 0, 5, 8]]]), "0")
    result = run(tmp_path, lambda colour: colour.sum(-1, np.uint8))[0]
    assert result.tolist() == [[[6, 9], [0, 8]]]


def test_the_nodata_index_of_a_palette_is_not_taken_for_a_colour(tmp_path, rng):
    colours = rng.integers(0, 256, (3, 256), np.uint16) * 257
    write(tmp_path / "in.tif", np.uint8([[0, 1]]), "0", photometric="palette", colormap=colours)
    _, tag, (loss,) = run(tmp_path, np.copy)
    assert (tag, "no-data value was left out" in loss) == (None, True)


def test_tiles_treat_nodata_as_the_whole_file_does(tmp_path, rng):
    pixels, pipeline = (
        rng.random((150, 150), np.float32),
        gf.Pipeline("median:size=3,nan_policy=propagate"),
    )
    pixels[[64, 95, 127], [95, 64, 128]] = -9999
    write(tmp_path / "in.tif", pixels, "-9999", tile=(32, 32))
    expected, _, losses = run(tmp_path, pipeline)
    assert np.count_nonzero(expected == -9999) == 27
    outcome = filter_large_file(tmp_path / "in.tif", tmp_path / "out.tif", pipeline.steps, 100_000)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)
    assert outcome.warnings == losses


def test_a_sparse_tile_is_nodata_however_the_value_is_spelled(tmp_path):
    tiles = iter([np.ones((16, 16), np.int16), None])
    write(tmp_path / "in.tif", tiles, "-99.0", shape=(16, 32), dtype="i2", tile=(16, 16))
    assert gf.read_image(tmp_path / "in.tif").pixels[0, [0, 31]].tolist() == [1, -99]


@pytest.mark.parametrize("shape", [(16, 32), (16, 32, 3)])
@pytest.mark.parametrize("wrapper", [None, "zstd", "deflate"])
def test_lercs_mask_is_nan(tmp_path, rng, shape, wrapper):
    pixels, valid = rng.random(shape, np.float32), rng.random(shape[:2]) < 0.8
    tiles = [
        imagecodecs.lerc_encode(pixels, masks=mask, compression=wrapper) for mask in (valid, None)
    ]
    options = {"shape": (32, *shape[1:]), "dtype": "f4", "tile": shape[:2], "compression": "lerc"}
    photometric = "rgb" if shape[2:] else "minisblack"
    tifffile.imwrite(tmp_path / "in.tif", iter(tiles), photometric=photometric, **options)
    expected = np.concatenate([pixels, pixels])
    expected[:16][~valid] = np.nan
    np.testing.assert_array_equal(gf.read_image(tmp_path / "in.tif").pixels, expected, strict=True)
