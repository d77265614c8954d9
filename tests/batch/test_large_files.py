import errno
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from gpufilt.batch.large_files import filter_large_file, is_large
from tests.reference.files import ORIENTATIONS, profile

MODES = ["nearest", "reflect", "mirror", "wrap", "constant", "shrink", "keep"]
SMALL = 150_000
MEDIAN = gf.Pipeline("median:size=3")


def run(source, target, pipeline=MEDIAN, memory=SMALL, **options):
    shares = []
    outcome = filter_large_file(
        source, target, pipeline.steps, memory, progress=shares.append, **options
    )
    assert len(shares) > 2, "it was not cut into tiles"
    assert shares[-1] == 1
    return outcome.warnings


def noise(rng, *shape, high=256, dtype=np.uint8):
    return rng.integers(0, high, shape).astype(dtype)


@pytest.mark.parametrize("mode", MODES)
def test_tiles_give_the_whole_result_in_every_mode(tmp_path, rng, mode):
    pixels, pipeline = noise(rng, 131, 150), gf.Pipeline(f"median:size=3,mode={mode},times=3")
    tifffile.imwrite(tmp_path / "in.tif", pixels, tile=(16, 32), compression="zlib")
    np.save(tmp_path / "in.npy", pixels)
    for name, read in (("in.tif", tifffile.imread), ("in.npy", np.load)):
        assert run(tmp_path / name, tmp_path / f"out-{name}", pipeline) == []
        np.testing.assert_array_equal(read(tmp_path / f"out-{name}"), pipeline(pixels))


def test_a_mix_of_modes(tmp_path, rng):
    pixels = noise(rng, 100, 120, 3)
    pipeline = gf.Pipeline("median:size=3,mode=wrap", "median:size=3,mode=mirror")
    np.save(tmp_path / "in.npy", pixels)
    run(tmp_path / "in.npy", tmp_path / "out.tif", pipeline)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pipeline(pixels))


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"rowsperstrip": 3, "compression": "lzw", "predictor": True},
        {"tile": (16, 16), "planarconfig": "separate", "byteorder": ">"},
        {"planarconfig": "separate", "bigtiff": True},
    ],
    ids=["one strip", "strips", "planar tiles", "planar"],
)
def test_pages_alpha_and_metadata_are_as_from_the_whole_file(tmp_path, rng, storage):
    pixels, source = noise(rng, 2, 2, 70, 90, 4), tmp_path / "in.tif"
    stored = np.moveaxis(pixels, -1, 2) if "planarconfig" in storage else pixels
    scale = (33550, "d", 3, (30.0, 30.0, 0.0), True)
    tifffile.imwrite(
        source, stored, photometric="rgb", iccprofile=profile(), extratags=[scale], **storage
    )
    assert run(source, tmp_path / "out.tif", memory=2 * SMALL) == []
    result = gf.read_image(tmp_path / "out.tif")
    np.testing.assert_array_equal(
        result.pixels[..., :3],
        gf.median(pixels[..., :3], **MEDIAN.steps[0].arguments, mask=pixels[..., 3] > 0),
    )
    np.testing.assert_array_equal(result.pixels[..., 3], pixels[..., 3])
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.series[0].shape == stored.shape
        assert (tiff.pages[0].iccprofile, tiff.pages[0].tags[33550].value) == (profile(), scale[3])


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_orientation_is_applied_piece_by_piece(tmp_path, rng, orientation):
    pixels, tag = noise(rng, 100, 141), (274, "H", 1, orientation, True)
    tifffile.imwrite(tmp_path / "in.tif", pixels, tile=(32, 16), extratags=[tag])
    run(tmp_path / "in.tif", tmp_path / "out.npy")
    np.testing.assert_array_equal(
        np.load(tmp_path / "out.npy"), MEDIAN(ORIENTATIONS[orientation](pixels))
    )


@pytest.mark.parametrize("shape", [(90, 130), (2, 3, 50, 60, 3)])
def test_fortran_order(tmp_path, rng, shape):
    pixels = noise(rng, *shape)
    np.save(tmp_path / "in.npy", np.asfortranarray(pixels))
    run(tmp_path / "in.npy", tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), MEDIAN(pixels))


def test_pages_of_unequal_size(tmp_path, rng):
    pages = [noise(rng, 100, 120), noise(rng, 50, 3)]
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for page in pages:
            writer.write(page)
    assert run(tmp_path / "in.tif", tmp_path / "out.tif") == []
    for index, page in enumerate(pages):
        np.testing.assert_array_equal(
            tifffile.imread(tmp_path / "out.tif", key=index), MEDIAN(page)
        )
    assert "1 of 2 pages were left out" in run(tmp_path / "in.tif", tmp_path / "out.npy")[0]


def test_a_step_that_needs_a_whole_image_runs_page_by_page_or_is_refused(tmp_path, rng):
    def grey_less_mean(images):
        return (images - images.mean(axis=(-3, -2), keepdims=True)).sum(axis=-1)

    pixels, pipeline = noise(rng, 9, 30, 40, 3), gf.Pipeline(grey_less_mean)
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="rgb")
    run(tmp_path / "in.tif", tmp_path / "out.tif", pipeline)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif"), pipeline(pixels))
    with pytest.raises(gf.ImageFileError, match=r"in\.tif: the step .*root needs a whole image"):
        run(
            tmp_path / "in.tif",
            tmp_path / "no.tif",
            gf.Pipeline("median:size=3,times=root"),
            50_000,
        )


