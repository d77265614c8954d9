"""The interpreter of machine code, and the figures that are made with it."""

import numpy as np
import pytest

import gpufilt as gf

COPY = """
extern "C" __global__ void copy(const int* from, int* to, int step) {
  __shared__ int cells[1024];
  cells[threadIdx.x * step] = from[threadIdx.x * step];
  __syncthreads();
  to[threadIdx.x] = cells[(31 - threadIdx.x) * step];
}
"""


@pytest.fixture
def copy(emulator):
    from tests.emulator.nvrtc import compile_for
    from tests.emulator.sass import listing, running

    code = listing.read(compile_for(86, COPY, (), ()).cubin)

    def run(step, size=1024, change=lambda encoded: encoded):
        arrays = np.arange(size + 8, dtype=np.int32), np.zeros(40, np.int32)
        source, target = (x[-x.ctypes.data % 32 // 4 :][: x.size - 8] for x in arrays)
        words = [np.uintp(x.ctypes.data).tobytes() for x in (source, target)]
        own = code._replace(encoded=change(code.encoded))
        arguments = [*words, np.int32(step).tobytes()]
        executed, traffic = running.run(own, (1, 1, 1), (32, 1, 1), 0, arguments, [source, target])
        assert target.tolist() == source[::step][31::-1].tolist()
        assert executed.sum() == code.opcodes.index("EXIT") + 1
        return traffic

    return run


@pytest.mark.parametrize(("step", "sectors", "conflicts"), [(1, 8, 0), (2, 12, 2), (32, 36, 62)])
def test_sectors_and_bank_conflicts(copy, step, sectors, conflicts):
    assert dict(copy(step)) == {
        "sectors": sectors,
        "conflicts": conflicts,
        "wavefronts": 2 + conflicts,
    }


def test_a_stray_access_is_a_fault(copy):
    with pytest.raises(AssertionError, match="out of bounds: LDG"):
        copy(2, size=40)


@pytest.mark.parametrize("opcode", [b"STX 0", b"STS 1 NEW"])
def test_an_unknown_instruction_or_modifier_is_a_fault(copy, opcode):
    with pytest.raises(AssertionError, match="an unknown instruction: STS"):
        copy(1, change=lambda encoded: encoded.replace(b"STS 0", opcode))


@pytest.mark.parametrize("name", ["median 3 uint8", "max_median 5 uint8", "equalize uint8"])
def test_the_main_rows_meet_their_counts(emulator, name):
    from benchmarks import gpu_cost

    (row,) = [row for row in gpu_cost.rows() if row.name == name]
    images = row.make()
    figures = gpu_cost.count(row.function, images, images.size)
    assert 0.5 * row.target < figures["slots"] <= row.target
    assert figures["spills"] == figures["waits"] == figures["fp64"] == 0


def test_pixels_unlike_the_cpus_stop_the_count(emulator, rng):
    from benchmarks import gpu_cost

    def wrong(images):
        return gf.median(images, mode="wrap" if isinstance(images, np.ndarray) else "nearest")

    wrong.operation = gf.median.operation
    with pytest.raises(AssertionError, match="not the CPU's"):
        gpu_cost.count(wrong, rng.integers(0, 256, (20, 30), np.uint8), 600)
