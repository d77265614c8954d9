import numpy as np
import pytest
import scipy.ndimage

import gpufilt as gf
from gpufilt.batch.tiled import Tiled
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from gpufilt.core.registry import operations
from tests.reference import volumes
from tests.support import assert_same, random_image

CUBE = np.ones((3, 3, 3), bool)
BALL = np.square(np.indices((5, 5, 5)) - 2).sum(axis=0) <= 4
MIXED = ("wrap", "shrink", "constant")


@pytest.fixture
def volume(rng):
    return random_image(rng, (6, 9, 37), "uint8")


@pytest.fixture
def small_bands(monkeypatch):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 3000)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 3000)


def assert_close(actual, expected, tolerance=1e-3):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=tolerance)


def test_a_gaussian_of_one_voxel(backend):
    point = np.zeros((9, 9, 9), "float32")
    point[4, 4, 4] = 1
    result = backend(gf.gaussian, point, 1, spatial_dims=3)
    assert (result[4, 4, 4], result.sum()) == pytest.approx((0.0635, 1), abs=1e-4)


@pytest.mark.parametrize("mode", ["nearest", "shrink", MIXED, ("reflect", "constant", "mirror")])
@pytest.mark.parametrize(
    ("size", "method"),
    [
        ((3, 3, 3), "network"),
        ((4, 3, 5), "general"),
        ((5, 1, 1), "network"),
        ((1, 3, 3), "network"),
    ],
)
def test_median(backend, volume, small_bands, size, method, mode):
    with force(ranks=method):
        result = backend(gf.median, volume, size, mode=mode, cval=9)
    assert_close(result, volumes.median(volumes.windows(volume, np.ones(size), mode, 9)), 0)


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_nan_reaches_just_its_windows(backend, volume, nan_policy):
    holed = np.where(volume < 4, np.float32("nan"), volume)
    values = volumes.windows(holed, CUBE)
    spoilt = np.isnan(values).any(axis=0) & (nan_policy == "propagate")
    for function, expected in (
        (gf.median, volumes.median(values)),
        (gf.mean, volumes.mean(values)),
    ):
        result = backend(function, holed, (3, 3, 3), nan_policy=nan_policy)
        assert_close(result, np.where(spoilt, np.nan, expected))


@pytest.mark.parametrize("mode", ["mirror", MIXED])
@pytest.mark.parametrize(
    "footprint", [np.ones((4, 5, 11)), BALL, np.pad(BALL, ((0, 0), (0, 0), (4, 2)))]
)
def test_extremes(backend, volume, small_bands, footprint, mode):
    values = volumes.windows(volume, footprint, mode, 9)
    result = backend(gf.maximum, volume, footprint=footprint, mode=mode, cval=9)
    assert_close(result, np.nanmax(values, axis=0), 0)


def test_morphology_is_scipys(backend, volume):
    result = backend(gf.top_hat, volume, (3, 5, 11), mode="reflect")
    assert_same(result, scipy.ndimage.white_tophat(volume, (3, 5, 11)))


@pytest.mark.parametrize("mode", ["reflect", "constant", MIXED])
def test_means_and_variances(backend, volume, small_bands, mode):
    values, own = volumes.windows(volume, np.ones((3, 4, 5)), mode, 9), {"mode": mode, "cval": 9}
    assert_close(backend(gf.mean, volume, (3, 4, 5), **own), np.rint(volumes.mean(values)), 0)
    variance = backend(gf.local_variance, volume + 1e9, (3, 4, 5), mode=mode, cval=1e9 + 9)
    assert_close(variance, volumes.variance(values))


@pytest.mark.parametrize("is_separable", [False, True])
def test_convolution_is_scipys(backend, rng, volume, small_bands, is_separable):
    lines = np.ix_([1.0, 2, 4, 1], [3, 1, -1], [1, 2, 3, 4, 5])
    weights = lines[0] * lines[1] * lines[2] / 99 if is_separable else rng.normal(size=(4, 3, 5))
    expected = scipy.ndimage.convolve(volume.astype(float), weights, mode="constant", cval=3)
    assert_close(backend(gf.convolve, volume, weights, mode="constant", cval=3), expected, 0.01)


