import numpy as np
import pytest
from scipy import stats

import gpufilt as gf
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.regions import Placement, placed
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.randomness import philox
from gpufilt.lang.values import where
from tests.support import assert_same, needs_fma, random_image

# Counter, key and output of Philox4x32-10, from the known-answer tests of Random123.
KNOWN_ANSWERS = [
    "0 0 0 0  0 0  6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344  a4093822 299f31d0  d16cfe09 94fdcceb 5001e420 24126ea1",
]
DISTRIBUTIONS = [
    ("gaussian", 2, stats.norm()),
    ("laplace", 2, stats.laplace()),
    ("uniform", 2, stats.uniform(-1, 2)),
    ("rayleigh", 2, stats.rayleigh()),
    ("exponential", 2, stats.expon()),
    *(("erlang", order, stats.erlang(order)) for order in (1, 2, 4, 5, 1000)),
]
MODELS = [
    (gf.add_noise, {"scale": 10}),
    (gf.multiply_noise, {"scale": 0.1}),
    (gf.add_impulse_noise, {"amount": 0.3}),
    (gf.add_impulse_noise, {"amount": 0.3, "exact": True}),
    (gf.add_periodic_noise, {"frequency": (0.13, -0.21), "amplitude": 20}),
    (gf.add_sensor_noise, {"read": 2}),
    (gf.add_film_grain, {"scale": 0.1}),
]


def flat(backend, value, dtype="float32"):
    """Enough samples for statistics: fewer where they are emulated."""
    return np.full((100 if backend.name == "cuda-emulated" else 1000, 300), value, dtype)


def assert_drawn_from(samples, distribution):
    assert stats.kstest(samples.ravel().astype(float), distribution.cdf).pvalue > 1e-3


def assert_uncorrelated(first, second):
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / np.sqrt(first.size)


def one_word(inputs):
    *key, wanted = (inputs[0].tracer.parameter(index, "uint32") for index in range(3))
    words = philox(inputs, key)
    return where(wanted < 2, where(wanted < 1, *words[:2]), where(wanted < 3, *words[2:]))


@pytest.mark.parametrize("line", KNOWN_ANSWERS)
def test_the_generator_gives_the_published_answers(backend, line):
    numbers = [int(word, 16) for word in line.split()]
    counter = [backend.put(np.full((1, 1, 1, 1), word, np.uint32)) for word in numbers[:4]]
    for index, expected in enumerate(numbers[6:]):
        out = counter[0].copy()
        run_pixels(counter, out, PixelProgram(one_word), [*numbers[4:6], index])
        assert out.item() == expected


@pytest.mark.parametrize(("name", "order", "distribution"), DISTRIBUTIONS)
def test_each_distribution(backend, name, order, distribution):
    noisy = backend(gf.add_noise, flat(backend, 5), name, 2, -1, order, seed=3)
    assert_drawn_from((noisy - 4) / 2, distribution)


def test_gaussian_tails_and_moments():
    noise = gf.add_noise(np.zeros((2000, 2000), np.float32), scale=1, seed=0)
    assert noise.std(dtype=float) == pytest.approx(1, abs=1.5e-3)
    for limit in (3, 4, 4.5):
        expected = 2 * stats.norm.sf(limit) * noise.size
        assert abs((np.abs(noise) > limit).sum() - expected) < 4 * np.sqrt(expected)


def test_neighbours_channels_images_seeds_and_kinds_are_independent():
    zeros = np.zeros((2, 2, 120, 120, 3), np.float32)
    noise = gf.add_noise(zeros, scale=1, seed=1)
    for axis in range(noise.ndim):
        turned = np.moveaxis(noise, axis, 0)
        assert_uncorrelated(turned[1:], turned[:-1])
    assert_uncorrelated(noise[0, 1], noise[1, 0])
    for seed in (2, 1 + 2**32, None):
        assert not (gf.add_noise(zeros, scale=1, seed=seed) == noise).mean() > 1e-4
    assert_uncorrelated(noise, gf.multiply_noise(zeros + 1, scale=1, seed=1))
    assert_uncorrelated(np.abs(noise), gf.add_noise(zeros, "uniform", 1, seed=1))


def test_without_a_seed_each_call_differs():
    zeros = np.zeros((8, 8), np.float32)
    assert (gf.add_noise(zeros, scale=1) != gf.add_noise(zeros, scale=1)).any()


