"""What viewers open, we open; and damage gives a clear error or the right pixels."""

import io
import struct
import tracemalloc

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile

import gpufilt as gf
from gpufilt.io import FORMATS, load, save, with_format
from gpufilt.io.ifd import LONG, SHORT, Dialect, Tag, serialise
from tests.instruments import filtered, median, refused, series
from tests.reference.files import bmp_file, png_file
from tests.running import pixels as pillow_pixels
from tests.running import run
from tests.support import assert_same

PICTURE = np.random.default_rng(3).integers(0, 256, (32, 48, 3), np.uint8)


def saved(format, picture=PICTURE, **options):
    PIL.Image.fromarray(picture).save(data := io.BytesIO(), format, **options)
    return data.getvalue()


def read(path, data):
    path.write_bytes(data)
    return gf.read_image(path)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_and_nothing_else(tmp_path, options):
    data, path = saved("JPEG", **options), tmp_path / "a.jpg"
    whole, cut = read(path, data), read(path, data[:-2])
    assert_same(cut.pixels, whole.pixels)
    assert "end marker" in cut.losses[0]
    markers = [at for at in range(200, len(data) - 2) if data[at] == 255 and data[at + 1]]
    for end in (*markers, len(data) // 2, len(data) - 6):
        with pytest.raises(gf.ImageFileError, match="truncated"):
            read(path, data[:end])


def test_a_gif_may_lack_its_trailer(tmp_path):
    data = saved("GIF", PICTURE[..., 0])
    image = read(tmp_path / "a.gif", data[:-1])
    assert_same(image.pixels, PICTURE[..., 0])
    assert "trailer" in image.losses[0]


def test_a_png_may_have_damaged_text_or_no_end(tmp_path):
    data = png_file(PICTURE, 8, 2, chunks=[(b"tEXt", b"Title\0good"), (b"iCCP", b"a\0\0junk")])
    image = read(tmp_path / "a.png", data.replace(b"good", b"evil")[:-12])
    assert_same(image.pixels, PICTURE)
    assert [
        word in loss for word, loss in zip(("tEXt", "IEND", "ICC"), image.losses, strict=True)
    ] == [True] * 3
    with pytest.raises(gf.ImageFileError, match="tRNS chunk fails"):
        read(
            tmp_path / "a.png",
            png_file(PICTURE, 8, 2, chunks=[(b"tRNS", b"\0a\0a\0a")]).replace(b"\0a\0a", b"\0b\0a"),
        )


@pytest.mark.parametrize("junk", [0xDEADBEEF, 0x7FFFFFFF, 5, 400, 10_001])
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_tiffs_last_link_may_be_junk(tmp_path, junk, compression):
    data = bytearray(saved("TIFF", compression=compression))
    (first,) = struct.unpack_from("<I", data, 4)
    struct.pack_into("<I", data, first + 2 + 12 * data[first], junk)
    image = read(tmp_path / "a.tif", data)
    assert_same(image.pixels, PICTURE)
    assert "leads to no page" in image.losses[0]


def test_a_tag_that_points_nowhere_is_left_out(tmp_path):
    data = bytearray(saved("TIFF", software="a long name"))
    struct.pack_into("<I", data, data.index(struct.pack("<HH", 305, 2)) + 8, 10**9)
    image = read(tmp_path / "a.tif", data)
    assert (image.pixels.tolist(), "tag 305" in image.losses[0]) == (PICTURE.tolist(), True)


def tiff_of(data, values, **more):
    """One strip of ``data``, for the size of PICTURE."""
    numbers = {256: 48, 257: 32, 273: 8, 277: 3, 278: 32, 279: len(data), **values}
    tags = {code: Tag.of(SHORT if x < 2**16 else LONG, x) for code, x in numbers.items()}
    tags |= {
        258: Tag.of(SHORT, 8, 8, 8),
        **{int(code[1:]): Tag.of(SHORT, *x) for code, x in more.items()},
    }
    start = 8 + len(data) + len(data) % 2
    return (Dialect().header(start) + data).ljust(start, b"\0") + serialise(
        [tags], Dialect(), start
    )


@pytest.mark.parametrize("sampling", [(2, 2), (2, 1), (4, 2)])
@pytest.mark.parametrize("compression", [1, 5])
def test_subsampled_ycbcr_has_libtiffs_colours(tmp_path, rng, sampling, compression):
    blocks = rng.bytes(32 * 48 // np.prod(sampling) * (np.prod(sampling) + 2))
    data = imagecodecs.lzw_encode(blocks) if compression == 5 else blocks
    data = tiff_of(data, {259: compression, 262: 6}, t530=sampling)
    assert_same(
        read(tmp_path / "a.tif", data).pixels, imagecodecs.tiff_decode(data, asrgb=True)[..., :3]
    )


@pytest.mark.parametrize("orientation", [1, 3])
def test_old_style_jpeg_has_libtiffs_colours(tmp_path, orientation):
    jpeg = saved("JPEG")
    data = tiff_of(
        jpeg, {259: 6, 262: 6, 274: orientation, 512: 1, 513: 8, 514: len(jpeg)}, t530=(2, 2)
    )
    assert_same(
        read(tmp_path / "a.tif", data).pixels, imagecodecs.tiff_decode(data, asrgb=True)[..., :3]
    )


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f4", "i8"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 5}, {"tile": (16, 32)}])
def test_lzw_whole_and_cut_short(tmp_path, dtype, layout):
    path, picture = tmp_path / "a.tif", PICTURE.astype(dtype)
    tifffile.imwrite(
        path, picture, photometric="rgb", compression="lzw", predictor=dtype != "i8", **layout
    )
    assert_same(gf.read_image(path).pixels, picture.astype(picture.dtype.name))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        sizes = tiff.pages[0].tags[325 if "tile" in layout else 279]
        sizes.overwrite((sizes.value[0] // 2, *sizes.value[1:]))
    with pytest.raises(gf.ImageFileError, match="damaged"):
        gf.read_image(path)


@pytest.mark.parametrize("compression", ["zlib", "zstd", "lzma", "packbits"])
def test_a_strip_that_unpacks_to_too_little(tmp_path, compression):
    """It is whole as a stream, so the codec does not complain."""
    encode = getattr(imagecodecs, f"{compression}_encode")
    strips = iter([encode(bytes([7] * size)) for size in (40, 25)])
    options = {"shape": (8, 10), "dtype": "u1", "rowsperstrip": 4, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", strips, **options)
    with pytest.raises(gf.ImageFileError, match="strip or tile 1 holds 25 of 40 bytes"):
        gf.read_image(tmp_path / "a.tif")


def test_makers_tiffs_become_ome_tiff(tmp_path):
    (folder := tmp_path / "in").mkdir()
    with tifffile.TiffWriter(folder / "slide.svs") as writer:
        text = "Aperio Image Library\n48x32 JPEG/RGB Q=30|AppMag = 20|MPP = 0.5"
        writer.write(PICTURE, tile=(16, 16), description=text, metadata=None)
        writer.write(PICTURE[::4, ::4], description="Aperio thumbnail", metadata=None)
        writer.write(PICTURE[::2, ::2], tile=(16, 16), metadata=None)
        writer.write(PICTURE[:9, :9], description="Aperio\nlabel", subfiletype=1, metadata=None)
    planes = np.ascontiguousarray(np.moveaxis(PICTURE, -1, 0))
    distances = struct.pack("<6I", 3, 2, 2451545, 0, 2451545, 0) * 3
    tifffile.imwrite(
        folder / "stack.stk",
        planes,
        truncate=True,
        metadata={},
        photometric="minisblack",
        extratags=[(33628, "I", 2, (0, 0)), (33629, "2I", 9, distances)],
    )
    with tifffile.TiffFile(folder / "stack.stk", is_stk=False) as tiff:
        at = tiff.pages[0].tags[33629].offset + 4
    data = bytearray((folder / "stack.stk").read_bytes())
    data[at] = 3  # It counts planes, each of which has three rationals.
    (folder / "stack.stk").write_bytes(data)
    tags = [(65420, "I", 1, 1), (271, "s", 0, "Hamamatsu")]
    with tifffile.TiffWriter(folder / "scan.tif") as writer:
        for picture, power in ((PICTURE, 20), (PICTURE[::2, ::2], 10), (PICTURE[:9], -1)):
            writer.write(picture, extratags=[*tags, (65421, "f", 1, power)], metadata=None)
    (folder / "scan.tif").rename(folder / "scan.ndpi")
    tifffile.imwrite(folder / "big.btf", PICTURE, bigtiff=True)
    filtered(folder, out := tmp_path / "out", "median:3")
    assert_same(tifffile.imread(out / "big.btf"), median(PICTURE, (0, 1)))
    for name in ("slide", "scan"):
        with tifffile.TiffFile(out / f"{name}.ome.tif") as tiff:
            assert (tiff.is_ome, [x.shape[0] for x in tiff.series[0].levels]) == (True, [32, 16])
            assert_same(tiff.asarray(), median(PICTURE, (0, 1)))
    assert gf.read_image(out / "slide.ome.tif").metadata.spacing == {"Y": 0.5, "X": 0.5}
    assert_same(series(out / "stack.ome.tif")[1], median(planes))


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_the_channels_of_an_lsm_are_dyes_and_its_thumbnails_go(tmp_path, rng, compression):
    info, stack = (
        np.zeros(1, tifffile.TIFF.CZ_LSMINFO),
        rng.integers(0, 256, (4, 3, 16, 20), np.uint8),
    )
    sizes = {
        "DimensionX": 20,
        "DimensionY": 16,
        "DimensionZ": 4,
        "DimensionChannels": 3,
        "DimensionTime": 1,
    }
    for name, value in {
        "MagicNumber": 0x400494C,
        "StructureSize": info.nbytes,
        "VoxelSizeZ": 2e-6,
        **sizes,
    }.items():
        info[name] = value
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for at, planes in enumerate(stack):
            tags = [(34412, "B", info.nbytes, info.tobytes())] * (at == 0)
            writer.write(planes, compression=compression, extratags=tags, **options)
            writer.write(planes[:, :4, :5], subfiletype=1, **options)
    filtered((tmp_path / "a.tif").rename(tmp_path / "a.lsm"), tmp_path / "out", "median:3x3x3")
    result = tmp_path / "out" / "a.ome.tif"
    assert series(result)[0] == "ZCYX"
    assert_same(series(result)[1], median(stack, (0, 2, 3)))
    assert gf.read_image(result).metadata.spacing == {"Z": 2}


def test_the_real_microscopes_files(sample_images, tmp_path):
    folder = sample_images / "instruments" / "microscopy"
    filtered(folder, tmp_path, "median:3")
    for source in folder.iterdir():
        axes, pixels = series(source)
        new_axes, result = series(with_format(tmp_path / source.name, None))
        assert new_axes == axes
        assert_same(result, median(pixels, (axes.index("Y"), axes.index("X"))))
    assert gf.read_image(tmp_path / "lsm710.ome.tif").metadata.spacing["X"] == pytest.approx(
        0.69189, 1e-4
    )


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("a.heic", b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "heif-convert"),
        ("a.CR2", b"II*\0\x10\0\0\0CR\x02\0", "camera raw"),
        ("a.nef", saved("TIFF"), "camera raw"),
        ("a.czi", b"ZISRAWFILE", "bfconvert"),
        ("a.nd2", b"\xda\xce\xbe\x0a", "ND2"),
        ("a.pdf", b"%PDF-1.7", "pdfimages"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_format_is_named_with_the_remedy(tmp_path, name, data, words):
    (folder := tmp_path / "in").mkdir()
    (folder / name).write_bytes(data.ljust(40, b"\0"))
    for source, target in ((folder, "out"), (folder / name, "out"), (folder / name, "out.png")):
        said = refused(source, tmp_path / target, "median")
        assert (words in said, "no image" in said) == (True, False)
    (folder / "b.png").write_bytes(saved("PNG"))
    assert words in run(folder, "-o", tmp_path / "out", "-f", "median").out


def test_why_gif_is_not_left_to_pillow(tmp_path):
    """Transparency that first appears in a later frame comes out opaque there."""
    frames = np.full((2, 4, 4, 4), 255, np.uint8)
    frames[1, :2] = 0
    data = bytearray(
        saved(
            "GIF",
            frames[0, ..., :3],
            save_all=True,
            disposal=2,
            append_images=[PIL.Image.fromarray(frames[1])],
        )
    )
    assert_same(read(tmp_path / "a.gif", data).pixels[..., -1], frames[..., 3])
    with PIL.Image.open(tmp_path / "a.gif") as theirs:
        theirs.seek(1)
        assert np.array(theirs.convert("RGBA"))[..., 3].min() == 255


def test_why_bmp_is_not_left_to_pillow(tmp_path):
    """It writes no alpha, and refuses runs that leave the last pixels in the first colour."""
    data = bmp_file(5, 2, 8, 1, bytes([0, 0, 0, 0, 9, 9, 9, 0]), bytes([2, 1, 0, 1]))
    assert read(tmp_path / "a.bmp", data).pixels.tolist() == [[0] * 5, [9, 9, 0, 0, 0]]
    with pytest.raises(ValueError, match="not enough image data"):
        pillow_pixels(tmp_path / "a.bmp")
    picture = np.dstack([PICTURE, PICTURE[..., 0]])
    (tmp_path / "theirs.bmp").write_bytes(saved("BMP", picture))
    gf.write_image(tmp_path / "ours.bmp", picture)
    assert pillow_pixels(tmp_path / "theirs.bmp").shape[-1] == 3
    assert_same(pillow_pixels(tmp_path / "ours.bmp"), picture)


def mutations(data, rng, count):
    """Cuts, and changes of a few bytes, mostly in the headers at either end."""
    for _ in range(count):
        damaged, at = bytearray(data), min(int(rng.exponential(120)), len(data) - 1)
        at = len(data) - 1 - at if rng.random() < 0.3 else at
        if rng.random() < 0.2:
            yield True, data[: rng.integers(len(data))]
            continue
        damaged[at : at + 2] = (rng.bytes(2), b"\xff\xff", b"\0\0", b"\xff\x7f")[rng.integers(4)]
        yield False, bytes(damaged)


@pytest.mark.parametrize("format", [name for name, x in FORMATS.items() if not x.is_folder])
def test_damage_gives_the_one_error_or_a_picture_that_can_be_written(tmp_path, rng, format):
    path, out = (with_format(tmp_path / name, format) for name in "ab")
    gf.io.save(path, PICTURE[:16, :16] if "rgb" in FORMATS[format].colours else PICTURE[..., 0])
    data, whole, refusals = path.read_bytes(), load(path).pixels, 0
    tracemalloc.start()
    try:
        for is_cut, damaged in mutations(data, rng, 60):
            path.write_bytes(damaged)
            try:
                image = load(path, 10**5)
                save(out, image)
            except gf.ImageFileError:
                refusals += 1
                continue
            assert not is_cut or np.array_equal(image.pixels, whole), len(damaged)
        assert (refusals > 5, tracemalloc.get_traced_memory()[1] < 5e7) == (True, True)
    finally:
        tracemalloc.stop()
