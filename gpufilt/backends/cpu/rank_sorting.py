"""A radix sort of a job's keys, which makes only as many passes as their range needs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.cpu.bits import bit_length
from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import address, pointer, pointer_at
from gpufilt.backends.cpu.octets import OCTET, gather, increment, octet, scatter
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import cast, load, maximum, minimum, splat, store

DIGIT_BITS = 11


def sorting(capacity: int, index: Any) -> Method:
    """``sort_keys(job, count)`` returns the address of the keys' indices, in rising order.

    ``index`` is their NumPy type.
    """
    scratch = {
        "keys": 8 * capacity,
        "order": 2 * np.dtype(index).itemsize * capacity,
        "digits": 2 * capacity,
        "tallies": 4 << DIGIT_BITS,
    }
    return Method({"sort_keys": address_of(_sorter(index))}, scratch)


@functools.cache
def _sorter(index: Any) -> Callable[..., int]:
    def sort_keys(at: int, count: int) -> int:
        no_unrolling()
        job = job_at(at)
        keys, digits = pointer_at(job.keys, at), pointer_at(job.digits, np.uint16)
        tallies, order = pointer_at(job.tallies, np.uint32), pointer_at(job.order, index)
        whole = count + OCTET - 1 & -OCTET
        spare = pointer(order, whole)
        store(keys, count, splat(keys[0], 8))
        lows = highs = load(keys, 0, 8)
        for place in range(OCTET, whole, OCTET):
            lows, highs = minimum(lows, load(keys, place, 8)), maximum(highs, load(keys, place, 8))
        low = high = keys[0]
        store(keys, count, lows)
        store(keys, count + OCTET, highs)
        for place in range(count, count + OCTET):
            low, high = minimum(low, keys[place]), maximum(high, keys[place + OCTET])
        store(keys, count, splat(high, 8))  # the sort is stable, so these stay last

        bits = bit_length((high - low) | 1)
        widest = minimum(bit_length(count | 64) - 1, DIGIT_BITS)
        passes = (bits + widest - 1) // widest
        width = (bits + passes - 1) // passes
        for shift in range(0, bits, width):
            for place in range(0, whole, 16):
                shifted = cast(load(keys, place, 16) - low, np.uint64) >> shift
                store(digits, place, cast(shifted, digits) & ((1 << width) - 1))
            for digit in range(1 << width):
                tallies[digit] = 0
            for place in range(0, whole, OCTET):
                increment(tallies, gather(digits, octet(place)))
            total = 0
            for digit in range(1 << width):
                tallies[digit], total = total, total + tallies[digit]
            if shift == 0:
                for place in range(0, whole, OCTET):
                    scatter(spare, increment(tallies, gather(digits, octet(place))), octet(place))
            else:
                for place in range(0, whole, OCTET):
                    items = gather(order, octet(place))
                    scatter(spare, increment(tallies, gather(digits, items)), items)
            order, spare = spare, order
        return address(order, 0)

    return sort_keys
