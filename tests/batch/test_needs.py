"""``--memory``: what steps take is known beforehand, and files are admitted by it."""

import re
import struct
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.caches import cached_bytes
from gpufilt.batch import file_needs, needs
from gpufilt.batch.holes import apply_to_part
from gpufilt.core.registry import operations
from gpufilt.io import FORMATS, Part, extents
from gpufilt.io.extents import Extent
from gpufilt.selfcheck import Check, sample_images
from tests.running import make_images, run

BLUR = "gaussian_blur(sigma:1)"
VARIANTS = [
    "median:101",
    "median:times=root",
    "gaussian:2 weights",
    "sharpen holes",
    "fft-lowpass:0.1,mode=constant",
    f"wiener:{BLUR},refine=2",
    f"wiener:{BLUR}",
    f"wiener:{BLUR},k=auto,mode=wrap",
    "inverse-filter:[[1,2,1],[0,1,0]]",
    "degrade:airy(2),mode=wrap",
    f"inverse-filter:{BLUR}",
    "inverse-filter:motion(length:15;angle:30)",
    f"richardson-lucy:{BLUR},iterations=3,accelerate=true,tv=0.001",
    "dct-denoise:9,refine=true,scales=3,shot=1",
    "median:7x7x7",
    "median:space=lab colour",
    "laplacian:channels=[0,1] colour",
    "fft-lowpass:0.1,spatial_dims=3,mode=constant",
    "tv-denoise:1,tolerance=0.1,spatial_dims=3",
]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def peak_of(work):
    gf.free_memory()
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_within_its_needs(steps, shape, dtype="uint8", flags=()):
    pixels = np.ascontiguousarray(sample_images(dtype, shape))
    extent = Extent(*shape, pixels.dtype, bool(flags), "weights" in flags)

    def apply(array):
        mask = array > 99 if flags else None
        weights = array / np.float32(255) if "weights" in flags else None
        return apply_to_part(steps, array, Part(array, -1, None, mask, weights), lambda _: None)

    apply(pixels[:, :40, :40].copy())
    _, peak = peak_of(lambda: apply(pixels))
    tables = 1e6 if dtype == "uint8" else 1e7
    assert pixels.nbytes + peak <= needs.filtering_bytes(steps, extent) + tables


@pytest.mark.parametrize("name", [name for name, x in sorted(operations().items()) if x.is_step])
def test_every_step_keeps_to_its_needs(name, is_long):
    check = Check(operations()[name])
    steps = gf.Pipeline().then(check.operation.function, **check.arguments()).steps
    for side in [400, 2000][: 1 + is_long]:
        try:
            assert_within_its_needs(steps, (1, side, side, 1))
        except ValueError:  # It needs colour.
            assert_within_its_needs(steps, (1, side, side, 3))


@pytest.mark.parametrize("variant", VARIANTS)
def test_arguments_that_take_more(variant, is_long):
    text, *flags = variant.split()
    steps = gf.Pipeline(text).steps
    for side in [400, 1600][: 1 + is_long]:
        pages = 16 if steps[0].takes_volumes else 1
        channels = 3 if "colour" in flags else 1
        side //= int(pages**0.5)
        assert_within_its_needs(steps, (pages, side, side, channels), flags={*flags} - {"colour"})


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in ("pbm", "ppm")])
def test_every_format_says_its_extent_before_it_decodes(name):
    if FORMATS[name].extra:
        pytest.importorskip(f"gpufilt.io.{FORMATS[name].module}")
    path = "a" + FORMATS[name].extensions[0]
    gf.io.save(path, np.arange(24 * 40, dtype=np.uint8).reshape(24, 40))
    heard = []
    with extents.hearing(lambda *both: heard.append(both)):
        image = gf.read_image(path)
    ((format, extent),) = heard
    assert (format, *extent[:3]) == (name, 1, 24, 40)
    assert image.pixels.nbytes <= extent.nbytes


def test_a_small_file_that_comes_first_lifts_no_bound():
    make_images("in", ["a.png"], (8, 8))
    for index in range(8):  # They deflate to nothing, so their size on disk says nothing.
        gf.write_image(f"in/b{index}.png", np.zeros((3000, 3000), np.uint8))
    gf.set_num_threads(4)
    job = ("in", "-o", "out", "-f", "median", "--memory", "50M", "--overwrite")
    run("in/a.png", *job[1:])
    ran, peak = peak_of(lambda: run(*job))
    assert (ran.status, ran.err, peak < 50e6) == (0, "", True)


def test_files_that_fit_together_are_filtered_together():
    make_images("in", 2)
    gf.set_num_threads(2)
    both = threading.Barrier(2, timeout=60)
    assert gf.process_files(
        "in", "out", lambda x: (both.wait(), x)[1], device="cpu", memory="1M"
    ).ok


@pytest.mark.parametrize(
    ("name", "step", "options", "cause"),
    [
        ("a.tif", "fft-lowpass:0.1", [], "fft-lowpass needs a whole image"),
        ("a.png", "median", [], "PNG can only be read whole"),
        ("a.tif", "median", ["--format", "png"], "PNG can only be written whole"),
        ("a.dcm", "median", [], "DICOM can only be read whole"),
        ("a.fz", "median", [], "compressed FITS can only be read whole"),
        ("a.png", "median", ["--stack"], "each slice is read and written whole"),
    ],
)
def test_what_must_take_more_says_how_much(name, step, options, cause):
    pixels = sample_images("uint8", (1200, 1200, 1))[..., 0]
    if name == "a.fz":
        pytest.importorskip("astropy.io.fits").CompImageHDU(pixels).writeto(name)
    else:
        gf.write_image(name, pixels)
    job = (name, "-o", "out", "-f", step, *options, "--overwrite", "--memory")
    ran = run(*job, "2M")
    figure = re.fullmatch(rf"warning: .* up to (\d+)MB, and --memory is 2MB: {cause}\n", ran.err)[1]
    again, peak = peak_of(lambda: run(*job, f"{figure}MB"))
    assert (ran.status, again.status, again.err) == (0, 0, "")
    assert peak < int(figure) * 1e6 < 10 * peak


def test_transfer_functions_do_not_pile_up():
    for index in range(12):
        make_images("in", [f"{index}.png"], (500, 500 + 8 * index))
    gf.free_memory()
    assert run("in", "-o", "out", "-f", "fft-lowpass:0.1", "--memory", "10M")[::2] == (0, "")
    assert 0 < cached_bytes() < 4e6


def test_a_file_that_the_machine_cannot_hold_is_refused(monkeypatch):
    make_images("in", ["a.png"], (900, 900))
    monkeypatch.setattr(file_needs, "usable_memory", lambda: 10**6)
    ran = run("in", "-o", "out", "-f", "median", "--memory", "1M")
    assert (ran.status, "and this machine has 1MB" in ran.err) == (1, True)


@pytest.mark.parametrize("name", ["a.gif", "a.bmp"])
def test_a_few_bytes_with_a_huge_canvas_are_refused(name):
    gf.write_image(name, np.eye(8, dtype=np.uint8))
    data = bytearray(Path(name).read_bytes())
    if name == "a.gif":
        struct.pack_into("<HH", data, 6, 20000, 20000)
    else:
        struct.pack_into("<iiHHI", data, 18, 20000, 20000, 1, 8, 1)  # in run lengths
    Path(name).write_bytes(data)
    with pytest.raises(gf.ImageFileError, match="its canvas has 20000 x 20000 pixels"):
        gf.read_image(name)
