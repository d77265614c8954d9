"""Results go back into their image, and what a format cannot hold is named."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from gpufilt.core.dtypes import SUPPORTED
from tests.reference.files import pictures, pillow_frames, profile
from tests.running import contents


def written(path, image):
    losses = io.save(path, image)
    return gf.read_image(path).pixels.tolist(), losses


@pytest.mark.parametrize(("source", "top"), [(np.uint8, 255), (np.uint16, 65535)])
def test_a_float_result_is_rounded_and_saturated_to_the_sources_type(tmp_path, source, top):
    image = gf.Image.from_array(np.zeros((1, 6), source))
    result = image.with_results([np.float32([[-3, 0.5, 1.5, 254.6, 1e9, np.nan]])])
    with pytest.warns(UserWarning, match=r"a\.png: .* 3 pixels were clipped.*rescale.*TIFF"):
        gf.write_image(tmp_path / "a.png", result)
    assert gf.read_image(tmp_path / "a.png").pixels.tolist() == [[0, 0, 2, 255, top, 0]]
    gf.write_image(tmp_path / "a.tif", result)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), result.pixels, strict=True)


def test_floats_without_an_integer_source(tmp_path):
    pixels, (loss,) = written(tmp_path / "a.png", [[0.0, 0.2, 1.0]])
    assert (pixels, "scaled from 0..1" in loss) == ([[0, 51, 255]], True)
    pixels, (loss,) = written(tmp_path / "a.png", [[0.0, 20.2, 300.0]])
    assert (pixels, "1 pixels were clipped" in loss) == ([[0, 20, 255]], True)


def test_alpha_passes_through_whatever_the_result_is(tmp_path, rng):
    pixels = rng.integers(0, 256, (5, 6, 4), np.uint8)
    image = gf.Image.from_array(pixels)
    ((colour, channel_axis, levels),) = image.parts()
    assert (colour.tolist(), channel_axis, levels) == (pixels[..., :3].tolist(), -1, None)
    for result in (~colour, colour * np.float32(2), colour > 9, colour[..., 0], colour.astype(int)):
        io.save(tmp_path / "a.png", image.with_results([result]))
        np.testing.assert_array_equal(pillow_frames(tmp_path / "a.png")[0, ..., 3], pixels[..., 3])
    for dtype in (np.float32, np.uint16):
        io.save(tmp_path / "a.tif", image.with_results([colour.astype(dtype)]))
        np.testing.assert_allclose(
            pictures(tmp_path / "a.tif")[0][..., 3], pixels[..., 3] / 255, 1e-6
        )


def test_twelve_bits_stay_the_same_picture(tmp_path):
    image = gf.Image(np.uint16([[0, 2048, 4095]]), "YX", levels=4096)
    assert written(tmp_path / "a.pgm", image) == ([[0, 2048, 4095]], [])
    assert written(tmp_path / "a.png", image) == (
        [[0, 32776, 65535]],
        ["PNG cannot hold 12-bit samples: they were scaled to 16-bit"],
    )
    assert written(tmp_path / "a.bmp", image)[0] == [[0, 128, 255]]
    assert written(tmp_path / "a.tif", image.with_pixels(np.uint16([[1, 4096, 9000]]))) == (
        [[1, 4095, 4095]],
        ["2 pixels were clipped to 4095, the top of the 12-bit grey scale"],
    )


@pytest.mark.parametrize(
    ("image", "suffix", "pixels", "loss"),
    [
        (np.uint8([[[1, 2, 3, 4]]]), ".ppm", [[[1, 2, 3]]], "cannot hold the alpha channel"),
        (np.uint8([[[255, 0, 0]]]), ".pgm", [[76]], "it became grey"),
        (np.uint8([[127, 128]]), ".pbm", [[False, True]], "scaled to 1-bit"),
        (np.int16([[-5, 300]]), ".png", [[0, 300]], "1 pixels were clipped"),
        (np.ones((3, 1, 5), np.uint8), ".bmp", [[1] * 5], "2 of 3 pages were left out"),
        (np.uint8([[[9, 9, 9, 200]]]), ".gif", [[9]], "alpha was cut at one half"),
        (gf.Image(np.uint8([[[255, 0, 0, 51]]]), "YXS", "cmyk"), ".png", [[[0, 204, 204]]], "CMYK"),
        (
            gf.Image(np.uint8([[[20, 51]]]), "YXS", "grey", ("premultiplied alpha",)),
            ".png",
            [[[100, 51]]],
            "divided out",
        ),
        (
            gf.Image(np.uint8([[[1, 2, 3]]]), "YXS", "grey", ("data", "data")),
            ".png",
            [[1]],
            "2 of 3 channels",
        ),
    ],
)
def test_a_loss_is_named(tmp_path, image, suffix, pixels, loss):
    result, (message,) = written(tmp_path / f"a{suffix}", image)
    assert result == pixels
    assert loss in message


def test_alpha_in_the_spare_byte_of_a_bmp_is_named(tmp_path):
    PIL.Image.fromarray(np.uint8([[[1, 2, 3, 0], [4, 5, 6, 99]]])).save(tmp_path / "a.bmp")
    pixels, (loss,) = written(tmp_path / "a.png", gf.read_image(tmp_path / "a.bmp"))
    assert (pixels, "spare byte" in loss) == ([[[1, 2, 3], [4, 5, 6]]], True)


def test_metadata_can_be_edited(tmp_path):
    PIL.Image.new("RGB", (4, 4)).save(tmp_path / "a.tif", icc_profile=profile(), description="old")
    image = gf.read_image(tmp_path / "a.tif")
    edited = replace(image, metadata=replace(image.metadata, icc=None, comment=b"new"))
    gf.write_image(tmp_path / "b.tif", pickle.loads(pickle.dumps(edited)))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.pages[0].iccprofile, tiff.pages[0].description) == (None, "new")
    assert io.save(tmp_path / "a.ppm", image) == ["not kept in PPM: the ICC profile"]


@pytest.mark.parametrize("format", io.FORMATS)
def test_any_array_goes_into_any_format_exactly_or_with_a_word(tmp_path, rng, format):
    path = io.with_format(tmp_path / "a", format)
    for dtype in SUPPORTED:
        for shape in [(5, 7), (5, 7, 1), (5, 7, 2), (5, 7, 3), (2, 5, 7, 4), (2, 2, 5, 7)]:
            array = rng.integers(0, 2, shape).astype(dtype)[..., ::-1]
            losses, image, result = (
                io.save(path, array),
                gf.Image.from_array(array),
                gf.read_image(path),
            )
            assert result.frames.shape[1:3] == (5, 7)
            if not losses and format != "jpeg":
                is_measured = io.FORMATS[format].bits is None and array.dtype != bool  # in any type
                old, new = (
                    x.frames / (1 if is_measured else x.depth.white) for x in (image, result)
                )
                seen = old[..., -1] if image.extras and format == "gif" else 1
                old = old[: len(new)] if format == "exr" else old  # Its pages are series.
                assert np.array_equal(old[..., 0] * seen, new[..., 0] * seen), (
                    dtype,
                    shape,
                )


def test_the_same_bytes_every_time_and_from_every_thread(tmp_path, rng):
    array = rng.integers(0, 256, (40, 50, 3), np.uint8)

    def round_trip(job):
        path = io.with_format(tmp_path / f"{job[0]}", job[1])
        io.save(path, array)
        io.save(path, io.load(path))
        return job[1], str(contents(path)) if path.is_dir() else path.read_bytes()

    with ThreadPoolExecutor(4) as pool:
        results = set(pool.map(round_trip, [(n, name) for name in io.FORMATS for n in range(4)]))
    assert len(results) == len(io.FORMATS)


def test_an_array_of_either_device_is_written(backend, tmp_path):
    gf.write_image(tmp_path / "a.png", backend.put(np.uint8([[1, 2]])))
    assert np.asarray(gf.read_image(tmp_path / "a.png")).tolist() == [[1, 2]]


def test_names_and_formats():
    assert [io.format_of_name(name) for name in ("a.JPEG", "b.ome.Tif", "png", "c.txt")] == [
        "jpeg",
        "tiff",
        None,
        None,
    ]
    assert [io.with_format(name, "JPG").name for name in ("a.b.png", "a.JPEG", "a.1")] == [
        "a.b.jpg",
        "a.JPEG",
        "a.1.jpg",
    ]


@pytest.mark.parametrize(
    ("name", "image", "options", "error", "message"),
    [
        ("a.txt", [[1]], {}, ValueError, "path must end in one of .png"),
        ("a.png", [[1]], {"format": "pgn"}, ValueError, "format must be one of"),
        ("a.jpg", [[1]], {"quality": 0}, ValueError, "quality must be an integer from 1 to 100"),
        ("a.png", [1, 2], {}, ValueError, "at least two axes"),
        ("a.png", np.zeros((0, 5)), {}, ValueError, "at least one pixel"),
        ("a.png", [[1j]], {}, TypeError, "dtype complex128"),
        ("a.png", np.ma.zeros((2, 2)), {}, TypeError, "masked array"),
        ("a.webp", np.zeros((1, 20000), np.uint8), {}, gf.ImageFileError, "at most 16383 pixels"),
    ],
)
def test_bad_arguments(tmp_path, name, image, options, error, message):
    with pytest.raises(error, match=message):
        gf.write_image(tmp_path / name, image, **options)
    assert not list(tmp_path.iterdir())
