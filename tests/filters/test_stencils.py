"""Users' own filters, against their functions run on NumPy arrays."""

import math
import pickle
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from tests.reference.stencils import pixel_by_pixel, stored
from tests.reference.windows import MODES, by_plane, with_frame_kept
from tests.support import DTYPES, MAIN_DTYPES, assert_same, random_image

WEIGHTS = np.array([[1, -2, 3], [0, 5, -6], [7, 8, -9]])
RING = np.hypot(*np.ogrid[-6:7, -6:7]).round() % 3


def despike(w, *, limit=30):
    middle = np.median(w[-1:2, -1:2])
    return np.where(abs(w[0, 0] - middle) > limit, middle, w[0, 0])


def kuwahara(w):
    quadrants = [w[y : y + 2, x : x + 2] for y in (-1, 0) for x in (-1, 0)]
    best, least = quadrants[0].mean(), quadrants[0].var()
    for block in quadrants[1:]:
        best = np.where(block.var() < least, block.mean(), best)
        least = np.minimum(block.var(), least)
    return best


def local_pattern(w):
    ring = [(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)]
    return sum((w[place] >= w[0, 0]) << bit for bit, place in enumerate(ring))


def bilateral(w, *, sigma=40.0):
    block = w[-2:3, -2:3]
    weights = np.exp(-(((block - w[0, 0]) / sigma) ** 2) / 2)
    return (weights * block).sum() / weights.sum()


FORMULAS = {
    "despike": despike,
    "kuwahara": kuwahara,
    "local pattern": local_pattern,
    "bilateral": bilateral,
    "one pixel": lambda w: 255 - w[0, 0],
    "a constant": lambda w: 7,
    "off centre": lambda w: w[3, -2] - w[1, 5],
    "mask": lambda w: (w[-1:2, -1:2] * WEIGHTS).sum(),
    "product": lambda w: w[0, 0] * w[0, 1] * w[1, 0] - w[1, 1] ** 2,
    "range": lambda w: w[-2:3, -1:2].max() - np.min(w[-2:3, -1:2]),
    "steps": lambda w: w[-4:5:4, 2:-3:-2].sum(axis=0)[0],
    "trimmed": lambda w: np.sort(w[-1:2, -1:2], axis=None)[2:-2].mean(),
    "rows sorted": lambda w: np.sort(w[-1:2, -1:2])[0, 2],
    "medians of rows": lambda w: np.median(np.median(w[-1:2, -2:3], axis=1)),
    "stack": lambda w: np.median(np.stack([w[0, 0] * 2, w[0, 1] - 9, w[-1, -1]])),
    "division": lambda w: w[0, 0] // (abs(w[0, 1]) + 1) + w[0, 0] % 7 + (w[0, 1] - w[1, 0]) // 4,
    "functions": lambda w: np.sqrt(abs(w[0, 0])) + np.log1p(abs(w[0, 1])) + np.tanh(w[1, 0] / 99),
    "gradient": lambda w: np.hypot(w[0, 1] - w[0, -1], w[1, 0] - w[-1, 0]),
    "angle": lambda w: np.arctan2(w[0, 1] - w[0, -1], w[1, 0] - w[-1, 0]),
    "logic": lambda w: (
        np.clip(w[0, 0], 9, 99) * ((w[0, 1] > 50) & ~(w[1, 0] > 99) | (w[1, 1] == 0))
    ),
    "count": lambda w: (w[-2:3, -2:3] < w[0, 0]).sum(),
    "large mean": lambda w: w[-7:8, -7:8].mean(),
    "large mask": lambda w: (w[-6:7, -6:7] * RING).sum(),
    "large spread": lambda w: w[-6:7, -6:7].std() + w[-6:7, -6:7].min(),
    "large median": lambda w: np.median(abs(w[-6:7, -6:7] - w[0, 0])),
}


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float64"])
@pytest.mark.parametrize("name", FORMULAS)
def test_formulas(backend, rng, name, dtype):
    image = random_image(rng, (9, 37), dtype)
    result = backend(gf.stencil(FORMULAS[name]), image, dtype="float64")
    np.testing.assert_allclose(result, pixel_by_pixel(FORMULAS[name], image), 1e-12, 1e-9)


