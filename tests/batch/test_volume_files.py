"""Volumes in files: the third axis, spacing, projections, --stack, and streaming."""

import subprocess
import sys
import time
import tracemalloc

import mrcfile
import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from scipy import ndimage

import gpufilt as gf
from tests.instruments import filtered, median, refused, series, write_slice, write_store
from tests.running import contents, run
from tests.running import pixels as pillow_pixels
from tests.support import assert_same

CUBE = "median:3x3x3"
SMALL = ["--memory", "1M"]


def hyperstack(path, pixels, kind="imagej", **more):
    metadata = {"axes": "TZCYX", **more}
    tifffile.imwrite(path, pixels, photometric="minisblack", metadata=metadata, **{kind: True})


@pytest.mark.parametrize("memory", [[], SMALL], ids=["whole", "streamed"])
@pytest.mark.parametrize(("along", "axis"), [([], 1), (["--along", "t"], 0), (["--along", "C"], 2)])
def test_the_third_axis_is_z_unless_another_is_chosen(tmp_path, rng, memory, along, axis):
    hyperstack(tmp_path / "a.tif", pixels := rng.integers(0, 256, (3, 5, 2, 60, 70), np.uint8))
    assert filtered(tmp_path / "a.tif", tmp_path / "b.tif", CUBE, options=along + memory) == ""
    assert_same(series(tmp_path / "b.tif")[1], median(pixels, (axis, 3, 4)))


def test_else_it_is_time_or_the_pages(backend, tmp_path, rng):
    pixels = rng.integers(0, 256, (4, 1, 2, 8, 3), np.uint8)
    hyperstack(tmp_path / "a.tif", pixels, "ome")
    filtered(tmp_path / "a.tif", tmp_path / "b.tif", "minimum:3x1x1", device=backend.device)
    assert_same(series(tmp_path / "b.tif")[1], ndimage.minimum_filter1d(pixels[:, 0], 3, 0))
    np.save(tmp_path / "a.npy", frames := rng.integers(0, 256, (4, 8, 9, 3), np.uint8))
    filtered(tmp_path / "a.npy", tmp_path / "b.npy", CUBE)
    assert_same(np.load(tmp_path / "b.npy"), median(frames, (0, 1, 2)))


