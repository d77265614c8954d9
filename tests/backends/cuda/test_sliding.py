"""The GPU's sliding histograms, against sorting and counting each window."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.forcing import force
from tests.support import assert_same, random_image

MODES = ["nearest", "reflect", "mirror", "wrap", "constant", "shrink"]
PADDING = {"nearest": "edge", "reflect": "symmetric", "mirror": "reflect", "wrap": "wrap"}


def windows_of(image, size, mode):
    """In float64, with 7 or else NaN outside."""
    widths = [(side // 2, (side - 1) // 2) for side in size]
    outside = {} if mode in PADDING else {"constant_values": 7 if mode == "constant" else np.nan}
    padded = np.pad(image.astype(float), widths, PADDING.get(mode, "constant"), **outside)
    return np.lib.stride_tricks.sliding_window_view(padded, size).reshape(*image.shape, -1)


def cases(rng, dtype, columns):
    for mode in MODES:
        size = int(rng.integers(1, 20)), columns or int(rng.integers(15, 60))
        image = random_image(rng, (rng.integers(1, 80), rng.integers(1, 75)), dtype)
        if rng.random() < 0.4:
            image = rng.choice(np.append(image.ravel()[:3], image.max()), image.shape)
        yield image, size, mode


@pytest.mark.parametrize(
    ("dtype", "columns"), [("uint8", 0), ("int8", 14), ("uint8", 1), ("int16", 0), ("float32", 7)]
)
def test_ranks(emulator, rng, dtype, columns):
    for image, size, mode in cases(rng, dtype, columns):
        if dtype == "float32":
            image[rng.random(image.shape) < rng.choice([0.001, 0.3, 0.99])] = np.nan
        options = {"mode": mode, "cval": 7, "nan_policy": "omit"}
        with force(ranks="general", large_ranks="sliding"):
            result = gf.median(gf.to_device(image, "cuda:0"), size, **options).get()
        ordered = np.sort(windows_of(image, size, mode))
        middle = (~np.isnan(ordered)).sum(-1, keepdims=True) // 2
        assert_same(result, np.take_along_axis(ordered, middle, -1)[..., 0].astype(dtype))
    assert {launch.name[:7] for launch in emulator.launches} <= {"rank_by", "sort_in"}


def test_the_largest_window_of_one_value(emulator):
    emulator.executor = "sass"
    image = np.full((3, 40), 255, np.uint8)
    image[1, 20] = 0
    result = gf.minimum(gf.rank(gf.to_device(image, "cuda:0"), 1, (255, 257)), 1).get()
    assert emulator.launches[0].name.startswith("rank_by_sliding")
    assert (result == 255).all()


def test_tiles_in_several_launches(emulator, rng, monkeypatch):
    monkeypatch.setattr("gpufilt.core.tiling._DEVICE_BUDGET", 400_000)
    emulator.executor = "sass"
    images = random_image(rng, (2, 70, 66, 2), "int16")
    assert_same(gf.median(gf.to_device(images, "cuda:0"), 21).get(), gf.median(images, 21))
    assert len(emulator.launches) > 4


def test_local_equalization(emulator, rng):
    for image, size, mode in cases(rng, "uint8", 0):
        with force(local_equalize="bytes"):
            result = gf.local_equalize(gf.to_device(image, "cuda:0"), size, mode=mode, cval=7)
        windows = windows_of(image, size, mode)
        below, counted = (windows <= image[..., None]).sum(-1), (~np.isnan(windows)).sum(-1)
        assert_same(result.get(), ((510 * below + counted) // (2 * counted)).astype(np.uint8))


def test_floats_on_the_edges_of_levels_are_counted_as_on_the_cpu(emulator):
    for low, high in ((0, 1), (-3.3, 1e4), (1e6, 1e6 + 9), (-3e38, 3e38), (0, 1e-30)):
        edges = np.linspace(low, high, 101).astype(np.float32)
        near = [np.nextafter(edges, np.float32(end)) for end in (low, high)]
        image = np.stack([edges, *near])
        image[abs(image) < 2e-38] = 0  # a GPU flushes denormals
        counts = gf.histogram(gf.to_device(image, "cuda:0"), levels=100)
        assert_same(counts.get(), gf.histogram(image, levels=100))
