"""Random pipelines give one result: whole, by Dask's chunks, and tile by tile in any format."""

import dask.array as da
import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch.large_files import filter_large_file
from gpufilt.core.registry import operations
from gpufilt.io import FORMATS
from gpufilt.io.pieces import PIECEWISE_FORMATS
from gpufilt.selfcheck import Check, difference, sample_images
from tests.stress.drawing import MODES, dtype_of, levels_of, pick, shape_of
from tests.support import DTYPES, MAIN_DTYPES, assert_same

STEPS = [name for name, x in sorted(operations().items()) if x.is_step and x.is_staged]


def draw_step(rng, operation, dtype, has_channels):
    arguments, takes = Check(operation, dtype).arguments(), operation.parameters
    if "mode" in takes:
        arguments["mode"] = pick(rng, [*MODES, "keep"])
    if "spatial_dims" in takes and rng.random() < 0.3:
        arguments["spatial_dims"] = 3
    if "noise_sigma" in takes and rng.random() < 0.7:
        arguments["noise_sigma"] = 0.1 * (1 if dtype == "float32" else np.iinfo(dtype).max)
    text = str(gf.Pipeline().then(operation.function, **arguments))
    extra = pick(rng, ["", "", "times=2", *["channels=[2,0]", "space=lab"] * has_channels])
    return f"{text}{',' if ':' in text else ':'}{extra}" if extra else text


@pytest.mark.seeds(9, 600)
def test_whole_chunked_and_tiled(tmp_path, seed):
    rng, dtype = np.random.default_rng(seed), dtype_of(seed, MAIN_DTYPES).name
    channels = pick(rng, [1, 1, 3])
    shape = (pick(rng, [5, 6]), pick(rng, [63, 96, 130]), pick(rng, [65, 128, 161]), channels)
    images, axis = sample_images(dtype, shape), -1 if channels > 1 else None
    images = images if axis else images[..., 0]
    while True:  # until the arguments suit each other
        try:
            steps = [draw_step(rng, operations()[pick(rng, STEPS)], dtype, bool(axis))]
            # Only a step that rounds alike everywhere may come first.
            pipeline = gf.Pipeline(*pick(rng, [[], ["median:3"], ["maximum:2x1x3"]]), *steps)
            whole = pipeline(images, channel_axis=axis)
            break
        except (ValueError, TypeError):
            continue
    last = pipeline.steps[-1]
    is_exact = last.operation.result == "exact" and not last.selection.converts
    chunks = tuple(int(rng.integers(side // 3 + 1, side + 1)) for side in images.shape)
    is_noise = last.takes("seed")
    lazy = pipeline(da.from_array(images, chunks), channel_axis=axis)
    assert difference(lazy.compute(scheduler="synchronous"), whole, is_exact) is None, pipeline

    formats = ["tiff", "npy"] if axis else PIECEWISE_FORMATS
    source, target = (tmp_path / f"{x}{FORMATS[pick(rng, formats)].extensions[0]}" for x in "ab")
    if (source.suffix, dtype) == (".mrc", "uint8"):  # It would come back on a wider grey scale.
        source = source.with_suffix(".npy")
    gf.io.save(source, images)
    for memory in 150_000 * 2 ** np.arange(12):
        try:
            filter_large_file(source, target, pipeline.steps, int(memory))
            break
        except gf.ImageFileError as error:
            if "--memory" not in error.cause:
                raise
    tiled = gf.read_image(target).pixels.astype(whole.dtype)
    assert difference(tiled, whole, is_exact or is_noise) is None, pipeline


LOSSLESS = [name for name in FORMATS if name not in ("jpeg", "gif")]


@pytest.mark.seeds(40, 1500)
def test_a_format_keeps_every_value_or_names_a_loss(tmp_path, seed):
    rng, name = np.random.default_rng(seed), LOSSLESS[seed % len(LOSSLESS)]
    pages, channels = pick(rng, [1, 1, 2, 5]), pick(rng, [1, 1, 1, 2, 3, 3, 4])
    dtype = np.dtype(pick(rng, [*DTYPES, *["uint8", "uint16"] * 5]))
    frames = levels_of(rng, (pages, *shape_of(rng, 2), channels), dtype)
    path = tmp_path / f"a{pick(rng, FORMATS[name].extensions[:2])}"
    losses = gf.io.save(path, gf.Image.from_frames(frames))
    first = gf.read_image(path)
    if not losses:
        read = np.concatenate([image.frames for image in first.series])
        read = read.reshape(frames.shape) if name == "npy" else read  # It names no axes.
        if name in ("webp", "ppm", "bmp") and channels < 3 <= read.shape[-1]:  # They have no grey.
            read = read[..., 2:]
        assert_same(
            read.astype(bool if dtype.kind == "b" else float),
            frames.astype(bool if dtype.kind == "b" else float),
        )
    again = path.with_name(f"b{path.name[1:]}")
    gf.io.save(again, first)
    assert_same(gf.read_image(again).pixels, first.pixels)