def test_spacing_gives_sigma_and_derivatives_their_unit(backend, volume):
    spacing, floats = (2, 0.5, 0.25), volume.astype(float)
    expected = scipy.ndimage.gaussian_filter(floats, (0.25, 1, 2), mode="nearest")
    assert_close(backend(gf.gaussian, volume, 0.5, spacing=spacing), expected, 0.501)
    slopes = [scipy.ndimage.sobel(floats, at, mode="nearest") / spacing[at] for at in range(3)]
    assert_close(backend(gf.gradient, volume, spacing=spacing), slopes)
    magnitude = backend(gf.gradient_magnitude, volume, spacing=spacing)
    assert_close(magnitude, np.linalg.norm(slopes, axis=0))
    z, y, x = (np.indices((4, 5, 6)).T * spacing).T
    bowl = (z**2 + 2 * y**2 + 3 * x**2).astype("float32")
    assert_close(backend(gf.laplacian, bowl, spacing=spacing)[1:-1, 1:-1, 1:-1], 12)


@pytest.mark.parametrize("method", ["network", "sliding"])
def test_the_max_median_family_takes_13_lines(backend, volume, method):
    medians = volumes.line_medians(volume, 3, "wrap")
    with force(lines=method):
        result = backend(gf.multistage_median, volume, 3, mode="wrap", spatial_dims=3)
        highest = gf.generalized_max_median(volume, (5, 5, 5), 2)
    assert_close(result, np.clip(volume, medians.min(axis=0), medians.max(axis=0)), 0)
    assert_close(highest, volumes.line_medians(volume, 5).max(axis=0), 0)


def test_the_other_order_statistics(backend, rng, volume):
    sparse = rng.choice([0, 0, 0, 0, 5, 9, 200], volume.shape).astype("uint8")
    result = backend(gf.adaptive_median, sparse, 5, spatial_dims=3)
    assert_close(result, volumes.adaptive_median(sparse, 5), 0)
    with force(trimmed="sums", ranks="general"):
        result = backend(gf.trimmed_mean, volume, footprint=BALL, trim=10)
    assert_close(result, np.sort(volumes.windows(volume, BALL), axis=0)[5:-5].mean(axis=0), 0.5)
    colours = rng.integers(0, 4, (4, 5, 9, 3), "uint8")
    result = backend(gf.vector_median, colours, (2, 3, 3), norm=1)
    assert_close(result, volumes.vector_median(colours, CUBE[:2]), 0)