@pytest.mark.parametrize("name", ["despike", "bilateral", "mask", "gradient", "large mean"])
def test_float32(backend, rng, name):
    image = random_image(rng, (9, 37), "float32")
    expected = pixel_by_pixel(FORMULAS[name], image).astype(np.float32)
    result = backend(gf.stencil(FORMULAS[name]), image)
    np.testing.assert_allclose(result, expected, 1e-5, 1e-3, strict=True)


@pytest.mark.parametrize("dtype", MAIN_DTYPES)
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_in_a_batch_of_colour_images(backend, rng, mode, dtype):
    def reference(plane):
        own = "nearest" if mode == "keep" else mode
        result = stored(pixel_by_pixel(despike, plane, mode=own, cval=9, limit=50), dtype)
        return with_frame_kept(result, plane, [(-1, -1), (1, 1)]) if mode == "keep" else result

    images = random_image(rng, (2, 7, 13, 3), dtype)
    result = backend(gf.stencil(despike), images, limit=50, mode=mode, cval=9)
    assert_same(result, by_plane(reference, images))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_keeps_its_bits(backend, rng, dtype):
    image = random_image(rng, (11, 40), dtype)
    assert_same(backend(gf.stencil(lambda w: np.median(w[-1:2, -1:2])), image), gf.median(image, 3))


