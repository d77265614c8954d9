"""The GPU's schedule for large images, forced on small ones and held against the CPU."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.forcing import force
from tests.support import assert_same, random_image

MODES = ["nearest", "reflect", "mirror", "wrap", "constant"]


def walked(emulator, function, images, *arguments, device="cuda:0", **keywords):
    emulator.launches.clear()
    with force(windows="walk"):
        result = function(gf.to_device(images, device), *arguments, **keywords).get()
    assert [launch.name.partition("<")[0] for launch in emulator.launches] == ["walk_strips"]
    return result


@pytest.mark.parametrize("executor", ["source", "sass"])
def test_shapes_around_strips_groups_and_runs(emulator, rng, executor):
    emulator.executor = executor
    for _ in range(40):
        shape = rng.integers(1, 4), rng.integers(1, 40), rng.choice([16, 17, 31, 48, 51, 64, 82])
        images, mode = random_image(rng, (*shape, 1), "uint8"), str(rng.choice(MODES))
        options = {"mode": mode, "cval": 9}
        assert_same(walked(emulator, gf.median, images, **options), gf.median(images, **options))


@pytest.mark.parametrize(
    ("dtype", "channels", "device"),
    [
        ("uint16", 3, "cuda:1"),
        ("uint8", 2, "cuda:1"),
        ("int16", 1, "cuda:0"),
        ("float32", 4, "cuda:0"),
    ],
)
def test_types_and_channels(emulator, rng, dtype, channels, device):
    images = random_image(rng, (2, 21, 37, channels), dtype)
    if dtype == "float32":
        images[0, 5, 20, 1], images[1, 0, 0, 0], images[1, 9, 9] = np.nan, -np.inf, 1e-42
    for mode in MODES:
        result = walked(emulator, gf.minimum, images, (2, 6), mode=mode, device=device)
        assert_same(result, gf.minimum(images, (2, 6), mode=mode))


def test_an_array_that_starts_anywhere(emulator, rng):
    flat = random_image(rng, 20 * 64 + 16, "uint8")
    for start in (0, 1, 2, 4):
        image = gf.to_device(flat, "cuda:0")[start : start + 20 * 64].reshape(20, 64)
        assert_same(walked(emulator, gf.median, image), gf.median(image.get()))


@pytest.mark.parametrize("name", ["mean", "gaussian", "correlate"])
def test_the_schedule_changes_no_bit_of_a_sum(emulator, rng, name):
    image, function = random_image(rng, (30, 70), "float32"), getattr(gf, name)
    argument = {"mean": (3, 4), "gaussian": 0.5, "correlate": rng.normal(size=(3, 2))}[name]
    in_tiles = function(gf.to_device(image, "cuda:0"), argument).get()
    assert_same(walked(emulator, function, image, argument), in_tiles)


def test_a_fill_that_the_type_lacks_takes_another_kernel(emulator, rng):
    image = random_image(rng, (20, 70), "uint8")
    with force(windows="walk"):
        result = gf.gradient_magnitude(gf.to_device(image, "cuda:0"), mode="constant", cval=-0.5)
    assert_same(result.get(), gf.gradient_magnitude(image, mode="constant", cval=-0.5))


def test_a_chain_of_bands_with_an_epilogue(emulator, rng, monkeypatch):
    monkeypatch.setattr("gpufilt.core.tiling._DEVICE_BUDGET", 4000)
    image = random_image(rng, (90, 70), "uint8")
    pipeline = gf.Pipeline("median:3", "median:3", "linear:gain=0.5,dtype=float32")
    with force(windows="walk"):
        assert_same(pipeline(gf.to_device(image, "cuda:0")).get(), pipeline(image))
    assert len(emulator.launches) > 2
    assert all(launch.name.startswith("walk_strips") for launch in emulator.launches)


@pytest.mark.parametrize("sigma", [2, 2.5])
def test_a_long_sum_of_two_terms_fits_in_registers(emulator, rng, sigma):
    image, mask = random_image(rng, (24, 30), "int16"), rng.random((24, 30)) < 0.8
    result = gf.gaussian(gf.to_device(image, "cuda:0"), sigma, mask=mask).get()
    assert np.abs(result.astype(int) - gf.gaussian(image, sigma, mask=mask)).max() <= 1


def test_a_strip_that_spills_is_passed_over(emulator, rng, monkeypatch):
    from gpufilt.backends.cuda.launching import Kernel

    monkeypatch.setattr(Kernel, "spills", lambda *_: True)
    image = random_image(rng, (20, 64), "uint8")
    with force(windows="walk"):
        assert_same(gf.median(gf.to_device(image, "cuda:0")).get(), gf.median(image))
    assert emulator.launches[0].name.startswith("run_window")
