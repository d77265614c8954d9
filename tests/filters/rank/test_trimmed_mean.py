import numpy as np
import pytest
from scipy import ndimage, stats

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from tests.reference.order import trimmed_mean
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image

ALGORITHMS = ["network", "sums"]


def check(backend, images, dropped, **arguments):
    result = backend(gf.trimmed_mean, images, trim=2 * dropped, **arguments)
    expected = by_plane(trimmed_mean, images, dropped, **arguments)
    if result.dtype.kind != "f":
        assert_same(result, expected)
    else:
        np.testing.assert_allclose(result, expected, rtol=1e-6, atol=1e-4, strict=True)


@pytest.fixture(params=ALGORITHMS)
def _each_algorithm(request):
    with force(trimmed=request.param):
        yield


each_algorithm = pytest.mark.usefixtures("_each_algorithm")


@each_algorithm
def test_every_mode(backend, rng):
    images = random_image(rng, (2, 9, 25, 3), "uint8")
    for mode in MODES:
        check(backend, images, 1, mode=mode, cval=200)


@each_algorithm
@pytest.mark.parametrize(
    ("source", "result"), [("int64", None), ("uint8", None), ("uint8", "float32")]
)
def test_an_even_count_is_rounded_once(backend, rng, source, result):
    check(backend, random_image(rng, (9, 40), source), 1, size=(2, 2), dtype=result)


def test_a_larger_network_of_signed_values(backend, rng):
    check(backend, random_image(rng, (9, 40), "int16"), 4, size=(3, 6))


def test_random_footprints_band_by_band(backend, rng, monkeypatch):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 900)
    monkeypatch.setattr(tiling, "_DEVICE_BUDGET", 900)
    with force(trimmed="sums", ranks="general"):
        for mode in ("reflect", "wrap", "constant"):
            footprint = rng.random(rng.integers(3, 14, 2)) < 0.7
            dropped = rng.integers((footprint.sum() + 1) // 2)
            image = random_image(rng, rng.integers(1, 24, 2), "uint8")
            check(backend, image, dropped, footprint=footprint, mode=mode, cval=7)


def test_long_runs_of_the_greatest_value_do_not_overflow(backend, rng):
    row = np.where(rng.random((1, 600)) < 0.98, 255, 0).astype(np.uint8)
    check(backend, row, 2, size=(1, 300), mode="wrap")


@each_algorithm
def test_nan_infinity_and_huge_values(backend, rng):
    image = random_image(rng, (20, 40), "float32")
    image[3, 3], image[10, 3], image[10, 10] = np.nan, np.inf, 1e30
    image[15, 15:17], image[16, 16:18], image[2:7, 30:35] = np.inf, -np.inf, 3e38
    check(backend, image, 1)


@pytest.mark.parametrize("alpha", [0, 0.1, 0.25, 0.5])
def test_alpha_is_scipys(backend, rng, alpha):
    image = random_image(rng, (8, 9), "uint8")
    arguments = {"size": (7, 9), "mode": "nearest"}
    expected = ndimage.generic_filter(
        image / 1, stats.trim_mean, extra_arguments=(alpha,), **arguments
    )
    with force(ranks="general"):
        assert_same(
            backend(gf.trimmed_mean, image, (7, 9), alpha=alpha), expected.round().astype("u1")
        )


def test_the_largest_alpha_leaves_the_middle_two_of_an_even_window(backend):
    with force(trimmed="sums", ranks="general"):
        result = backend(gf.trimmed_mean, np.uint8([[0, 10, 20, 200]]), (1, 4), alpha=0.5)
    assert result[0, 2] == 15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give either trim.*or alpha"),
        ({"trim": 2, "alpha": 0.1}, "not trim=2 and alpha=0.1"),
        ({"trim": 3}, "trim must be even"),
        ({"trim": 10}, "trim must be an integer from 0 to 8, not 10"),
        ({"alpha": 0.6}, "alpha must be a finite number from 0 to 0.5, not 0.6"),
        ({"trim": 2, "mode": "shrink"}, "does not offer mode='shrink'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.trimmed_mean(np.zeros((0, 5), np.uint8), **arguments)
