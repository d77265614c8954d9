"""Ranks by the ordinal transform (Weiss, 2025), for regions of up to 256 pixels a side.

The region is sorted once and cut into words of 64 pixels. Each column of outputs keeps a pivot
word and the count of its window's pixels below that, which vector comparisons update as the
window moves down. It then walks from the pivot, a word at a time, to the rank that it wants.
"""

import numpy as np

from gpufilt.backends.cpu.bits import bit_count, lowest_bit, nth_bit
from gpufilt.backends.cpu.compiling import no_unrolling
from gpufilt.backends.cpu.memory import call_routine, carve, pointer, pointer_at
from gpufilt.backends.cpu.octets import OCTET, gather, octet, scatter
from gpufilt.backends.cpu.rank_members import WORD, members
from gpufilt.backends.cpu.rank_sorting import sorting
from gpufilt.backends.cpu.rank_tiles import Method, address_of, job_at
from gpufilt.backends.cpu.simd import cast, load, minimum, splat, store

LONGEST_REGION = 256
_STATE = LONGEST_REGION + 32


def ordinal(region: int) -> list[Method]:
    scratch = {
        "ys": region,
        "xs": region,
        "places": 2 * region,
        "results": 8 * LONGEST_REGION,
        "state": 10 * _STATE,
    }
    fields = {"method": address_of(_sort_region), "select": address_of(_walk_rows)}
    return [Method(fields, scratch), sorting(region, np.uint16)]


def _sort_region(at: int) -> int:
    """Find the word of each pixel (``places``), and the pixel of each rank (``ys``, ``xs``)."""
    no_unrolling()
    job = job_at(at)
    pitch, count = job.region_columns, job.region_rows * job.region_columns
    for y in range(job.region_rows):
        call_routine(job.read_keys, (at, y, job.keys + 8 * y * pitch))
    ordered = call_routine(job.sort_keys, (at, count))
    order, places = pointer_at(ordered, np.uint16), pointer_at(job.places, np.int16)
    for rank in range(0, count, OCTET):
        scatter(places, gather(order, octet(rank)), rank >> 6)
    ys, xs = pointer_at(job.ys, np.uint8), pointer_at(job.xs, np.uint8)
    reciprocal = ((1 << 24) + pitch - 1) // pitch
    for rank in range(0, count, 16):
        pixels = load(order, rank, 16)
        rows = cast(cast(pixels, np.uint32) * reciprocal >> 24, pixels)
        store(ys, rank, cast(rows, ys))
        store(xs, rank, cast(pixels - rows * pitch, xs))
    holds_nan = job.has_nan & (pointer_at(job.keys, at)[order[count - 1]] == job.greatest)
    if job.find_targets:
        call_routine(job.find_targets, (at, holds_nan))
    elif holds_nan:
        return 1
    return call_routine(job.select, (at, ordered))


def _walk_rows(at: int, ordered: int) -> int:
    no_unrolling()
    job = job_at(at)
    columns, pitch, count = job.columns, job.region_columns, job.region_rows * job.region_columns
    shape = (job.window_rows, job.window_columns, job.squared_radius, job.footprint)
    ys, xs = pointer_at(job.ys, np.uint8), pointer_at(job.xs, np.uint8)
    places, edges = pointer_at(job.places, np.int16), pointer_at(job.edges, np.int32)
    keys, results = pointer_at(job.keys, at), pointer_at(job.results, at)
    order, targets = pointer_at(ordered, np.uint16), pointer_at(job.targets, np.int32)
    # For each column: its pivot, its target, and how far that lies above the pivot.
    pivots = pointer_at(job.state, np.int16)
    wanted = carve(pivots, _STATE, targets)
    needs = pointer(wanted, _STATE)
    last_word, index = (count - 1) >> 6, job.index
    guess = index * count // job.area >> 6
    for x in range(columns):
        pivots[x], wanted[x], needs[x] = guess, index, index

    # The windows start above the region, where nothing counts, and slide into it.
    for y in range(1 - job.window_rows, job.rows):
        for x in range(0, columns, 32):
            pivot, change = load(pivots, x, 32), splat(cast(0, pivots), 32)
            corner = pointer(places, y * pitch + x)
            for edge in range(job.edge_count):
                entering, leaving = edges[2 * edge], edges[2 * edge + 1]
                if entering >= -y * pitch:
                    change -= cast(load(corner, entering, 32) < pivot, change)
                if leaving >= -y * pitch:
                    change += cast(load(corner, leaving, 32) < pivot, change)
            store(needs, x, load(needs, x, 32) + cast(change, needs))
        if y < 0:
            continue
        for x in range(columns if job.partial else 0):
            if targets[y * columns + x] >= 0:
                needs[x] += targets[y * columns + x] - wanted[x]
                wanted[x] = targets[y * columns + x]

        # Walks differ in length. Taking one step of each in turn leaves no branch to mispredict.
        for first in range(0, columns, WORD):
            walking = ~(-2 << minimum(columns - first, WORD) - 1)
            while walking:
                waiting, walking = walking, 0
                while waiting:
                    turn = lowest_bit(waiting)
                    waiting &= waiting - 1
                    x = first + turn
                    need = cast(needs[x], y)
                    down = need >> 63
                    word = pivots[x] + down
                    bits = members(ys, xs, word * WORD, y, x, shape, np.uint16)
                    held = bit_count(bits)
                    need += held & down
                    up = (held - 1 - need) >> 63
                    pivots[x], needs[x], results[x] = word - up, need - (held & up), bits
                    walking |= ((up | need >> 63) & 1) << turn
        for x in range(columns):
            bits, word = results[x], cast(pivots[x], y)
            bit = nth_bit(bits, needs[x])
            results[x] = keys[order[word * WORD + bit]]
            nearer = minimum(bit >> 5, last_word - word)
            pivots[x] = word + nearer
            needs[x] -= bit_count(bits) & -nearer
        call_routine(job.write_keys, (at, y, job.results))
    return 0
