import colorsys
import tracemalloc
from fractions import Fraction

import cv2
import numpy as np
import pytest
from skimage import data

import gpufilt as gf
from gpufilt.filters.tone import equalization, matching
from tests.reference import tone
from tests.reference.windows import by_plane
from tests.support import assert_same, random_image

COUNTS = [790, 1023, 850, 656, 329, 245, 122, 81]
TEXTBOOK = np.repeat(np.arange(8, dtype=np.uint8), COUNTS).reshape(64, 64)
A = np.array([[1, 2, 4, 6, 7], [2, 1, 3, 4, 5], [7, 2, 6, 9, 1], [4, 1, 2, 1, 2]], np.uint8)
OPTIONS = [{}, {"stretch": True}, {"out_levels": 5}, {"out_levels": 200, "stretch": True}]


@pytest.fixture(params=["at once", "by tables"])
def way(request, monkeypatch):
    if request.param == "by tables":
        monkeypatch.setattr(equalization, "MOST_COMPACTED_LEVELS", 0)


def test_worked_examples(backend, way):
    table = np.array([1, 3, 5, 6, 6, 7, 7, 7], np.uint8)
    assert_same(backend(gf.equalize, TEXTBOOK, levels=8), table[TEXTBOOK])
    rows = [[0, 1, 2, 2, 3], [1, 0, 1, 2, 2], [3, 1, 2, 3, 0], [2, 0, 1, 0, 1]]
    assert_same(backend(gf.equalize, A, out_levels=4), np.array(rows, np.uint8))


@pytest.mark.parametrize("rounded", [False, True])
def test_worked_matching(backend, rounded):
    target = [0, 0, 0, 0.15, 0.20, 0.30, 0.20, 0.15]
    matched = backend(gf.match_histogram, TEXTBOOK, histogram=target, rounded=rounded, levels=8)
    assert_same(matched, np.array([3, 4, 5, 6, 6, 7, 7, 7], np.uint8)[TEXTBOOK])


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("options", OPTIONS)
def test_each_plane(backend, rng, way, dtype, options):
    levels = np.iinfo(dtype).max + 1
    for shape in [(1, 1), (2, 7, 9, 3), (30, 41)] if dtype == "uint8" else [(11, 13, 2)]:
        images = random_image(rng, shape, dtype) // 3 * 2
        mask = rng.random(shape[-3:-1] if len(shape) > 2 else shape) < 0.5
        mask[0, 0] = True
        for given in ({}, {"mask": mask}):
            expected = by_plane(tone.equalize, images, levels, **options, **given)
            assert_same(backend(gf.equalize, images, **options, **given), expected.astype(dtype))


def test_more_distinct_levels_than_a_block_has_counters(backend, rng):
    image = random_image(rng, (100, 120), "uint16")
    mask = image > 1000
    expected = tone.equalize(image, 65536, stretch=True, mask=mask).astype(np.uint16)
    assert_same(backend(gf.equalize, image, stretch=True, mask=mask), expected)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_large_interleaved_images(rng, channels):
    images = random_image(rng, (2, 257, 259, channels), "uint8") // np.uint8(
        [1, 2, 3, 5][:channels]
    )
    assert_same(gf.equalize(images), by_plane(tone.equalize, images, 256).astype(np.uint8))


def test_signed_and_narrow_scales(backend, rng, way):
    image = random_image(rng, (9, 30), "int16") >> 4
    expected = tone.equalize(image.clip(-1000, 1500) + 1000, 2501) - 1000
    assert_same(backend(gf.equalize, image, value_range=(-1000, 1500)), expected.astype(np.int16))
    twelve = (image + 2048).astype(np.uint16)
    expected = tone.equalize(twelve, 4096).astype(np.uint16)
    assert_same(backend(gf.equalize, twelve, levels=4096), expected)
    assert_same(backend(gf.equalize, image > 1500), np.ones(image.shape, bool))


def test_floats_come_out_from_0_to_1(backend, rng, way):
    images = random_image(rng, (2, 15, 17, 3), "float32")
    images[:, 3, :3] = np.array([np.nan, np.inf, -np.inf])[:, None]

    def equalized(plane, levels):
        bins = tone.float_bins(plane, levels)
        found = tone.equalize(bins % levels, levels, mask=bins < levels)
        return np.where(bins < levels, found / (levels - 1), np.nan).astype(np.float32)

    for levels in (16, 256, 20000):
        assert_same(
            backend(gf.equalize, images, levels=levels), by_plane(equalized, images, levels)
        )
    assert np.isnan(backend(gf.equalize, images * np.nan, levels=20000, stretch=True)).all()


