"""Every format but TIFF: files made by other code are read, and ours are read by other code."""

import struct

import cv2
import imagecodecs
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import pytest

import gpufilt as gf
from gpufilt import io
from tests.reference.files import ORIENTATIONS, bmp_file, pictures, pillow_frames, png_file, profile


def read(tmp_path, data):
    (tmp_path / "made").write_bytes(data)
    return gf.read_image(tmp_path / "made")


def smooth(*shape):
    rows, columns, *channels = np.indices(shape)
    return (60 + 2 * rows + columns + 30 * sum(channels)).astype(np.uint8)


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


PNG_KINDS = [(0, 1, bits) for bits in (1, 2, 4, 8, 16)]
PNG_KINDS += [(*kind, bits) for kind in ((2, 3), (4, 2), (6, 4)) for bits in (8, 16)]


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize(("colour_type", "channels", "bits"), PNG_KINDS)
def test_every_kind_of_png(tmp_path, rng, colour_type, channels, bits, interlaced):
    for shape in [(1, 1), (3, 5), (19, 13)]:
        samples = rng.integers(0, 2**bits, (*shape, channels))
        image = read(tmp_path, png_file(samples, bits, colour_type, interlaced))
        dtype = {1: bool, 16: np.uint16}.get(bits, np.uint8)
        same(image.frames[0], samples.astype(dtype))
        assert image.levels == {2: 4, 4: 16}.get(bits)
        gf.write_image(tmp_path / "out.png", image)
        assert (tmp_path / "out.png").read_bytes()[24:26] == bytes([bits, colour_type])
        np.testing.assert_allclose(pictures(tmp_path / "out.png")[0], samples / (2**bits - 1), 1e-6)


def test_png_filters_reach_across_bands(tmp_path, rng):
    samples = rng.integers(0, 65536, (301, 400, 3), np.uint16)
    same(read(tmp_path, png_file(samples, 16, 2)).pixels, samples)


def test_deep_colour_is_exact(tmp_path):
    pixel = np.array([[[256, 257, 65535]]], np.uint16)
    for name in ("a.png", "a.ppm", "a.tif"):
        gf.write_image(tmp_path / name, pixel)
        same(gf.read_image(tmp_path / name).pixels, pixel)
        same(cv2.imread(str(tmp_path / name), cv2.IMREAD_UNCHANGED)[..., ::-1], pixel)


def test_png_palettes_and_transparent_colours(tmp_path):
    indices, palette = np.array([[[0], [1], [2]]]), (b"PLTE", bytes(range(9)))
    assert read(tmp_path, png_file(indices, 2, 3, chunks=[palette])).pixels.tolist() == [
        [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    ]
    image = read(tmp_path, png_file(indices, 4, 3, chunks=[palette, (b"tRNS", b"\0\x80")]))
    assert image.pixels.tolist() == [[[0, 1, 2, 0], [3, 4, 5, 128], [6, 7, 8, 255]]]
    image = read(tmp_path, png_file(indices, 2, 0, chunks=[(b"tRNS", b"\0\1")]))
    assert image.pixels.tolist() == [[[0, 255], [85, 0], [170, 255]]]
    with pytest.raises(gf.ImageFileError, match="colour 3 of a palette of 3"):
        read(tmp_path, png_file(indices + 1, 8, 3, chunks=[palette]))


def test_png_with_a_few_bytes_to_spare(tmp_path):
    samples = smooth(4, 5, 3)
    same(read(tmp_path, png_file(samples, 8, 2, spare=bytes(3))).pixels, samples)


def test_png_text_and_gamma_are_kept_or_named(tmp_path):
    chunks = [(b"gAMA", (45455).to_bytes(4)), (b"tEXt", b"Author\0me"), (b"prVt", b"mine")]
    image = read(tmp_path, png_file(smooth(2, 2, 3), 8, 2, chunks=chunks))
    gf.write_image(tmp_path / "out.png", image)
    assert all(kind + data in (tmp_path / "out.png").read_bytes() for kind, data in chunks)
    assert io.save(tmp_path / "out.bmp", image) == [
        "not kept in BMP: PNG's gamma and colour space, PNG's text, the PNG chunk prVt"
    ]


def test_png_photographs_are_about_as_small_as_opencvs(tmp_path):
    from skimage import data

    for photograph in (data.astronaut(), data.camera(), cv2.medianBlur(data.coffee(), 5)):
        gf.write_image(tmp_path / "a.png", photograph)
        assert (tmp_path / "a.png").stat().st_size < 1.1 * len(cv2.imencode(".png", photograph)[1])


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_orientation_is_applied_and_reset(tmp_path, suffix, orientation):
    exif, source, target = PIL.Image.Exif(), tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    exif.update({274: orientation, 271: "Maker", 34665: {40962: 40, 40963: 24}})
    PIL.Image.fromarray(smooth(24, 40, 3)).save(source, exif=exif, lossless=True)
    image = gf.read_image(source)
    same(image.pixels, pillow_frames(source, "RGB")[0])
    gf.write_image(target, image)
    with PIL.Image.open(target) as file:
        assert (file.getexif()[274], file.getexif()[271]) == (1, "Maker")
        assert tuple(map(file.getexif().get_ifd(34665).get, (40962, 40963))) == file.size
        assert np.abs(np.asarray(file) - image.pixels.astype(int)).max() < 6


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".webp"])
def test_metadata_goes_from_format_to_format(tmp_path, source, target):
    exif, icc, xmp = PIL.Image.Exif(), profile(size=150_000), b"<x:xmpmeta>text</x:xmpmeta>"
    exif.update({272: "Model", 34665: {36867: "2020:01:02 03:04:05"}})
    text = PIL.PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp.decode())
    options = {"exif": exif.tobytes(), "xmp": xmp, "pnginfo": text, "dpi": (300, 150)}
    if source == ".tif":
        options["tiffinfo"] = {**exif, 700: xmp}
    PIL.Image.fromarray(smooth(8, 8, 3)).save(tmp_path / f"in{source}", icc_profile=icc, **options)
    losses = io.save(tmp_path / f"out{target}", gf.read_image(tmp_path / f"in{source}"))
    with PIL.Image.open(tmp_path / f"out{target}") as file:
        assert (file.info["icc_profile"], file.info["xmp"], file.getexif()[272]) == (
            icc,
            xmp,
            "Model",
        )
        assert file.getexif().get_ifd(34665)[36867] == "2020:01:02 03:04:05"
        if target == ".webp":
            assert losses == ["not kept in WebP: the resolution"]
        else:
            assert losses == []
            np.testing.assert_allclose(np.array(file.info["dpi"], float), (300, 150), 1e-3)


