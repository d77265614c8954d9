from collections import Counter

import numpy as np
import pytest

import gpufilt as gf
from tests.support import assert_same, random_image

da = pytest.importorskip("dask.array")

SHAPE = (3, 14, 17, 3)
CHUNKS = [(2, 5, 6, 2), (2, 14, 17, 1)]
CALLS = [
    (gf.histogram, {}),
    (gf.equalize, {"stretch": True}),
    (gf.equalize, {"luminance": True}),
    (gf.match_histogram, {"histogram": np.arange(256)}),
    (gf.otsu_threshold, {}),
    (gf.threshold, {"level": "otsu"}),
    (gf.rescale, {}),
    (gf.rescale, {"percentiles": (3, 90)}),
    (gf.moment, {"order": 2}),
    (gf.local_equalize, {"size": 3, "mode": "wrap"}),
]


def computed(lazy):
    result = np.asarray(lazy.compute(scheduler="synchronous"))
    assert (result.shape, result.dtype) == (lazy.shape, lazy.dtype)
    return result


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize(("function", "arguments"), CALLS)
def test_equals_the_unchunked_result(rng, function, arguments, dtype, chunks):
    images = random_image(rng, SHAPE, dtype)
    if dtype == "float32":
        images[0, :5, :6] = np.nan
    result = computed(function(da.from_array(images, chunks), **arguments))
    tolerance = 1e-13 if function is gf.moment else 0
    np.testing.assert_allclose(result, function(images, **arguments), tolerance, strict=True)


@pytest.mark.parametrize("chunks", CHUNKS)
def test_masks_and_references(rng, chunks):
    images, reference = random_image(rng, (2, *SHAPE), "uint8")
    lazy = da.from_array(images, chunks)
    for shape in (SHAPE[1:3], SHAPE[:3], SHAPE):
        mask = rng.random(shape) < 0.5
        mask[..., :5, :6] = False  # whole chunks
        mask |= (rng.random(shape) < 0.1) & (len(shape) == 4)
        for given, luminance in ((mask, False), (da.from_array(mask, 4), True)):
            result = gf.match_histogram(lazy, reference, mask=given, luminance=luminance)
            expected = gf.match_histogram(images, reference, mask=mask, luminance=luminance)
            assert_same(computed(result), expected)


def test_one_image_and_channels_first(rng):
    images = random_image(rng, (3, 2, 9, 10), "uint8")
    for chunks in (4, -1):
        lazy = da.from_array(images[0, 0], chunks)
        assert computed(gf.otsu_threshold(lazy)) == gf.otsu_threshold(images[0, 0])
    lazy = da.from_array(images, (2, 1, 4, 4))
    assert_same(computed(gf.histogram(lazy, channel_axis=0)), gf.histogram(images, channel_axis=0))


def test_chunks_are_kept_and_read_once_a_pass(rng):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    images = da.from_array(random_image(rng, (20, 30), "uint8"), ((7, 13), (10, 10, 10)))
    lazy = gf.equalize(images.map_blocks(read, meta=images._meta))
    assert lazy.chunks == images.chunks
    assert not reads
    computed(lazy)
    assert list(reads.values()) == [2] * 6


def test_chunks_on_a_gpu(emulator, rng):
    images, mask = random_image(rng, (9, 10, 3), "uint8"), rng.random((9, 10)) < 0.5
    lazy = da.from_array(images, (5, 5, 3))
    meta = gf.to_device(lazy._meta, "cuda")
    moved = lazy.map_blocks(gf.to_device, "cuda", meta=meta)
    result = gf.equalize(moved, mask=mask).map_blocks(gf.to_device, "cpu", meta=lazy._meta)
    assert_same(computed(result), gf.equalize(images, mask=mask))
    assert emulator.launches


def test_errors():
    images = da.full((8, 8), 9, dtype=np.uint8, chunks=4)
    with pytest.raises(ValueError, match="out_levels"):
        gf.equalize(images, 1)
    with pytest.raises(ValueError, match="mask must have a true pixel"):
        gf.equalize(images, mask=np.zeros((8, 8), bool))
    with pytest.raises(ValueError, match="mask must have a true pixel"):
        computed(gf.equalize(images, mask=images > 9))
    with pytest.raises(ValueError, match="value 9, but levels=8"):
        computed(gf.histogram(images, levels=8))
