"""Steps that run as one chain give the bits of separate calls."""

import tracemalloc

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch.large_files import filter_large_file
from gpufilt.core import tiling
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check
from tests.reference.windows import MODES
from tests.running import run
from tests.support import MAIN_DTYPES, assert_same, random_image

STEPS = [name for name, entry in operations().items() if entry.is_step]
LOCAL = [name for name in STEPS if operations()[name].reach(operations()[name].example)]


@pytest.fixture
def narrow_bands(monkeypatch):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 2000)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 2000)


def separately(pipeline, images, **keywords):
    for step in pipeline.steps:
        images = gf.Pipeline(step)(images, **keywords)
    return images


def step_of(check):
    return gf.Pipeline().then(check.operation.function, **check.arguments())


@pytest.mark.parametrize("name", LOCAL)
def test_each_step_in_the_middle_of_a_chain(backend, rng, monkeypatch, name):
    images = random_image(rng, (2, 41, 19, 3), "uint8")
    pipeline = gf.Pipeline(
        "median:size=3", step_of(Check(operations()[name])), "linear:gain=0.7", "minimum:size=3"
    )
    expected = backend(lambda x: separately(pipeline, x), images)
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 2000)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 4000)
    assert_same(backend(pipeline, images), expected)


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float16"])
def test_random_mixes_of_windows_and_modes(rng, monkeypatch, dtype):
    windows = ["median:size=3", "maximum:size=4x3", "mean:size=9", "gaussian:sigma=1"]
    windows += ["opening:size=3", "maximum:size=2,times=3"]
    points = ["linear:gain=1.1", "add-noise:scale=3,seed=1", "linear:gain=0.9,dtype=float32"]
    cases = []
    for _ in range(40):
        steps = [f"{rng.choice(windows)},mode={rng.choice(MODES)}" for _ in range(3)]
        steps.insert(rng.integers(4), rng.choice(points))
        image = random_image(rng, (rng.integers(1, 90), 40), dtype)
        cases.append((pipeline := gf.Pipeline(*steps), image, separately(pipeline, image)))
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 300)
    for pipeline, image, expected in cases:
        assert_same(pipeline(image), expected)


def test_a_grey_scale_holds_through_a_chain(backend, rng, narrow_bands):
    image = rng.integers(0, 4096, (50, 40), np.uint16)
    pipeline = gf.Pipeline("sharpen", "negative", "unsharp-mask", "gamma:gamma=0.5")
    expected = np.minimum(gf.unsharp_mask(4095 - np.minimum(gf.sharpen(image), 4095)), 4095)
    assert_same(backend(pipeline, image, levels=4096), gf.gamma(expected, 0.5, levels=4096))


def test_no_image_lies_between_the_steps(rng, monkeypatch):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 1 << 20)
    image = random_image(rng, (2000, 1500), "float32")
    pipeline = gf.Pipeline("median:size=3", "gaussian:sigma=1", "minimum:size=5", "linear:gain=2")
    expected = gf.linear(gf.minimum(gf.gaussian(gf.median(image, 3), 1), 5), 2)
    assert_same(pipeline(image), expected)
    tracemalloc.start()
    try:
        pipeline(image)
        assert tracemalloc.get_traced_memory()[1] < 1.25 * image.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", MAIN_DTYPES)
@pytest.mark.parametrize(
    "head",
    [
        "median:size=3",
        "median:size=21",
        "gaussian:sigma=1",
        "mean:size=5",
        "minimum:size=5",
        "minimum:size=15",
        "adaptive-median",
        "linear:gain=3",
    ],
)
def test_on_a_gpu_point_steps_cost_no_launch(emulator, rng, head, dtype):
    image = gf.to_device(abs(random_image(rng, (30, 37), dtype)), "cuda")
    pipeline = gf.Pipeline(head, "linear:gain=0.5,offset=3", "negative")
    expected = separately(pipeline, image).get()
    counts = []
    for own in (gf.Pipeline(head), pipeline):
        before = len(emulator.launches)
        result = own(image)
        counts.append(len(emulator.launches) - before)
    assert counts[1] == counts[0]
    assert_same(result.get(), expected)


