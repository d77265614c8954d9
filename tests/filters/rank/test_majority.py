import numpy as np
import pytest

import gpufilt as gf
from tests.reference import objects, volumes
from tests.support import DTYPES, assert_same, random_image

RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
FOOTPRINTS = [np.ones((3, 3)), RING, np.ones((4, 7)), np.kron(RING, RING), np.ones((3, 3, 3))]


def check(run, image, footprint, mode):
    values = volumes.windows(image, footprint, mode, 1).astype(image.dtype)
    result = run(gf.majority, image, footprint=footprint, mode=mode, cval=1, channel_axis=None)
    assert_same(result, objects.majority(values, image))


@pytest.mark.parametrize("footprint", FOOTPRINTS)
def test_the_most_frequent_value_wins(backend, rng, footprint):
    for classes, mode in ([0, 1, 255], "nearest"), (range(9), "constant"), (range(256), "wrap"):
        image = rng.choice(classes, (4, 13, 70)[-footprint.ndim :]).astype(np.uint8)
        check(backend, image, footprint, mode)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [3, 5])
def test_every_type(rng, dtype, size):
    image = rng.choice(random_image(rng, 4, dtype), (9, 40))
    padded = np.lib.stride_tricks.sliding_window_view(np.pad(image, size // 2, "edge"), image.shape)
    assert_same(gf.majority(image, size), objects.majority(padded.reshape(-1, 9, 40), image))


@pytest.mark.parametrize("size", [3, 11])
def test_nan_reaches_its_windows_and_zeros_are_one_class(backend, size):
    row = np.array([[0.0, 2, -0.0] * 9], np.float32)
    row[0, -1] = np.nan
    result = backend(gf.majority, row, (1, size))[0]
    assert np.flatnonzero(np.isnan(result)).tolist() == list(range(26 - size // 2, 27))
    assert not result[: 26 - size // 2].any()


def test_a_window_that_would_take_hours_is_refused():
    with pytest.raises(ValueError, match="size may cover at most 10,201 pixels"):
        gf.majority(np.ones((4, 5)), 4095)
