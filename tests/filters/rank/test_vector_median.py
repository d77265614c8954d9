import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.forcing import force
from tests.reference.order import vector_median, vector_sums, window_offsets
from tests.reference.windows import MODES
from tests.support import assert_same, random_image

ALGORITHMS = ["compiled", "general"]
RING = np.array([[1, 1, 1, 0], [1, 0, 0, 1], [0, 1, 1, 1]])


def check(backend, image, **arguments):
    result = backend(gf.vector_median, image, channel_axis=-1, **arguments)
    assert_same(result, vector_median(image, **arguments))


def check_sums(backend, image, size=3, **border):
    """Each result is a pixel of its window whose Euclidean sum is the least, within 1e-5."""
    result = backend(gf.vector_median, image, size, **border)
    pixels, sums = vector_sums(image, window_offsets(size), 2, **border)
    chosen = np.where((pixels == result).all(axis=-1), sums, np.inf).min(axis=0)
    np.testing.assert_allclose(chosen, sums.min(axis=0), rtol=1e-5)
    return result


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("norm", [1, 2])
def test_ties_go_to_the_centre_then_the_first_in_every_mode(backend, rng, algorithm, norm):
    image = rng.integers(0, 3, (17, 35, 3), np.uint8)
    with force(vectors=algorithm):
        for mode in MODES:
            check(backend, image, norm=norm, mode=mode, cval=2)


def test_rounding_does_not_break_the_ties_of_float64(backend, rng):
    levels = rng.integers(0, 3, (17, 35, 3))
    result = backend(gf.vector_median, levels * 0.1, norm=1)
    assert_same(result, vector_median(levels, norm=1) * 0.1)


def test_random_rectangles(backend, rng):
    with force(vectors="general"):
        for mode in MODES:
            image = rng.integers(0, 9, (*rng.integers(1, 20, 2), 3), np.uint8)
            check(backend, image, size=tuple(rng.integers(1, 10, 2)), norm=1, mode=mode, cval=4)


def test_the_general_way_across_tiles_and_spans(backend, rng, monkeypatch):
    monkeypatch.setattr("gpufilt.backends.cpu.vector_median.tiles._TABLE_BYTES", 2000)
    with force(vectors="general"):
        for shape in ((100, 3, 3), (3, 270, 3)):
            check(backend, random_image(rng, shape, "uint8"), norm=1, mode="wrap")


@pytest.mark.parametrize("size", [3, (4, 2)])
def test_across_tiles_and_to_the_bit_as_on_the_cpu(backend, rng, size):
    image = random_image(rng, (130, 270, 3), "uint8")
    assert_same(
        check_sums(backend, image, size, mode="wrap"), gf.vector_median(image, size, mode="wrap")
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_footprint_without_its_centre(backend, rng, algorithm):
    image = rng.integers(0, 4, (17, 35, 3), np.uint8)
    with force(vectors=algorithm):
        for mode in MODES:
            check(backend, image, norm=1, footprint=RING, mode=mode, cval=2)


def test_random_footprints(backend, rng):
    with force(vectors="general"):
        for mode in MODES:
            footprint = rng.random(rng.integers(3, 10, 2)) < 0.6
            image = rng.integers(0, 9, (*rng.integers(1, 20, 2), 3), np.uint8)
            check(backend, image, footprint=footprint, norm=1, mode=mode, cval=4)


def test_floats_of_any_magnitude(backend, rng):
    image = random_image(rng, (12, 20, 3), "float32")
    for scale in (1e-28, 1, 5e35):
        check_sums(backend, image * np.float32(scale))


def test_nan_fills_its_windows_and_infinity_is_an_impulse(backend, rng):
    image = random_image(rng, (12, 20, 3), "float32")
    expected = backend(gf.vector_median, image)
    image[3, 3, 1], image[8, 15, 0] = np.nan, np.inf
    expected[2:5, 2:5] = np.nan
    result = backend(gf.vector_median, image)
    assert np.isfinite(result[7:10, 14:17]).all()
    result[7:10, 14:17] = expected[7:10, 14:17]
    assert_same(result, expected)


def test_64_bit_integers_are_told_apart(backend, rng):
    image = 2**63 - 1 - rng.integers(0, 5, (9, 12, 1))
    expected = ndimage.median_filter(image - image.min(), (3, 3, 1), mode="nearest") + image.min()
    assert_same(backend(gf.vector_median, image), expected)
    image[4, 4] = -(2**63)
    assert backend(gf.vector_median, image).min() > 0


def test_a_batch_with_many_channels_first(backend, rng):
    images = rng.integers(-9, 9, (2, 6, 7, 11)).astype(np.float64)
    result = backend(gf.vector_median, images, norm=1, channel_axis=1)
    expected = [vector_median(image.transpose(1, 2, 0), norm=1) for image in images]
    assert_same(result, np.stack(expected).transpose(0, 3, 1, 2))


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((5, 5), {}, r"needs channels.*shape \(5, 5\)"),
        ((3, 5, 5), {}, "name their axis with channel_axis"),
        ((0, 5, 3), {"norm": 3}, "norm must be one of 1, 2, not 3"),
        ((0, 5, 3), {"nan_policy": "omit"}, "does not offer nan_policy='omit'"),
    ],
)
def test_bad_arguments(shape, arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.vector_median(np.zeros(shape, np.uint8), **arguments)
