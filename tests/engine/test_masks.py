import numpy as np
import pytest

import gpufilt as gf
from gpufilt import ndimage
from gpufilt.core import tiling
from gpufilt.core.registry import operations
from tests.reference import volumes
from tests.support import DTYPES, assert_same, random_image

MASKED = [
    name
    for name, item in operations().items()
    if item.takes_mask and "nan_policy" in item.parameters
]


def as_if_nan(function, image, mask, **keywords):
    found = function(np.where(mask, image, np.nan), nan_policy="omit", **keywords)
    return np.where(mask, found, image)


@pytest.mark.parametrize("name", MASKED)
def test_is_as_if_the_others_were_nan(rng, monkeypatch, name):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 5000)
    images, mask = random_image(rng, (2, 30, 41), "uint8"), rng.random((30, 41)) < 0.6
    mask[8:25] = True  # some bands have no holes
    function, keywords = getattr(gf, name), dict(operations()[name].example, mode="wrap")
    result = function(images, mask=mask, **keywords)
    assert result.dtype == function(images, **keywords).dtype
    tolerance = 0 if operations()[name].result == "exact" else 0.501
    np.testing.assert_allclose(
        result, as_if_nan(function, images, mask, **keywords), 1e-5, tolerance
    )


@pytest.mark.parametrize("mode", ["shrink", "constant"])
@pytest.mark.parametrize("size", [(3, 3), (3, 3, 3), (13, 13)])
def test_against_each_windows_values(backend, rng, monkeypatch, size, mode):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 3000)
    image = random_image(rng, (5, 12, 37)[-len(size) :], "uint8")
    mask = rng.random(image.shape) < 0.5
    values = volumes.windows(np.where(mask, image, np.nan), np.ones(size), mode, 9)
    values[:, ~mask] = image[~mask]
    for function, expected in (
        (gf.median, volumes.median(values)),
        (gf.minimum, np.nanmin(values, axis=0)),
        (gf.mean, np.rint(volumes.mean(values))),
    ):
        result = backend(function, image, size, mask=backend.put(mask), mode=mode, cval=9)
        assert_same(result, expected.astype("uint8"))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_is_exact(rng, dtype):
    row, mask = random_image(rng, (1, 40), dtype), rng.random((1, 40)) < 0.7
    row[0, :2] = row.max()
    expected = row.copy()
    for at in np.flatnonzero(mask):
        near = slice(max(at - 1, 0), at + 2)
        values = np.sort(row[0, near][mask[0, near]])
        expected[0, at] = values[len(values) // 2]
    assert_same(gf.median(row, (1, 3), mask=mask, mode="shrink"), expected)


def test_huge_integers_stay_exact(backend):
    row, mask = 2**62 + np.array([[1, 5, -9, 3, 7, 7]]), np.array([[1, 1, 0, 1, 1, 1]])
    assert (backend(gf.median, row, (1, 3), mask=mask) - 2**62).tolist() == [[1, 5, -9, 7, 7, 7]]
    assert (backend(gf.opening, row, (1, 3), mask=mask) - 2**62).tolist() == [[1, 3, -9, 3, 7, 7]]


def test_what_is_made_of_huge_integers_stays_exact(backend):
    row, mask = np.array([[1, 5, -9, 3, 7, 7]]), np.array([[1, 1, 0, 1, 1, 1]], bool)
    huge = 2**62 + row
    for function, expected in [
        (gf.morphological_gradient, [4, 4, huge[0, 2], 4, 4, 0]),
        (gf.top_hat, [0, 2, huge[0, 2], 0, 0, 0]),
        (gf.black_hat, [4, 0, huge[0, 2], 2, 0, 0]),
        (gf.midpoint, [2**62 + x for x in (3, 3, -9, 5, 5, 7)]),
    ]:
        assert backend(function, huge, (1, 3), mask=mask).tolist() == [expected]
    least = backend(gf.median, row, (3, 1), mask=mask, mode="constant", cval=2**62 + 1)
    assert least[0, 0] == 2**62 + 1


def test_a_constant_stays_at_any_magnitude(backend):
    flat = np.full((5, 5), 2**62 + 1)
    assert_same(backend(gf.mean, flat, mask=np.eye(5) == 0), flat)


def test_a_true_that_is_stored_as_255(backend, rng):
    """As NumPy gets it from Pillow's 1-bit images."""
    image, mask = random_image(rng, (12, 14), "uint8"), rng.random((12, 14)) < 0.7
    bits = (mask * np.uint8(255)).view(bool)
    for function in (gf.median, gf.histogram):
        assert_same(backend(function, image, mask=bits), function(image, mask=mask))
    found = ndimage.median_filter(image, footprint=bits[:3, :3])
    assert_same(found, ndimage.median_filter(image, footprint=mask[:3, :3]))
    assert backend(gf.mse, bits, backend.put(mask)) == 0
    assert_same(backend(gf.mean, bits), gf.mean(mask))
    found = backend(ndimage.correlate, bits, np.ones((1, 2)), output=float)
    assert_same(found, ndimage.correlate(mask, np.ones((1, 2)), output=float))


def test_a_list_of_masked_arrays_is_refused():
    with pytest.raises(TypeError, match=r"numpy\.ma\.stack"):
        gf.project([np.ma.masked_equal(np.eye(3), 0)] * 2, "mean")


def test_a_wide_gaussian_fits_a_gpus_registers(backend, rng):
    image, mask = random_image(rng, (24, 30), "float32"), rng.random((24, 30)) < 0.7
    expected = as_if_nan(gf.gaussian, image, mask, sigma=2)
    found = backend(gf.gaussian, image, 2, mask=mask)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(image).max())


