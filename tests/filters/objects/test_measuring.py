import numpy as np
import pytest
from skimage import measure

import gpufilt as gf
from tests.reference import objects
from tests.support import DTYPES, assert_same, random_image


@pytest.mark.parametrize("shape", [(40, 70), (6, 11, 19)])
def test_the_table_is_scikit_images(backend, rng, shape):
    labels, image = objects.label(rng.random(shape) < 0.4), random_image(rng, shape, "uint16")
    spacing, axes = (2, 0.5, 0.25)[-len(shape) :], len(shape)
    table = backend(gf.measure, labels, image, spacing=spacing, spatial_dims=axes)
    names = "label", "area", "centroid", "bbox", "intensity_mean", "intensity_min", "intensity_max"
    expected = measure.regionprops_table(labels, image, names, spacing=spacing)
    for ours, theirs in zip(list(table.values())[:-1], expected.values(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert_same(table["sum"], np.bincount(labels.ravel(), image.ravel())[1:].astype(np.int64))


@pytest.mark.parametrize("dtype", DTYPES)
def test_extremes_are_exact_in_every_type(backend, rng, dtype):
    if backend.name == "cuda-emulated" and dtype not in ("uint64", "float32", "int8"):
        pytest.skip("three types reach all of the kernel")
    labels, image = rng.integers(0, 4, (9, 37)), random_image(rng, (9, 37, 2), dtype)
    table = backend(gf.measure, labels, image)
    for channel in range(2):
        values = [image[labels == label, channel] for label in (1, 2, 3)]
        assert_same(table[f"minimum_{channel}"], np.array([x.min() for x in values]))
        assert_same(table[f"maximum_{channel}"], np.array([x.max() for x in values]))
        assert table[f"mean_{channel}"] == pytest.approx([x.mean(dtype=float) for x in values])


def test_nan_spoils_only_its_object(backend):
    table = backend(gf.measure, np.array([[1, 1, 2]]), np.array([[np.nan, 1, -4]], np.float32))
    for name in ("mean", "minimum", "maximum", "sum"):
        np.testing.assert_array_equal(table[name], [np.nan, -4])


@pytest.mark.parametrize("names", [[3, 9, 200], [-7, 5, 2**62]])
def test_labels_need_not_be_consecutive(backend, names):
    table = backend(gf.measure, np.array([[0, *names[::-1], names[0]]]))
    assert table["label"].tolist() == names
    assert table["area"].tolist() == [2, 1, 1]
    assert table["bbox_left"].tolist() == [3, 2, 1]


@pytest.mark.parametrize("shape", [(4, 5), (0, 5)])
def test_no_objects_give_empty_columns(backend, shape):
    table = backend(gf.measure, np.zeros(shape, np.int32), np.zeros(shape, np.float32))
    assert {len(column) for column in table.values()} == {0}
    assert "mean" in table


def test_what_would_be_measured_wrongly_is_refused():
    with pytest.raises(TypeError, match=r"not bool; gf\.label"):
        gf.measure(np.ones((4, 5), bool))
    with pytest.raises(ValueError, match="spatial_dims=3"):
        gf.measure(np.ones((2, 4, 5), int))
    with pytest.raises(ValueError, match=r"image must have the labels' shape, \(4, 5\)"):
        gf.measure(np.ones((4, 5), int), np.ones((5, 4)))