BEFORE_A_POINT_STEP = [
    Check(operations()[name], dtype, changes)
    for name, dtype, changes in [
        ("max_median", "uint8", {"size": 33}),
        ("median", "uint8", {"size": 35}),
        ("median", "uint16", {"size": 35}),
        ("median", "uint16", {"footprint": np.eye(35)}),
        ("median", "uint8", {"footprint": np.eye(35)}),
        ("mean", "uint8", {"size": 21}),
        ("nearest_mean", "uint8", {"size": 7}),
        ("minimum", "uint8", {"size": 21}),
        ("trimmed_mean", "uint8", {"size": 9}),
        ("adaptive_median", "uint8", {"max_size": 9}),
        ("median", "uint8", {"mode": "shrink"}),
        ("median", "float32", {"nan_policy": "omit"}),
        ("median", "uint8", {"size": (1, 41)}),
        ("maximum", "float32", {"size": (41, 1)}),
        ("maximum", "uint8", {"size": (300, 300), "mode": "shrink"}),
        ("minimum", "bool", {"footprint": np.eye(9)}),
        ("opening", "uint8", {"size": 21}),
        ("top_hat", "int16", {"size": 3, "mode": "keep"}),
        ("midpoint", "uint8", {"size": 21}),
        ("directional_median", "uint8", {"size": 41}),
        ("gaussian", "float32", {"sigma": 9, "mode": "shrink"}),
        ("mean", "float32", {"size": 300, "nan_policy": "omit"}),
    ]
]


@pytest.mark.parametrize("check", BEFORE_A_POINT_STEP, ids=lambda check: str(check)[:50])
def test_each_algorithm_of_a_gpu_takes_a_point_step_after_it(emulator, check):
    images = gf.to_device(check.images()[0, :20, :24], "cuda")
    pipeline = gf.Pipeline(step_of(check), "linear:gain=0.5,absolute=false,dtype=float32")
    assert_same(pipeline(images).get(), separately(pipeline, images).get())


STATISTICS = [
    "equalize",
    "equalize:luminance=true",
    "rescale:percentiles=2x98",
    "threshold:otsu",
    "adaptive-mmse:size=3",
    "enhance-local",
    "add-impulse-noise:amount=0.1,exact=true,seed=1",
    "equalize:times=2",
]


@pytest.mark.parametrize("dtype", MAIN_DTYPES)
@pytest.mark.parametrize("step", STATISTICS)
def test_statistics_stream(tmp_path, rng, step, dtype):
    scale = 1 if dtype == "float32" else np.iinfo(dtype).max
    images = (rng.random((2, 600, 500, 3)) ** 3 * scale).astype(dtype)
    np.save(tmp_path / "in.npy", images)
    pipeline, shares = gf.Pipeline("median:size=3", step, "maximum:size=3"), []
    memory = 2_000_000 * images.itemsize
    filter_large_file(
        tmp_path / "in.npy", tmp_path / "out.npy", pipeline.steps, memory, progress=shares.append
    )
    assert len(shares) > 4
    # Sums of floats are grouped by tile.
    tolerance = max(scale * 1e-6, scale > 1) if step.startswith(("adaptive", "enhance")) else 0
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), pipeline(images), 0, tolerance)


def test_median_and_equalize_on_a_file_larger_than_memory(tmp_path, rng):
    image = (rng.integers(0, 16, (6000, 6000), np.uint8) ** 2).astype(np.uint8)
    np.save(tmp_path / "in.npy", image)
    expected, steps = gf.equalize(gf.median(image)), ("-f", "median", "-f", "equalize")
    tracemalloc.start()
    try:
        ran = run(tmp_path / "in.npy", "-o", tmp_path / "out.npy", *steps, "--memory", "20M")
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
    assert (ran.status, ran.err) == (0, "")
    assert np.array_equal(np.load(tmp_path / "out.npy"), expected)