@pytest.mark.parametrize(("mode", "channels"), [("L", ()), ("RGB", (3,)), ("CMYK", (4,))])
@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg(tmp_path, mode, channels, progressive):
    made = PIL.Image.frombytes(mode, (40, 24), smooth(24, 40, *channels).tobytes())
    made.save(tmp_path / "in.jpg", progressive=progressive, comment=b"words")
    image = gf.read_image(tmp_path / "in.jpg")
    same(image.pixels, pillow_frames(tmp_path / "in.jpg", mode)[0])
    assert image.parts()[0].array.shape == (24, 40, *channels)
    gf.write_image(tmp_path / "out.jpg", image)
    gf.write_image(tmp_path / "poor.jpg", image, quality=50)
    with (
        PIL.Image.open(tmp_path / "out.jpg") as file,
        PIL.Image.open(tmp_path / "poor.jpg") as poor,
    ):
        assert (file.mode, file.info["comment"]) == (mode, b"words")
        assert (file.quantization[0][0], poor.quantization[0][0]) == (2, 16)
        assert np.abs(np.asarray(file) - image.pixels.astype(int)).max() < 5


def test_jpeg_of_plain_grey_and_of_twelve_bits(tmp_path):
    grey = np.full((40, 40), 128, np.uint8)
    same(read(tmp_path, imagecodecs.jpeg8_encode(grey, 90)).pixels, grey)
    deep = smooth(16, 16).astype(np.uint16) * 16
    image = read(tmp_path, imagecodecs.jpeg8_encode(deep, 100, bitspersample=12))
    assert image.levels == 4096
    assert np.abs(image.pixels - deep.astype(int)).max() < 3


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
@pytest.mark.parametrize("suffix", [".bmp", ".gif", ".png"])
def test_files_from_pillow(tmp_path, mode, suffix):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    PIL.Image.fromarray(smooth(21, 13, 3)).convert(mode).save(source)
    image = gf.read_image(source)
    assert image.colour == ("grey" if mode in "1L" else "rgb")
    np.testing.assert_allclose(
        np.broadcast_to(image.frames / image.depth.white, (1, 21, 13, 3)),
        pillow_frames(source, "RGB") / 255,
    )
    gf.write_image(target, image)
    same(pillow_frames(target), pillow_frames(source))


def test_bmp_run_lengths_and_bit_fields(tmp_path):
    greys = b"".join(bytes([10 * index] * 3 + [0]) for index in range(4))
    runs = bytes([2, 1, 0, 3, 1, 2, 3, 0, 0, 0, 0, 2, 3, 0, 2, 3, 0, 1])
    image = read(tmp_path, bmp_file(5, 2, 8, 1, greys, runs))
    assert image.pixels.tolist() == [[0, 0, 0, 30, 30], [10, 10, 10, 20, 30]]
    image = read(tmp_path, bmp_file(6, 1, 4, 2, greys, bytes([3, 0x12, 0, 3, 0x32, 0x10, 0, 1])))
    assert image.pixels.tolist() == [[10, 20, 10, 30, 20, 10]]
    masks, words = struct.pack("<3I", 0xF800, 0x7E0, 0x1F), struct.pack("<4H", 0xF800, 0, 0x7FF, 0)
    image = read(tmp_path, bmp_file(1, -2, 16, 3, masks, words))
    assert image.pixels.tolist() == [[[255, 0, 0]], [[0, 255, 255]]]


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".webp", ".tif"])
def test_colour_under_transparent_pixels_is_kept(tmp_path, rng, suffix):
    pixels, path = rng.integers(0, 256, (9, 7, 4), np.uint8), tmp_path / f"a{suffix}"
    pixels[:4, :, 3] = 0
    gf.write_image(path, pixels)
    same(pillow_frames(path)[0], pixels)
    same(gf.read_image(path).pixels, pixels)


