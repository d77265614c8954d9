import dask
import dask.array as da
import numpy as np
import pytest
import scipy.ndimage

from gpufilt import ndimage
from tests.support import assert_same

SHAPES = [(70,), (9, 70), (4, 5, 9), (3, 4, 3, 5), (2, 1, 3, 2, 4)]


@pytest.mark.parametrize("shape", SHAPES)
def test_label_takes_any_symmetric_structure(backend, rng, shape):
    for _ in range(12):
        structure = rng.random((3,) * len(shape)) < 0.5 / len(shape)
        mask, structure = rng.random(shape) < 0.5, structure | np.flip(structure)
        labels, count = backend(ndimage.label, mask, structure)
        expected = scipy.ndimage.label(mask, structure)
        assert count == expected[1]
        assert_same(labels, expected[0])


@pytest.mark.parametrize("shape", SHAPES[:4])
def test_distances_and_indices(backend, rng, shape):
    mask, sampling = rng.random(shape) < 0.9, rng.integers(1, 4, len(shape))
    distances, indices = backend(ndimage.distance_transform_edt, mask, sampling, True, True)
    expected = scipy.ndimage.distance_transform_edt(mask, sampling, True, True)
    np.testing.assert_allclose(distances, expected[0], rtol=1e-14, strict=True)
    assert not mask[*indices].any()
    apart = (indices - np.indices(shape)).T * sampling
    np.testing.assert_allclose(np.linalg.norm(apart, axis=-1).T, distances, rtol=1e-14)


@pytest.mark.parametrize("keywords", [{}, {"structure": np.ones((3, 3))}, {"axes": 0}])
def test_fill_holes(backend, rng, keywords):
    mask = rng.random((12, 30)) < 0.7
    expected = scipy.ndimage.binary_fill_holes(mask, **keywords)
    assert_same(backend(ndimage.binary_fill_holes, mask, **keywords), expected)


def test_dask_arrays_give_the_unchunked_result(rng):
    mask = rng.random((20, 30)) < 0.6
    for name, arguments in [
        ("label", ()),
        ("binary_fill_holes", ()),
        ("distance_transform_edt", (2, True, True)),
    ]:
        lazy = getattr(ndimage, name)(da.from_array(mask, 7), *arguments)
        np.testing.assert_equal(dask.compute(lazy)[0], getattr(ndimage, name)(mask, *arguments))
