"""Bad files are reported by name and cause, and no partial file stands under a final name."""

import errno
import os
import pickle
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import PIL.Image
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from tests.reference.files import png_file

PIXELS = np.random.default_rng(1).integers(0, 256, (2, 17, 20), np.uint8)
SUFFIXES = [".png", ".jpg", ".tif", ".bmp", ".webp", ".gif", ".pgm", ".npy"]
posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def made_elsewhere(path):
    """A file of two pages where the format has pages."""
    first, second = map(PIL.Image.fromarray, PIXELS)
    if path.suffix == ".npy":
        np.save(path, PIXELS)
    elif path.suffix in (".png", ".tif", ".webp", ".gif"):
        first.save(path, save_all=True, append_images=[second])
    else:
        first.save(path)
    return path.read_bytes()


def cause_of(path, data, **options):
    path.write_bytes(data)
    with pytest.raises(gf.ImageFileError) as caught:
        gf.read_image(path, **options)
    assert str(caught.value) == f"{path}: {caught.value.cause}"
    return caught.value.cause


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, suffix, capfd):
    path = tmp_path / f"cut{suffix}"
    data = made_elsewhere(path)
    # Without these last bytes, all the pixels are still there.
    padding = {".tif": len(data) - len(data.rstrip(b"\0")), ".jpg": 3, ".gif": 1}.get(suffix, 0)
    for length in [*range(1, 40), *range(40, len(data) - padding, 7), len(data) - padding - 1]:
        if suffix != ".gif" or data[length : length + 2] != b"!\xf9":  # as if it had one frame
            assert "truncated" in cause_of(path, data[:length]), length
    assert cause_of(path, b"") == "the file is empty"
    assert capfd.readouterr() == ("", "")


def test_a_jpeg_that_was_cut_and_given_an_end(tmp_path, rng):
    path = tmp_path / "a.jpg"
    PIL.Image.fromarray(rng.integers(0, 256, (64, 64, 3), np.uint8)).save(path)
    assert "truncated" in cause_of(path, path.read_bytes()[:2000] + b"\xff\xd9")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_gives_a_picture_or_the_one_error(tmp_path, rng, suffix, capfd):
    path, refused = tmp_path / f"bad{suffix}", 0
    data = made_elsewhere(path)
    for _ in range(150):
        damaged = bytearray(data)
        damaged[min(int(rng.exponential(60)), len(data) - 1)] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            io.load(path, 10**6)
        except gf.ImageFileError:
            refused += 1
    assert refused == 150 if suffix == ".png" else refused > 5  # Only PNG has checksums.
    assert capfd.readouterr() == ("", "")


def test_the_content_decides_the_format(tmp_path):
    path = tmp_path / "[café] 1.jpg"
    path.write_bytes(png_file(PIXELS[0, ..., None], 8, 0))
    image = gf.read_image(path)
    assert (image.format, image.pixels.tolist()) == ("png", PIXELS[0].tolist())
    assert io.save(path, image, format="png") == ["misnamed: the file holds PNG data, not JPEG"]
    assert cause_of(path, b"<!DOCTYPE html><p>404").startswith("the content is not JPEG")
    assert cause_of(path, b"BMW prices, as text\n").endswith("it holds text")
    assert "HEIF" in cause_of(path, b"\0\0\0\x18ftypheic" + bytes(20))


def claiming(path, side):
    """A small file whose header declares ``side`` by ``side`` pixels."""
    if path.suffix == ".png":
        return png_file(PIXELS[0, ..., None], 8, 0, size=(side, side))
    if path.suffix == ".pgm":
        return b"P5 %d %d 255 abc" % (side, side)
    if path.suffix == ".tif":
        tifffile.imwrite(path, PIXELS[0], compression="zlib")
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for code in (256, 257):
                tiff.pages[0].tags[code].overwrite(side)
        return path.read_bytes()
    data = made_elsewhere(path)
    if path.suffix == ".npy":
        return data.replace(b"(2, 17, 20), }   ", b"(%d, %d), }" % (side, side))
    if path.suffix == ".jpg":
        return data.replace(struct.pack(">HH", 17, 20), struct.pack(">HH", side, side))
    if path.suffix == ".webp":
        return data[:24] + (side - 1).to_bytes(3, "little") * 2 + data[30:]
    layout = "<ii" if path.suffix == ".bmp" else "<HH"
    return data.replace(struct.pack(layout, 20, 17), struct.pack(layout, side, side))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_oversized_header_is_refused_before_any_memory_is_taken(tmp_path, suffix):
    path = tmp_path / f"huge{suffix}"
    assert "too large" in cause_of(path, made_elsewhere(path), max_pixels=17 * 20 - 1)
    lies = {side: claiming(path, side) for side in (60_000, 30_000)}
    tracemalloc.start()
    try:
        assert "declares 60000 x 60000 pixels" in cause_of(path, lies[60_000])
        if suffix != ".webp":  # Its canvas may be far larger than its frames.
            assert cause_of(path, lies[30_000]).startswith(("the file is trunc", "the file is dam"))
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp", ".gif", ".npy"])
def test_all_pages_count_towards_the_limit(tmp_path, suffix):
    path = tmp_path / f"pages{suffix}"
    assert "too large" in cause_of(path, made_elsewhere(path), max_pixels=PIXELS.size - 1)
    assert len(gf.read_image(path, max_pixels=PIXELS.size).pixels) == 2


