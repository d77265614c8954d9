import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from tests.reference.files import ORIENTATIONS, pictures, profile


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in.tif"


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out.tif"


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def filtered(image, function):
    return image.with_results([function(part.array) for part in image.parts()])


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
)
@pytest.mark.parametrize(
    "storage",
    [
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 4},
        {"compression": "zlib", "predictor": True, "byteorder": ">", "tile": (16, 32)},
        {"compression": "packbits", "planarconfig": "separate", "bigtiff": True},
        {"compression": "zstd", "planarconfig": "separate", "tile": (16, 16)},
    ],
    ids=lambda storage: storage.get("compression", "plain"),
)
def test_types_and_storage(source, target, rng, dtype, storage):
    pixels = rng.normal(0, 40, (21, 35, 3)).astype(int).astype(dtype)
    stored = np.moveaxis(pixels, -1, 0) if "planarconfig" in storage else pixels
    storage = storage | ({"predictor": False} if dtype in ("u8", "i8") else {})
    tifffile.imwrite(source, stored, photometric="rgb", **storage)
    image = gf.read_image(source)
    same(image.pixels, pixels)
    gf.write_image(target, image)
    same(imagecodecs.tiff_decode(target.read_bytes()), stored)
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(target) as new:
        assert (new.byteorder, new.is_bigtiff) == (old.byteorder, old.is_bigtiff)
        for name in ("compression", "tile", "planarconfig", "description"):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_large_page_is_coded_the_same_on_any_number_of_threads(source, target, rng, threads):
    pixels = np.tile(rng.integers(0, 4000, (100, 100), np.uint16), (15, 15))
    tifffile.imwrite(source, pixels, compression="zstd", tile=(64, 64))
    gf.write_image(target, gf.read_image(source))
    usual = target.read_bytes()
    gf.set_num_threads(threads)
    try:
        gf.write_image(target, gf.read_image(source))
    finally:
        gf.set_num_threads(None)
    assert target.read_bytes() == usual
    same(tifffile.imread(target), pixels)


@pytest.mark.parametrize("bits", [2, 4, 10, 12])
def test_packed_samples_keep_their_grey_scale(source, target, rng, bits):
    pixels = rng.integers(0, 2**bits, (5, 7), np.uint8 if bits < 8 else np.uint16)
    tifffile.imwrite(source, pixels, bitspersample=bits)
    image = gf.read_image(source)
    same(image.pixels, pixels)
    assert image.parts()[0].levels == 2**bits
    gf.write_image(target, image)
    with tifffile.TiffFile(target) as tiff:
        assert tiff.pages[0].bitspersample == bits
        same(tiff.asarray(), pixels)


@pytest.mark.parametrize(
    ("stored", "real"),
    [
        (np.uint8([[0, 55]]), np.uint8([[255, 200]])),
        (np.int16([[-32768, 0]]), np.int16([[32767, -1]])),
        (np.float32([[0, 0.25]]), np.float32([[1, 0.75]])),
        (np.array([[True, False]]), np.array([[False, True]])),
    ],
)
def test_min_is_white_is_inverted(source, target, stored, real):
    tifffile.imwrite(source, stored, photometric="miniswhite")
    gf.write_image(target, gf.read_image(source))
    with tifffile.TiffFile(target) as tiff:
        assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.MINISBLACK
        same(tiff.asarray(), real)


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_fax(source, target, rng, compression):
    pixels = rng.random((20, 37)) < 0.3
    PIL.Image.fromarray(pixels).save(source, compression=compression)
    same(gf.read_image(source).pixels, pixels)


@pytest.mark.parametrize(("factor", "dtype"), [(257, np.uint8), (256, np.uint8), (255, np.uint16)])
def test_palettes_are_expanded(source, target, rng, factor, dtype):
    colours, indices = rng.integers(0, 256, (256, 3)), rng.integers(0, 256, (2, 6, 5), np.uint8)
    tifffile.imwrite(source, indices, photometric="palette", colormap=np.uint16(colours.T * factor))
    gf.write_image(target, gf.read_image(source))
    same(
        tifffile.imread(target),
        (colours * (1 if dtype == np.uint8 else factor)).astype(dtype)[indices],
    )