@pytest.mark.parametrize(("function", "arguments"), MODELS)
def test_devices_and_thread_counts_agree(emulator, rng, function, arguments):
    images = random_image(rng, (2, 37, 150, 3), "uint8")
    expected = function(images, seed=2**64 - 1, **arguments)
    assert (expected != images).mean() > 0.25
    on_gpu = function(gf.to_device(images, "cuda:1"), seed=2**64 - 1, **arguments)
    assert emulator.synchronizations == 1  # the upload's
    assert_same(on_gpu.get(), expected)
    gf.set_num_threads(1)
    try:
        assert_same(function(images, seed=2**64 - 1, **arguments), expected)
    finally:
        gf.set_num_threads(None)


@pytest.mark.parametrize("name", ["gaussian", "laplace", "erlang"])
@needs_fma
def test_devices_give_the_same_float_bits(emulator, name):
    zeros = np.zeros((40, 100), np.float32)
    on_gpu = gf.add_noise(gf.to_device(zeros, "cuda:0"), name, 3, order=9, seed=5).get()
    assert on_gpu.tobytes() == gf.add_noise(zeros, name, 3, order=9, seed=5).tobytes()


@pytest.mark.parametrize(("function", "arguments"), MODELS)
def test_a_chunk_gets_its_part_of_the_whole_noise(backend, rng, function, arguments):
    whole = random_image(rng, (3, 2, 9, 30, 6), "uint8")
    expected = function(whole, seed=7, channel_axis=-1, **arguments)
    for chunk in (np.s_[1:, 1:, 2:7, 11:, 2:5], np.s_[2:, 0:1, 0:, 3:4, 1:]):
        with placed(Placement(tuple(part.start for part in chunk), whole.shape)):
            result = backend(function, whole[chunk], seed=7, channel_axis=-1, **arguments)
        assert_same(result, expected[chunk])


def test_noise_depends_on_position_and_not_on_shape_or_layout():
    def noise(*shape, **layout):
        return gf.add_noise(np.zeros(shape, np.float32), scale=1, seed=1, **layout)

    whole = noise(2, 3, 5000, 3)
    assert np.unique(whole).size > 0.99 * whole.size
    assert_same(noise(2, 7), whole[0, :2, :7, 0])
    assert_same(noise(1, 2, 3, 4500, 2), whole[None, :, :, :4500, :2])
    assert_same(np.moveaxis(noise(2, 3, 3, 5000, channel_axis=1), 1, -1), whole)


def test_integers_are_the_float_result_rounded_and_saturated(backend, rng):
    image = random_image(rng, (20, 50), "uint8")
    exact = backend(gf.add_noise, image.astype("float32"), scale=40, seed=1)
    expected = np.rint(exact).clip(0, 255).astype("uint8")
    assert_same(backend(gf.add_noise, image, scale=40, seed=1), expected)
    wide = backend(gf.add_noise, image, scale=40, seed=1, dtype="float64")
    np.testing.assert_allclose(wide, exact, atol=2e-3)


def test_multiplicative_noise(backend):
    noisy = backend(gf.multiply_noise, flat(backend, 50), scale=0.1, offset=2, seed=1)
    assert_drawn_from(noisy, stats.norm(100, 5))


def test_sensor_noise(backend):
    noisy = backend(gf.add_sensor_noise, flat(backend, 400), 5, 0.5, 0.3, 4, seed=1)
    assert_drawn_from(noisy, stats.norm(100, 5))
    odd = np.array([[-4, 0, np.inf, np.nan]], np.float32)
    result = backend(gf.add_sensor_noise, odd, gamma=0.5, seed=1)
    np.testing.assert_allclose(result, [[-2, 0, np.inf, np.nan]], rtol=1e-6)


def test_a_gain_beyond_float32():
    image = np.array([[0, 30000, 60000]], np.uint16)
    result = gf.add_sensor_noise(image, gain=65535.0**-9, gamma=10, shot=0)
    assert result.tolist() == np.rint(65535 * (image / 65535) ** 10).tolist()


def test_film_grain(backend):
    noisy = backend(gf.add_film_grain, flat(backend, 9), 0.3, seed=1)
    assert_drawn_from(np.log1p(noisy), stats.norm(np.log(10), 0.3))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-6), ("float64", 1e-9)])
def test_periodic_noise_is_exact_far_from_the_origin(backend, dtype, tolerance):
    rows, columns = np.ogrid[:3, :9000]
    expected = 1 + 5 * np.sin(2 * np.pi * (-0.3 * rows + 0.4321 * columns) - 2)
    result = backend(gf.add_periodic_noise, np.ones((3, 9000), dtype), (-0.3, 0.4321), 5, -2)
    np.testing.assert_allclose(result, expected, atol=tolerance)