@pytest.mark.parametrize(
    ("dtype", "value", "white", "kept"),
    [("uint8", 77, 255, 77), ("uint16", 40000, 65535, 40000), ("float32", 0.5, 1, 0)],
)
def test_a_constant_image(backend, way, dtype, value, white, kept):
    image = np.full((5, 6, 2), value, dtype)
    assert_same(backend(gf.equalize, image), np.full_like(image, white))
    assert_same(backend(gf.equalize, image, stretch=True), np.full_like(image, kept))


@pytest.mark.parametrize("name", ["camera", "coins", "moon", "text"])
def test_stretch_agrees_with_opencv(name):
    image = getattr(data, name)()
    assert_same(gf.equalize(image, stretch=True), cv2.equalizeHist(image))


@pytest.mark.parametrize(("dtype", "side"), [("uint8", 8), ("uint8", 130), ("uint16", 8)])
def test_launches_do_not_grow_and_nothing_waits(emulator, rng, monkeypatch, dtype, side):
    monkeypatch.setattr("gpufilt.core.tiling._DEVICE_BUDGET", 10_000)
    launches = []
    for count in (1, 3, 9):
        images = gf.to_device(random_image(rng, (count, side, side), dtype), "cuda")
        before, waits = len(emulator.launches), emulator.synchronizations
        gf.equalize(images, mask=np.ones((side, side), bool))
        assert emulator.synchronizations == waits
        launches.append(len(emulator.launches) - before)
    assert launches[0] == max(launches) <= 3


def test_floats_and_references_do_not_wait(emulator, rng):
    images = gf.to_device(random_image(rng, (2, 9, 9), "float32"), "cuda")
    waits = emulator.synchronizations
    gf.otsu_threshold(gf.rescale(gf.match_histogram(gf.equalize(images), images), (1, 99)))
    assert emulator.synchronizations == waits


@pytest.mark.parametrize(
    "function",
    [
        gf.equalize,
        gf.otsu_threshold,
        lambda images: gf.clahe(images, 2),
        lambda images: gf.rescale(images, (1, 99)),
        lambda images: gf.match_histogram(images, images[0]),
    ],
)
def test_many_small_16_bit_images_need_little_memory(rng, function):
    images = random_image(rng, (2000, 8, 8), "uint16")
    function(images[:2])
    tracemalloc.start()
    function(images)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6  # their histograms would take 1e9


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize(("dtype", "levels"), [("uint8", 12), ("uint16", 300)])
def test_matching_is_exact(backend, rng, rounded, dtype, levels):
    images = rng.integers(0, levels, (2, 4, 6, 3)).astype(dtype)
    targets = rng.integers(0, 3, (3, levels)) * (rng.random((3, levels)) < 6 / levels)
    targets[:, 5] += 1
    for mask in (None, rng.random((4, 6)) < 0.5):
        given = {"rounded": rounded, "mask": mask}
        expected = [
            by_plane(tone.match, images[..., c], targets[c].tolist(), **given) for c in range(3)
        ]
        matched = backend(gf.match_histogram, images, None, targets, levels=levels, **given)
        assert_same(matched, np.stack(expected, -1).astype(dtype))
        shared = backend(gf.match_histogram, images, None, targets[0], levels=levels, **given)
        assert_same(shared[..., 0], matched[..., 0])


def test_shares_tie_as_the_decimals_that_they_are():
    image = np.arange(20, dtype=np.uint8).reshape(2, 10)
    expected = tone.match(image, [Fraction(1, 10)] * 10 + [0] * 10)
    matched = gf.match_histogram(image, histogram=[0.1] * 10 + [0] * 10, levels=20)
    assert_same(matched, expected.astype(np.uint8))


