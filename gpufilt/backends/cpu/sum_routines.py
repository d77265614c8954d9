"""The vector loops of window sums. Each makes one pass along rows of terms in scratch.

The terms of a row lie in planes, a fixed number of bytes apart. All but ``mapping`` round their
count up to whole blocks, so a plane must end in ``SLACK_BYTES`` that nothing depends on.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.emitter import Sweep, compile_routine
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import BYTE, INDEX, WORD
from gpufilt.core.dtypes import DType
from gpufilt.programs.graph import Graph

ACCUMULATORS = 8  # enough to hide the latency of a multiply-add
SLACK_BYTES = ACCUMULATORS * VECTOR_BYTES
TAP_WORDS = 4
"""A tap of ``weighing``: its row, its offset in bytes, the bytes of its run, and its weight."""


@functools.cache
def mapping(graph: Graph, inputs: int, lanes: int) -> Any:
    """Runs a graph. The table lists the inputs, then the outputs."""
    return compile_routine(_write_mapping, lanes, graph, inputs, lanes)


@functools.cache
def merging(graph: Graph, dtype: DType) -> Any:
    """Merges ``flag`` rows. The table holds the plane's size, the target, and those rows."""
    return compile_routine(_write_merging, _lanes(dtype), graph, dtype)


@functools.cache
def sliding(dtype: DType, terms: int) -> Any:
    """Updates sums. The table holds the plane's size, the sums, a row to add and one to drop."""
    return compile_routine(_write_sliding, _lanes(dtype), dtype, terms)


@functools.cache
def scanning(dtype: DType, terms: int, channels: int) -> Any:
    """Sums each channel over the last ``flag`` samples, of a row that as many zeros precede.

    The table holds the plane's size, the target, and the row.
    """
    return compile_routine(_write_scanning, max(_lanes(dtype), 4), dtype, terms, channels)


@functools.cache
def weighing(dtype: DType, outputs: int) -> Any:
    """Weighted sums of one plane, for one output row or for two that share their loads.

    ``parameters`` points to a list of taps, led by a blank one that holds the list's bytes. Two
    outputs take their taps in runs down a column, and both in the same order, so they round alike.
    The table holds the outputs, the address of a list of rows and, with two outputs, four
    stretches to prefetch. ``flag`` is the plane's offset within those rows.
    """
    return compile_routine(_write_weighing, _lanes(dtype), dtype, outputs)


def _lanes(dtype: DType) -> int:
    return VECTOR_BYTES // dtype.itemsize


def _vector(sweep: Sweep, dtype: DType) -> Any:
    return ir.VectorType(vector_ir.element_type(dtype), sweep.lanes)


def _word(builder: Any, address: Any, index: Any) -> Any:
    words = builder.inttoptr(address, INDEX.as_pointer())
    return builder.load(builder.gep(words, [INDEX(index) if isinstance(index, int) else index]))


def _entry(sweep: Sweep, index: Any) -> Any:
    return _word(sweep.builder, sweep.builder.function.args[0], index)


def _typed(builder: Any, address: Any, dtype: DType) -> Any:
    return builder.inttoptr(address, vector_ir.element_type(dtype).as_pointer())


def _planes(sweep: Sweep, entry: Any, dtype: DType, terms: int) -> list[Any]:
    builder, first, plane = sweep.builder, _entry(sweep, entry), _entry(sweep, 0)
    starts = [builder.add(first, builder.mul(plane, INDEX(term))) for term in range(terms)]
    return [_typed(builder, start, dtype) for start in starts]


