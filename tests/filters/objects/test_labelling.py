import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends.cpu import threads
from tests.reference import objects
from tests.support import DTYPES, assert_same

SHAPES = [(1, 1), (1, 130), (70, 1), (9, 63), (17, 64), (11, 65), (40, 129), (3, 4200)]
SHAPES += [(1, 5, 9), (6, 1, 7), (5, 7, 1), (7, 9, 67), (200,)]


def cases(rng):
    for shape in SHAPES:
        for connectivity in range(1, len(shape) + 1):
            density = rng.choice([0.25, 0.45, 0.6, 0.9])
            axes = {"spatial_dims": len(shape), "channel_axis": None}
            yield rng.random(shape) < density, connectivity, axes


def spiral(side):
    rows, columns = np.ogrid[:side, :side]
    rings = np.minimum(np.minimum(rows, columns), side - 1 - np.maximum(rows, columns))
    return (rings % 2 == 0) ^ ((rows == columns + 1) & (rows < side // 2))


def test_label_numbers_as_scipy_does(backend, rng):
    for mask, connectivity, axes in cases(rng):
        assert_same(
            backend(gf.label, mask, connectivity, **axes), objects.label(mask, connectivity)
        )


@pytest.mark.parametrize("dark", [False, True])
def test_small_objects_go(backend, rng, dark):
    for mask, connectivity, axes in cases(rng):
        size = int(rng.choice([0, 2, 5, 70, 10**30]))
        result = backend(gf.remove_small_objects, mask, size, connectivity, dark, **axes)
        assert_same(result, mask ^ objects.small(mask ^ dark, size, connectivity))


def test_holes_are_filled(backend, rng):
    for mask, connectivity, axes in cases(rng):
        structure = ndimage.generate_binary_structure(mask.ndim, connectivity)
        result = backend(gf.fill_holes, mask, connectivity, **axes)
        assert_same(result, ndimage.binary_fill_holes(mask, structure))


@pytest.mark.parametrize("shape", [(3, 150, 90), (2, 90, 8, 40)])
def test_bands_of_many_threads_are_joined(rng, monkeypatch, shape):
    monkeypatch.setattr(threads, "_CYCLES_PER_THREAD", 10)
    gf.set_num_threads(5)
    batch, axes = rng.random(shape) < 0.4, len(shape) - 1
    for connectivity in range(1, axes + 1):
        labels = gf.label(batch, connectivity, spatial_dims=axes)
        assert_same(labels, np.stack([objects.label(mask, connectivity) for mask in batch]))
        kept = gf.remove_small_objects(batch, 9, connectivity, spatial_dims=axes)
        assert_same(kept, np.stack([x ^ objects.small(x, 9, connectivity) for x in batch]))


def test_each_image_and_channel_is_numbered_alone(backend, rng):
    batch = rng.random((2, 12, 20, 3)) < 0.5
    labels = backend(gf.label, batch)
    for image, channel in np.ndindex(2, 3):
        assert_same(labels[image, ..., channel], objects.label(batch[image, ..., channel]))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_mask_keeps_its_two_values(rng, dtype):
    mask = rng.random((20, 30)) < 0.7
    for top in np.array([1, 100]).astype(dtype):
        image = mask * top
        assert_same(gf.label(image), objects.label(mask))
        assert_same(gf.fill_holes(image), ndimage.binary_fill_holes(mask) * top)
        assert_same(gf.remove_small_objects(image, 4), (mask ^ objects.small(mask, 4)) * top)


def test_only_zeros_are_background(backend):
    row = np.array([[1e-45, 0, np.nan, -0.0, -1e-45, 0, -np.inf]], np.float32)
    assert backend(gf.label, row).tolist() == [[1, 0, 2, 0, 3, 0, 4]]
    assert_same(backend(gf.remove_small_objects, row, 1), row)


def test_a_hole_gets_the_label_around_it(backend):
    labels = np.zeros((7, 14), np.uint16)
    labels[1:6, 1:6], labels[1:6, 7:12] = 3, 900
    holed = labels.copy()
    holed[2:5, 2:5] = holed[3, 9] = 0
    assert_same(backend(gf.fill_holes, holed), labels)
    assert_same(backend(gf.remove_small_objects, holed, 10, dark=True), labels)


def test_a_dark_image_that_is_too_small_turns_white_in_any_batch():
    batch = np.stack([np.zeros((2, 5), np.uint8), np.full((2, 5), 7, np.uint8)])
    assert gf.remove_small_objects(batch, 11, dark=True)[:, 0, 0].tolist() == [255, 7]
    assert gf.remove_small_objects(batch, 10, dark=True)[:, 0, 0].tolist() == [0, 7]


@pytest.mark.parametrize("pattern", ["spiral", "checkerboard"])
def test_the_worst_patterns_take_memory_in_proportion(backend, pattern):
    side = 4096 if backend.name != "cuda-emulated" else 160
    mask = spiral(side) if pattern == "spiral" else np.tile(np.eye(2, dtype=bool), [side // 2] * 2)
    backend(gf.label, mask[:9])
    tracemalloc.start()
    labels = backend(gf.label, mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels.max() == (1 if pattern == "spiral" else side * side // 2)
    assert_same(labels, objects.label(mask))
    assert backend.device != "cpu" or peak < 7 * mask.size
    assert backend(gf.label, mask, 2).max() == 1


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="connectivity must be an integer from 1 to 2, not 8"):
        gf.label(np.ones((5, 5)), 8)
    with pytest.raises(ValueError, match="min_size"):
        gf.remove_small_objects(np.ones((5, 5)), -1)
