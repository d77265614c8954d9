import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from gpufilt.filters.frequency import plans, recipe
from tests.reference import frequency as plain
from tests.support import assert_same, random_image

SHAPES = [(1, 1), (1, 6), (5, 1), (2, 2), (13, 17), (36, 131), (45, 64)]
EDGES = [("ideal", 2), ("gaussian", 2), ("butterworth", 1), ("butterworth", 4)]


def assert_close(result, expected, image, gain=1):
    tolerance = 1e-12 if result.dtype == np.float64 else 1e-5
    np.testing.assert_allclose(result, expected, 0, tolerance * gain * np.abs(image).max())


def smooth(f_row, f_col):
    return plain.lowpass(np.hypot(f_row, f_col), 0.2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("mode", plain.MODES)
def test_the_plain_recipe_in_every_mode_and_size(backend, rng, mode, dtype):
    for shape in SHAPES:
        image = random_image(rng, shape, dtype)
        result = backend(gf.fft_lowpass, image, 0.2, mode=mode, cval=7)
        assert result.dtype == dtype
        assert_close(result, plain.recipe(image, smooth, mode, 7), image)
        result = backend(gf.frequency_filter, image, "motion(4.5;30)", mode=mode, cval=7)
        expected = plain.recipe(image, lambda *f: plain.motion(*f, 4.5, 30), mode, 7)
        assert_close(result, expected, image)


@pytest.mark.parametrize(("shape", "order"), EDGES)
def test_pass_and_band_filters(backend, rng, shape, order):
    image = random_image(rng, (23, 30), "float32")
    low = plain.recipe(image, lambda *f: plain.lowpass(np.hypot(*f), 0.21, shape, order))
    assert_close(backend(gf.fft_lowpass, image, 0.21, shape, order), low, image)
    assert_close(backend(gf.fft_highpass, image, 0.21, shape, order), image - low, image)
    rest = plain.recipe(image, lambda *f: plain.bandreject(np.hypot(*f), 0.11, 0.31, shape, order))
    assert_close(backend(gf.fft_bandreject, image, 0.11, 0.31, shape, order), rest, image)
    assert_close(backend(gf.fft_bandpass, image, 0.11, 0.31, shape, order), image - rest, image)


@pytest.mark.parametrize(("mode", "growth"), [("wrap", 1), ("reflect", 2)])
def test_a_radius_is_in_samples_of_the_grid_and_includes_its_rim(backend, rng, mode, growth):
    image = random_image(rng, (23, 30), "float32")

    def samples(f_row, f_col):
        return np.hypot(np.rint(f_row * 23 * growth), np.rint(f_col * 30 * growth))

    result = backend(gf.fft_lowpass, image, shape="ideal", radius=5, mode=mode)
    assert_close(result, plain.recipe(image, lambda *f: samples(*f) <= 5, mode), image)
    result = backend(gf.fft_bandreject, image, shape="ideal", radius=(5, 10), mode=mode)
    expected = plain.recipe(image, lambda *f: plain.bandreject(samples(*f), 5, 10, "ideal"), mode)
    assert_close(result, expected, image)


@pytest.mark.parametrize("mode", ["wrap", "reflect"])
@pytest.mark.parametrize("centres", [[], [(0, 0.2)], [(0.1, -0.2), (0.45, 0.5)]])
def test_notches(backend, rng, centres, mode):
    def notches(f_row, f_col):
        mirrored = [(sign * down, sign * across) for down, across in centres for sign in (1, -1)]
        distances = [np.hypot(f_row - down, f_col - across) for down, across in mirrored]
        return np.prod([1 - plain.lowpass(distance, 0.05) for distance in distances], axis=0)

    image = random_image(rng, (20, 30), "float32")
    result = backend(gf.fft_notch, image, centres, 0.05, mode=mode)
    assert_close(result, plain.recipe(image, notches, mode), image)


def test_a_notch_removes_a_wave(backend):
    wavy = gf.add_periodic_noise(np.full((40, 50), 100, np.uint8), (0.1, -0.2), 30)
    assert (backend(gf.fft_notch, wavy, (0.1, -0.2), 0.01) == 100).all()


def test_laplacian_and_homomorphic(backend, rng):
    image = np.abs(random_image(rng, (21, 30), "float32"))
    expected = plain.recipe(image, lambda *f: -4 * np.pi**2 * np.hypot(*f) ** 2)
    assert_close(backend(gf.fft_laplacian, image), expected, image, gain=20)

    def emphasis(*f):
        return 0.8 + 0.5 * (1 - plain.lowpass(np.hypot(*f), 0.1, "gaussian"))

    for mode in ("reflect", "constant"):
        expected = np.expm1(plain.recipe(np.log1p(image), emphasis, mode, np.log1p(9)))
        result = backend(gf.homomorphic, image, 0.1, 0.8, 1.3, mode=mode, cval=9)
        assert_close(result, expected, image)


@pytest.mark.parametrize(("mode", "grid"), [("wrap", (6, 9)), ("mirror", (12, 18))])
def test_any_centred_array_of_gains(backend, rng, mode, grid):
    image = random_image(rng, (6, 9), "float32")
    gains = rng.random(grid) + 1j * rng.random(grid)
    for table in (gains, gains.real > 0.5):
        expected = plain.recipe(image, lambda *f, table=table: np.fft.ifftshift(table), mode)
        for given in (table, backend.put(table), gf.transfer.from_array(backend.put(table))):
            assert_close(backend(gf.frequency_filter, image, given, mode=mode), expected, image)


def test_an_array_that_the_caller_changes_is_not_cached(rng):
    image, gains = rng.random((4, 4)), np.ones((8, 8))
    first = gf.frequency_filter(image, gains)
    gains *= 2
    np.testing.assert_allclose(gf.frequency_filter(image, gains), 2 * first)


@pytest.mark.parametrize("kind", ["amplitude", "phase", "power", "log"])
def test_spectrum(backend, rng, kind):
    for shape in [(1, 1, 1), (4, 2, 1), (5, 8, 3), (6, 7, 2)]:
        image = rng.random(shape)
        whole = np.fft.fft2(image, axes=(0, 1))
        size = np.abs(whole)
        expected = {"amplitude": size, "phase": whole / size, "power": size**2}
        for centered in (False, True):
            result = backend(gf.spectrum, image, kind, centered)
            result = np.fft.ifftshift(result, (0, 1)) if centered else result
            result = np.exp(1j * result) if kind == "phase" else result
            np.testing.assert_allclose(result, expected.get(kind, np.log1p(size)), atol=1e-11)


@pytest.mark.parametrize("mode", ["reflect", "wrap", "nearest"])
def test_batches_and_channels_in_slices(backend, rng, monkeypatch, mode):
    images = random_image(rng, (3, 9, 11, 3), "uint8")
    expected = np.empty(images.shape)
    for image, channel in np.ndindex(3, 3):
        expected[image, ..., channel] = plain.recipe(images[image, ..., channel], smooth, mode)
    whole = backend(gf.fft_lowpass, images, 0.2, mode=mode)
    np.testing.assert_allclose(whole, expected.clip(0, 255), atol=0.501)
    assert_same(backend(gf.fft_lowpass, images[..., 0], 0.2, mode=mode), whole[..., 0])
    for module, name in [(tiling, "_HOST_BUDGET"), (tiling, "_DEVICE_BUDGET")]:
        monkeypatch.setattr(module, name, 1)
    for module, name in [
        (recipe, "_ALONE_SAMPLES"),
        (plans, "_HOST_BAND"),
        (plans, "_DEVICE_BAND"),
    ]:
        monkeypatch.setattr(module, name, 1)
    gf.free_memory()
    assert_same(backend(gf.fft_lowpass, images, 0.2, mode=mode), whole)


def test_the_cosine_shortcut_equals_the_padded_transform(backend, rng):
    image = random_image(rng, (150, 301), "float32")
    with force(reflect="padded"):
        padded = backend(gf.fft_highpass, image, 0.1)
    assert_close(backend(gf.fft_highpass, image, 0.1), padded, image)


def test_a_constant_image_stays_constant(backend):
    for value in (1, 65535):
        image = np.full((37, 101), value, np.uint16)
        assert_same(backend(gf.fft_lowpass, image, 0.1), image)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("bool", 0.501), ("int64", 1e4), ("float16", 0.1)]
)
def test_other_dtypes(backend, rng, dtype, tolerance):
    image = random_image(rng, (9, 12), dtype)
    result = backend(gf.fft_lowpass, image, 0.2)
    assert result.dtype == dtype
    np.testing.assert_allclose(result.astype(float), plain.recipe(image, smooth), 0, tolerance)