def test_a_nan_that_the_mask_leaves_in_follows_nan_policy(backend):
    row = np.array([[1, 2, np.nan, 4, 5, np.nan, 7, 8]], "float32")
    mask = np.arange(8)[None] != 5
    for function in (gf.mean, gf.median, gf.minimum):
        result = backend(function, row, (1, 3), mask=mask)
        assert np.flatnonzero(np.isnan(result)).tolist() == [1, 2, 3, 5]
        result = backend(function, row, (1, 3), mask=mask, nan_policy="omit")
        assert np.flatnonzero(np.isnan(result)).tolist() == [5]


def test_one_mask_serves_all_channels_and_out_may_be_the_input(rng):
    image, mask = random_image(rng, (9, 20, 3), "uint8"), rng.random((9, 20)) < 0.5
    expected = np.dstack([gf.median(image[..., at], threshold=40, mask=mask) for at in range(3)])
    assert_same(gf.median(image, threshold=40, mask=mask, out=image), expected)


def test_a_mask_of_the_wrong_shape_changes_nothing():
    image = np.arange(20, dtype="uint8").reshape(4, 5)
    with pytest.raises(ValueError, match=r"mask must have the shape \(4, 5\).*not \(5, 4\)"):
        gf.median(image, mask=np.ones((5, 4)), out=image)
    assert image.reshape(-1).tolist() == list(range(20))


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_statistics_count_the_marked_pixels(backend, rng, dtype):
    image, mask = random_image(rng, (400, 700), dtype), np.arange(700)[None] < 300
    assert backend(gf.moment, image, 2, mask=mask) == pytest.approx(image[:, :300].var(dtype=float))
    result = backend(gf.rescale, image, (5, 95), mask=mask)
    assert_same(result[:, :300], gf.rescale(image[:, :300], (5, 95)))