def test_products_of_counts_may_overflow(rng):
    a, b = rng.integers(1, 2**45, (2, 1000))
    c = a + rng.integers(0, 2**45, 1000)
    exact = [x * y // z for x, y, z in zip(a.tolist(), b.tolist(), c.tolist(), strict=True)]
    assert matching._scaled(a, b, c).tolist() == exact


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_an_image_matched_to_itself_is_unchanged(backend, rng, dtype):
    images = random_image(rng, (2, 9, 11, 2), dtype)
    assert_same(backend(gf.match_histogram, images, images), images)


def test_references_of_other_shapes(backend, rng):
    images, reference = random_image(rng, (2, 8, 9, 3), "uint8"), A.astype(np.int64) * 20
    expected = by_plane(tone.match, images, tone.counts_of(reference, 256).tolist())
    assert_same(backend(gf.match_histogram, images, reference), expected.astype(np.uint8))
    colour = random_image(rng, (5, 7, 3), "uint8")
    expected = gf.match_histogram(images, histogram=gf.histogram(colour))
    assert_same(backend(gf.match_histogram, images, colour), expected)
    first = backend(
        gf.match_histogram, np.moveaxis(images, 3, 1), np.moveaxis(colour, 2, 0), channel_axis=1
    )
    assert_same(np.moveaxis(first, 1, 3), expected)


def test_floats_get_the_references_bin_centres(backend):
    image = np.array([[5, -3, np.nan, 1, 0]], np.float32)
    matched = backend(gf.match_histogram, image, np.float32([[10, 13, 15, 18]]), levels=8)
    assert_same(matched, np.array([[17.5, 10.5, np.nan, 15.5, 13.5]], np.float32))
    matched = backend(gf.match_histogram, image, histogram=[1, 1, 1, 1])
    assert_same(matched, np.array([[0.875, 0.125, np.nan, 0.625, 0.375]], np.float32))


@pytest.mark.parametrize(
    "function",
    [
        gf.equalize,
        lambda images, **more: gf.match_histogram(images, A * 25, **more),
        lambda images, **more: gf.local_equalize(images, 5, **more),
        lambda images, **more: gf.clahe(images, 2, **more),
    ],
)
def test_luminance_scales_the_channels(backend, rng, function):
    images = random_image(rng, (2, 9, 10, 4), "uint8") // 2
    images[:, 0, :5] = 0
    before = images[..., :3].max(-1, keepdims=True).astype(int)
    after = function(before.astype(np.uint8)).astype(int)
    scaled = (2 * images[..., :3] * after + before) // np.maximum(2 * before, 1)
    expected = np.concatenate([np.where(before, scaled, after), images[..., 3:]], -1)
    assert_same(backend(function, images, luminance=True), expected.astype(np.uint8))
    first = backend(function, np.moveaxis(images[..., :3], 3, 1), luminance=True, channel_axis=1)
    assert_same(np.moveaxis(first, 1, 3), expected[..., :3].astype(np.uint8))


def test_luminance_keeps_the_hue_of_floats(backend, rng):
    image = rng.random((6, 7, 3), np.float32) / 2
    image[0, 0, 1] = np.nan
    result = backend(gf.equalize, image, luminance=True, mask=np.ones((6, 7), bool))
    assert np.isnan(result[0, 0]).all()
    assert_same(result.max(-1), gf.equalize(image.max(-1)))
    for old, new in zip(image[1], result[1], strict=True):
        assert colorsys.rgb_to_hsv(*new)[:2] == pytest.approx(colorsys.rgb_to_hsv(*old)[:2], 1e-4)


def test_another_result_type(backend):
    assert_same(backend(gf.equalize, A, dtype="float32"), gf.equalize(A).astype(np.float32))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.equalize(x, levels=9), "value 9, but levels=9"),
        (lambda x: gf.equalize(x, 257), "out_levels.*2 to 256"),
        (lambda x: gf.equalize(x, luminance=True), "luminance"),
        (lambda x: gf.equalize(x, mask=A > 9), "mask must have a true pixel"),
        (lambda x: gf.match_histogram(x), "either reference"),
        (lambda x: gf.match_histogram(x, A, np.ones(256)), "either reference"),
        (lambda x: gf.match_histogram(x, histogram=np.zeros(256)), "histogram sums to zero"),
        (lambda x: gf.match_histogram(x, histogram=-np.ones(256)), "histogram.*negative"),
        (lambda x: gf.match_histogram(x, histogram=np.ones(10)), "levels=10"),
        (lambda x: gf.match_histogram(x, histogram=np.ones((2, 256))), "histogram.*broadcast"),
        (lambda x: gf.match_histogram(x, A + 1, levels=10), "reference holds the value 10"),
        (lambda x: gf.match_histogram(x, [[300]]), "reference holds the value 300"),
        (lambda x: gf.match_histogram(x, A / 9), "reference must hold integers"),
        (lambda x: gf.match_histogram(x, np.dstack([A] * 3)), "reference.*must be grey"),
        (lambda x: gf.match_histogram(x, A[:0]), "reference must be an image with pixels"),
    ],
)
def test_errors(backend, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(backend.put(A))


def test_luminance_reaches_out_levels_beyond_the_images(backend):
    image = np.array([[[4, 2, 0], [3, 12, 6]]], np.uint8)
    result = backend(gf.equalize, image, 202, luminance=True, levels=16)
    assert result.tolist() == [[[100, 50, 0], [50, 201, 101]]]
