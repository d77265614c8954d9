from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.filters import repetition
from tests.support import assert_same, random_image

line_median = partial(gf.directional_median, size=7)


def scipy_line_median(image):
    return ndimage.median_filter(image, (1, 7), mode="nearest")


@pytest.mark.parametrize("times", [0, 1, 3])
def test_iterate(backend, rng, times):
    expected = image = random_image(rng, (9, 40), "uint8")
    for _ in range(times):
        expected = scipy_line_median(expected)
    result = backend(partial(gf.iterate, line_median), image, times)
    assert_same(result, expected)
    assert not np.shares_memory(result, image)


def test_root_counts_the_passes_that_changed_something(backend, rng):
    states = [random_image(rng, (9, 40), "uint8")]
    while not np.array_equal(following := scipy_line_median(states[-1]), states[-1]):
        states.append(following)
    assert len(states) > 3
    image, *outcome = backend(partial(gf.root, line_median), states[0])
    assert_same(image, states[-1])
    assert outcome == [len(states) - 1, True]
    assert backend(partial(gf.root, line_median), image)[1:] == (0, True)
    image, *outcome = backend(partial(gf.root, line_median), states[0], max_iterations=2)
    assert_same(image, states[2])
    assert outcome == [2, False]


def test_root_stops_on_stripes_that_flip_for_ever(backend):
    stripes = np.tile(np.array([0, 255], np.uint8), (6, 8))
    image, *outcome = backend(partial(gf.root, partial(line_median, mode="wrap")), stripes)
    assert_same(image, stripes)
    assert outcome == [2, False]


def test_root_takes_nan_for_unchanged_and_a_denormal_for_a_change(backend):
    image = np.array([[np.nan, 0, 0]], np.float32)
    final = backend.put(np.array([[-np.nan, 0, 1e-45]], np.float32))
    assert backend(partial(gf.root, lambda _: final), image)[1:] == (1, True)


def test_root_sees_a_change_in_the_last_piece(monkeypatch):
    monkeypatch.setattr(repetition, "_HOST_PIECE", 4)
    image = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 5]])
    assert gf.root(lambda values: np.maximum(values - 1, 0), image)[1:] == (5, True)


def test_root_of_an_operation_that_reuses_its_output():
    halve = partial(lambda values, out: np.right_shift(values, 1, out), out=np.empty((1, 1), int))
    assert gf.root(halve, np.array([[8]]))[1:] == (4, True)


def test_dask_arrays_stay_dask_arrays():
    image = da.full((4, 4), 8.0, chunks=2)
    assert gf.iterate(lambda values: values // 2, image, 2).max().compute() == 2
    result = gf.root(lambda values: values // 2, image)
    assert isinstance(result.image, da.Array)
    assert result[1:] == (4, True)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gf.iterate, ("median", [[1]], 2), "operation must be a function.*not 'median'"),
        (gf.root, (np.ones((2, 2)), abs), "operation must be a function.*not ndarray"),
        (gf.iterate, (abs, [[1]], -1), "times must be an integer of at least 0, not -1"),
        (gf.iterate, (abs, [[1]], 2.0), "times must be an integer"),
        (gf.root, (abs, [[1]], 0), "max_iterations must be an integer of at least 1, not 0"),
        (gf.root, (lambda _: None, [[1]]), "operation must return images, not NoneType"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(*arguments)