@pytest.mark.parametrize("suffix", [".png", ".gif", ".webp"])
@pytest.mark.parametrize("transparent", [False, True])
def test_animations(tmp_path, suffix, transparent):
    frames, source, target = (
        np.zeros((3, 20, 24, 4), np.uint8),
        tmp_path / f"in{suffix}",
        tmp_path / f"out{suffix}",
    )
    frames[..., 3] = 0 if transparent else 255
    for index, frame in enumerate(frames):
        frame[4:10, 6 * index : 6 * index + 5] = (200, 50 * index, 10, 255)
    first, *rest = (
        PIL.Image.fromarray(frame if transparent else frame[..., :3]) for frame in frames
    )
    options = {"disposal": 2 if suffix == ".gif" else 1} if transparent else {}
    first.save(
        source,
        save_all=True,
        append_images=rest,
        duration=[50, 70, 90],
        loop=3,
        lossless=True,
        **options,
    )
    image = gf.read_image(source)
    shown = image.pixels * (image.pixels[..., 3:] > 0) if image.extras else image.pixels
    same(shown, frames[..., : shown.shape[-1]])
    assert (image.axes, image.metadata.durations) == ("IYXS", (50, 70, 90))
    twice = image.with_pixels(image.pixels[[0, 0, 2]])  # Equal frames must not be merged.
    gf.write_image(target, twice)
    written = pillow_frames(target)
    same(written * (written[..., 3:] > 0), frames[[0, 0, 2]])
    with PIL.Image.open(target) as file:
        file.seek(1)
        file.load()
        assert (file.info["duration"], file.info["loop"]) == (70, 3)


def test_half_transparent_frames_are_blended(tmp_path):
    first, second = (
        PIL.Image.new("RGBA", (2, 2), colour) for colour in [(200, 0, 0, 255), (0, 100, 0, 51)]
    )
    first.save(tmp_path / "a.png", save_all=True, append_images=[second], blend=1)
    assert gf.read_image(tmp_path / "a.png").pixels[1, 0, 0].tolist() == [160, 20, 0, 255]


def test_gif_says_when_it_reduces_colours(tmp_path, rng):
    frames = np.stack([rng.integers(0, 256, (16, 16, 3), np.uint8)] * 2).repeat(2, axis=1)
    frames[1, ::2][:8] = rng.integers(0, 256, (8, 16, 3))
    assert io.save(tmp_path / "a.gif", frames) == []  # The second frame adds only 128 colours.
    same(pillow_frames(tmp_path / "a.gif", "RGB"), frames)
    assert "the colours were reduced" in io.save(tmp_path / "a.gif", frames[1])[0]
    assert np.abs(pillow_frames(tmp_path / "a.gif", "RGB") - frames[1].astype(int)).mean() < 8


@pytest.mark.parametrize(
    ("data", "pixels", "levels"),
    [
        (b"P1\n# note\n3 1\n10 1", [[False, True, False]], None),
        (b"P4 3 2\n\xa0\x40", [[False, True, False], [True, False, True]], None),
        (b"P2 2 1 #\n1000\n7 #x\n1000\n", [[7, 1000]], 1001),
        (b"P5 2 1 255\n\n ", [[10, 32]], None),
        (b"P5\r\n2 1\r\n255\r\nab", [[97, 98]], None),
        (b"P5 1 1 4095 \x0f\xfe", [[4094]], 4096),
        (b"P3 1 1 255 1 2 3", [[[1, 2, 3]]], None),
        (b"P6 1 1 255 abcP6 1 1 255 def", [[[[97, 98, 99]]], [[[100, 101, 102]]]], None),
    ],
)
def test_netpbm(tmp_path, data, pixels, levels):
    image = read(tmp_path, data)
    assert (image.pixels.tolist(), image.levels) == (pixels, levels)
    gf.write_image(tmp_path / "again", image)
    again = gf.read_image(tmp_path / "again")
    assert (again.pixels.tolist(), again.levels, again.metadata) == (pixels, levels, image.metadata)


@pytest.mark.parametrize("dtype", ["?", "u1", ">u2", "i8", "f2", ">f8"])
def test_npy(tmp_path, rng, dtype):
    array = np.asfortranarray(rng.integers(0, 100, (2, 5, 6, 4)).astype(dtype))
    np.save(tmp_path / "in.npy", array)
    image = gf.read_image(tmp_path / "in.npy")
    same(image.parts()[0].array, array.astype(array.dtype.name))
    gf.write_image(tmp_path / "out.npy", image)
    same(np.load(tmp_path / "out.npy"), image.pixels)