def test_tiff_pages_in_a_loop(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PIXELS[0])
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, 10 + 12 * data[8], 8)
    path.write_bytes(data)
    image = gf.read_image(path)
    assert (image.pixels.tolist(), "leads to no page" in image.losses[0]) == (
        PIXELS[0].tolist(),
        True,
    )


def test_npy_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([[Trap()]]))
    assert "pickled" in cause_of(tmp_path / "a.npy", (tmp_path / "a.npy").read_bytes())
    assert not (tmp_path / "sprung").exists()


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(
        FileNotFoundError, match=r"gone\.png: (no such file|file not found)"
    ) as caught:
        gf.read_image(tmp_path / "gone.png")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.errno) == (str(caught.value), errno.ENOENT)
    with pytest.raises(gf.ImageFileError, match="it is a folder"):
        gf.read_image(tmp_path)
    with pytest.raises(gf.ImageFileError, match=r"a\.png: (no such file|path not found)"):
        gf.write_image(tmp_path / "gone" / "a.png", PIXELS)
    with pytest.raises(TypeError, match="path must be a str or a path"):
        gf.write_image(PIXELS, "a.png")


def test_a_file_has_its_name_only_when_complete(tmp_path):
    path = tmp_path / ("long" * 62 + ".png")
    with io.complete_file(path) as file:
        file.write(b"first")
        assert not path.exists()
    (tmp_path / "link").hardlink_to(path)
    unfinished = io.complete_file(path)
    unfinished.__enter__().close()  # as a killed process leaves it
    io.remove_partial_files(tmp_path)
    assert sorted(tmp_path.iterdir()) == [tmp_path / "link", path]
    gf.write_image(path, PIXELS)
    assert (tmp_path / "link").read_bytes() == b"first"


LIMITED = """
import pathlib, resource, sys, numpy as np, gpufilt as gf, gpufilt.io
folder, limit = pathlib.Path(sys.argv[1]), sys.argv[2]
paths = sorted(folder.iterdir())
for path in paths:
    gf.io.FORMATS[gf.io.format_of_name(path)].codec
if limit == "memory":
    used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000,) * 2)
else:
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
noise = np.random.default_rng(0).integers(0, 256, (200, 200), np.uint8)
for path in paths:
    try:
        gf.read_image(path) if limit == "memory" else gf.write_image(path, noise)
    except gf.ImageFileError as error:
        print(error)
"""


def limited(folder, limit):
    command = [sys.executable, "-c", LIMITED, str(folder), limit]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


@posix_only
def test_under_a_cap_on_memory(tmp_path):
    page = PIL.Image.new("1", (10_000, 10_000))
    page.save(tmp_path / "a.png")
    page.save(tmp_path / "b.tif", compression="packbits")
    (tmp_path / "c.webp").write_bytes(claiming(tmp_path / "c.webp", 5_500))
    made_elsewhere(tmp_path / "d.jpg")
    names = ("a.png", "b.tif", "c.webp")
    assert limited(tmp_path, "memory") == [
        f"{tmp_path / name}: there is not enough memory for it" for name in names
    ]


@posix_only
def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    paths = sorted(tmp_path / f"a{suffix}" for suffix in SUFFIXES)
    for path in paths:
        path.write_bytes(b"old")
    assert limited(tmp_path, "disk") == [f"{path}: file too large" for path in paths]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == dict.fromkeys(paths, b"old")
