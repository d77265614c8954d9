"""The compiler of CPU kernels: a subset of Python with explicit SIMD, turned into LLVM IR.

``compiler`` states the subset. Its whole vocabulary is imported from here.
"""

from gpufilt.backends.cpu.jit.compiler import inline, outlined, unrolled, vectors
from gpufilt.backends.cpu.jit.kernels import Kernel, kernel
from gpufilt.backends.cpu.jit.memory import (
    address,
    allocate,
    atomic_add,
    clear,
    copy,
    gather,
    increment,
    load,
    pointer_at,
    prefetch,
    scatter,
    store,
)
from gpufilt.backends.cpu.jit.simd import (
    any_lane,
    bit_count,
    bit_length,
    bitmask,
    floor,
    fma,
    from_key,
    greatest,
    interleave,
    is_float,
    lane,
    lane_numbers,
    lanes_of,
    lowest_bit,
    maximum,
    minimum,
    nth_bit,
    reduce_lanes,
    running_totals,
    saturate,
    shuffle,
    to_key,
    to_staged,
    vector,
    view,
    where,
    zeros,
)
from gpufilt.backends.cpu.jit.target import CACHE_LINE, FEATURES, NAME, REGISTERS, VECTOR_BYTES
from gpufilt.backends.cpu.jit.trees import Fixed
from gpufilt.backends.cpu.jit.values import Value, apply, as_value, call, cast, constant, splat
