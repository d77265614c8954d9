import numpy as np
import pytest
from skimage import data

import gpufilt as gf
from gpufilt.backends.primitives.frequency import measure_blocks, shrink_blocks
from gpufilt.core.registry import operations
from gpufilt.filters.denoising import shared
from tests.reference import denoising as reference
from tests.reference.denoising import as_uint8, psnr
from tests.support import assert_same


def noisy(rng, clean, sigma):
    return as_uint8(clean + rng.normal(0, sigma, clean.shape))


def shrunk(backend, planes, guide, deviations, factor):
    out = gf.to_device(np.zeros_like(planes), backend.device)
    guide = None if guide is None else backend.put(guide)
    shrink_blocks(backend.put(planes), guide, backend.put(deviations), out, factor)
    return backend.get(out)


@pytest.mark.parametrize("shape", [(1, 1), (3, 9), (17, 26), (133, 5), (2, 125)])
@pytest.mark.parametrize(("guided", "mapped"), [(False, False), (True, True)])
def test_shrinking_follows_its_definition(backend, rng, shape, guided, mapped):
    planes, guide = rng.normal(100, 30, (2, 2, *shape)).astype(np.float32)
    deviations = rng.uniform(5, 15, (2, *shape) if mapped else (2, 1, 1)).astype(np.float32)
    result = shrunk(backend, planes, guide if guided else None, deviations, 2.5)
    for index, plane in enumerate(planes):
        expected = reference.shrink(plane, deviations[index], 2.5, guide[index] if guided else None)
        np.testing.assert_allclose(result[index], expected, atol=1e-3)


def test_measures_follow_their_definition(backend, rng):
    images = rng.integers(0, 256, (2, 29, 61, 3), np.uint8)
    images[0, 10:20, 5:30] = 7
    out = gf.to_device(np.zeros((15, 2, 3, 5, 11)), backend.device)
    measure_blocks(backend.put(images), out, 5)
    for image, channel in np.ndindex(2, 3):
        expected = reference.measures(images[image, ..., channel], 5)
        np.testing.assert_allclose(backend.get(out)[:, image, channel], expected, atol=1e-9)


def test_integers_are_the_rounded_definition(backend, rng):
    image = noisy(rng, data.astronaut()[100:130, 200:240], 10)
    result = backend(gf.dct_denoise, image, (8, 10, 12))
    for channel, sigma in enumerate((8, 10, 12)):
        expected = np.clip(reference.shrink(image[..., channel], sigma), 0, 255)
        assert abs(result[..., channel] - expected).max() < 0.75


def test_float64_keeps_its_precision_on_an_offset(backend, rng):
    image = 1e9 + rng.normal(0, 1, (20, 30))
    expected = reference.shrink(image, 1, 1, reference.shrink(image, 1))
    result = backend(gf.dct_denoise, image, 1, refine=True)
    np.testing.assert_allclose(result - 1e9, expected - 1e9, atol=1e-5)


def test_the_default_level_is_each_planes_estimate(backend, rng):
    images = np.stack([noisy(rng, np.full((30, 40, 3), 120), sigma) for sigma in (4, 20)])
    assert_same(backend(gf.dct_denoise, images), gf.dct_denoise(images, gf.noise_sigma(images)))


def test_every_option_agrees_with_the_cpu(backend, rng):
    image = noisy(rng, data.astronaut()[150:183, 200:235], 10)
    options = {"shot": 0.5, "speckle": 0.02, "black": 3, "clipped": (0, 255), "joint": True}
    options |= {"refine": True, "scales": 3, "dtype": np.float32}
    result = backend(gf.dct_denoise, image, 6, **options)
    np.testing.assert_allclose(result, gf.dct_denoise(image, 6, **options), atol=0.05)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_unit_does_not_matter(rng, scale):
    image = rng.normal(0, 1, (24, 24)).astype(np.float32) + np.arange(24, dtype=np.float32)
    scaled = gf.dct_denoise(image * np.float32(scale), refine=True) / np.float32(scale)
    np.testing.assert_allclose(scaled, gf.dct_denoise(image, refine=True), atol=0.01)