@pytest.mark.parametrize("scale", [1e-33, 1e35])
def test_float32_near_the_ends_of_its_range(backend, rng, scale):
    image = random_image(rng, (40, 50), "float32") * np.float32(scale)
    assert_close(backend(gf.fft_lowpass, image, 0.2), plain.recipe(image, smooth), image)


@pytest.mark.parametrize("mode", ["wrap", "reflect"])
def test_an_odd_width_twice_leaves_the_input_alone(backend, rng, mode):
    image = random_image(rng, (8, 45), "float32")
    source = gf.to_device(image.copy(), backend.device)
    first, second = (backend.get(gf.fft_lowpass(source, 0.1, mode=mode)) for _ in range(2))
    assert_same(first, second)
    assert_same(backend.get(source), image)


def test_one_shape_on_two_streams_and_two_gpus(emulator, rng):
    import cupy

    image = random_image(rng, (12, 15), "uint8")
    expected = plain.recipe(image, smooth)
    for device in (0, 1):
        source = gf.to_device(image, f"cuda:{device}")
        with source.device:
            streams, results = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)], []
            waits = emulator.synchronizations
            for stream in streams:
                with stream:
                    results.append(gf.fft_lowpass(source, 0.2))
            assert emulator.synchronizations == waits
            for stream, result in zip(streams[::-1], results[::-1], strict=True):
                np.testing.assert_allclose(result.get(stream), expected.clip(0, 255), atol=0.501)