def test_clipped_pixels_are_counted_over_all_tiles(tmp_path, rng):
    pixels = noise(rng, 5, 40, 50, high=4096, dtype=np.uint16)
    gf.write_image(tmp_path / "in.tif", gf.Image(pixels, "IYX", levels=4096))
    (loss,) = run(tmp_path / "in.tif", tmp_path / "out.tif", gf.Pipeline(lambda images: images * 2))
    assert loss.startswith(f"{np.count_nonzero(pixels > 2047)} pixels were clipped to 4095")
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out.tif"), np.minimum(2 * pixels, 4095)
    )


@pytest.mark.parametrize(("last", "white"), [(4095, 4095), (4096, 65535)])
def test_omes_significant_bits_hold_if_every_tile_bears_them_out(tmp_path, rng, last, white):
    pixels = noise(rng, 2, 100, 120, high=4096, dtype=np.uint16)
    pixels[-1, -1, -1] = last
    tifffile.imwrite(tmp_path / "in.tif", pixels, ome=True, metadata={"SignificantBits": 12})
    run(tmp_path / "in.tif", tmp_path / "out.tif", gf.Pipeline("negative"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), white - pixels)


def test_on_each_backend(backend, tmp_path, rng):
    pixels = noise(rng, 60, 70, 3)
    np.save(tmp_path / "in.npy", pixels)
    run(tmp_path / "in.npy", tmp_path / "out.npy", device=backend.device)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), MEDIAN(pixels))


@pytest.mark.parametrize("storage", [{"tile": (128, 128), "compression": "zlib"}, {}, None])
def test_the_peak_stays_within_the_memory(tmp_path, rng, storage):
    source, memory = tmp_path / ("in.npy" if storage is None else "in.tif"), 2_000_000
    pixels = np.tile(noise(rng, 200, 200), (15, 15))
    np.save(source, pixels) if storage is None else tifffile.imwrite(source, pixels, **storage)
    expected = MEDIAN(pixels)
    gf.write_image(tmp_path / "imports.tif", pixels[:1])
    tracemalloc.start()
    try:
        run(source, tmp_path / "out.tif", memory=memory)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < memory < pixels.nbytes / 4
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


def test_what_cannot_be_done_is_said_before_anything_is_written(tmp_path, rng):
    pixels, out = noise(rng, 500, 500), tmp_path / "out"
    out.mkdir()
    tifffile.imwrite(tmp_path / "strip.tif", pixels, compression="zlib", rowsperstrip=500)
    np.save(tmp_path / "in.npy", pixels)
    for source, target, step, cause in [
        ("strip.tif", "a.tif", "median:size=3", "coded in pieces of 500 x 500 pixels"),
        ("in.npy", "a.png", "median:size=3", "PNG cannot be written piece by piece"),
        ("in.npy", "a.npy", "median:size=99", r"reach so far .* needs --memory 2MB"),
    ]:
        with pytest.raises(gf.ImageFileError, match=cause):
            run(tmp_path / source, out / target, gf.Pipeline(step))
    assert not list(out.iterdir())


def test_a_run_that_fails_half_way_leaves_the_old_file(tmp_path, rng, monkeypatch):
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, noise(rng, 200, 200), tile=(32, 32), compression="zlib")
    target.write_bytes(b"old")

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        filter_large_file(source, target, MEDIAN.steps, SMALL, progress=interrupt)

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("gpufilt.io.tiff.writer.Writer.finish", full)
        with pytest.raises(gf.ImageFileError, match=r"out\.tif: no space left"):
            run(source, target)
    data = source.read_bytes()
    source.write_bytes(data[:-3000] + bytes(3000))
    with pytest.raises(gf.ImageFileError, match=r"in\.tif: the TIFF data is damaged"):
        run(source, target)
    assert sorted(tmp_path.iterdir()) == [source, target]
    assert target.read_bytes() == b"old"


def test_which_files_are_large(tmp_path):
    for name in ("a.tif", "a.png"):
        io.save(tmp_path / name, np.zeros((300, 300), np.uint8))

    def large(source, target, step, memory):
        return is_large(tmp_path / source, target, gf.Pipeline(step).steps, memory)

    assert not large("a.tif", "b.tif", "median:size=3", 10**7)
    assert large("a.tif", "b.tif", "median:size=3", 200_000)
    assert not large("a.tif", "b.png", "median:size=3", 200_000)
    assert not large("a.tif", "b.tif", "median:size=3,times=root", 200_000)
    assert large("a.tif", "b.tif", "median:size=3,times=root", 80_000)
    assert not large("a.png", "b.tif", "median:size=3", 80_000)


def test_from_the_command_line(tmp_path, rng):
    pixels, source, target = noise(rng, 1200, 1100), tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, pixels, tile=(32, 32))
    options = ["-o", target, "--device", "cpu", "--memory", "1MB", "-f"]
    command = [sys.executable, "-m", "gpufilt", "run", source, *options]
    refused = subprocess.run([*command, "median:size=3,times=root"], capture_output=True, text=True)
    assert (refused.returncode, "needs a whole image" in refused.stderr) == (1, True)
    assert "there is 1MB" in " ".join(refused.stderr.split())
    subprocess.run([*command, "median:size=3"], check=True)
    np.testing.assert_array_equal(tifffile.imread(target), MEDIAN(pixels))
