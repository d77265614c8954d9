import numpy as np
import pytest
from scipy import special

import gpufilt as gf
from gpufilt.core.forcing import force
from tests.filters.linear.test_means import B
from tests.reference.linear import assert_close, of_windows
from tests.reference.windows import MODES
from tests.support import assert_same, random_image

ALGORITHMS = ["ranking", "bisection"]


def geometric(values, *_):
    return np.exp(np.log(values).mean(0))


def harmonic(values, *_):
    return 1 / (1 / values).mean(0)


def contraharmonic(q):
    def mean(values, *_):
        shares = special.softmax(q * np.log(np.maximum(values, 1e-300)), axis=0)
        return (shares * values).sum(0)

    return mean


MEANS = [
    (gf.geometric_mean, (), geometric),
    (gf.harmonic_mean, (), harmonic),
    *((gf.contraharmonic_mean, (q,), contraharmonic(q)) for q in (1.5, -0.5, -2, 0)),
]


@pytest.mark.parametrize(("function", "arguments", "reference"), MEANS)
def test_power_means_with_zeros(backend, rng, function, arguments, reference):
    image = random_image(rng, (12, 30, 3), "uint8")
    image[:4, :4] = 0
    for mode in MODES:
        result = backend(function, image, *arguments, (3, 4), mode=mode)
        assert_close(result, of_windows(reference, image, (3, 4), mode=mode), np.uint8)


@pytest.mark.parametrize(
    ("function", "arguments", "reference"),
    [*MEANS[:3], *((gf.contraharmonic_mean, (q,), contraharmonic(q)) for q in (60, -60))],
)
def test_power_means_over_the_range_of_floats(rng, function, arguments, reference):
    image = (rng.random((20, 40)) * np.geomspace(1e-35, 3e38, 40)).astype(np.float32)
    image[3, 3], image[15, 30] = np.nan, 0
    for size in (3, (9, 8)):
        expected = of_windows(reference, image, size)
        result = function(image, *arguments, size)
        np.testing.assert_allclose(result, expected, rtol=1e-6, atol=1e-44)


def test_a_zero_prevails_over_infinity_but_not_over_nan():
    row = np.array([[np.inf, 0, np.nan]], np.float32)
    for result in gf.geometric_mean(row), gf.harmonic_mean(row), gf.contraharmonic_mean(row, -1):
        assert_same(result, np.float32([[0, np.nan, np.nan]]))


def test_every_constant_stays_constant():
    stack = np.broadcast_to(np.arange(256, dtype=np.uint8)[:, None, None], (256, 2, 5))
    for function, arguments, _ in MEANS:
        assert_same(function(stack, *arguments, 7), stack)
    large = stack.astype(np.int64) * (2**55 - 12345)
    assert_same(gf.geometric_mean(large, 7), large)


@pytest.mark.parametrize(("function", "arguments", "reference"), MEANS[:3])
def test_negative_input_is_refused(backend, function, arguments, reference):
    with pytest.raises(ValueError, match=f"negative for {function.__name__}, but they hold -2"):
        backend(function, np.array([[1, np.nan, -2]], np.float32), *arguments)
    with pytest.raises(ValueError, match="cval must not be negative"):
        function(np.zeros((0, 3)), *arguments, mode="constant", cval=-1)


def nearest(k, weights):
    def mean(values, counts, image):
        gaps = np.where(values == image, 0, np.abs(values - image))
        chosen = np.lexsort((values, gaps), axis=0)[:k]
        used = weights[weights != 0][chosen]
        result = (np.take_along_axis(values, chosen, 0) * used).sum(0) / used.sum(0)
        return np.where(np.isnan(values).any(0), np.nan, result)

    return mean


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_worked_example(backend, algorithm):
    with force(nearest=algorithm):
        assert_same(backend(gf.nearest_mean, B, 3, 3, threshold=2), np.where(B == 16, 8, B))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_nearest_mean_breaks_ties_by_value_then_by_place(backend, rng, algorithm, dtype):
    image, weights = (rng.integers(0, 6, (9, 21)) * 40).astype(dtype), 0.1 + rng.random((3, 3))
    if dtype == "float32":
        image[2, 2], image[6, 10:12] = np.nan, np.inf
    with force(nearest=algorithm):
        for k, mode in enumerate(MODES, start=1):
            result = backend(gf.nearest_mean, image, k=k, weights=weights, mode=mode, cval=80)
            expected = of_windows(nearest(k, weights), image, weights, mode=mode, cval=80)
            assert_close(result, expected, dtype)


def test_nearest_mean_of_a_large_window_is_correctly_rounded(backend, rng):
    image = random_image(rng, (2, 3, 90, 3), "uint8")
    expected = of_windows(nearest(20, np.ones((6, 7))), image, (6, 7), mode="mirror")
    result = backend(gf.nearest_mean, image, (6, 7), 20, mode="mirror")
    assert_same(result, np.rint(expected).astype(np.uint8))


def test_nearest_mean_of_the_whole_window_is_the_mean(rng):
    image = random_image(rng, (9, 20), "uint8")
    assert_same(gf.nearest_mean(image, 3, 50), gf.mean(image))
    assert_same(gf.nearest_mean(image, k=5, weights="cross"), gf.mean(image, weights="cross"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"k": 0}, "k must be an integer of at least 1"), ({"weights": [[3, -2]]}, "they hold -2")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.nearest_mean(np.zeros((0, 5), np.uint8), **arguments)