def test_salt_and_pepper(backend):
    noisy = backend(gf.add_impulse_noise, flat(backend, 7, "uint8"), 0.2, 0.75, seed=1)
    counts = [(noisy == value).sum() for value in (0, 7, 255)]
    assert stats.chisquare(counts, np.array([0.05, 0.8, 0.15]) * noisy.size).pvalue > 1e-3


@pytest.mark.parametrize("exact", [False, True])
def test_amount_one_hits_every_pixel_and_zero_none(backend, exact):
    image = flat(backend, 7, "uint8")
    assert np.isin(backend(gf.add_impulse_noise, image, 1, exact=exact), (0, 255)).all()
    assert (backend(gf.add_impulse_noise, image, 1, 1, exact=exact) == 255).all()
    assert_same(backend(gf.add_impulse_noise, image, 0, exact=exact), image)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 3, 1), (1, 997, 1), (131, 1, 2), (37, 61, 3)])
def test_exact_counts_in_each_image(backend, shape):
    noisy = backend(gf.add_impulse_noise, np.full((2, *shape), 7, "u1"), 0.37, 0.25, exact=True)
    hits = round(0.37 * np.prod(shape))
    for image in noisy:
        assert ((image != 7).sum(), (image == 255).sum()) == (hits, round(hits / 4))
        assert np.ptp((image != 7).sum(axis=(0, 1))) <= 1


def test_exact_hits_are_spread_at_random():
    hit = gf.add_impulse_noise(np.full((3000, 7, 11), 7, "uint8"), 0.3, exact=True, seed=1) != 7
    assert stats.chisquare(hit.sum(axis=0).ravel()).pvalue > 1e-3
    together = np.corrcoef(hit.reshape(3000, -1).T)[np.triu_indices(77, 1)]
    assert np.abs(together + 1 / 76).max() < 5 / np.sqrt(3000)
    hit = gf.add_impulse_noise(np.full((512, 512), 7, "uint8"), 0.1, exact=True, seed=1) != 7
    power = np.abs(np.fft.rfft2(hit)[1:256]) ** 2
    assert_drawn_from(power / power.mean(), stats.expon())


def test_impulse_values_follow_the_grey_scale(backend):
    def values(dtype, value=1, **arguments):
        image = np.full((20, 20), value, dtype)
        return np.unique(backend(gf.add_impulse_noise, image, 0.5, seed=1, **arguments)).tolist()

    assert values("int16") == [-32768, 1, 32767]
    assert values("int16", levels=4096) == [0, 1, 4095]
    assert values("float16", 0.5) == [0, 0.5, 1]
    assert values("bool") == [False, True]
    assert values("uint64", 2**63 + 1, low=3, high=2**64 - 1) == [3, 2**63 + 1, 2**64 - 1]


def test_impulses_of_random_value(backend):
    image = flat(backend, -1)
    noisy = backend(gf.add_impulse_noise, image, 0.3, distribution="uniform", seed=1)
    assert (noisy != -1).mean() == pytest.approx(0.3, abs=0.01)
    assert_drawn_from(noisy[noisy != -1], stats.uniform())
    noisy = backend(
        gf.add_impulse_noise, image, 0.3, distribution="uniform", scale=2, offset=9, seed=1
    )
    assert_drawn_from(noisy[noisy != -1], stats.uniform(7, 4))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.add_noise, {}, "scale is required"),
        (gf.add_noise, {"scale": -1}, "scale must be a finite number of at least 0, not -1"),
        (gf.add_noise, {"distribution": "gausian", "scale": 1}, "did you mean 'gaussian'"),
        (gf.add_noise, {"scale": 1, "order": 0}, "order must be an integer from 1 to 1000"),
        (gf.add_noise, {"scale": 1, "seed": -1}, "seed must be an integer from 0"),
        (gf.add_impulse_noise, {"amount": 10}, "amount must be a finite number from 0 to 1"),
        (gf.add_impulse_noise, {"amount": 1, "high": 256}, "high must be from 0 to 255"),
        (gf.add_impulse_noise, {"amount": 1, "low": np.ones(2)}, "low must be a number"),
        (gf.add_impulse_noise, {"amount": 1, "scale": 2}, "distribution=, which is not given"),
        (gf.add_periodic_noise, {"frequency": (8, 0), "amplitude": 1}, "cycles per pixel"),
        (gf.add_periodic_noise, {"frequency": 0.1, "amplitude": 1}, "frequency must be a pair"),
        (gf.add_sensor_noise, {"gamma": 0}, "gamma must be greater than 0"),
        (gf.add_film_grain, {"scale": np.nan}, "scale must be a finite number"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(np.zeros((0, 5), np.uint8), **arguments)