@contextmanager
def _counting(builder: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """A loop that LLVM leaves as it is: unrolling it would only cost time to compile."""
    with cgutils.for_range_slice(builder, start, stop, INDEX(step)) as (index, _):
        builder.function.attributes.add("optsize")
        yield index


def _blocks(sweep: Sweep, vectors: int) -> Any:
    builder = sweep.builder
    return _counting(builder, INDEX(0), builder.function.args[1], vectors * sweep.lanes)


def _run(sweep: Sweep, graph: Graph, parameters: list[Any], inputs: Sequence[Any]) -> list[Any]:
    outputs = dict(sweep.evaluate(graph, parameters, lambda node: inputs[node.detail]))
    return [outputs[number] for number in range(len(outputs))]


def _write_mapping(sweep: Sweep, graph: Graph, inputs: int, lanes: int) -> None:
    sources = {
        node.detail: sweep.row(node.detail, np.dtype(node.type))
        for node in graph.nodes
        if node.op == "input"
    }
    targets = [
        sweep.row(inputs + number, np.dtype(graph.nodes[output].type))
        for number, output in enumerate(graph.outputs)
    ]
    parameters = sweep.parameters(graph)
    with sweep.loop() as sample:
        values = [sweep.load(sources[i], sample) if i in sources else None for i in range(inputs)]
        for target, value in zip(targets, _run(sweep, graph, parameters, values), strict=True):
            sweep.store(target, sample, value)


def _write_merging(sweep: Sweep, graph: Graph, dtype: DType) -> None:
    builder, terms = sweep.builder, len(graph.outputs)
    offsets = range(0, max(4 // terms, 1) * sweep.lanes, sweep.lanes)
    parameters = sweep.parameters(graph)
    targets, firsts = _planes(sweep, 1, dtype, terms), _planes(sweep, 2, dtype, terms)
    held = {
        offset: [cgutils.alloca_once(builder, _vector(sweep, dtype)) for _ in targets]
        for offset in offsets
    }
    with _blocks(sweep, len(offsets)) as sample:
        for offset, slots in held.items():
            for slot, plane in zip(slots, firsts, strict=True):
                builder.store(sweep.load(plane, sample, offset), slot)
        with _counting(builder, INDEX(3), builder.add(sweep.flag, INDEX(2))) as entry:
            planes = _planes(sweep, entry, dtype, terms)
            for offset, slots in held.items():
                both = [*map(builder.load, slots), *(sweep.load(p, sample, offset) for p in planes)]
                for slot, value in zip(slots, _run(sweep, graph, parameters, both), strict=True):
                    builder.store(value, slot)
        for offset, slots in held.items():
            for slot, plane in zip(slots, targets, strict=True):
                sweep.store(plane, builder.add(sample, INDEX(offset)), builder.load(slot))


def _write_sliding(sweep: Sweep, dtype: DType, terms: int) -> None:
    builder = sweep.builder
    rows = [_planes(sweep, entry, dtype, terms) for entry in (1, 2, 3)]
    with _blocks(sweep, 2) as sample:
        for planes in zip(*rows, strict=True):
            for offset in (0, sweep.lanes):
                total, new, old = (sweep.load(plane, sample, offset) for plane in planes)
                total = builder.add(total, builder.sub(new, old))
                sweep.store(planes[0], builder.add(sample, INDEX(offset)), total)


def _write_scanning(sweep: Sweep, dtype: DType, terms: int, channels: int) -> None:
    builder, lanes = sweep.builder, sweep.lanes
    zero = vector_ir.constant(_vector(sweep, dtype), 0)

    def pick(vector: Any, places: Sequence[int]) -> Any:
        """Lanes by number; a negative one gives zero."""
        mask = [WORD(place if place >= 0 else lanes) for place in places]
        return builder.shuffle_vector(vector, zero, ir.Constant(ir.VectorType(WORD, lanes), mask))

    ends = [lanes - channels + lane % channels for lane in range(lanes)]
    targets, sources = _planes(sweep, 1, dtype, terms), _planes(sweep, 2, dtype, terms)
    carries = [cgutils.alloca_once_value(builder, zero) for _ in targets]
    with _blocks(sweep, 1) as sample:
        for target, source, slot in zip(targets, sources, carries, strict=True):
            dropped = sweep.load(source, builder.sub(sample, sweep.flag))
            steps, shift = builder.sub(sweep.load(source, sample), dropped), channels
            while shift < lanes:
                steps = builder.add(steps, pick(steps, range(-shift, lanes - shift)))
                shift *= 2
            carry = builder.load(slot)
            sums = builder.add(steps, carry)
            sweep.store(target, sample, sums)
            # Where each lane keeps its channel, only an addition waits for the vector before.
            periodic = lanes % channels == 0
            carry = builder.add(carry, pick(steps, ends)) if periodic else pick(sums, ends)
            builder.store(carry, slot)


def _write_weighing(sweep: Sweep, dtype: DType, outputs: int) -> None:
    builder, header, step = sweep.builder, sweep.builder.function.args[2], 8 * TAP_WORDS
    offsets = range(0, ACCUMULATORS // outputs * sweep.lanes, sweep.lanes)
    kind = _vector(sweep, dtype)
    held = [[cgutils.alloca_once(builder, kind) for _ in offsets] for _ in range(outputs)]
    weight, run = cgutils.alloca_once(builder, kind), cgutils.alloca_once(builder, INDEX)
    targets = [_typed(builder, _entry(sweep, output), dtype) for output in range(outputs)]
    rows = _entry(sweep, outputs)
    first, end = builder.add(header, INDEX(step)), builder.add(header, _word(builder, header, 0))

    def values_at(tap: Any, below: int = 0) -> list[Any]:
        row = _word(builder, rows, builder.add(_word(builder, tap, 0), INDEX(below)))
        start = builder.add(row, builder.add(_word(builder, tap, 1), sweep.flag))
        return [sweep.load(_typed(builder, start, dtype), sample, offset) for offset in offsets]

    def add(output: int, values: list[Any]) -> None:
        for slot, value in zip(held[output], values, strict=True):
            operands = [builder.load(weight), value, builder.load(slot)]
            builder.store(vector_ir.apply(builder, "fma", dtype, operands), slot)

    def add_to_first(tap: Any, values: list[Any]) -> None:
        scalar = builder.load(_typed(builder, builder.add(tap, INDEX(24)), dtype))
        builder.store(vector_ir.splat(builder, scalar, sweep.lanes), weight)
        add(0, values)

    def add_runs() -> None:
        """What the first output reads for one tap, the second reads for the tap above."""
        builder.store(first, run)
        check, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(check)
        builder.position_at_end(check)
        top = builder.load(run)
        builder.cbranch(builder.icmp_signed("<", top, end), body, done)
        builder.position_at_end(body)
        stop = builder.add(top, _word(builder, top, 2))
        add_to_first(top, values_at(top))
        with _counting(builder, builder.add(top, INDEX(step)), stop, step) as tap:
            add(1, values := values_at(tap))
            add_to_first(tap, values)
        add(1, values_at(builder.sub(stop, INDEX(step)), below=1))
        builder.store(stop, run)
        builder.branch(check)
        builder.position_at_end(done)

    with _blocks(sweep, len(offsets)) as sample:
        for slot in itertools.chain(*held):
            builder.store(vector_ir.constant(kind, 0), slot)
        if outputs == 2:
            _prefetch(sweep, outputs + 1, 4, sample, len(offsets) * sweep.lanes, dtype)
            add_runs()
        else:
            with _counting(builder, first, end, step) as tap:
                add_to_first(tap, values_at(tap))
        for target, slots in zip(targets, held, strict=True):
            for offset, slot in zip(offsets, slots, strict=True):
                sweep.store(target, builder.add(sample, INDEX(offset)), builder.load(slot))


def _prefetch(sweep: Sweep, entry: int, count: int, sample: Any, block: int, dtype: DType) -> None:
    """Fetch a block's share of ``count`` stretches, each listed as an address and a sample size.

    Done here, waiting for memory overlaps the arithmetic.
    """
    builder, lines = sweep.builder, block * dtype.itemsize // CACHE_LINE
    for stretch in range(entry, entry + 2 * count, 2):
        start, size = _entry(sweep, stretch), _entry(sweep, stretch + 1)
        for line in range(lines):
            ahead = builder.mul(builder.add(sample, INDEX(line * block // lines)), size)
            place = builder.inttoptr(builder.add(start, ahead), BYTE.as_pointer())
            vector_ir.prefetch(builder, place, level=2)