SYMMETRIC = {
    name: {"spatial_dims": 3}
    | {key: x for key, x in item.example.items() if key in ("rank", "q", "trim", "sigma", "boost")}
    | {key: x for key, x in item.example.items() if key in ("low_sigma", "cutoff", "low", "high")}
    for name, item in operations().items()
    if item.is_step
    and "spatial_dims" in item.parameters
    and item.function.__module__.split(".")[2] in ("rank", "morphology", "linear")
    and name not in ("directional_median", "vector_median", "gradient_direction")
    and not name.startswith(("corr", "conv"))
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_transposed_volume_gives_the_transposed_result(volume, name):
    function, keywords = getattr(gf, name), SYMMETRIC[name]
    result = function(volume, **keywords)
    turned = function(volume.transpose(2, 0, 1), **keywords).transpose(1, 2, 0)
    assert_close(turned, result, 1 if operations()[name].result == "same" else 1e-3)


def test_colour_volumes_in_a_batch(backend, rng):
    batch = random_image(rng, (2, 4, 5, 12, 3), "uint8")
    expected = scipy.ndimage.median_filter(batch, (1, 3, 3, 3, 1), mode="nearest")
    assert_same(backend(gf.median, batch, (3, 3, 3)), expected)
    moved = backend(gf.median, np.moveaxis(batch, -1, 0), (3, 3, 3), channel_axis=0)
    assert_same(moved, np.moveaxis(expected, -1, 0))
    assert_same(
        gf.median(batch[0, 0], (3, 3, 3)),
        scipy.ndimage.median_filter(batch[0, 0], 3, mode="nearest"),
    )


def test_signals(backend, volume):
    result = backend(gf.median, volume[0, 0], 5, mode="mirror", spatial_dims=1)
    assert_same(result, scipy.ndimage.median_filter(volume[0, 0], 5, mode="mirror"))
    result = backend(gf.correlate, volume, [1, 2, -4], spatial_dims=1)
    assert_close(result, scipy.ndimage.correlate1d(volume.astype(int), [1, 2, -4], mode="nearest"))
    assert_same(backend(gf.rescale, volume, spatial_dims=1)[2, 3], gf.rescale(volume[2, 3:4])[0])


def test_keep_applies_to_its_own_axis(backend, volume):
    result = backend(gf.median, volume, mode=("keep", "wrap"))
    assert_same(result[:, ::8], volume[:, ::8])
    assert_same(result[:, 1:-1], gf.median(volume, mode="wrap")[:, 1:-1])


STATISTICS = {
    "histogram": {},
    "moment": {"order": 2},
    "otsu_threshold": {},
    "equalize": {},
    "rescale": {"percentiles": (5, 95)},
    "threshold": {"level": "otsu"},
    "match_histogram": {"reference": np.arange(240, dtype="uint8").reshape(8, 30) // 3},
}


@pytest.mark.parametrize("name", STATISTICS)
def test_statistics_are_of_the_whole_stack(backend, volume, name):
    function, fading = getattr(gf, name), volume // np.arange(1, 7, dtype="uint8")[:, None, None]
    expected = function(fading.reshape(-1, 37), **STATISTICS[name])
    result = backend(function, fading, spatial_dims=3, **STATISTICS[name])
    assert_close(np.reshape(result, np.shape(expected)), expected, 0)


def test_adaptive_mmse_estimates_one_noise_for_the_stack(backend, volume):
    values = volumes.windows(volume, CUBE)
    mean, variance = volumes.mean(values), volumes.variance(values)
    expected = mean + np.maximum(1 - variance.mean() / variance, 0) * (volume - mean)
    assert_close(backend(gf.adaptive_mmse, volume, (3, 3, 3)), expected, 0.51)


def test_quality_is_measured_for_each_volume(backend, rng, volume):
    metrics = pytest.importorskip("skimage.metrics")
    noisy = volume // 2 + rng.integers(0, 99, volume.shape, "uint8")
    expected = metrics.structural_similarity(volume, noisy, win_size=5)
    result = backend.get(gf.ssim(volume, backend.put(noisy), size=5, spatial_dims=3))
    assert result == pytest.approx(expected)
    expected = metrics.peak_signal_noise_ratio(volume, noisy)
    assert gf.psnr(volume, noisy, spatial_dims=3) == pytest.approx(expected)


@pytest.mark.parametrize("how", ["max", "min", "median", "mean", "sum", "std"])
@pytest.mark.parametrize("axis", [0, -1])
def test_project(backend, volume, how, axis):
    holed = np.where(volume == 7, np.float32("nan"), volume)
    for stack in (volume, holed)[: 2 if how in ("min", "median") else 1]:
        if how == "median":
            expected = np.sort(stack, axis).take(stack.shape[axis] // 2, axis)
            expected = np.where(np.isnan(stack).any(axis), np.nan, expected)
        else:
            expected = getattr(np, how)(stack.astype(float), axis)
        result = backend(gf.project, stack, how, axis)
        assert result.dtype == (stack.dtype if how in ("max", "min", "median") else np.float32)
        assert_close(result, expected, 0)


STEPS = [
    "median:size=3x3x3,mode=[wrap,reflect,nearest]",
    "maximum:size=5x3x11,mode=wrap gaussian:1",
    "gaussian:sigma=1,spacing=2x1x1 rescale:percentiles=2x98,spatial_dims=3",
    "equalize median:size=3x1x1 equalize:spatial_dims=3",
    "adaptive-mmse:size=3x3x3",
    "median:size=5,spatial_dims=1",
    "mean:size=3x3x3,mask=mask.npy",
    "rescale:spatial_dims=3,mask=mask.npy",
]


@pytest.fixture(params=STEPS)
def pipeline(request, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", rng.random((9, 37)) < 0.7)
    made = gf.Pipeline(request.param)
    assert gf.Pipeline(str(made)) == made
    return made


def test_steps_on_dask(volume, pipeline):
    batch = np.stack([volume, volume // 2])
    lazy = pipeline(pytest.importorskip("dask.array").from_array(batch, (1, 2, 4, 20)))
    assert_same(lazy.compute(scheduler="synchronous"), pipeline(batch))


@pytest.mark.parametrize("sides", [(4, 20), (4, 5, 37)])
def test_steps_in_tiles(volume, pipeline, sides):
    batch = np.stack([volume, volume // 2])
    tiled, result = Tiled(pipeline.steps, batch.shape, batch.dtype, None, None), batch * 0
    function_of = tiled.filtering(batch.__getitem__, sides, None)
    for tile in tiled.tiles(sides):
        result[tile.place] = function_of(tile)(tile.gather(batch.__getitem__))
    assert_same(result, pipeline(batch))


def test_volume_steps_fuse(backend, volume, small_bands):
    pipeline = gf.Pipeline("median:3x3x3", "gaussian:1x1x1,mode=wrap", "negative")
    expected = gf.negative(gf.gaussian(gf.median(volume, (3, 3, 3)), (1, 1, 1), mode="wrap"))
    assert_close(backend(pipeline, volume), expected, 1)


def test_a_projection_is_a_step_and_is_lazy(rng):
    stack = random_image(rng, (5, 3, 8, 9), "uint8")
    pipeline = gf.Pipeline("project:max", "vector-median")
    expected = gf.vector_median(stack.max(axis=0), channel_axis=0)
    assert_same(pipeline(stack, channel_axis=1), expected)
    lazy = pytest.importorskip("dask.array").from_array(stack, 2)
    assert_same(pipeline(lazy, channel_axis=1).compute(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.median(x[0], (3, 3, 3)), r"three axes.*not shape \(9, 37\)"),
        (lambda x: gf.median(x, (3, 3), spatial_dims=3), "size must be .*spatial_dims is 3"),
        (lambda x: gf.gaussian(x, (1, 1, 1), spatial_dims=2), "sigma must be a pair"),
        (lambda x: gf.mean(x, footprint=CUBE[0], spatial_dims=3), "footprint must be a 3-D"),
        (lambda x: gf.median(x, spatial_dims=4), "spatial_dims must be an integer from 1 to 3"),
        (lambda x: gf.median(x, (3, 3, 3), mode=("wrap", "wrap")), "mode must be .slices"),
        (lambda x: gf.gaussian(x, 1, spacing=(1, 0, 1)), "spacing must be greater than 0"),
        (lambda x: gf.Pipeline("gaussian:1,spacing=file")(x), "needs a file"),
        (lambda x: gf.gradient(x, "roberts", spatial_dims=3), "'roberts' needs spatial_dims=2"),
        (lambda x: gf.gradient_direction(x, spatial_dims=3), "gradient_direction needs"),
        (lambda x: gf.directional_median(x, 3, "diagonal", spatial_dims=3), "'diagonal' needs"),
        (lambda x: gf.correlate(x, "binomial", spatial_dims=3), "named masks are flat"),
        (lambda x: gf.laplacian(x, 26, spacing=(2, 1, 1)), "the same spacing on every axis"),
        (lambda x: gf.median(x, (99, 99, 1)), "at most 4095"),
        (lambda x: gf.max_median(x, (3, 5, 5)), "the same on every axis"),
        (lambda x: gf.project(x[:0]), "nothing to project"),
    ],
)
def test_errors_name_their_cause(volume, call, message):
    with pytest.raises(ValueError, match=message):
        call(volume)
