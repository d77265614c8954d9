import numpy as np
import pytest

import gpufilt as gf
from gpufilt import ndimage
from tests.support import assert_same, random_image


@pytest.fixture
def labelled(rng):
    xarray = pytest.importorskip("xarray")
    coordinates = {"t": [0, 5, 10], "y": np.arange(40) / 2, "light": ("t", [1, 2, 3]), "site": "a"}
    pixels = random_image(rng, (3, 40, 40), "uint8")
    return xarray.DataArray(pixels, coordinates, ("t", "y", "x"), "cells", {"units": "counts"})


def test_a_data_array_keeps_its_labels(labelled):
    assert gf.median(labelled).identical(labelled.copy(data=gf.median(labelled.data)))
    pipeline = gf.Pipeline("median:times=2", "negative")
    assert pipeline(labelled).identical(labelled.copy(data=pipeline(labelled.data)))
    assert gf.Pipeline()(labelled).identical(labelled)
    assert gf.gradient(labelled)[1].identical(labelled.copy(data=gf.gradient(labelled.data)[1]))
    assert_same(gf.histogram(labelled), gf.histogram(labelled.data))


def test_a_projection_drops_its_dimension(labelled):
    assert gf.project(labelled, "max", "t").identical(labelled.max("t", keep_attrs=True))


def test_a_mask_is_aligned_by_name(labelled):
    mask = labelled[0].drop_vars(["t", "light"]) > 99
    result = gf.median(labelled, mask=mask.transpose("x", "y"))
    assert_same(result.data, gf.median(labelled.data, mask=mask.data))
    with pytest.raises(ValueError, match="different coordinates along 'y'"):
        gf.median(labelled, mask=mask[::-1])


def test_a_lazy_data_array_stays_lazy(labelled):
    result = gf.median(labelled.chunk(y=20))
    assert result.chunks is not None
    assert result.compute().identical(gf.median(labelled))


def test_a_data_array_on_a_gpu_stays_there(labelled, emulator):
    class Holder(type(labelled)):  # the stand-in's arrays lack what xarray asks of its data
        __slots__ = ()
        data = property(lambda self: gf.to_device(self.variable.data, "cuda"))

    result = ndimage.median_filter(Holder(labelled), (1, 3, 3))
    assert_same(result.get(), gf.median(labelled.data, mode="reflect"))


def test_a_zarr_array_is_read_lazily(rng, tmp_path):
    zarr, da = pytest.importorskip("zarr"), pytest.importorskip("dask.array")
    pixels = random_image(rng, (6, 40, 40), "uint8")
    stored = zarr.create_array(tmp_path / "a.zarr", data=pixels, chunks=(2, 20, 20))
    results = [gf.median(stored), gf.Pipeline("median")(stored)]
    results.append(ndimage.median_filter(stored, (1, 3, 3), mode="nearest"))
    stored[0] = pixels[0] = 7  # nothing has been read yet
    for result in results:
        assert isinstance(result, da.Array)
        assert_same(result.compute(), gf.median(pixels))


def test_torch_dtypes_and_numbers(rng):
    torch = pytest.importorskip("torch")
    image = random_image(rng, (9, 40), "uint8")
    expected = gf.gaussian(image, 1.5, dtype="float32")
    for own in (image, torch.from_numpy(image)):
        result = gf.gaussian(own, (torch.tensor(1.5),) * 2, dtype=torch.float32)
        assert_same(np.asarray(result), expected)
    assert_same(gf.median(image, size=torch.tensor(3)), gf.median(image))
    assert str(gf.Pipeline().then(gf.mean, dtype=torch.float32)) == "mean:dtype=float32"
    result = ndimage.gaussian_filter(own, torch.tensor(1.5), output=torch.float32, mode="nearest")
    np.testing.assert_allclose(result.numpy(), expected, atol=1e-4)


def test_bfloat16(rng):
    torch = pytest.importorskip("torch")
    narrow = torch.from_numpy(random_image(rng, (9, 40), "float32")).bfloat16()
    wide = narrow.float()
    assert torch.equal(gf.median(narrow), gf.median(wide).bfloat16())
    assert gf.median(narrow).dtype == gf.mean(wide, dtype=torch.bfloat16).dtype == torch.bfloat16
    assert gf.laplacian(narrow).dtype == torch.float32
    assert gf.Pipeline("median", "mean")(narrow).dtype == torch.bfloat16
    assert gf.mean(narrow, out=narrow) is narrow
    assert torch.equal(narrow, gf.mean(wide).bfloat16())


def threads_in_worker(_):
    return gf.get_num_threads()


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_a_loaders_worker_has_one_thread(monkeypatch):
    data = pytest.importorskip("torch.utils.data")
    monkeypatch.delenv("GPUFILT_NUM_THREADS", raising=False)
    loader = data.DataLoader([0], collate_fn=threads_in_worker, num_workers=1)
    assert list(loader) == [1]
    gf.set_num_threads(3)
    try:
        assert list(loader) == [3]
    finally:
        gf.set_num_threads(None)
