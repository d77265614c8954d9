"""The emulator and the stand-in must bite: each fault here would pass silently in CuPy."""

import sys

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.cuda import launching, sources
from tests.support import random_image

BROKEN = """
__global__ void copy(const float* in, float* out, int count, int offset) {
  if (threadIdx.x < count) out[threadIdx.x] = in[threadIdx.x + offset];
}
__global__ void wide_load(const float* in, float* out) {
  struct __align__(8) Two { float first, second; };
  out[0] = reinterpret_cast<const Two*>(in + 1)->second;
}
__global__ void divergent_barrier(const float* in, float* out) {
  if (threadIdx.x < 16) __syncthreads();
}
__global__ void wrong_mask(const float* in, float* out) {
  out[threadIdx.x] = __shfl_sync(0xffff, in[threadIdx.x], 0);
}
__global__ void unwritten_shared(const float* in, float* out) {
  __shared__ float tile[64];
  tile[threadIdx.x] = 0;
  __syncthreads();
  out[threadIdx.x] = tile[threadIdx.x + 32];
}
__global__ void overflowing_cast(const float* in, float* out) {
  out[threadIdx.x] = int(in[threadIdx.x] * 1e20f);
}
__global__ void signed_overflow(const float* in, float* out) {
  out[threadIdx.x] = int(in[threadIdx.x]) * 100000000;
}
"""
NAMES = [line.split()[2].partition("(")[0] for line in BROKEN.splitlines() if "__global__" in line]


@pytest.fixture
def cupy(emulator):
    return sys.modules["cupy"]


@pytest.fixture
def launch(cupy):
    module = cupy.RawModule(code=BROKEN, name_expressions=NAMES)

    def run(name, *arguments, source=None, grid=(1,)):
        source = cupy.arange(32, dtype=np.float32) if source is None else source
        out = cupy.empty(32, np.float32)
        module.get_function(name)(grid, (32,), (source, out, *arguments))
        return out.get()

    return run


@pytest.fixture
def edit_kernels(monkeypatch):
    """Replace text in the product's own kernels."""
    read = sources.read_kernel_file

    def edit(old, new):
        monkeypatch.setattr(sources, "read_kernel_file", lambda file: read(file).replace(old, new))
        launching._function.cache_clear()

    yield edit
    launching._function.cache_clear()


def test_a_sound_kernel_runs(launch):
    assert launch("copy", np.int32(32), np.int32(0)).tolist() == list(range(32))


def test_a_removed_barrier_fails(emulator, edit_kernels, rng):
    edit_kernels("__syncthreads_or(", "(")
    with pytest.raises(AssertionError, match="a barrier is missing"):
        gf.max_median(gf.to_device(random_image(rng, (9, 9), "uint8"), "cuda"), 3).get()


@pytest.mark.parametrize(
    ("name", "arguments", "fault"),
    [
        ("copy", (np.int32(32), np.int32(1)), "out-of-bounds read"),
        ("wide_load", (), "misaligned"),
        ("divergent_barrier", (), "deadlock"),
        ("wrong_mask", (), "missing from its own warp mask"),
        ("overflowing_cast", (), "does not fit"),
        ("signed_overflow", (), "signed overflow"),
    ],
)
def test_undefined_behaviour_fails(launch, name, arguments, fault):
    with pytest.raises(AssertionError, match=fault):
        launch(name, *arguments)


def test_shared_and_fresh_memory_start_as_garbage(launch):
    assert launch("unwritten_shared").all()
    assert launch("copy", np.int32(0), np.int32(0)).all()


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ((32, np.int32(0)), "must be a NumPy scalar"),
        ((np.float32(32), np.int32(0)), "is float32, but the kernel takes i4"),
        ((np.int64(32), np.int32(0)), "is int64, but the kernel takes i4"),
        ((np.int32(32),), "takes 4 arguments, not 3"),
    ],
)
def test_a_wrong_argument_fails(launch, arguments, fault):
    with pytest.raises(TypeError, match=fault):
        launch("copy", *arguments)


def test_a_wrong_array_or_grid_fails(launch, cupy):
    counts = np.int32(1), np.int32(0)
    with pytest.raises(TypeError, match="must be a device array"):
        launch("copy", *counts, source=np.zeros(32, np.float32))
    with pytest.raises(TypeError, match="is float64"):
        launch("copy", *counts, source=cupy.zeros(32))
    with pytest.raises(AssertionError, match="not contiguous"):
        launch("copy", *counts, source=cupy.zeros(64, np.float32)[::2])
    with pytest.raises(AssertionError, match="on another device"):
        launch("copy", *counts, source=gf.to_device(np.zeros(32, np.float32), "cuda:1"))
    for grid in [(0,), (1, 65536)]:
        with pytest.raises(AssertionError, match="outside CUDA's limits"):
            launch("copy", *counts, grid=grid)


def test_host_and_device_arrays_do_not_mix(cupy):
    with pytest.raises(TypeError, match="Unsupported type"):
        cupy.zeros(3) + np.zeros(3)
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(cupy.zeros(3))


def test_libraries_beyond_the_cuda_extra_are_refused(cupy):
    with pytest.raises(AssertionError, match="users may not have"):
        cupy.eye(3) @ cupy.eye(3)


def test_a_missing_wait_reads_stale_data(cupy):
    host = sys.modules["cupyx"].empty_pinned(4, np.uint8)
    cupy.ones(4, np.uint8).get(out=host, blocking=False)
    assert (host != 1).all()
    cupy.cuda.get_current_stream().synchronize()
    assert (host == 1).all()


def test_memory_runs_out(emulator, cupy):
    emulator.memory_limit = emulator.used[0] + 100
    with pytest.raises(MemoryError):
        cupy.empty(101, np.uint8)


def test_a_warning_fails_the_real_build(cupy):
    module = cupy.RawModule(code="__global__ void k() { int unused; }", name_expressions=["k"])
    with pytest.raises(AssertionError, match="NVRTC warns"):
        module.build_for(86)