def test_ycbcr_becomes_rgb(source):
    rgb = np.broadcast_to(np.uint8([200, 90, 30]), (16, 16, 3))
    PIL.Image.fromarray(rgb).convert("YCbCr").save(source)
    assert np.abs(gf.read_image(source).pixels - rgb.astype(int)).max() <= 2
    tifffile.imwrite(source, rgb, compression="jpeg")
    assert np.abs(gf.read_image(source).pixels - rgb.astype(int)).max() <= 2


def test_lab_becomes_srgb(source, target, rng):
    rgb = PIL.Image.fromarray(rng.integers(40, 256, (150, 120, 3), np.uint8))
    srgb, lab = (PIL.ImageCms.createProfile(name) for name in ("sRGB", "LAB"))
    exactly = {"flags": PIL.ImageCms.Flags.NOOPTIMIZE}
    picture = PIL.ImageCms.profileToProfile(rgb, srgb, lab, outputMode="LAB", **exactly)
    expected = np.asarray(PIL.ImageCms.profileToProfile(picture, lab, srgb, 0, "RGB", **exactly))
    picture.save(source)
    image, stored = gf.read_image(source), tifffile.imread(source).astype(np.uint16)
    assert np.abs(image.pixels - expected.astype(int)).max() <= 1
    assert image.metadata.icc is None
    assert "L*a*b* colours became sRGB" in io.save(target, image)[0]
    for photometric, deep in [
        ("cielab", stored * np.uint16([257, 256, 256])),
        ("icclab", (stored ^ np.uint16([0, 128, 128])) * 256),
    ]:
        tifffile.imwrite(source, deep, photometric=photometric)
        assert np.abs(gf.read_image(source).pixels / 257 - expected).max() <= 1


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_orientation_is_applied_and_reset(source, target, rng, orientation):
    pixels = rng.integers(0, 65536, (5, 8, 3), np.uint16)
    tifffile.imwrite(
        source, pixels, resolution=(10, 20), extratags=[(274, "H", 1, orientation, True)]
    )
    gf.write_image(target, gf.read_image(source))
    same(pictures(target), np.array(pictures(source)))
    with tifffile.TiffFile(target) as tiff:
        same(tiff.asarray(), ORIENTATIONS[orientation](pixels))
        assert tiff.pages[0].resolution == ((10, 20) if orientation < 5 else (20, 10))


def test_axes_come_from_the_file_and_not_from_the_shape(source, target, rng):
    narrow = rng.integers(0, 256, (3, 8, 3), np.uint8)
    tifffile.imwrite(source, narrow, photometric="minisblack", metadata=None)
    image = gf.read_image(source)
    assert (image.axes, image.parts()[0].channel_axis) == ("IYX", None)
    gf.write_image(target, image)
    assert len(pictures(target)) == 3


def test_what_is_filtered_and_what_passes_through(source, target, rng):
    pixels = rng.integers(0, 256, (6, 5, 6), np.uint8)
    for photometric, extras, alpha in [
        ("separated", ("unspecified", "unassalpha"), [5]),
        ("rgb", ("assocalpha", "unspecified", "unspecified"), [3]),
        ("minisblack", ("unspecified",) * 5, []),
    ]:
        tifffile.imwrite(
            source, pixels, photometric=photometric, extrasamples=extras, planarconfig="contig"
        )
        gf.write_image(target, filtered(gf.read_image(source, alpha="ignore"), np.invert))
        expected = ~pixels
        expected[..., alpha] = pixels[..., alpha]
        with tifffile.TiffFile(source) as old, tifffile.TiffFile(target) as new:
            same(new.asarray(), expected)
            assert new.pages[0].extrasamples == old.pages[0].extrasamples
            assert new.pages[0].photometric == old.pages[0].photometric


