"""The programs of ``rings``, and the record of a row that they work on."""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import islice
from operator import add
from typing import NamedTuple

import numpy as np

from gpufilt.backends.cpu.vector_median.metric import Metric
from gpufilt.core.dtypes import DType, key_dtype, limits
from gpufilt.core.windows import Window
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer, Value, where

_Offset = tuple[int, ...]


class Record(NamedTuple):
    """A row's lines, by number: a plane for each channel, the words, and the distances."""

    metric: Metric
    window: Window

    @property
    def word(self) -> DType:
        return np.dtype(f"u{self.metric.work.itemsize}")

    @property
    def samples_per_word(self) -> int:
        return self.word.itemsize // self.metric.source.itemsize

    @property
    def words(self) -> range:
        channels = self.metric.channels
        return range(channels, channels + -(-channels // self.samples_per_word))

    @property
    def distances(self) -> dict[_Offset, int]:
        """The line for each step from a pixel back to an earlier one of some window."""
        offsets = self.window.offsets()
        steps = {(y - v, x - u) for y, x in offsets for v, u in offsets if (y, x) < (v, u)}
        return {step: line for line, step in enumerate(sorted(steps), self.words.stop)}


def trace_split(record: Record) -> Graph:
    """From a row's words, which are the inputs, to its planes."""
    tracer, source = Tracer(), record.metric.source
    planes = []
    for channel in range(record.metric.channels):
        number, place = divmod(channel, record.samples_per_word)
        word = tracer.record("input", record.word.name, (), number)
        sample = (word >> 8 * source.itemsize * place).astype(f"u{source.itemsize}").view(source)
        planes.append(record.metric.prepared(sample))
    return tracer.graph(planes)


def trace_sweep(record: Record) -> Graph:
    """The newest row's distances, then the words of the outputs whose windows end a row before.

    An input is (how many rows back, line, column, reader). Each candidate reads its distances
    afresh, as keeping them for the next would overflow the registers.
    """
    tracer, (metric, window) = Tracer(), record
    distances, offsets = record.distances, window.offsets()
    (_, left), (below, _) = window.reach

    def read(dtype: DType, back: int, line: int, column: int, reader: object = None) -> Value:
        return tracer.record("input", dtype.name, (), (back, line, column, reader))

    def pixel(row: int, column: int) -> list[Value]:
        return [read(metric.held, -row, line, column) for line in range(metric.channels)]

    def apart(one: _Offset, other: _Offset) -> list[Value]:
        if one == other:
            return []
        (y, x), (v, u) = sorted((one, other))
        return [read(metric.work, below + 1 - v, distances[y - v, x - u], left + u, one)]

    measures = (metric.distance(pixel(0, 0), pixel(*step)) for step in distances)
    measured: list[Value] = []
    held: list[Value] = []
    slack = metric.arithmetic.slack
    bar = tracer.constant(math.inf, metric.work)
    for own in offsets:
        # Tracing the two jobs in turn mixes their instructions.
        measured += islice(measures, -(-len(distances) // len(offsets)))
        total = _summed({other: apart(own, other) for other in offsets}, own, window)
        words = [read(record.word, below + 1 - own[0], n, left + own[1]) for n in record.words]
        lowered = total * slack
        if held:
            wins = lowered * slack <= bar if own == (0, 0) else total < bar
            words = [where(wins, *pair) for pair in zip(words, held, strict=True)]
            lowered = where(wins, lowered, bar)
        bar, held = lowered, words
    if metric.source.kind == "f":
        nan = limits(key_dtype(metric.source))[1]
        nans = sum(nan << 8 * metric.source.itemsize * n for n in range(record.samples_per_word))
        held = [where(bar.is_nan(), nans, word) for word in held]
    return tracer.graph([*measured, *held])


def _summed(terms: dict[_Offset, list[Value]], own: _Offset, window: Window) -> Value:
    """A candidate's distances, added in the order that ``distances`` lays down."""

    def joined(parts: Iterable[list[Value]]) -> list[Value]:
        values = [value for part in parts for value in part]
        return values and [reduce(add, values)]

    def outwards(line: dict[int, list[Value]], start: int) -> list[Value]:
        onwards = joined(line[at] for at in sorted(line) if at >= start)
        return joined([onwards, joined(line[at] for at in sorted(line)[::-1] if at < start)])

    if not window.is_box:
        return joined(terms.values())[0]
    rows = {row for row, _ in terms}
    lines = {row: {x: term for (y, x), term in terms.items() if y == row} for row in rows}
    return outwards({row: outwards(line, own[1]) for row, line in lines.items()}, own[0])[0]
