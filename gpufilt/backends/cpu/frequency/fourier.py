"""Fourier transforms on the CPU, by SciPy's threaded pocketfft."""

from typing import Any

import scipy.fft

from gpufilt.backends.cpu.jit import inline, interleave, kernel, lanes_of, load, shuffle, store
from gpufilt.backends.cpu.threads import claimed, run_tasks, thread_count
from gpufilt.core.arrays import Array
from gpufilt.core.forks import unforked

_CYCLES_PER_SAMPLE = 5  # an underestimate, as pocketfft's threads are slower to wake than ours
_PIECE = 1 << 14


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    with unforked:  # A fork ends pocketfft's threads, in the parent too.
        return scipy.fft.rfft2(planes, shape, workers=_workers(planes))


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    # irfft2 would do the first step into a temporary.
    workers = _workers(spectrum)
    with unforked:
        spectrum = scipy.fft.ifft(spectrum, axis=-2, overwrite_x=True, workers=workers)
        return scipy.fft.irfft(spectrum, columns, workers=workers)


def _workers(array: Array) -> int:
    return thread_count(array.size * _CYCLES_PER_SAMPLE)


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    count, is_real = spectrum.size // gains.size, gains.dtype.kind == "f"
    arguments = spectrum.real, gains.real, count, gains.size
    tasks = count * -(-gains.size // _PIECE)
    run_tasks(_multiply_pieces, tasks, 2 * spectrum.size, *arguments, is_real=is_real)


def load_complex(pairs: Any, at: Any, lanes: int) -> list[Any]:
    """The real and the imaginary parts."""
    both = load(pairs, 2 * at, 2 * lanes)
    return [shuffle(both, range(part, 2 * lanes, 2)) for part in (0, 1)]


def times(first: Any, second: Any) -> list[Any]:
    (a, b), (c, d) = first, second
    return [a * c - b * d, a * d + b * c]


@inline
def in_vectors(count: Any, lanes: int, step: Any) -> None:
    """``step(at, lanes)`` for whole vectors and then single lanes, which is right in place."""
    for at in range(0, count - lanes + 1, lanes):
        step(at, lanes)
    for at in range(count & -lanes, count):
        step(at, 1)


@kernel
def _multiply_pieces(
    tasks: Any, planes: Any, gains: Any, count: Any, size: Any, *, is_real: bool
) -> None:
    for task in claimed(tasks):
        first = task // count * _PIECE
        values = planes + 2 * (task % count * size + first)

        def multiply(at: Any, lanes: int) -> None:
            if is_real:
                product = load(values, 2 * at, 2 * lanes) * interleave(
                    [load(gains, first + at, lanes)] * 2
                )
            else:
                product = interleave(
                    times(load_complex(values, at, lanes), load_complex(gains, first + at, lanes))
                )
            store(values, 2 * at, product)

        in_vectors(min(_PIECE, size - first), lanes_of(planes), multiply)