@pytest.mark.parametrize("side", [4, 5, 7, 13])
def test_the_median_is_the_built_in_one_also_beside_nan(backend, rng, side):
    image = random_image(rng, (30, 41), "float32")
    image[4, 5], image[20, 30] = np.nan, np.inf
    block = slice(-(side // 2), side - side // 2)
    result = backend(gf.stencil(lambda w: w[block, block].median()), image)
    assert_same(result, gf.median(image, side))


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "uint32", "int32", "int64", "uint64"])
def test_arithmetic_never_wraps_around(backend, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    image = np.array([[high, high, low, low, 3, 1]], dtype)
    sums = backend(gf.stencil(lambda w: w[0, 0] + w[0, 1]), image)
    assert sums[0, [0, 2, 4]].tolist() == [high, low, 4]
    differences = backend(gf.stencil(lambda w: w[0, 1] - w[0, 0]), image)
    assert differences[0, [1, 4]].tolist() == [low, max(low, -2)]


def test_results_are_rounded_to_even_and_saturated(backend):
    halve = gf.stencil(lambda w, *, offset=0: w[0, 0] / 2 + offset)
    assert backend(halve, np.uint8([[1, 3, 5, 255]])).tolist() == [[0, 2, 2, 128]]
    assert backend(halve, np.uint8([[1, 255]]), offset=-10.25, dtype="int8").tolist() == [
        [-10, 117]
    ]


def test_a_new_number_compiles_nothing(rng, caplog):
    image, function = random_image(rng, (9, 9), "uint8"), gf.stencil(despike)
    function(image)
    with caplog.at_level("INFO", "gpufilt"):
        for limit in (0, 2.5, -1, 1e9, math.nan):
            expected = stored(pixel_by_pixel(despike, image, limit=limit), "uint8")
            assert_same(function(image, limit=limit), expected)
    assert caplog.messages == []


def test_a_changed_variable_is_seen(monkeypatch):
    def helper(x, by=2):
        return x * by

    gain, array, items, settings = 2, np.array([2]), {"gain": [2]}, SimpleNamespace(gain=2)
    stencils = [
        gf.stencil(lambda w: w[0, 0] * gain),
        gf.stencil(lambda w: w[0, 0] * array),
        gf.stencil(lambda w: w[0, 0] * items["gain"][0]),
        gf.stencil(lambda w: w[0, 0] * settings.gain),
        gf.stencil(lambda w: helper(w[0, 0])),
        gf.stencil(lambda w: sum(w[0, 0] * WEIGHTS[0, 1] * -x for x in [1])),
    ]
    assert [each(np.uint8([[5]])).item() for each in stencils] == [10] * 6
    gain = array[0] = items["gain"][0] = settings.gain = 3
    helper.__defaults__ = (3,)
    monkeypatch.setitem(globals(), "WEIGHTS", WEIGHTS - 1)
    assert [each(np.uint8([[5]])).item() for each in stencils] == [15] * 6


def guided(w, guide):
    return np.where(guide[0, 1] > guide[0, -1], w[1, 0], w[0, 0] + guide[-1, 0])


def test_several_arrays(backend, rng):
    images, guide = random_image(rng, (2, 9, 37), "uint8"), random_image(rng, (9, 37), "float32")
    expected = [stored(pixel_by_pixel(guided, image, guide), "uint8") for image in images]
    assert_same(backend(gf.stencil(guided), images, backend.put(guide)), np.stack(expected))
    with pytest.raises(ValueError, match=r"guide must have the shape .* not \(9, 36\)"):
        backend(gf.stencil(guided), images, backend.put(guide[:, 1:]))


def test_several_results(backend, rng):
    image = random_image(rng, (9, 37, 3), "uint16")
    low, high = backend(gf.stencil(lambda w: (w[-1:2, -1:2].min(), w[-1:2, -1:2].max())), image)
    assert_same(low, ndimage.minimum_filter(image, (3, 3, 1), mode="nearest"))
    assert_same(high, ndimage.maximum_filter(image, (3, 3, 1), mode="nearest"))


def median_of_cube(w):
    return np.median(w[-1:2, -1:2, -1:2])


@pytest.mark.parametrize("mode", MODES[:-1])
def test_volumes(backend, rng, mode):
    volumes = random_image(rng, (2, 5, 9, 37), "uint8")
    expected = ndimage.median_filter(volumes, (1, 3, 3, 3), mode=mode, cval=7)
    assert_same(backend(gf.stencil(median_of_cube), volumes, mode=mode, cval=7), expected)


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (0, 5), (3, 3, 6, 5)])
def test_odd_shapes_channel_axis_and_out(backend, rng, shape):
    images, function = random_image(rng, shape, "uint8"), gf.stencil(despike)
    axis = 1 if len(shape) > 2 else None
    expected = images if not images.size else by_plane(pixel_by_pixel_despike, images)
    out = gf.to_device(images.copy(), backend.device)
    assert function(out, channel_axis=axis, out=out) is out
    assert_same(backend.get(out), expected)


def pixel_by_pixel_despike(plane):
    return stored(pixel_by_pixel(despike, plane), plane.dtype)


def test_an_image_of_many_tiles_and_threads(rng):
    image = random_image(rng, (700, 5000), "uint8")
    middle = ndimage.median_filter(image, 3, mode="nearest")
    expected = np.where(abs(image.astype(int) - middle) > 30, middle, image)
    assert_same(gf.stencil(despike)(image), expected)


@pytest.mark.parametrize("mode", MODES)
def test_dask(rng, mode):
    volume, guide = random_image(rng, (2, 6, 20, 23), "uint8")
    lazy = da.from_array(volume, (2, 7, 9))
    for function, more in [(FORMULAS["off centre"], []), (median_of_cube, []), (guided, [guide])]:
        result = gf.stencil(function)(lazy, *more, mode=mode)
        assert isinstance(result, da.Array)
        assert_same(result.compute(), gf.stencil(function)(volume, *more, mode=mode))


