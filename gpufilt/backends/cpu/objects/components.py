"""Connected components on the CPU, by union-find over runs.

Lines are packed into bits, so that the places where runs meet are found 64 pixels at a time. Runs
are numbered in reading order and a set's root is its least, which gives SciPy's order of labels.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import (
    allocate,
    bit_count,
    bitmask,
    cast,
    clear,
    copy,
    inline,
    kernel,
    load,
    lowest_bit,
    splat,
    store,
    where,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks, thread_count
from gpufilt.backends.primitives.objects import Adjacency
from gpufilt.core.arrays import Array

_WORD = 64
_PIECE = 64  # words that are painted in the cache, and then copied out
_TASK_PIXELS = 1 << 19
_MOST_LABELS = 2**31 - 1


class _Runs(NamedTuple):
    """Each line has ``stride`` words, of which the first is empty. Another empty one ends all."""

    bits: Array
    starts: Array
    before: Array
    """How many runs start before each word."""
    stride: int
    columns: int


def label_components(marks: Array, labels: Array, adjacency: Adjacency) -> None:
    runs, parents, _ = _joined(marks, adjacency, None)
    run_tasks(_number, len(marks), 4 * len(parents), runs, parents, marks.shape[1])
    if len(parents) > _MOST_LABELS and parents.max() > _MOST_LABELS:
        raise ValueError(f"an image has {parents.max():,} objects, more than int32 can number")
    _painted(runs, parents, labels)


def select_components(
    marks: Array, out: Array, adjacency: Adjacency, seed: int, least: int
) -> None:
    runs, parents, weights = _joined(marks, adjacency, seed)
    run_tasks(_judge, len(marks), 8 * len(parents), runs, parents, weights, marks.shape[1], least)
    _painted(runs, parents, out)


def _joined(marks: Array, adjacency: Adjacency, seed: int | None) -> tuple[_Runs, Array, Array]:
    """The runs, a forest over them, and how many seeds each has."""
    images, lines, columns = marks.shape
    stride, count = 1 + -(-columns // _WORD), images * lines
    bits, starts, before, seeds = np.zeros((4, count * stride + 1), np.int64)
    runs, group = _Runs(bits, starts, before, stride, columns), max(_TASK_PIXELS // columns, 1)
    seeding = None if seed is None else (seeds, seed)
    arguments = marks, runs, seeding, count, group
    run_tasks(_pack, -(-count // group), marks.size / 4, *arguments, along=adjacency.along)
    total = int(np.cumsum(before, out=before)[-1])
    parents = np.arange(total, dtype=np.int32 if total <= _MOST_LABELS else np.int64)
    weights = None if seed is None else np.zeros(total, np.int64)
    # Threads join the lines within bands. One of them then joins the bands.
    depth = max((link.back for link in adjacency.links), default=0)
    cycles = 30 * total + 6 * len(bits) * len(adjacency.links)
    band = max(-(-count // (4 * thread_count(cycles))), 8 * depth)
    links = adjacency.table, len(adjacency.links), adjacency.rows, int(adjacency.along)
    weighing = None if seed is None else (seeds, weights)
    for is_seam, work in enumerate((cycles, 0)):
        shape = count, lines, band, depth if is_seam else band, is_seam
        run_tasks(_join, -(-count // band), work, runs, parents, weighing, links, shape)
    return runs, parents, weights


def _painted(runs: _Runs, values: Array, out: Array) -> None:
    count, group = out.size // runs.columns, max(_TASK_PIXELS // runs.columns, 1)
    cycles = out.nbytes / 4 + 20 * len(values)
    run_tasks(_paint, -(-count // group), cycles, runs, values, out, count, group)


def _moved(bits: Any, at: Any, across: Any) -> Any:
    """The word in which each pixel has the bit of the one ``across`` to its right."""
    word = bits[at]
    left = word << 1 | bits[at - 1] >> 63 & 1
    right = word >> 1 & (2**63 - 1) | bits[at + 1] << 63
    return where(across < 0, left, where(across > 0, right, word))


def _run_at(runs: Any, place: Any) -> Any:
    """The number of the run that covers a bit."""
    return runs.before[place >> 6] + bit_count(runs.starts[place >> 6] << (~place & 63)) - 1


@kernel
def _pack(
    tasks: Any, marks: Any, runs: Any, seeding: Any, count: Any, group: Any, *, along: bool
) -> None:
    """``before`` gets the number of starts in the word before, for the caller to add up."""
    spare, columns = allocate(_WORD, marks), runs.columns
    for task in claimed(tasks):
        for line in range(task * group, min((task + 1) * group, count)):
            previous = 0
            for word in range(runs.stride - 1):
                pixels, at = marks + (line * columns + word * _WORD), line * runs.stride + word + 1
                if columns - word * _WORD < _WORD:
                    clear(spare, _WORD)
                    copy(spare, pixels, columns - word * _WORD)
                    pixels = spare
                values = load(pixels, 0, _WORD)
                bits = bitmask(values != 0)
                starts = bits & ~(bits << 1 | previous >> 63 & 1) if along else bits
                runs.bits[at], runs.starts[at] = bits, starts
                runs.before[at + 1], previous = bit_count(starts), bits
                if seeding is not None:
                    seeding[0][at] = bitmask(values >= seeding[1])


@inline
def _unite(parents: Any, one: Any, other: Any) -> None:
    """Rem's algorithm with splicing (Patwary, Blair and Manne, 2010)."""
    mine, theirs = int(parents[one]), int(parents[other])
    while mine != theirs:
        one, other = where(mine > theirs, one, other), where(mine > theirs, other, one)
        mine, theirs = max(mine, theirs), min(mine, theirs)
        parents[one] = theirs
        one = mine
        mine = int(parents[one])