def test_no_noise_and_constant_images_change_nothing(backend, rng):
    image = rng.integers(0, 256, (20, 21), np.uint8)
    assert_same(backend(gf.dct_denoise, image, 0, refine=True, scales=2, clipped=(0, 255)), image)
    stack = np.stack([np.zeros((17, 19), np.uint8), np.full((17, 19), 255, np.uint8)])
    assert_same(backend(gf.dct_denoise, stack, 30, refine=True, scales=2), stack)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_bad_sample_reaches_only_its_blocks(backend, rng, bad):
    image = rng.random((30, 30), np.float32)
    spoiled = image.copy()
    spoiled[12, 14] = bad
    result = backend(gf.dct_denoise, spoiled, 0.1)
    near = np.zeros(image.shape, bool)
    near[5:20, 7:22] = True
    assert_same(result[~near], backend(gf.dct_denoise, image, 0.1)[~near])
    assert np.isnan(result[near]).all() or not np.isnan(bad)


def test_gaps_can_be_kept(backend, rng):
    image = rng.normal(100, 5, (40, 40)).astype(np.float32)
    image[5:25, 5:25], image[30, 30] = np.nan, np.inf
    result = backend(gf.dct_denoise, image, 5, keep_nan=True)
    finite = np.isfinite(image)
    assert_same(result[~finite], image[~finite])
    assert np.std(result[finite] - 100) < 1.5


@pytest.mark.parametrize("options", [{}, {"refine": True, "scales": 3, "joint": True}])
def test_tiles_and_threads_leave_no_trace(rng, monkeypatch, options):
    image = rng.normal(0, 1, (530, 21 if not options else 41, 3)).astype(np.float32) * 3
    turned = image.swapaxes(0, 1)
    whole = [gf.dct_denoise(item, 1, **options) for item in (image, turned)]
    monkeypatch.setattr(shared, "_HOST_BUDGET", 1000)
    for item, expected in zip((image, turned), whole, strict=True):
        assert_same(gf.dct_denoise(item, 1, **options), expected)


@pytest.mark.parametrize("refine", [False, True])
def test_the_reach_is_exact(rng, refine):
    image = rng.normal(0, 3, (40, 40)).astype(np.float32)
    changed = image.copy()
    changed[20, 20] += 50
    before, after = (gf.dct_denoise(item, 1, refine=refine) for item in (image, changed))
    reach = operations()["dct_denoise"].reach({"noise_sigma": 1, "refine": refine})
    assert {*reach.before, *reach.after} == {abs(np.argwhere(before != after) - 20).max()}


def test_each_option_pays(rng):
    def gain(clean, image, base, **more):
        results = gf.dct_denoise(image, **base), gf.dct_denoise(image, **base | more)
        return psnr(clean, results[1]) - psnr(clean, results[0])

    face, sky = data.astronaut()[50:210, 150:310], data.camera()[:100, 320:]
    assert gain(face, noisy(rng, face, 20), {"noise_sigma": 20}, joint=True) > 1
    assert gain(face, noisy(rng, face, 20), {"noise_sigma": 20}, refine=True) > 0.1
    assert gain(sky, noisy(rng, sky, 20), {"noise_sigma": 20}, scales=3) > 2
    speckled = as_uint8(face * rng.normal(1, 0.15, face.shape))
    assert gain(face, speckled, {}, speckle=0.15) > 2
    counted = as_uint8(face + np.sqrt(face, dtype=float) * rng.normal(0, 1.5, face.shape))
    assert gain(face, counted, {}, shot=1.5) > 0.5


@pytest.mark.parametrize("level", [0, 10, 30, 245])
def test_clipped_noise_leaves_no_bias(rng, level):
    image = noisy(rng, np.full((128, 128), level), 20)
    result = gf.dct_denoise(image, 20, clipped=(0, 255), scales=3, dtype=np.float32)
    assert result.mean() == pytest.approx(level, abs=0.8)


@pytest.mark.parametrize(
    "arguments",
    [
        {"noise_sigma": -1},
        {"noise_sigma": np.nan},
        {"noise_sigma": (1, 2)},
        {"shot": -1},
        {"clipped": (5, 5)},
        {"scales": 0},
        {"joint": True},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        gf.dct_denoise(np.zeros((9, 9, 4), np.uint8), **arguments)


@pytest.mark.parametrize(
    ("shape", "sigmas"), [((3, 40, 9), (5, 20, 60)), ((2, 40, 9, 2), np.array([[5, 20], [60, 9]]))]
)
def test_each_chunk_gets_the_levels_of_its_own_images(rng, shape, sigmas):
    images = noisy(rng, np.full(shape, 128), 20)
    chunks = pytest.importorskip("dask.array").from_array(images, {0: 1, 1: 20})
    result = gf.dct_denoise(chunks, sigmas).compute(scheduler="synchronous")
    assert_same(result, gf.dct_denoise(images, sigmas))