@pytest.mark.parametrize(
    "steps", ["gaussian:2", "median:times=2 negative:levels=1000", "rescale:levels=1000"]
)
def test_a_masked_array_comes_back_with_its_mask_and_its_holes(rng, steps):
    pixels = rng.integers(100, 900, (12, 20), "int16")
    pixels[3:6, 4:9] = -32768
    masked, other = (
        np.ma.masked_equal(pixels, -32768),
        np.ma.array(abs(pixels // 40), mask=pixels < 0),
    )
    result = gf.Pipeline(steps)(masked)
    assert_same(result.mask, masked.mask)
    assert result.fill_value == -32768
    assert (result.data[masked.mask] == -32768).all()
    other.data[~other.mask] = masked.compressed()
    assert_same(result.compressed(), gf.Pipeline(steps)(other).compressed())
    assert (gf.Pipeline("mean")(masked, levels=1000).data[masked.mask] == -32768).all()
    assert gf.histogram(masked, levels=1000).sum() == masked.count()


def test_a_frame_that_is_all_masked_stays_as_it_is():
    frames = np.ma.masked_equal(np.array([[[7, 7]], [[1, 3]]], "uint8"), 7)
    assert gf.rescale(frames, channel_axis=None).data.tolist() == [[[7, 7]], [[0, 255]]]


def test_a_lazy_mask(rng):
    da = pytest.importorskip("dask.array")
    images, mask = random_image(rng, (2, 20, 30, 3), "uint8"), rng.random((20, 30)) < 0.5
    lazy = gf.mean(da.from_array(images, 7), 5, mask=da.from_array(mask, 11), mode="wrap")
    assert_same(lazy.compute(), gf.mean(images, 5, mask=mask, mode="wrap"))


@pytest.mark.parametrize("mode", ["nearest", "constant", "shrink", "wrap"])
@pytest.mark.parametrize(("dtype", "channels"), [("uint8", 1), ("float32", 3)])
def test_kernels_that_read_the_mask_on_long_rows(rng, dtype, channels, mode):
    images = random_image(rng, (2, 23, 301, channels), dtype)
    shared = (rng.random((23, 301)) < 0.6) * np.uint8(255)
    for function, keywords in [
        (gf.mean, {"size": (4, 5)}),
        (gf.mean, {"size": 11}),
        (gf.gaussian, {"sigma": 1.5}),
        (gf.minimum, {"size": (7, 10)}),
        (gf.maximum, {"footprint": np.eye(11) + np.eye(11)[::-1]}),
    ]:
        for mask in (shared.view(bool)[..., None], rng.random(images.shape) < 0.6):
            found = function(images, mask=mask, mode=mode, cval=9, **keywords)
            expected = as_if_nan(
                function, images.astype(float), mask, mode=mode, cval=9, **keywords
            )
            tolerance = 0.501 if dtype == "uint8" else 1e-5 * np.abs(images).max()
            np.testing.assert_allclose(found, expected, 0, tolerance)


@pytest.mark.parametrize(
    ("dtype", "size", "even"),
    [("int8", (5, 5), "upper"), ("float32", (2, 4), "lower"), ("float32", (2, 3, 3), "upper")],
)
def test_medians_with_any_number_of_holes(rng, dtype, size, even):
    image = random_image(rng, (4, 30, 90)[-len(size) :], dtype)
    share = np.linspace(-0.2, 1.2, 90)
    mask = rng.random(image.shape) < share
    if dtype == "float32":
        image[rng.random(image.shape) < share[::-1] / 2] = np.nan
    values = np.sort(volumes.windows(np.where(mask, image, np.nan), np.ones(size), "nearest", 0), 0)
    index = np.maximum((~np.isnan(values)).sum(0) - (even == "lower"), 0) // 2
    expected = np.take_along_axis(values, index[None], 0)[0]
    found = gf.median(image, size, even=even, mask=mask, nan_policy="omit")
    assert_same(found, np.where(mask, expected, image).astype(dtype))
    holed = np.where(mask, image, np.nan).astype("float32")
    assert_same(gf.median(holed, size, even=even, nan_policy="omit"), expected.astype("float32"))
