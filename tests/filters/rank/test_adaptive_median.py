import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.forcing import force
from tests.reference.order import adaptive_median
from tests.reference.windows import MODES, by_plane
from tests.support import assert_same, random_image

ALGORITHMS = ["network", "growth"]


def check(backend, images, **arguments):
    result = backend(gf.adaptive_median, images, **arguments)
    assert_same(result, by_plane(adaptive_median, images, **arguments))


def peppered(rng, shape, dtype):
    """Impulses of one kind and then the other, from sparse to dense, so windows stop anywhere."""
    image = random_image(rng, shape, dtype)
    ramp = np.linspace(0, 2, image.size).reshape(shape)
    impulses = np.where(ramp < 1, image.min(), image.max())
    return np.where(rng.random(shape) < 0.25 + 0.4 * (ramp % 1), impulses, image)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("max_size", [7, 13])
def test_every_mode(backend, rng, algorithm, max_size):
    image = peppered(rng, (30, 23, 3), "uint8")
    with force(adaptive=algorithm):
        for mode in MODES:
            check(backend, image, max_size=max_size, mode=mode, cval=90)


@pytest.mark.parametrize("dtype", ["bool", "uint64", "float16"])
def test_growth_in_other_dtypes(backend, rng, dtype):
    with force(adaptive="growth"):
        check(backend, peppered(rng, (2, 17, 21), dtype), max_size=9, mode="constant", cval=1)


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 9, 3), (9, 1, 3)])
def test_windows_larger_than_the_image(backend, rng, shape):
    check(backend, peppered(rng, shape, "uint8"), max_size=21, mode="mirror")


@pytest.mark.parametrize(("algorithm", "max_size"), [("network", 3), ("growth", 9)])
def test_nan_infinity_and_signed_zeros(backend, rng, algorithm, max_size):
    image = rng.choice(np.float32([-0.0, 0, 0, 1e-45, 2, np.inf]), (25, 40))
    image[5, 5] = image[20, 30] = np.nan
    with force(adaptive=algorithm):
        check(backend, image, max_size=max_size)
        assert np.signbit(backend(gf.adaptive_median, np.float32([[-0.0]]), max_size)).all()


def test_dense_impulses_go_and_the_rest_stays(backend, rng):
    clean = np.tile(np.arange(60, 180, 2, np.uint8), (40, 3, 1)).transpose(0, 2, 1)
    noise = rng.random(clean.shape)
    noisy = np.where(noise < 0.25, 0, np.where(noise < 0.5, 255, clean))
    result = backend(gf.adaptive_median, noisy, 15, mode="mirror")
    assert np.abs(result.astype(int) - clean).max() <= 12
    assert (result == clean)[noise >= 0.5].mean() > 0.8


@pytest.mark.parametrize(
    ("max_size", "message"),
    [(6, "max_size must be odd, not 6"), (1, "max_size must be an integer from 3 to 4095, not 1")],
)
def test_bad_arguments(max_size, message):
    with pytest.raises(ValueError, match=message):
        gf.adaptive_median(np.zeros((0, 5), np.uint8), max_size)
