"""Tests that ``test_real_cupy.py`` runs in a process of their own, on a mock of CUDA's runtime."""

import threading

import numpy as np
import pytest

from tests.emulator import mock_runtime

mock_runtime.install()

import cupy  # noqa: E402

import gpufilt as gf  # noqa: E402
from gpufilt.selfcheck import checks  # noqa: E402


@pytest.fixture
def image():
    return np.random.default_rng(1).integers(0, 256, (40, 52), np.uint8)


def test_a_run_on_one_gpu_leaves_the_other_alone(tmp_path, image):
    """It comes first, while there is no context."""
    gf.write_image(tmp_path / "a.png", image)

    def run():
        summary = gf.process_files(tmp_path, tmp_path / "out", "median:3", device="cuda:1")
        summaries.append(summary)
        gf.free_memory()

    summaries = []
    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    assert summaries[0].done == 1
    assert mock_runtime.contexts == {1}
    assert np.array_equal(gf.read_image(tmp_path / "out" / "a.png").pixels, gf.median(image, 3))


@pytest.mark.parametrize(
    "name",
    ["min_median", "gaussian", "equalize", "clahe", "rescale", "psnr", "add_noise", "top_hat"],
)
def test_operations_give_the_cpus_results(name):
    assert checks([name])[0].fault_on("cuda:0") is None


def test_views_out_and_modes(image):
    on_gpu, out = cupy.asarray(image), cupy.empty((40, 52), np.uint8)
    assert np.array_equal(gf.median(on_gpu.T, 3).get(), gf.median(image.T, 3))
    assert gf.median(on_gpu, 3, mode="keep", out=out) is out
    assert np.array_equal(out.get(), gf.median(image, 3, mode="keep"))
    assert np.array_equal(gf.median(on_gpu, 3, out=on_gpu).get(), gf.median(image, 3))


@pytest.mark.parametrize(
    ("function", "work"), [(gf.median, ["launch"]), (gf.equalize, ["fill", *["launch"] * 3])]
)
def test_a_warm_call_only_launches_and_can_be_captured(function, work):
    images = np.random.default_rng(2).integers(0, 200, (2, 150, 140), np.uint8)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        on_gpu = cupy.asarray(images[0])
        function(on_gpu)
        mock_runtime.calls.clear()
        stream.begin_capture()
        result = function(on_gpu)
        graph = stream.end_capture()
        assert mock_runtime.calls == work
        on_gpu.set(images[1])
        graph.launch()
        assert np.array_equal(result.get(), function(images[1]))
