"""An output says nothing false, and holds no unfiltered copy."""

import io
import os
import struct
import sys
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio.enums import Resampling

import gpufilt as gf
from tests.instruments import PLACE, filtered, median, read_raster, series, write_raster
from tests.running import run
from tests.support import assert_same

OME = (
    '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"%s>'
    '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="9" '
    'SizeY="8" SizeZ="2" SizeC="1" SizeT="1" PhysicalSizeX="0.5"><Channel ID="Channel:0:0"/>%s'
    "</Pixels></Image></OME>"
)
PLANE = '<TiffData FirstZ="%d" IFD="%d" PlaneCount="1">'
PLANE += '<UUID FileName="%s">urn:uuid:%s</UUID></TiffData>'


def write_ome(path, pixels, xml):
    tifffile.imwrite(path, pixels, description=xml, metadata=None, photometric="minisblack")


@pytest.mark.parametrize("name", ["clean", "a&<\"é'", "bell\a", os.fsdecode(b"\xff")])
@pytest.mark.parametrize("written_as", ["raw.ome.tif", "since-renamed.ome.tif"])
def test_ome_planes_name_the_output(tmp_path, rng, name, written_as):
    if sys.platform != "linux" and name != "clean":
        pytest.skip("the file system has no such names")
    pixels, target = rng.integers(0, 256, (2, 8, 9), np.uint8), tmp_path / f"{name}.ome.tif"
    planes = "".join(PLANE % (z, z, written_as, 1) for z in range(2))
    write_ome(tmp_path / "raw.ome.tif", pixels, OME % ("", planes))
    filtered(tmp_path / "raw.ome.tif", target, "median:3")
    named = {x.get("FileName") for x in ElementTree.fromstring(tifffile.tiffcomment(target)).iter()}
    assert named <= {None, target.name}
    assert_same(series(target)[1], median(pixels))


def test_a_set_of_ome_files_stays_one_only_if_it_is_filtered_as_one(tmp_path, rng):
    pixels, planes = (
        rng.integers(0, 256, (2, 8, 9), np.uint8),
        "".join(PLANE % (z, 0, f"{z}.ome.tif", z) for z in range(2)),
    )
    (folder := tmp_path / "in").mkdir()
    for z in range(2):
        write_ome(folder / f"{z}.ome.tif", pixels[z], OME % (f' UUID="urn:uuid:{z}"', planes))
    assert filtered(folder, tmp_path / "out", "median:3") == ""
    assert_same(series(tmp_path / "out" / "0.ome.tif")[1], median(pixels))
    assert "other files" in filtered(folder / "1.ome.tif", folder / "clean.ome.tif", "median:3")
    assert_same(series(folder / "clean.ome.tif")[1], median(pixels)[1])
    assert 'PhysicalSizeX="0.5"' in tifffile.tiffcomment(folder / "clean.ome.tif")


def spiked(path, **options):
    values = np.full((20, 20), 100, np.int16)
    values[5, 5] = 9000
    write_raster(path, values, **options)
    return values


