"""The vector loops of window sums. Each makes one pass along rows of terms in scratch.

The terms of a row lie in planes, a fixed number of bytes apart. All but ``mapping`` round their
count up to whole blocks, so a plane must end in ``SLACK_BYTES`` that nothing depends on.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.emitter import Sweep, compile_routine
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph, Node

SLACK_BYTES = 8 * VECTOR_BYTES


@functools.cache
def mapping(graph: Graph, inputs: int, lanes: int, ahead: tuple[int, ...] = ()) -> Any:
    """Runs a graph. The table lists the inputs, the outputs, and then rows to prefetch.

    ``ahead`` has the bytes of a sample in each of those rows.
    """
    return compile_routine(_write_mapping, lanes, graph, inputs, lanes, ahead)


@functools.cache
def merging(graph: Graph, dtype: DType) -> Any:
    """Merges ``flag`` rows. The table holds the plane's size, the target, and those rows."""
    return compile_routine(_write_merging, lanes_in(dtype), graph, dtype)


@functools.cache
def sliding(dtype: DType, terms: int) -> Any:
    """Updates sums. The table holds the plane's size, the sums, a row to add and one to drop."""
    return compile_routine(_write_sliding, lanes_in(dtype), dtype, terms)


@functools.cache
def scanning(dtype: DType, terms: int, channels: int) -> Any:
    """Sums each channel over the last ``flag`` samples, of a row that as many zeros precede.

    The table holds the plane's size, the target, and the row.
    """
    return compile_routine(_write_scanning, max(lanes_in(dtype), 4), dtype, terms, channels)


def lanes_in(dtype: DType) -> int:
    return VECTOR_BYTES // dtype.itemsize


def vector_type(sweep: Sweep, dtype: DType) -> Any:
    return ir.VectorType(vector_ir.element_type(dtype), sweep.lanes)


def word_at(builder: Any, address: Any, index: Any) -> Any:
    words = builder.inttoptr(address, INDEX.as_pointer())
    return builder.load(builder.gep(words, [INDEX(index) if isinstance(index, int) else index]))


def table_entry(sweep: Sweep, index: Any) -> Any:
    return word_at(sweep.builder, sweep.builder.function.args[0], index)


def typed(builder: Any, address: Any, dtype: DType) -> Any:
    return builder.inttoptr(address, vector_ir.element_type(dtype).as_pointer())


def _planes(sweep: Sweep, entry: Any, dtype: DType, terms: int) -> list[Any]:
    builder, first, plane = sweep.builder, table_entry(sweep, entry), table_entry(sweep, 0)
    starts = [builder.add(first, builder.mul(plane, INDEX(term))) for term in range(terms)]
    return [typed(builder, start, dtype) for start in starts]


@contextmanager
def counting(builder: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """A loop that LLVM leaves as it is: unrolling it would only cost time to compile."""
    with cgutils.for_range_slice(builder, start, stop, INDEX(step)) as (index, _):
        builder.function.attributes.add("optsize")
        yield index


def blocks(sweep: Sweep, vectors: int) -> Any:
    builder = sweep.builder
    return counting(builder, INDEX(0), builder.function.args[1], vectors * sweep.lanes)


def _run(sweep: Sweep, graph: Graph, parameters: list[Any], inputs: Sequence[Any]) -> list[Any]:
    outputs = dict(sweep.evaluate(graph, parameters, lambda node: inputs[node.detail]))
    return [outputs[number] for number in range(len(outputs))]


def _write_mapping(
    sweep: Sweep, graph: Graph, inputs: int, lanes: int, ahead: tuple[int, ...]
) -> None:
    builder = sweep.builder
    places = {
        node: node.detail if node.op == "tap" else (node.detail, 0)
        for node in graph.nodes
        if node.op in ("input", "tap")
    }
    sources = {entry: sweep.row(entry, np.dtype(node.type)) for node, (entry, _) in places.items()}
    targets = [
        sweep.row(inputs + number, np.dtype(graph.nodes[output].type))
        for number, output in enumerate(graph.outputs)
    ]
    coming = [
        sweep.row(entry, np.dtype(f"u{size}"))
        for entry, size in enumerate(ahead, start=inputs + len(targets))
    ]
    parameters = sweep.parameters(graph)

    def read(node: Node) -> Any:
        entry, offset = places[node]
        return sweep.load(sources[entry], sample, offset)

    with sweep.loop() as sample:
        for row, size in zip(coming, ahead, strict=True):
            for offset in range(0, lanes, CACHE_LINE // size):
                place = builder.gep(row, [builder.add(sample, INDEX(offset))])
                vector_ir.prefetch(builder, place, level=2)
        # Every load comes before the first store, as an output may be an input.
        for number, value in list(sweep.evaluate(graph, parameters, read)):
            sweep.store(targets[number], sample, value)


def _write_merging(sweep: Sweep, graph: Graph, dtype: DType) -> None:
    builder, terms = sweep.builder, len(graph.outputs)
    offsets = range(0, max(4 // terms, 1) * sweep.lanes, sweep.lanes)
    parameters = sweep.parameters(graph)
    targets, firsts = _planes(sweep, 1, dtype, terms), _planes(sweep, 2, dtype, terms)
    held = {
        offset: [cgutils.alloca_once(builder, vector_type(sweep, dtype)) for _ in targets]
        for offset in offsets
    }
    with blocks(sweep, len(offsets)) as sample:
        for offset, slots in held.items():
            for slot, plane in zip(slots, firsts, strict=True):
                builder.store(sweep.load(plane, sample, offset), slot)
        with counting(builder, INDEX(3), builder.add(sweep.flag, INDEX(2))) as entry:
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
    with blocks(sweep, 2) as sample:
        for planes in zip(*rows, strict=True):
            for offset in (0, sweep.lanes):
                total, new, old = (sweep.load(plane, sample, offset) for plane in planes)
                total = builder.add(total, builder.sub(new, old))
                sweep.store(planes[0], builder.add(sample, INDEX(offset)), total)


def _write_scanning(sweep: Sweep, dtype: DType, terms: int, channels: int) -> None:
    builder, lanes = sweep.builder, sweep.lanes
    zero = vector_ir.constant(vector_type(sweep, dtype), 0)

    def pick(vector: Any, places: Sequence[int]) -> Any:
        """Lanes by number; a negative one gives zero."""
        mask = [WORD(place if place >= 0 else lanes) for place in places]
        return builder.shuffle_vector(vector, zero, ir.Constant(ir.VectorType(WORD, lanes), mask))

    ends = [lanes - channels + lane % channels for lane in range(lanes)]
    targets, sources = _planes(sweep, 1, dtype, terms), _planes(sweep, 2, dtype, terms)
    carries = [cgutils.alloca_once_value(builder, zero) for _ in targets]
    with blocks(sweep, 1) as sample:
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
