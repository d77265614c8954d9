import numpy as np
import pytest
from skimage import data, filters

import gpufilt as gf
from tests.reference import tone
from tests.support import assert_same, random_image

# Below and above a vector, a block of slots, and a piece; with each number of channels.
SHAPES = [(1, 1, 1, 1), (2, 3, 5, 2), (3, 29, 31, 3), (2, 20, 21, 4), (1, 131, 133, 3)]


def from_counts(counts, columns=1):
    return np.repeat(np.arange(len(counts), dtype=np.uint8), counts).reshape(-1, columns)


def each_plane(function, images, *others):
    count, _, _, channels = images.shape
    return np.array(
        [
            [function(*(x[n, ..., c] for x in (images, *others))) for c in range(channels)]
            for n in range(count)
        ]
    )


def test_worked_histogram(backend):
    rows = [[1, 2, 0, 4], [1, 0, 0, 7], [2, 2, 1, 0], [4, 1, 2, 1], [2, 0, 1, 1]]
    counts = backend(gf.histogram, np.array(rows, np.uint8), levels=8)
    assert_same(counts, np.array([5, 7, 5, 0, 2, 0, 0, 1], np.int64))


def test_worked_moments(backend):
    rows = [[0, 0, 1, 1, 2], [1, 2, 3, 0, 1], [3, 3, 2, 2, 0], [2, 3, 1, 0, 0], [1, 1, 3, 2, 2]]
    image = np.array(rows, np.uint8)
    assert backend(gf.moment, image, 1) == 1.44
    assert backend(gf.moment, image, 2) == pytest.approx(1.1264, rel=1e-14)


def test_worked_otsu(backend):
    assert backend(gf.otsu_threshold, from_counts([15, 5, 4, 3, 2, 1]), levels=6) == 1


def test_worked_transform(backend):
    counts = backend(gf.transform_histogram, np.array([0, 4, 2, 1, 2]), [0, 2, 3, 3, 3])
    assert_same(counts, np.array([0, 0, 4, 5, 0]))


@pytest.mark.parametrize("shape", SHAPES)
def test_counts_of_each_plane(backend, rng, shape):
    images, mask = random_image(rng, shape, "uint8"), rng.random(shape) < 0.7
    mask[:, 0, 0] = True
    counts = backend(gf.histogram, images)
    assert_same(counts, each_plane(lambda x: tone.counts_of(x, 256), images))
    counts = backend(gf.histogram, images, mask=mask)
    assert_same(counts, each_plane(lambda x, m: tone.counts_of(x, 256, m), images, mask))


@pytest.mark.parametrize("channels", [1, 3])
def test_65536_levels(backend, rng, channels):
    images = random_image(rng, (2, 40, 50, channels), "uint16")
    images[0, 10:], images[1, 0, 0] = 65535, 0
    assert_same(
        backend(gf.histogram, images), each_plane(lambda x: tone.counts_of(x, 65536), images)
    )


def test_threads_share_a_large_image(rng):
    images = random_image(rng, (3, 700, 801, 1), "uint16") >> 3
    images[1] = 9
    assert_same(gf.histogram(images), each_plane(lambda x: tone.counts_of(x, 65536), images))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_bytes_with_flat_stretches(rng, channels):
    images = np.tile(random_image(rng, (2, 1, 1, channels), "int8"), (1, 450, 451, 1))
    images.reshape(-1)[::997] = rng.integers(-128, 128, len(images.reshape(-1)[::997]))
    expected = each_plane(lambda x: tone.counts_of(x.clip(-100, 27) + 100, 128), images)
    assert_same(gf.histogram(images, value_range=(-100, 27)), expected)


def test_signed_and_wide_scales(backend):
    counts = backend(gf.histogram, np.array([[-32768, -1, 0, 0, 32767]], np.int16))
    assert counts[[0, 32767, 32768, 65535]].tolist() == [1, 1, 2, 1]
    top = 2**64 - 1
    image = np.array([[0, top - 2, top - 1, top, top]], np.uint64)
    assert backend(gf.histogram, image, value_range=(top - 2, top)).tolist() == [2, 1, 2]
    assert backend(gf.otsu_threshold, image, value_range=(top - 2, top)) == top - 2
    assert backend(gf.histogram, np.array([[True, False, True]])).tolist() == [1, 2]


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_floats_are_binned_over_their_own_finite_range(backend, rng, shape):
    images = random_image(rng, shape, "float32")
    images[:, 1, :3] = np.array([np.nan, np.inf, -np.inf])[:, None]
    expected = each_plane(lambda x: tone.counts_of(tone.float_bins(x), 257)[:256], images)
    assert_same(backend(gf.histogram, images), expected)


def test_float_bins(backend):
    image = np.arange(99, dtype=np.float32).reshape(9, 11)
    for levels in (7, 49, 98):
        assert_same(backend(gf.histogram, image, levels=levels), np.histogram(image, levels)[0])
    assert backend(gf.histogram, image, levels=2, value_range=(10, 20)).tolist() == [15, 84]
    assert backend(gf.histogram, image, levels=2, mask=image < 4).tolist() == [2, 2]
    assert backend(gf.histogram, image * 0, levels=2).tolist() == [99, 0]
    assert backend(gf.histogram, image * np.nan, levels=2).tolist() == [0, 0]


def test_the_widest_float_range():
    image = np.array([[-1.7e308, -1e307, 1e307, 1.7e308]])
    assert gf.histogram(image, levels=4).tolist() == [1, 1, 1, 1]
    assert gf.otsu_threshold(image, levels=2) == 0


