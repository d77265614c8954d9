"""GPUs that cannot be used, GPUs that must be left alone, and other libraries' streams."""

import sys
import types

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.cuda.frequency import fourier
from gpufilt.batch import cluster


def without_nvrtc(monkeypatch):
    def fail():
        raise RuntimeError("CuPy failed to load libnvrtc.so.12: no such file")

    monkeypatch.setattr("cupy.cuda.nvrtc.getVersion", fail)
    return "NVRTC.*pip install.*cuda13"


def with_old_cupy(monkeypatch):
    monkeypatch.setattr("cupy.__version__", "14.1.0")
    return "CuPy 14.1.0 is too old"


def with_old_gpus(monkeypatch):
    monkeypatch.setattr("tests.emulator.machine.CAPABILITIES", (61, 70))
    return "compute capability 6.1, and 7.5"


@pytest.mark.parametrize("obstacle", [without_nvrtc, with_old_cupy, with_old_gpus])
def test_auto_warns_and_takes_the_cpu_and_cuda_says_why(emulator, monkeypatch, tmp_path, obstacle):
    cause, image = obstacle(monkeypatch), np.zeros((8, 8), np.uint8)
    gf.write_image(tmp_path / "a.png", image)
    with pytest.warns(UserWarning, match=f"using the CPU.*{cause}"):
        summary = gf.process_files(tmp_path / "a.png", tmp_path / "out", "median")
    assert (summary.done, summary.devices, gf.devices()) == (1, ["cpu"], ["cpu"])
    with pytest.raises(ValueError, match=cause):
        gf.to_device(image, "cuda")
    assert not emulator.contexts


def test_auto_passes_over_a_gpu_that_is_too_old(emulator, monkeypatch):
    monkeypatch.setattr("tests.emulator.machine.CAPABILITIES", (61, 86))
    assert gf.devices() == ["cpu", "cuda:1"]
    assert gf.to_device(np.zeros(3), "auto").device.id == 1


def test_an_old_cupys_own_array_is_refused(emulator, monkeypatch):
    import cupy

    cause = with_old_cupy(monkeypatch)
    with pytest.raises(ValueError, match=cause):
        gf.fft_lowpass(cupy.zeros((8, 8), np.float32), 0.1)


def test_streams_that_share_a_plan_take_turns(emulator, monkeypatch):
    import cupy

    monkeypatch.setattr("cupy.__version__", "14.2.0")
    monkeypatch.setattr(fourier, "_latest", fourier._Latest())
    first, second, planes = cupy.cuda.Stream(), cupy.cuda.Stream(), cupy.ones((1, 4, 4), np.float32)
    real, order = sys.modules["cupyx.scipy.fft"].rfft2, []

    def slow(*arguments):
        stream, spectrum = cupy.cuda.get_current_stream(), real(*arguments)
        stream._defer(lambda: order.append(stream))
        return spectrum

    monkeypatch.setattr("cupyx.scipy.fft.rfft2", slow)
    for stream in (first, second):
        with stream:
            fourier.real_fft(planes)
    second.synchronize()
    assert order == [first, second]


def test_cufft_gets_aligned_input(emulator, monkeypatch):
    real, starts = sys.modules["cupyx.scipy.fft"].rfft2, []
    monkeypatch.setattr(
        "cupyx.scipy.fft.rfft2", lambda x, shape: starts.append(x.data.ptr % 8) or real(x, shape)
    )
    planes = gf.to_device(np.arange(18, dtype=np.float32).reshape(2, 3, 3), "cuda:0")
    assert fourier.real_fft(planes[1:]).get()[0, 0, 0] == sum(range(9, 18))
    assert starts == [0]


def test_a_cuda_error_loses_no_file(emulator, tmp_path, monkeypatch, rng):
    from tests.emulator import machine, modules

    def fail(*_, **__):
        raise machine.CUDARuntimeError(700)

    image = rng.integers(0, 256, (20, 20), np.uint8)
    gf.write_image(tmp_path / "a.png", image)
    monkeypatch.setattr(modules.RawKernel, "__call__", fail)
    job = tmp_path / "a.png", tmp_path / "out", "median"
    with pytest.warns(UserWarning, match=r"a\.png: the GPU failed \(CUDA error 700\).*doctor"):
        assert not gf.process_files(*job, device="cuda").ok
    assert not (tmp_path / "out" / "a.png").exists()
    assert gf.process_files(*job, device="cpu", resume=True).done == 1


def test_a_run_on_the_second_gpu_never_touches_the_first(emulator, tmp_path, rng):
    gf.write_image(tmp_path / "small.png", rng.integers(0, 256, (20, 20), np.uint8))
    np.save(tmp_path / "large.npy", rng.integers(0, 256, (2000, 1100), np.uint8))
    emulator.executor = None
    summary = gf.process_files(tmp_path, tmp_path / "out", "median", device="cuda:1", memory="16M")
    gf.free_memory()
    assert (summary.done, emulator.contexts) == (2, {1})
    assert len(emulator.launches) > 2


def test_the_owner_of_out_waits_for_the_kernel(emulator, rng):
    import cupy

    class Tensor:
        """Like PyTorch's: taking an array in orders the library's stream after the current one."""

        stream = cupy.cuda.Stream()

        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def __array_namespace__(self, api_version=None):
            def from_dlpack(array):
                self.stream.wait_event(cupy.cuda.get_current_stream().record())
                return Tensor(array)

            library = types.ModuleType("tensors")
            library.from_dlpack = from_dlpack
            return library

    image = rng.integers(0, 256, (9, 9), np.uint8)
    memory = gf.to_device(0 * image, "cuda:0")
    out = Tensor(memory)
    assert gf.median(gf.to_device(image, "cuda:0"), out=out) is out
    assert np.array_equal(memory.get(Tensor.stream), gf.median(image))


@pytest.mark.parametrize(
    ("device", "gpus"),
    [("auto", ["cuda:0", "cuda:1"]), ("cuda:all", ["cuda:0", "cuda:1"]), ("cuda:1", ["cuda:1"])],
)
def test_a_local_cluster_has_a_worker_for_each_gpu(emulator, monkeypatch, device, gpus):
    library = types.SimpleNamespace(LocalCluster=lambda **options: options)
    options = cluster._local_cluster(library, cluster._local_gpus(device))
    for name, value in options["env"].items():
        monkeypatch.setenv(name, value)
    taken = []
    for number in range(options["n_workers"]):
        monkeypatch.setattr(
            "distributed.get_worker", lambda n=number: types.SimpleNamespace(name=n)
        )
        names, executor = cluster._executor.__wrapped__(device)
        executor.close()
        taken += names
    assert taken == gpus
