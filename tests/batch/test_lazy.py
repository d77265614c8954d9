"""Dask arrays: chunks on a GPU, and arguments that are arrays. The registry sweeps the rest."""

import re
import sys

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check, difference
from tests.support import ROOT, assert_same, random_image

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


@pytest.fixture(autouse=True)
def small_chunks():
    with dask.config.set({"array.chunk-size": "100B", "scheduler": "synchronous"}):
        yield


@pytest.fixture
def gpu(backend, monkeypatch):
    """The backend. Dask finds its way to CuPy's functions; the stand-in must show it."""
    if backend.name == "cuda-emulated":
        cupy = sys.modules["cupy"]

        def forward(self, function, types, arguments, keywords):
            return getattr(cupy, function.__name__)(*arguments, **keywords)

        monkeypatch.setattr(cupy.ndarray, "__array_function__", forward, raising=False)
        da.dispatch.concatenate_lookup.register(cupy.ndarray, cupy.concatenate)
    return backend


@pytest.mark.parametrize("backend", ["cuda-emulated", "cuda"], indirect=True)
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("median", {}),
        ("median", {"mode": "wrap"}),
        ("gradient", {}),
        ("add_impulse_noise", {"exact": True}),
        ("rescale", {}),
        ("fft_lowpass", {}),
        ("mse", {}),
    ],
)
def test_chunks_on_a_gpu_stay_there(gpu, name, changes):
    check = Check(operations()[name], changes=changes)
    host = da.from_array(check.images(), (1, 20, 30, 2))
    lazy = check.run(host.map_blocks(gpu.put, meta=gpu.put(host._meta), name="upload"))
    result = gpu.get(dask.compute(lazy)[0])
    assert difference(result, check.run(check.images()), check.operation.result == "exact") is None


def test_a_transfer_function_or_psf_may_have_the_images_shape(rng):
    image, gains = random_image(rng, (24, 30), "uint8"), rng.random((24, 30))
    for function in (gf.frequency_filter, gf.degrade):
        lazy = function(da.from_array(image, 9), gains / gains.sum(), mode="wrap")
        assert_same(lazy.compute(), function(image, gains / gains.sum(), mode="wrap"))


def test_one_reference_for_all_leaves_the_batch_split(rng):
    images = random_image(rng, (3, 9, 11, 3), "uint8")
    lazy = gf.mse(images[0], da.from_array(images, (1, 5, 5, 3)))
    assert lazy.chunks == ((1, 1, 1),)
    assert_same(lazy.compute(), gf.mse(images[0], images))


def test_each_image_keeps_its_own_noise_level(rng):
    images = random_image(rng, (3, 24, 30), "uint8")
    lazy = gf.dct_denoise(da.from_array(images, (1, 9, 16)), (5, 20, 60))
    assert_same(lazy.compute(), gf.dct_denoise(images, (5, 20, 60)))


def test_arguments_may_be_lazy(rng):
    image, cross = random_image(rng, (24, 30), "uint8"), np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]])
    lazy = da.from_array(image, 9)
    result = gf.threshold(lazy, gf.otsu_threshold(lazy))
    assert_same(result.compute(), gf.threshold(image, gf.otsu_threshold(image)))
    result = gf.median(lazy, footprint=da.from_array(cross > 0))
    assert_same(result.compute(), gf.median(image, footprint=cross > 0))


def test_the_manual_names_each_operation_that_needs_whole_images():
    page = (ROOT / "docs" / "dask.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`(\w+)`", page))
    whole = {name for name, item in operations().items() if item.reach(item.example) is None}
    assert {name for name in whole - named if not name.startswith("fft_")} == set()