def test_the_positions_of_an_ome_file_are_volumes_of_their_own(tmp_path, rng):
    pixels = rng.integers(0, 256, (2, 3, 8, 9), np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for position in pixels:
            writer.write(position, photometric="minisblack", metadata={"axes": "ZYX"})
    for step, expected in ((CUBE, median(pixels, (1, 2, 3))), ("project:max", pixels.max(1))):
        filtered(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif", step, options=["--overwrite"])
        with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
            assert_same(np.stack([own.asarray() for own in tiff.series]), expected)


@pytest.mark.parametrize(
    ("shape", "step", "options", "words"),
    [
        ((1, 1, 1), CUBE, [], "axes are YX, with no slices or times; --stack"),
        ((1, 1, 2), "project", [], "axes are CYX, with no slices or times; --along"),
        ((1, 3, 1), CUBE, ["--along", "T"], "no axis T"),
        ((1, 3, 1), CUBE, ["--along", "X"], "along must name"),
        ((1, 3, 1), "gaussian:1,spacing=file", [], "states none along Y and X"),
        ((1, 3, 1), "project:axis=2", [], "axis=2 is none of pages"),
    ],
)
def test_what_a_file_lacks_is_said_and_nothing_is_written(tmp_path, shape, step, options, words):
    hyperstack(tmp_path / "a.tif", np.zeros((*shape, 8, 9), np.uint8))
    assert words in refused(tmp_path / "a.tif", tmp_path / "b.tif", step, options=options)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def write_volume(path, volume):
    """With a spacing of 2, 0.5 and 0.25, by the format's own library."""
    if path.name == "a.tif":
        tifffile.imwrite(
            path,
            volume,
            imagej=True,
            resolution=(4, 2),
            metadata={"axes": "ZYX", "spacing": 2, "unit": "um"},
        )
    elif path.suffix == ".tif":
        sizes = {
            "PhysicalSizeZ": 2000,
            "PhysicalSizeZUnit": "nm",
            "PhysicalSizeY": 0.5,
            "PhysicalSizeX": 0.25,
        }
        tifffile.imwrite(path, volume, metadata={"axes": "ZYX", **sizes})
    elif ".nii" in path.suffixes:
        nibabel.Nifti1Image(volume.T, np.diag([0.25, 0.5, 2, 1])).to_filename(path)
    elif path.suffix == ".mrc":
        mrcfile.write(path, volume, voxel_size=(0.25, 0.5, 2))
    elif path.suffix == ".fits":
        fits.writeto(path, volume, fits.Header({"CDELT1": -0.25, "CDELT2": 0.5, "CDELT3": 2}))
    else:
        write_store(path, volume[None], chunks=(1, 2, 32, 64))


def read_volume(path):
    if path.suffix == ".tif":
        return series(path)[1].squeeze()
    if ".nii" in path.suffixes:
        return np.asarray(nibabel.load(path).dataobj).T.squeeze()
    if path.suffix == ".zarr":
        return zarr.open_group(path, mode="r")["0"][...].squeeze()
    return (
        (mrcfile.read if path.suffix == ".mrc" else fits.getdata)(path).astype(np.float32).squeeze()
    )


NAMES = ["a.tif", "a.ome.tif", "a.nii.gz", "a.mrc", "a.fits", "a.zarr"]


@pytest.mark.parametrize("name", NAMES)
def test_spacing_and_projections_in_each_format(tmp_path, rng, name):
    write_volume(source := tmp_path / name, volume := rng.random((6, 16, 18), np.float32))
    filtered(source, tmp_path / "smooth", "gaussian:1,spacing=file,spatial_dims=3")
    expected = ndimage.gaussian_filter(volume, (0.5, 2, 4), mode="nearest")
    np.testing.assert_allclose(read_volume(tmp_path / "smooth" / name), expected, atol=1e-5)
    filtered(source, tmp_path / "flat", CUBE, "project:max", "median:3")
    assert_same(read_volume(tmp_path / "flat" / name), median(median(volume, (0, 1, 2)).max(0)))
    assert gf.read_image(tmp_path / "flat" / name).metadata.spacing["X"] == 0.25
    for other in ("b.tif", "b.nii", "b.mrc", "b.zarr", "b.fits"):
        filtered(source, tmp_path / other, "median:1")
        assert_same(read_volume(tmp_path / other), volume)
        spacing = gf.read_image(tmp_path / other).metadata.spacing
        assert spacing["Z"] / spacing["X"] == pytest.approx(8)


@pytest.mark.parametrize("name", NAMES)
def test_a_volume_larger_than_the_memory_streams(tmp_path, rng, name):
    write_volume(source := tmp_path / name, volume := rng.random((24, 96, 128), np.float32))
    steps = (CUBE, "rescale:spatial_dims=3")
    filtered(source, tmp_path / "out", *steps, options=SMALL)
    assert_same(read_volume(tmp_path / "out" / name), gf.Pipeline(*steps)(volume))
    filtered(source, tmp_path / "flat", "median:3", "project:median", "negative", options=SMALL)
    assert_same(read_volume(tmp_path / "flat" / name), 1 - np.sort(median(volume), 0)[12])


@pytest.mark.parametrize("kind", ["file", "store", "slices"])
def test_streaming_stays_within_the_memory(tmp_path, rng, kind):
    volume, source = rng.integers(0, 256, (48, 256, 384), np.uint8), tmp_path / "in"
    source.mkdir()
    if kind == "store":
        write_store(source / "a.zarr", volume[None], chunks=(1, 4, 64, 128))
    for at, part in enumerate({"file": [volume], "store": [], "slices": volume}[kind]):
        tifffile.imwrite(source / f"{at}.tif", part)
    write_slices(tmp_path / "warm", volume[:2])  # What is imported does not count.
    filtered(tmp_path / "warm", tmp_path / "warm.tif", CUBE, "project", options=["--stack"])
    tracemalloc.start()
    try:
        summary = gf.process_files(
            source, tmp_path / "out", CUBE, device="cpu", memory="3M", stack=kind == "slices"
        )
        assert (summary.ok, tracemalloc.get_traced_memory()[1] < 4e6) == (True, True)
    finally:
        tracemalloc.stop()


def test_a_projection_over_time_leaves_a_volume(tmp_path, rng):
    scan = rng.random((7, 6, 5, 4), np.float32)
    nibabel.Nifti1Image(scan, np.eye(4)).to_filename(tmp_path / "a.nii")
    filtered(tmp_path / "a.nii", tmp_path / "b.nii", "project:max", options=["--along", "T"])
    assert_same(np.asarray(nibabel.load(tmp_path / "b.nii").dataobj), scan.max(3))


def test_a_step_that_needs_the_whole_volume_says_so(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((40, 200, 200), np.uint8))
    said = refused(
        tmp_path / "a.npy", tmp_path / "b.npy", "fft-lowpass:0.1,spatial_dims=3", options=SMALL
    )
    assert ("needs a whole volume" in said, (tmp_path / "b.npy").exists()) == (True, False)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("memory", [[], SMALL], ids=["whole", "streamed"])
def test_a_projection_describes_the_axes_that_are_left(tmp_path, rng, kind, memory):
    hyperstack(
        tmp_path / "a.tif", pixels := rng.integers(0, 256, (3, 5, 2, 60, 70), np.uint8), kind
    )
    for steps, along, axes, expected in [
        (["project:max"], [], "TCYX", pixels.max(1)),
        (["project:min"], ["--along", "T"], "ZCYX", pixels.min(0)),
        (["project:max", "project:min"], [], "CYX", pixels.max(1).min(0)),
    ]:
        filtered(
            tmp_path / "a.tif", tmp_path / "b.tif", *steps, options=[*along, *memory, "--overwrite"]
        )
        assert series(tmp_path / "b.tif")[0] == gf.read_image(tmp_path / "b.tif").axes == axes
        assert_same(series(tmp_path / "b.tif")[1], expected)


@pytest.mark.parametrize("how", ["max", "min", "median", "mean", "sum", "std"])
@pytest.mark.parametrize("depth", [4, 5])
def test_a_projection_leaves_out_holes(backend, tmp_path, rng, how, depth):
    cube = rng.random((depth, 8, 9), np.float32)
    cube[rng.random(cube.shape) < 0.4] = cube[:, 0, 0] = np.nan
    fits.writeto(tmp_path / "a.fits", cube)
    filtered(tmp_path / "a.fits", tmp_path / "b.fits", f"project:{how}", device=backend.device)
    masked = np.ma.masked_invalid(cube)
    if how == "median":
        expected = np.take_along_axis(np.sort(cube, 0), masked.count(0)[None] // 2, 0)[0]
    else:
        expected = getattr(masked, how)(0).filled(np.nan)
    np.testing.assert_allclose(fits.getdata(tmp_path / "b.fits"), expected, atol=1e-6)


def write_slices(folder, volume):
    folder.mkdir(parents=True)
    for at, plane in enumerate(volume, 1):
        PIL.Image.fromarray(plane).save(folder / f"z{at}.png", dpi=(254 * at,) * 2)


def read_slices(folder, count):
    return np.stack([pillow_pixels(folder / f"z{at + 1}.png") for at in range(count)])


def test_a_folder_is_a_volume_in_natural_order(backend, tmp_path, rng):
    volumes = rng.integers(0, 256, (2, 11, 8, 9), np.uint8)
    for name, volume in zip("ab", volumes, strict=True):
        write_slices(tmp_path / "in" / name, volume)
    filtered(
        tmp_path / "in",
        tmp_path / "out",
        "minimum:3x1x1",
        options=["--stack"],
        device=backend.device,
    )
    for name, volume in zip("ab", volumes, strict=True):
        assert_same(
            read_slices(tmp_path / "out" / name, 11), ndimage.minimum_filter1d(volume, 3, 0)
        )
    assert gf.read_image(tmp_path / "out" / "b" / "z10.png").metadata.resolution.x == 1000


def test_a_stack_is_projected_to_one_file(tmp_path, rng):
    write_slices(tmp_path / "in", volume := rng.integers(0, 256, (5, 8, 9, 3), np.uint8))
    for target, name in (("top.tif", "top.tif"), ("out", "out/z1.png")):
        filtered(tmp_path / "in", tmp_path / target, "project:max", options=["--stack"])
        assert_same(pillow_pixels(tmp_path / name), volume.max(0))
    assert list(contents(tmp_path / "out")) == ["z1.png"]
    options = ["--stack", "--overwrite"]
    assert "is the input" in refused(
        tmp_path / "in", tmp_path / "in" / "z3.png", "project", options=options
    )


@pytest.mark.parametrize("odd", [np.zeros((8, 8), np.uint8), np.zeros((8, 9), np.uint16), None])
def test_an_odd_slice_is_named_before_anything_is_written(tmp_path, odd):
    write_slices(tmp_path / "in", np.zeros((3, 8, 9), np.uint8))
    if odd is None:
        (tmp_path / "in" / "z2.png").write_bytes(b"")
    else:
        PIL.Image.fromarray(odd).save(tmp_path / "in" / "z2.png")
    ran = run(tmp_path / "in", "-o", tmp_path / "out", "-f", CUBE, "--stack")
    assert (ran.status, "z2.png" in ran.err, (tmp_path / "out").exists()) == (2, True, False)


def test_resuming_a_stack_heeds_every_slice(tmp_path, rng):
    write_slices(tmp_path / "in", volume := rng.integers(0, 256, (4, 8, 9), np.uint8))

    def resume():
        summary = gf.process_files(
            tmp_path / "in", tmp_path / "out", CUBE, device="cpu", stack=True, resume=True
        )
        assert_same(read_slices(tmp_path / "out", 4), median(volume, (0, 1, 2)))
        return summary.done

    assert (resume(), resume()) == (4, 0)
    (tmp_path / "out" / "z2.png").unlink()
    assert resume() == 1
    volume[3] = 0
    PIL.Image.fromarray(volume[3]).save(tmp_path / "in" / "z4.png")
    assert resume() == 4


def test_a_dicom_series_is_ordered_and_spaced_by_position(tmp_path, rng):
    volume, names = rng.integers(0, 4096, (5, 12, 14)).astype(np.uint16), "cadeb"
    for at, name in enumerate(names):
        write_slice(tmp_path / "in" / f"{name}.dcm", volume[at], 2 * at)
    write_slice(tmp_path / "in" / "scout.dcm", volume[0, :9], 0, "1.2.4")
    filtered(
        tmp_path / "in",
        tmp_path / "out",
        "gaussian:1,spacing=file,spatial_dims=3",
        options=["--stack"],
    )
    results = [pydicom.dcmread(tmp_path / "out" / f"{name}.dcm") for name in names]
    expected = ndimage.gaussian_filter(volume * 1.0, (0.5, 2, 4), mode="nearest")
    assert np.abs(np.stack([x.pixel_array for x in results]) - expected).max() < 0.51
    assert [x.ImagePositionPatient[2] for x in results] == [0, 2, 4, 6, 8]
    assert len({x.SeriesInstanceUID for x in results}) == 1


def test_a_store_and_a_stack_on_a_cluster(tmp_path, rng):
    distributed = pytest.importorskip("distributed")
    write_store(
        tmp_path / "a.zarr",
        pixels := rng.integers(0, 256, (2, 24, 160, 160), np.uint8),
        chunks=(1, 4, 32, 80),
    )
    write_slices(tmp_path / "in", pixels[0, :3])
    steps = [CUBE, "equalize:spatial_dims=3"]
    settings = {
        "processes": False,
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "protocol": "tcp://",
    }
    with (
        distributed.LocalCluster(
            host="127.0.0.1", scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        options = {"device": "cpu", "scheduler": client, "memory": "1M"}
        for name, own in (("b.zarr", steps[:1]), ("c.zarr", steps)):
            assert gf.process_files(tmp_path / "a.zarr", tmp_path / name, own, **options).ok
            assert_same(zarr.open(tmp_path / name)["0"][...], gf.Pipeline(*own)(pixels))
        assert min(worker.state.executed_count for worker in cluster.workers.values()) > 10
        assert gf.process_files(tmp_path / "in", tmp_path / "out", CUBE, stack=True, **options).ok
    assert zarr.open(tmp_path / "b.zarr")["1"][...].min() > 0
    assert_same(read_slices(tmp_path / "out", 3), median(pixels[0, :3], (0, 1, 2)))


def test_a_killed_run_leaves_no_store_and_is_resumed(tmp_path, rng):
    write_store(
        tmp_path / "a.zarr",
        pixels := rng.integers(0, 256, (1, 32, 192, 192), np.uint8),
        chunks=(1, 2, 96, 96),
    )
    out = tmp_path / "out"
    words = [tmp_path / "a.zarr", "-o", out, "-f", "median:3", *SMALL, "--resume"]
    with subprocess.Popen(
        [sys.executable, "-m", "gpufilt", "run", *words, "--device", "cpu"]
    ) as process:
        while process.poll() is None and not list(out.glob(".*.part/0/c")):
            time.sleep(0.005)
        process.kill()
    assert not (out / "a.zarr").exists()
    assert run(*words).status == 0
    assert_same(zarr.open(out / "a.zarr")["0"][...], median(pixels))
    assert not list(out.glob(".*.part"))


def test_a_projected_composite_keeps_its_colours(tmp_path):
    tables = [np.arange(256, dtype=np.uint8) * np.uint8(x)[:, None] for x in ([1, 0, 0], [0, 1, 1])]
    more = {"LUTs": tables, "Labels": list("abcdef"), "Info": "notes", "mode": "composite"}
    hyperstack(tmp_path / "a.tif", np.zeros((1, 3, 2, 8, 9), np.uint8), **more)
    assert "labels" in filtered(tmp_path / "a.tif", tmp_path / "b.tif", "project")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        said = tiff.imagej_metadata
    assert (said["Info"], said["images"], {"Labels", "slices"} & said.keys()) == ("notes", 2, set())
    assert_same(np.array(said["LUTs"]), np.array(tables))
