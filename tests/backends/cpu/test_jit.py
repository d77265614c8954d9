"""The compiler of CPU kernels: a kernel does what the same function does in Python."""

import inspect

import numpy as np
import pytest

from gpufilt.backends.cpu.jit import allocate, inline, kernel, load, outlined, store, vectors
from gpufilt.backends.cpu.threads import run_on


def run(function, *arguments):
    run_on(1, kernel(function), arguments, {})


def collatz(out, n):
    steps = 0
    while n != 1:
        n = n // 2 if n % 2 == 0 else 3 * n + 1
        steps += 1
    out[0] = steps


def leaving_loops(out, n):
    total = 0
    for outer in range(n, -1, -1):
        for inner in range(outer):
            if inner % 3 == 1:
                continue
            if not 0 <= inner < 7 or (outer == 5 and inner > 2):
                break
            total += inner * outer
    out[0] = total


def signs(out, n):
    out[0], out[1] = divmod(-n, 4)
    out[2], out[3] = max(n, 5, -n) >> 1, abs(3 - n) * min(n, 9)


def known_operands(out, n):
    out[0] = (0 or 7) + (2 and n) + (None or n)  # noqa: SIM222


def swapping(out, n):
    pair = (0, 1)
    for _ in range(n):
        pair = (pair[1], pair[0] + pair[1])
    out[0] = pair[0]


def early_returns(out, n):
    def sign(x):
        if x > 0:
            return 1
        return 0 if x == 0 else -1

    out[0] = sign(n - 6) + 10 * sign(6 - n)


@pytest.mark.parametrize(
    "function", [collatz, leaving_loops, signs, known_operands, swapping, early_returns]
)
def test_control_flow(function):
    for n in (1, 6, 27):
        compiled, interpreted = np.zeros((2, 4), np.int64)
        run(function, compiled, n)
        function(interpreted, n)
        assert compiled.tolist() == interpreted.tolist()


@outlined
def doubled(source, target, count):
    for at in vectors(count, 8):
        store(target, at, load(source, at, 8) * 2)


@inline
def last(values, count):
    return values[count - 1]


def through_scratch(source, out, count):
    scratch = allocate(count, source)
    doubled(source, scratch, count)
    doubled(scratch, out, count)
    out[0] = last(scratch, count)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_vectors_scratch_and_calls(dtype):
    source, out = np.arange(21, dtype=dtype), np.zeros(22, dtype)
    run(through_scratch, source, out, 21)
    assert out.tolist() == [40, *range(4, 84, 4), 0]


def test_scratch_that_cannot_be_had_is_a_memory_error():
    with pytest.raises(MemoryError):
        run(through_scratch, np.zeros(8), np.zeros(8), 2**58)


def changing_type(out, n):
    value = n
    for _ in range(n):
        value = out[0]
    out[0] = value


def test_a_variable_keeps_its_type_through_a_loop():
    line = inspect.getsourcelines(changing_type)[1] + 2
    with pytest.raises(TypeError, match=f"value changes its type in the loop at line {line}"):
        run(changing_type, np.zeros(1), 2)