def test_statistics_are_recomputed_or_dropped(tmp_path):
    values = spiked(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif", "r+") as raster:
        raster.update_tags(1, STATISTICS_MAXIMUM=9000, WAVELENGTH=660)
        raster.scales = (0.1,)
    assert "statistics" in filtered(tmp_path / "a.tif", tmp_path / "b.tif", "median:3")
    assert "scale, offset" in filtered(tmp_path / "a.tif", tmp_path / "c.tif", "equalize")
    for name, scale in (("b.tif", 0.1), ("c.tif", 1)):
        with rasterio.open(tmp_path / name) as raster:
            assert (raster.tags(1), raster.scales) == ({"WAVELENGTH": "660"}, (scale,))
    tifffile.imwrite(
        tmp_path / "d.tif", values, extratags=[(340, "h", 1, 100), (341, "h", 1, 9000)]
    )
    filtered(tmp_path / "d.tif", tmp_path / "e.tif", "median:3")
    with tifffile.TiffFile(tmp_path / "e.tif") as tiff:
        assert tiff.pages[0].tags[341].value == 100


def test_companions_go_with_the_file(tmp_path):
    (folder := tmp_path / "in").mkdir()
    spiked(folder / "a.tif", profile="BASELINE", tfw="YES")
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(folder / "a.tif", "r+") as raster:
        raster.build_overviews([2])
    with rasterio.open(folder / "a.tif") as raster:
        assert raster.stats()[0].max == 9000
    assert "a.tif.ovr" in filtered(folder, tmp_path / "out", "median:3")
    filtered(folder / "a.tif", tmp_path / "b.png", "median:3")
    assert sorted(x.name for x in tmp_path.glob("b.*")) == ["b.pgw", "b.png", "b.png.aux.xml"]
    for path in (tmp_path / "out" / "a.tif", tmp_path / "b.png"):
        assert "9000" not in path.with_name(path.name + ".aux.xml").read_text()
        with rasterio.open(path) as raster:
            assert (raster.crs, raster.transform, raster.overviews(1)) == (*PLACE.values(), [])
    again = ("-o", tmp_path / "out", "-f", "median:3", "--resume")
    (tmp_path / "out" / "a.tfw").unlink()
    assert (run(folder, *again).status, (tmp_path / "out" / "a.tfw").exists()) == (0, True)


def test_a_replaced_output_loses_its_overviews(tmp_path):
    spiked(tmp_path / "a.tif")
    for name in ("b.tif", "b.tif.ovr"):
        spiked(tmp_path / name)
    said = filtered(tmp_path / "a.tif", tmp_path / "b.tif", "median:3", options=["--overwrite"])
    assert ("b.tif.ovr was removed" in said, (tmp_path / "b.tif.ovr").exists()) == (True, False)


def road():
    values = np.full((512, 512), 50, np.uint8)
    values[:, 200:204], values[64:512:16, 64:512:64] = 250, 255
    return values


@pytest.mark.parametrize("memory", ["1G", "2M"])
@pytest.mark.parametrize("masked", [False, True])
def test_a_cloud_optimized_geotiff_stays_one(tmp_path, memory, masked):
    values, valid = road(), np.ones((512, 512), bool)
    valid[:, :30] = not masked
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        write_raster(tmp_path / "plain.tif", values * valid, valid if masked else None)
        rasterio.shutil.copy(
            tmp_path / "plain.tif",
            tmp_path / "a.tif",
            "COG",
            blocksize=128,
            overview_resampling="cubic",
        )
    assert (
        filtered(tmp_path / "a.tif", tmp_path / "b.tif", "median:5", options=["--memory", memory])
        == ""
    )
    with rasterio.open(tmp_path / "b.tif") as raster:
        assert (raster.overviews(1), raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"]) == ([2, 4], "COG")
    for level, factor in enumerate((2, 4)):
        small = read_raster(tmp_path / "b.tif", overview_level=level)[0]
        assert (small[:, 200 // factor : 204 // factor] == 250).all()
        assert set(small.compressed().tolist()) == {50, 250}
        assert np.ma.count_masked(small[0]) == masked * 30 // factor
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        starts = [page.dataoffsets[0] for page in tiff.pages if not page.is_mask]
        assert max(page.offset for page in tiff.pages) < starts[2] < starts[1] < starts[0]


def test_overviews_of_classes_and_of_holes(tmp_path, rng):
    values = rng.choice(np.int16([-1, 10, 90]), (65, 63))
    for way in (Resampling.nearest, Resampling.average):
        write_raster(tmp_path / "a.tif", values, nodata=-1)
        with rasterio.open(tmp_path / "a.tif", "r+") as raster:
            raster.build_overviews([2], way)
        filtered(tmp_path / "a.tif", tmp_path / "b.tif", "median:1", options=["--overwrite"])
        small = read_raster(tmp_path / "b.tif", overview_level=0)[0]
        if way == Resampling.nearest:
            assert set(small.compressed().tolist()) == {10, 90}
        else:
            blocks = np.ma.masked_equal(values[:64, :62], -1).reshape(32, 2, 31, 2)
            assert_same(
                small[:32, :31].filled(-1), np.rint(blocks.mean((1, 3))).filled(-1).astype("i2")
            )


def test_a_pyramid_in_subifds_is_rebuilt(tmp_path):
    stack = np.stack([road(), road().T])
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(stack, subifds=2, tile=(64, 64), metadata={"axes": "CYX"})
        for step in (2, 4):
            writer.write(stack[:, ::step, ::step], subfiletype=1, tile=(64, 64))
    assert filtered(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif", "median:3") == ""
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        levels = [level.asarray() for level in tiff.series[0].levels]
    for level, step in zip(levels, (1, 2, 4), strict=True):
        assert_same(level, median(stack)[:, ::step, ::step])


def jpeg_of(value):
    PIL.Image.new("RGB", (16, 12), (value,) * 3).save(data := io.BytesIO(), "JPEG")
    return data.getvalue()


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_no_preview_shows_the_input(tmp_path, suffix, orientation):
    old = jpeg_of(10)
    exif = b"II*\0" + struct.pack("<IH HHII I", 8, 1, 274, 3, 1, orientation, 26)
    exif += struct.pack("<H HHII HHII I", 2, 513, 4, 1, 56, 514, 4, 1, len(old), 0) + old
    xmp = (
        b"<x:xmpmeta><dc:title>t</dc:title><xmp:Thumbnails><i>OLD</i></xmp:Thumbnails></x:xmpmeta>"
    )
    resources = (
        b"Photoshop 3.0\x008BIM\x04\x0c\0\0" + len(old).to_bytes(4) + old + bytes(len(old) % 2)
    )
    extra = b"\xff\xed" + (len(resources) + 2).to_bytes(2) + resources
    PIL.Image.new("RGB", (64, 48), (10,) * 3).save(
        tmp_path / "a.jpg", exif=b"Exif\0\0" + exif, xmp=xmp, extra=extra
    )
    said = filtered(tmp_path / "a.jpg", target := tmp_path / f"b{suffix}", "negative")
    data = target.read_bytes()
    assert (old in data, b"OLD" in data, b"<dc:title>" in data) == (False, False, True)
    assert ("XMP" in said, "Photoshop" in said) == (True, True)
    if suffix != ".tif":
        with PIL.Image.open(target) as result:
            tags, block = (
                result.getexif().get_ifd(-1),
                result.info["exif"].removeprefix(b"Exif\0\0"),
            )
            with PIL.Image.open(io.BytesIO(block[tags[513] :][: tags[514]])) as small:
                assert (small.size, np.array(small).min() > 240) == (result.size, True)


def test_micro_managers_block_is_named_as_lost(tmp_path):
    from gpufilt.io.ifd import LONG, Dialect, Tag, serialise

    tags = {
        code: Tag.of(LONG, x)
        for code, x in {256: 2, 257: 1, 258: 8, 262: 1, 273: 42, 279: 2}.items()
    }
    head = struct.pack("<8I", 54773648, 0, 483765892, 0, 99384722, 0, 2355492, 2) + b"{}"
    (tmp_path / "a.tif").write_bytes(
        Dialect().header(44) + head + b"ab" + serialise([tags], Dialect(), 44)
    )
    assert "Micro-Manager's summary" in filtered(tmp_path / "a.tif", tmp_path / "b.tif", "median:1")


def test_the_real_maps_keep_their_values_masks_and_overviews(sample_images, tmp_path):
    folder = sample_images / "instruments" / "geo"
    filtered(folder, tmp_path, "median:1")
    for source in folder.glob("*.tif"):
        old, new = read_raster(source), read_raster(tmp_path / source.name)
        assert_same(np.ma.getmaskarray(new), np.ma.getmaskarray(old))
        assert np.ma.allclose(new * 1.0, old, atol=16 if source.name == "cogeo.tif" else 0), (
            source.name
        )
        with rasterio.open(source) as before, rasterio.open(tmp_path / source.name) as after:
            for name in ("crs", "transform", "scales", "offsets", "colorinterp", "mask_flag_enums"):
                assert getattr(after, name) == getattr(before, name), (source.name, name)
            assert after.overviews(1) == before.overviews(1)
        assert gf.read_image(tmp_path / source.name).losses == ()