def test_pages_of_unequal_size_keep_their_tags_and_masks_are_not_filtered(source, target, rng):
    pages = [rng.integers(0, 256, shape, np.uint8) for shape in [(6, 7, 3), (6, 7, 3), (9, 5)]]
    with tifffile.TiffWriter(source) as writer:
        for index, page in enumerate(pages):
            writer.write(page, description=f"page {index}", metadata=None)
        writer.write(pages[2] > 100, photometric="mask", subfiletype=4, metadata=None)
    image = gf.read_image(source)
    assert [part.array.shape for part in image.parts()] == [(2, 6, 7, 3), (9, 5)]
    with pytest.raises(ValueError, match="pages differ"):
        np.asarray(image)
    gf.write_image(target, filtered(image, np.invert))
    with tifffile.TiffFile(target) as tiff:
        for index, page in enumerate(pages):
            same(tiff.pages[index].asarray(), np.where(index < 2 or page > 100, ~page, page))
            assert tiff.pages[index].description == f"page {index}"
        same(tiff.pages[3].asarray(), pages[2] > 100)


def test_geotiff_and_sparse_tiles(source, target):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0), True),
        (34735, "H", 4, (1, 1, 0, 0), True),
        (42113, "s", 0, "-99", True),
    ]
    tiles = iter([np.ones((16, 16), np.int16), None])
    tifffile.imwrite(
        source, tiles, shape=(16, 32), dtype="i2", tile=(16, 16), extratags=tags, byteorder=">"
    )
    image = gf.read_image(source)
    assert image.pixels[0, [0, 31]].tolist() == [1, -99]
    gf.write_image(target, filtered(image, np.float32))
    with tifffile.TiffFile(target) as tiff:
        assert [tiff.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
    assert (
        "GeoTIFF tags, the spacing, the meaning of -99 as no-data"
        in io.save(target.with_suffix(".npy"), image)[0]
    )


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej(source, target, rng, truncate):
    pixels = rng.integers(0, 999, (2, 3, 2, 6, 5), np.uint16)
    metadata = {"axes": "TZCYX", "unit": "um", "min": 1, "max": 9, "Info": "text"}
    tifffile.imwrite(
        source, pixels, imagej=True, byteorder=">", metadata=metadata, truncate=truncate
    )
    image = gf.read_image(source)
    assert image.axes == "TZCYX"
    same(image.pixels, pixels)
    gf.write_image(target, image)
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(target) as new:
        assert new.imagej_metadata == old.imagej_metadata
    same(np.array(tifffile.memmap(target), np.uint16), pixels)  # ImageJ needs them in one run.
    gf.write_image(target, filtered(image, np.float32))
    with tifffile.TiffFile(target) as tiff:
        assert (tiff.series[0].axes, "max" in tiff.imagej_metadata) == ("TZCYX", False)


def test_imagejs_lookup_table(source, target):
    pixels, green = np.uint16([[1, 200]]), np.outer([0, 256, 0], range(256)).astype(np.uint16)
    tifffile.imwrite(source, pixels, imagej=True, colormap=green)
    image = gf.read_image(source)
    for dtype in (np.uint16, np.float32):
        gf.write_image(target, filtered(image, dtype))
        with tifffile.TiffFile(target) as tiff:
            same(tiff.asarray(), dtype(pixels))
            same(tiff.pages[0].colormap, green)
    assert "lookup table was left out" in io.save(target, filtered(image, np.uint8))[0]


def test_ome_follows_the_pixels(source, target, rng):
    pixels = rng.integers(0, 4096, (2, 5, 6, 7, 3), np.uint16)
    metadata = {"axes": "ZTYXS", "SignificantBits": 12, "PhysicalSizeX": 0.5}
    tifffile.imwrite(
        source, pixels, ome=True, photometric="rgb", iccprofile=profile(), metadata=metadata
    )
    image = gf.read_image(source)
    assert (image.axes, image.levels) == ("ZTYXS", 4096)
    gf.write_image(target, image)
    assert tifffile.tiffcomment(target) == tifffile.tiffcomment(source)
    with pytest.warns(UserWarning, match="the ICC profile was left out: it is for RGB pixels"):
        gf.write_image(target, filtered(image, lambda array: array.mean(-1, np.float32)))
    with tifffile.TiffFile(target) as tiff:
        same(tiff.asarray(), pixels.mean(-1, np.float32))
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZTYX")
        said = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (said["Type"], said["SizeC"], said["PhysicalSizeX"]) == ("float", 1, 0.5)
        assert not any(page.aspage().iccprofile for page in tiff.pages)
    tifffile.imwrite(source, pixels * 2, ome=True, photometric="rgb", metadata=metadata)
    assert gf.read_image(source).levels is None


def test_ome_that_names_its_own_file_gets_the_new_name(source, tmp_path):
    xml = (
        '<OME UUID="urn:uuid:1"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="5" '
        'SizeY="5"><TiffData><UUID FileName="in.tif">urn:uuid:1</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite(source, np.zeros((5, 5), np.uint8), description=xml, metadata=None)
    gf.write_image(tmp_path / "a&é.tif", gf.read_image(source))
    assert tifffile.tiffcomment(tmp_path / "a&é.tif") == xml.replace("in.tif", "a&amp;&#233;.tif")


@pytest.mark.parametrize("shape", [(5, 6), (1, 5, 6), (2, 3, 5, 6), (2, 5, 6, 2), (5, 6, 1)])
def test_a_bare_array_keeps_its_shape(target, shape):
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    gf.write_image(target, array)
    same(gf.read_image(target).pixels, array[..., 0] if shape[-1] == 1 else array)
    same(tifffile.imread(target), gf.read_image(target).pixels)


def test_a_stack_that_outgrows_imagej_is_warned_of(source, target, monkeypatch):
    monkeypatch.setattr("gpufilt.io.tiff.writer.CLASSIC_LIMIT", 5000)
    tifffile.imwrite(source, np.ones((2, 70, 70), np.uint8), imagej=True)
    assert "only through Bio-Formats" in io.save(target, gf.read_image(source))[0]


@pytest.mark.parametrize("size", [0, 10**6])
@pytest.mark.parametrize("dtype", [bool, np.uint16])
def test_a_lone_strip_with_a_wrong_size(source, rng, size, dtype):
    pixels = rng.integers(0, 2, (20, 21)).astype(dtype)
    tifffile.imwrite(source, pixels, photometric="minisblack")
    with tifffile.TiffFile(source, mode="r+b") as tiff:
        tiff.pages[0].tags["StripByteCounts"].overwrite(size, dtype="I")
    same(gf.read_image(source).pixels, pixels)
    source.write_bytes(source.read_bytes()[:-1])
    with pytest.raises(gf.ImageFileError, match="truncated"):
        gf.read_image(source)


def test_a_file_that_outgrows_classic_tiff_becomes_bigtiff(target, monkeypatch):
    monkeypatch.setattr("gpufilt.io.tiff.writer.CLASSIC_LIMIT", 5000)
    for side, is_big in [(50, False), (70, True)]:
        gf.write_image(target, np.ones((side, side), np.uint8))
        with tifffile.TiffFile(target) as tiff:
            assert (tiff.is_bigtiff, tiff.asarray().sum()) == (is_big, side**2)


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [
        (np.zeros((4, 4, 3), np.uint8), {"photometric": "itulab"}, "colour space ITULAB"),
        (np.zeros((5, 5), np.complex64), {}, "64 bits in format COMPLEXIEEEFP"),
        (np.zeros((5, 16, 16), np.uint8), {"volumetric": True}, "ImageDepth"),
    ],
)
def test_what_would_be_misread_is_refused(source, pixels, options, cause):
    tifffile.imwrite(source, pixels, **options)
    with pytest.raises(gf.ImageFileError, match=f"in.tif: .*{cause}.* is not supported"):
        gf.read_image(source)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_one_page_saved_with_the_description_of_its_stack(source, target, compression):
    page = PIL.Image.new("L", (5, 4), 7)
    page.save(source, description="ImageJ=1.54\nimages=3\nslices=3\n", compression=compression)
    for path in (source, target):
        image = gf.read_image(path)
        same(image.pixels, np.asarray(page))
        assert io.save(target, image) == ["its description declares 3 pages, and it holds one"]


def test_a_stack_without_tags_that_is_cut_short(source):
    tifffile.imwrite(source, np.zeros((5, 20, 20), np.uint8), imagej=True, truncate=True)
    source.write_bytes(source.read_bytes()[:-10])
    with pytest.raises(gf.ImageFileError, match="truncated: it declares 5 pages"):
        gf.read_image(source)