def test_device_memory_does_not_grow_with_the_batch(emulator, monkeypatch):
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 1 << 14)

    def extra(count):
        source = gf.to_device(np.zeros((count, 16, 16), np.uint8), "cuda:0")
        emulator.peak[0] = before = emulator.used[0]
        result = gf.fft_lowpass(source, 0.1)
        result.get()
        return emulator.peak[0] - before - result.nbytes

    assert extra(200) < 1.2 * extra(20)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_are_errors(backend, value):
    images = np.zeros((2, 5, 6), np.float32)
    images[1, 4, 5] = value
    for function, *arguments in [(gf.fft_lowpass, 0.1), (gf.spectrum,), (gf.wiener, [[1]])]:
        with pytest.raises(ValueError, match="images holds NaN or infinity"):
            backend(function, images, *arguments)


def test_homomorphic_keeps_16_bits_within_a_level(backend, rng):
    image = rng.integers(61000, 65000, (61, 57), np.uint16)

    def emphasis(f_row, f_col):
        return 4 - 3 * plain.lowpass(np.hypot(f_row, f_col), 0.02, "gaussian")

    expected = np.expm1(plain.recipe(np.log1p(image.astype(float)), emphasis)).clip(0, 65535)
    assert np.abs(backend(gf.homomorphic, image, 0.02, 1, 4) - expected).max() < 0.6


def test_values_that_cannot_be_transformed(backend):
    with pytest.raises(ValueError, match="too large"):
        backend(gf.fft_lowpass, np.full((8, 8), 1e306), 0.1, mode="nearest")
    with pytest.raises(ValueError, match=r"images must be above -1, .* not -2"):
        backend(gf.homomorphic, np.full((4, 4), -2, np.float32), 0.1)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.fft_lowpass, {"cutoff": 30}, "cycles per pixel.* not 30; .*pass radius=30"),
        (gf.fft_lowpass, {"cutoff": 0.9}, "at most 0.71, not 0.9$"),
        (gf.fft_lowpass, {"cutoff": 0}, "cutoff must be greater than 0"),
        (gf.fft_lowpass, {}, "give cutoff, in cycles per pixel, or radius"),
        (gf.fft_lowpass, {"cutoff": 0.1, "radius": 3}, "not both"),
        (gf.fft_lowpass, {"cutoff": 0.1, "shape": "gauss"}, "did you mean 'gaussian'"),
        (gf.fft_lowpass, {"cutoff": 0.1, "mode": "keep"}, "mode must be one of"),
        (gf.fft_lowpass, {"cutoff": 0.1, "cval": np.nan}, "cval must be a finite number"),
        (gf.fft_bandpass, {"low": 0.2, "high": 0.1}, "low must be less than high"),
        (gf.fft_bandpass, {"low": 10, "high": 20}, r"radius=\(low, high\)"),
        (gf.fft_notch, {"frequencies": [(12, 0)], "width": 0.1}, "frequencies, in cycles per"),
        (gf.homomorphic, {"cutoff": 0.1, "mode": "constant", "cval": -1}, "cval must be above -1"),
        (gf.frequency_filter, {"transfer": np.ones((5, 6))}, r"is \(10, 12\), twice .* not \(5, 6"),
        (gf.frequency_filter, {"transfer": np.full((10, 12), np.nan)}, "transfer must be finite"),
        (gf.spectrum, {"kind": "magnitude"}, "kind must be one of"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(np.zeros((0, 5, 6), np.uint8), **arguments)
