"""Random calls against slow references. Every seventh runs on the emulated GPU."""

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage

import gpufilt as gf
from gpufilt.core import tiling
from tests import ndimage_calls
from tests.conftest import Backend
from tests.reference import objects, restoring, volumes
from tests.reference.stencils import pixel_by_pixel
from tests.stress.drawing import MODES, assert_near, dtype_of, levels_of, pick, shape_of
from tests.support import DTYPES, assert_same

NUMBERS = [name for name in DTYPES if name != "bool"]


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


@pytest.fixture
def somewhere(seed, request, monkeypatch):
    if seed % 2:  # so that small arrays are cut into bands
        monkeypatch.setattr(tiling, "_HOST_BUDGET", 4000)
        monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 4000)
    if seed % 7 < 6:
        return Backend("cpu", "cpu")
    request.getfixturevalue("emulator")
    return Backend("cuda-emulated", "cuda:0")


REDUCTIONS = {
    gf.median: volumes.median,
    gf.minimum: lambda values: np.fmin.reduce(values),
    gf.maximum: lambda values: np.fmax.reduce(values),
    gf.mean: volumes.mean,
    gf.local_variance: volumes.variance,
}


@pytest.mark.seeds(13, 500)
def test_windows_of_any_axes_with_masks(somewhere, rng, seed):
    axes, function = pick(rng, [1, 2, 3, 3]), pick(rng, list(REDUCTIONS))
    image = levels_of(rng, shape_of(rng, axes), dtype_of(seed))
    size = tuple(pick(rng, [1, 2, 3, 3, 4, 5, 9]) for _ in range(axes))
    modes = tuple(pick(rng, [*MODES, "shrink"]) for _ in range(axes))
    given = {"mode": modes if rng.random() < 0.4 else modes[0], "cval": 1}
    footprint, mask = np.ones(size, bool), np.ones(image.shape, bool)
    if function is not gf.local_variance and rng.random() < 0.3:
        footprint = given["footprint"] = rng.random(size) < 0.6
        footprint[tuple(side // 2 for side in size)] = True
    else:
        given["size"] = size
    if rng.random() < 0.6:
        mask = given["mask"] = rng.random(image.shape) < pick(rng, [0.1, 0.6, 0.99])
    values = volumes.windows(np.where(mask, image, np.nan), footprint, given["mode"], 1)
    result = somewhere(function, image, spatial_dims=axes, channel_axis=None, **given)
    assert_near(result, np.where(mask, REDUCTIONS[function](values), image))


def formula(rng, axes, depth=3):
    """The text of an expression in ``w``, whose value is exact or nearly so."""
    if not depth:
        if rng.random() < 0.6:
            return f"w[{', '.join(str(rng.integers(-3, 4)) for _ in range(axes))}]"
        starts = rng.integers(-4, 2, axes)
        block = ", ".join(f"{x}:{x + pick(rng, [1, 3, 3, 5])}" for x in starts)
        return f"np.{pick(rng, ['sum', 'min', 'max', 'median', 'ptp'])}(w[{block}])"
    a, b, c = (formula(rng, axes, rng.integers(depth)) for _ in range(3))
    forms = [f"({a} + {b})", f"({a} - {b})", f"abs({a} - 3 * {b})", f"np.maximum({a}, {b})"]
    forms += [f"np.where({a} > {b}, {c}, -{a})", f"({a} // 4 + {b} % 7)", f"np.clip({a}, 3, 50)"]
    return pick(rng, forms)


@pytest.mark.seeds(7, 200)
def test_random_stencils(somewhere, rng, seed):
    axes, mode = pick(rng, [2, 2, 3]), pick(rng, MODES)
    image = levels_of(rng, shape_of(rng, axes, 500), dtype_of(seed, NUMBERS))
    text = formula(rng, axes)
    function = eval(f"lambda w: {text}", {"np": np})
    result = somewhere(gf.stencil(function), image, mode=mode, cval=5, channel_axis=None)
    assert_near(result, pixel_by_pixel(function, image, mode=mode, cval=5))


@pytest.mark.seeds(6, 200)
def test_denoisers(somewhere, rng, seed):
    axes, channels, dtype = pick(rng, [2, 2, 3]), pick(rng, [1, 3]), dtype_of(seed, NUMBERS)
    image = levels_of(rng, (*shape_of(rng, axes, 400), channels), dtype)
    layout = {"spatial_dims": axes, "channel_axis": -1}
    if seed % 4 == 0:
        radius = pick(rng, [1, 2, 5])
        result = somewhere(gf.bilateral, image, 1.5, 30, radius, **layout)
        assert_near(result, restoring.bilateral(image, 1.5, 30, radius))
    elif seed % 4 == 1:
        patch, search = pick(rng, [1, 3]), 3 if axes == 3 else pick(rng, [3, 5])
        result = somewhere(gf.nl_means, image, 30, patch, search, **layout)
        assert_near(result, restoring.nl_means(image, 30, patch, search), 1e-3)
    elif seed % 4 == 2:
        size, plane = pick(rng, [3, 5]), image[..., 0]
        median, bright, dark = restoring.outliers(plane, size, 1.01, 3)
        result = somewhere(gf.remove_outliers, image, size, 1.01, "both", noise_sigma=3, **layout)
        assert_near(result[..., 0], np.where(bright | dark, median, plane))
    else:
        psf, image = rng.random([pick(rng, [1, 3, 5]) for _ in range(axes)]) + 0.1, abs(image) + 1
        result = somewhere(gf.richardson_lucy, image, psf, 3, **layout)
        assert_near(result[..., 0], restoring.richardson_lucy(image[..., 0] * 1.0, psf, 3), 1e-3)


@pytest.mark.seeds(6, 200)
def test_objects(somewhere, rng, seed):
    axes = pick(rng, [1, 2, 2, 3])
    marks = rng.random(shape_of(rng, axes, 40_000)) < pick(rng, [0.1, 0.4, 0.6, 0.95])
    image, layout = marks.astype(dtype_of(seed)), {"spatial_dims": axes, "channel_axis": None}
    connectivity, least = int(rng.integers(1, axes + 1)), pick(rng, [2, 5, 50])
    labels = somewhere(gf.label, image, connectivity, **layout)
    assert_same(labels, objects.label(marks, connectivity))
    kept = marks & (np.bincount(labels.ravel())[labels] >= least)
    found = somewhere(gf.remove_small_objects, image, least, connectivity, **layout)
    assert_same(found, kept.astype(image.dtype))
    filled = somewhere(gf.fill_holes, image, **layout)
    assert_same(filled != 0, scipy.ndimage.binary_fill_holes(marks))
    if not marks.all():
        spacing = tuple(rng.uniform(0.3, 3, axes).tolist())
        distances = somewhere(gf.distance_transform, image, spacing, **layout)
        assert_near(distances, scipy.ndimage.distance_transform_edt(marks, spacing))


@pytest.mark.seeds(6, 200)
def test_scipys_functions_on_chunks(rng, seed):
    names = [x for x in ndimage_calls.NAMES if not x.startswith(("fourier", "binary"))]
    name = pick(rng, names)
    array, keywords = ndimage_calls.random_call(rng, name)
    chunks = tuple(int(rng.integers(-(-side // 3) or 1, side + 2)) for side in array.shape)

    def lazily(function, array, **keywords):
        return function(da.from_array(array, chunks), **keywords).compute(scheduler="synchronous")

    with np.errstate(all="ignore"):
        assert ndimage_calls.fault(name, array, keywords, lazily) is None