@kernel
def _join(tasks: Any, runs: Any, parents: Any, weighing: Any, links: Any, shape: Any) -> None:
    (table, link_count, rows, along), (count, lines, band, height, is_seam) = links, shape
    for task in claimed(tasks):
        for line in range(task * band, min(task * band + height, count)):
            first = line * runs.stride + 1
            for link in range(link_count):
                back, down, across, is_corner = [table[4 * link + field] for field in (0, 1, 2, 3)]
                exists = back <= line % lines and 0 <= line % rows + down < rows
                if not exists or int(line - back < task * band) != is_seam:
                    continue
                for at in range(first, first + runs.stride - 1):
                    earlier = at - back * runs.stride
                    meets = runs.bits[at] & _moved(runs.bits, earlier, across)
                    meets &= ~(-along & meets << 1)
                    meets &= ~(-is_corner & (runs.bits[earlier] | _moved(runs.bits, at, across)))
                    while meets:
                        bit = lowest_bit(meets)
                        other = _run_at(runs, earlier * _WORD + bit + across)
                        _unite(parents, _run_at(runs, at * _WORD + bit), other)
                        meets &= meets - 1
            if weighing is not None:
                for at in range(first, first + (runs.stride - 1) * (1 - is_seam)):
                    seeds = weighing[0][at]
                    while seeds:
                        rest = seeds & (seeds + (seeds & -seeds))  # without the lowest stretch
                        run = _run_at(runs, at * _WORD + lowest_bit(seeds))
                        weighing[1][run] = weighing[1][run] + bit_count(seeds ^ rest)
                        seeds = rest


def _runs_of(runs: Any, image: Any, lines: Any) -> tuple[Any, Any]:
    words = lines * runs.stride
    return runs.before[image * words], runs.before[(image + 1) * words]


@kernel
def _number(images: Any, runs: Any, parents: Any, lines: Any) -> None:
    """Labels replace the parents. A parent comes first, so it has its own by then."""
    for image in claimed(images):
        (first, stop), found = _runs_of(runs, image, lines), 0
        for run in range(first, stop):
            parent = parents[run]
            found += int(parent == run)
            parents[run] = where(parent == run, found, parents[parent])


@kernel
def _judge(images: Any, runs: Any, parents: Any, weights: Any, lines: Any, least: Any) -> None:
    for image in claimed(images):
        first, stop = _runs_of(runs, image, lines)
        for run in range(stop - 1, first - 1, -1):
            parent = parents[run]
            weights[parent] = weights[parent] + where(parent == run, 0, weights[run])
        for run in range(first, stop):
            parent = parents[run]
            parents[run] = where(parent == run, int(weights[run] >= least), parents[parent])


@kernel
def _paint(tasks: Any, runs: Any, values: Any, out: Any, count: Any, group: Any) -> None:
    """At each change a whole word's width is painted, which needs no branch on a run's length."""
    piece, columns = allocate((_PIECE + 1) * _WORD, out), runs.columns
    for task in claimed(tasks):
        for line in range(task * group, min((task + 1) * group, count)):
            value, run = cast(0, out), runs.before[line * runs.stride]
            for start in range(0, runs.stride - 1, _PIECE):
                for word in range(min(_PIECE, runs.stride - 1 - start)):
                    at = line * runs.stride + 1 + start + word
                    starts = runs.starts[at]
                    changes = starts | ~runs.bits[at] & _moved(runs.bits, at, -1)
                    store(piece, word * _WORD, splat(value, _WORD))
                    while changes:
                        bit = lowest_bit(changes)
                        begins = starts >> bit & 1
                        run += begins
                        value = cast(values[run - 1] * begins, out)
                        store(piece, word * _WORD + bit, splat(value, _WORD))
                        changes &= changes - 1
                done = start * _WORD
                copy(out + (line * columns + done), piece, min(_PIECE * _WORD, columns - done))