def test_as_a_step(backend, rng):
    image, function = random_image(rng, (20, 33), "uint8"), gf.stencil(despike)
    pipeline = gf.Pipeline("negative").then(function, limit=9, times=2).then(gf.minimum, size=3)
    expected = gf.minimum(function(function(255 - image, limit=9), limit=9), 3)
    assert pipeline.margins == (3, 3, 3, 3)
    assert_same(backend(pipeline, image), expected)
    assert_same(pickle.loads(pickle.dumps(pipeline))(image), expected)


def test_a_stencil_is_a_helper_of_another(rng):
    image, inner = random_image(rng, (9, 9), "uint8"), gf.stencil(despike)
    assert_same(gf.stencil(lambda w: 255 - inner(w, limit=5))(image), 255 - inner(image, limit=5))


def assigns(w):
    block = w[-1:2, -1:2]
    block[1, 1] = 0
    return block.max()


def accumulates(w):
    total = np.zeros(1)
    total += w[0, 0]
    return total


UNTRACEABLE = [
    (lambda w: w[0, 0] if w[0, 0] > 5 else 0, "np.where"),
    (lambda w, *, n=1: w[0, 0] if n else 0, "np.where"),
    (lambda w: (w[0, 0] > 1) and (w[0, 1] > 1), "the operators &"),
    (lambda w: 1 < w[0, 0] < 5, "the operators &"),
    (lambda w: max(w[0, 0], w[0, 1]), "np.maximum"),
    (lambda w: sorted([w[0, 0], w[0, 1]])[0], "np.stack"),
    (lambda w: w[0, 0] in (1, 2), "np.where"),
    (lambda w: w[w[0, 0], 0], "read each candidate"),
    (lambda w: [1, 2][w[0, 0]], "read each candidate"),
    (lambda w: np.arange(256)[w[0, 0]], "lookup"),
    (lambda w: {0: 9}.get(w[0, 0], 1), "np.where"),
    (lambda w, *, r=1: w[-r : r + 1, 0].sum(), "inside a function that takes them"),
    (lambda w: w[-1:2, 0][w[-1:2, 0] > 3].sum(), "np.where"),
    (lambda w: math.sqrt(w[0, 0]), "np.sqrt"),
    (lambda w: np.percentile(w[-1:2, -1:2], 10), "median and sort"),
    (lambda w: w.mean(), r"w\[-1:2, -1:2\]"),
    (lambda w: w + 1, r"w\[0, 0\]"),
    (lambda w: w[:, :].sum(), "both ends"),
    (lambda w: w[0], "two offsets"),
    (lambda w: w[0, 0] + w[0, 0, 0], "every window alike"),
    (lambda w: w[-1:2, -1:2], "reduce it"),
    (lambda w: w[1:1, 0].sum(), "offsets from the centre"),
    (lambda w: None, "returns nothing"),
    (lambda w: w[0, 0] * 1j, "real numbers"),
    (lambda w: w[0, 0] > 1 & (w[0, 1] / 2), "in brackets"),
    (lambda w: ~w[0, 0], "255 - value"),
    (lambda w: np.sort(w[-60:61, -60:61], axis=None)[9], "runs as a loop"),
    (assigns, "np.where"),
    (accumulates, r"a = a \+ b"),
]


@pytest.mark.parametrize(("function", "remedy"), UNTRACEABLE)
def test_what_cannot_be_traced_names_its_remedy(function, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        gf.stencil(function)(np.zeros((4, 4), np.uint8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.stencil(lambda w, limit=3: w[0, 0]), "after a star"),
        (lambda x: gf.stencil(lambda w, *, mode=1: w[0, 0]), "another name"),
        (lambda x: gf.stencil(despike)(x, limit="9"), "limit must be a number"),
        (lambda x: gf.stencil(despike)(x, limti=9), "limti"),
        (lambda x: gf.stencil(despike)(x, mode="shrink"), "shrink"),
        (lambda x: gf.stencil(despike)(x, nan_policy="omit"), "omit"),
        (lambda x: gf.stencil(guided)(x), "guide"),
        (lambda x: gf.stencil(median_of_cube)(x), "three axes"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.zeros((4, 4), np.uint8))