def test_result_shapes_and_masks_in_any_layout(backend, rng):
    images = random_image(rng, (2, 3, 6, 7), "uint8")
    for shape in [(6, 7), (2, 6, 7), (2, 3, 6, 7), (1, 3, 6, 7)]:
        mask = rng.random(shape) < 0.6
        full = np.broadcast_to(mask[:, None] if len(shape) == 3 else mask, images.shape)
        last = [np.moveaxis(array, 1, -1) for array in (images, full)]
        expected = each_plane(lambda x, m: tone.counts_of(x, 256, m), *last)
        assert_same(backend(gf.histogram, images, mask=mask, channel_axis=1), expected)
        moved = np.moveaxis(mask, 1, -1) if len(shape) == 4 else mask
        assert_same(backend(gf.histogram, last[0], mask=backend.put(moved * 255)), expected)
    assert backend(gf.moment, images, 1).shape == (2, 3)
    assert backend(gf.otsu_threshold, images[0, 0]).shape == ()
    assert_same(backend(gf.histogram, images[0, :, :0]), np.zeros((3, 256), np.int64))


@pytest.mark.parametrize("name", ["camera", "coins", "moon", "page", "text"])
def test_otsu_agrees_with_scikit_image(name):
    image = getattr(data, name)()
    assert gf.otsu_threshold(image) == filters.threshold_otsu(image)
    assert_same(gf.threshold(image, "otsu") == 255, image > filters.threshold_otsu(image))
    floats = image.astype(np.float32) * 3 - 100
    half_bin = np.ptp(floats) / 512
    assert gf.otsu_threshold(floats) == pytest.approx(filters.threshold_otsu(floats) + half_bin)


@pytest.mark.parametrize(("dtype", "shape"), [("uint8", (3, 9, 9, 3)), ("uint16", (3, 9, 9, 2))])
def test_otsu_of_each_plane(backend, rng, monkeypatch, dtype, shape):
    monkeypatch.setattr("gpufilt.engine.statistics.table_bytes", lambda planes: 1)
    images, mask = random_image(rng, shape, dtype), rng.random(shape) < 0.5
    expected = each_plane(tone.otsu, images, mask).astype(dtype)
    assert_same(backend(gf.otsu_threshold, images, mask=mask), expected)
    white = images > each_plane(tone.otsu, images)[:, None, None]
    expected = (white * np.iinfo(dtype).max).astype(dtype)
    assert_same(backend(gf.threshold, images, "otsu"), expected)


def test_otsu_takes_the_smallest_of_a_tie(rng):
    for _ in range(40):
        half = rng.integers(1, 9000, 3).tolist()
        image = from_counts([*half, int(rng.integers(0, 9000)), *half[::-1]]).astype(np.uint16)
        image += 60000
        assert gf.otsu_threshold(image, value_range=(59000, 60100)) == tone.otsu(image)


@pytest.mark.parametrize(("dtype", "value"), [("uint8", 77), ("int16", -5), ("float32", 0.25)])
def test_otsu_of_a_constant_image_is_its_value(backend, dtype, value):
    assert backend(gf.otsu_threshold, np.full((5, 6), value, dtype)) == value


def test_otsu_threshold_keeps_nan(backend):
    image = np.array([[1, 2, np.nan, 8, 9]], np.float32)
    assert_same(backend(gf.threshold, image, "otsu"), np.array([[0, 0, np.nan, 1, 1]], np.float32))
    assert np.isnan(backend(gf.otsu_threshold, image * np.nan))


@pytest.mark.parametrize("shape", SHAPES)
def test_moments_survive_an_offset_and_skip_nan(backend, rng, shape):
    images = (1e6 + rng.standard_normal(shape)).astype(np.float32)
    images[:, 1::7, ::3] = np.nan
    mean = np.nanmean(images, (1, 2), np.float64, keepdims=True)
    np.testing.assert_allclose(backend(gf.moment, images, 1), mean[:, 0, 0], 1e-14, strict=True)
    for order in (2, 3):
        expected = np.nanmean((images - mean) ** order, (1, 2))
        np.testing.assert_allclose(backend(gf.moment, images, order), expected, 1e-9, 1e-9)


def test_moments_do_not_depend_on_threads(rng):
    image, results = random_image(rng, (900, 900), "float32"), set()
    for threads in (1, 3, None):
        gf.set_num_threads(threads)
        results.add(float(gf.moment(image, 2)))
    assert len(results) == 1


@pytest.mark.parametrize("dtype", ["uint8", "int8"])
def test_transform_predicts_lookup(rng, dtype):
    images, table = random_image(rng, (2, 9, 9, 3), dtype), random_image(rng, 256, dtype)
    predicted = gf.transform_histogram(gf.histogram(images), table)
    assert_same(predicted, gf.histogram(gf.lookup(images, table)))
    assert gf.transform_histogram([0.25, 0.75], [3, 0]).tolist() == [0.75, 0, 0, 0.25]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.histogram(x, levels=8), "value 11, but levels=8"),
        (lambda x: gf.otsu_threshold(x, levels=11), "value 11, but levels=11"),
        (lambda x: gf.histogram(x, mask=np.zeros((3, 4), bool)), "mask must have a true pixel"),
        (lambda x: gf.histogram(x, mask=np.ones((4, 3), bool)), r"mask.*\(3, 4\).*\(4, 3\)"),
        (lambda x: gf.histogram(x.astype("int32")), "levels"),
        (lambda x: gf.histogram(x.astype("int32"), levels=2**30), "at most 16777216"),
        (lambda x: gf.moment(x, 0), "order"),
        (lambda x: gf.transform_histogram(x, [0, 1, 2]), "table must be 4 integers"),
        (lambda x: gf.transform_histogram(x, [0, 1, 2, -1]), "table.*-1"),
    ],
)
def test_errors(backend, call, message):
    with pytest.raises(ValueError, match=message):
        call(backend.put(np.arange(12, dtype=np.uint8).reshape(3, 4)))
