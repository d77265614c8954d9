"""From a stencil's ``Expression`` to a window program, for arrays of known types.

A small block becomes an array of numbers, and its code is unrolled. A large one stays a function of
an index, which its sum, extreme or median calls in a loop.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.dtypes import DType, limits
from gpufilt.core.windows import Window
from gpufilt.lang import networks, numbers
from gpufilt.lang.expressions import Expression, Term
from gpufilt.lang.graph import Tap
from gpufilt.lang.loops import Step, loop, nth_least, over_box
from gpufilt.lang.numbers import ELEMENTWISE, Number
from gpufilt.lang.selection import sharing, sorted_ranks
from gpufilt.lang.values import Value, maximum, where
from gpufilt.lang.window import Taps

_along: Any = np.apply_along_axis  # its types do not allow for arrays of our numbers

_MOST_UNROLLED = 128
_MOST_NODES = 40_000
_JOIN = {
    "sum": numbers.add,
    "prod": numbers.multiply,
    "min": numbers.least,
    "max": numbers.greatest,
}


class Types(NamedTuple):
    arrays: tuple[DType, ...]
    """What each array's values are: its own dtype, unless the border brings in others."""
    floats: DType
    numbers: int
    """How many keyword parameters there are. The tables of ``constant_arrays`` follow them."""
    gpu: bool


class _Indexed(NamedTuple):
    """A block as a function of its indices, which may be int32 values."""

    shape: tuple[int, ...]
    at: Callable[[Sequence[Any]], Number]


def has_loops(expression: Expression) -> bool:
    """Whether its program may have any."""
    return any(math.prod(term.shape) > _MOST_UNROLLED for term in expression.terms)


def constant_arrays(expression: Expression, floats: DType) -> dict[int, np.ndarray[Any, Any]]:
    """The tables that loops may read, by the number of their term."""
    terms = enumerate(expression.terms if has_loops(expression) else ())
    arrays = {at: _constant(term) for at, term in terms if term.op == "array" and term.shape}
    return {
        at: x.astype(floats if x.dtype.kind == "f" else numbers.integer_type(*_ends(x) or ()))
        for at, x in arrays.items()
    }


def _constant(term: Term) -> np.ndarray[Any, Any]:
    return np.frombuffer(term.detail[1], term.detail[0]).reshape(term.shape)


def _ends(array: np.ndarray[Any, Any]) -> tuple[int, int] | None:
    return None if array.dtype.kind == "f" else (int(array.min()), int(array.max()))


def build(*arguments: Any) -> Any:
    """A window program's ``build``, whose own arguments are an ``Expression`` and its ``Types``."""
    lowering = Lowering(arguments[:-2], *arguments[-2:])
    first = lowering.outputs(0)
    if lowering.group == 1:
        return first
    return [first, *map(lowering.outputs, range(1, lowering.group))]


class Lowering:
    def __init__(self, taps: Sequence[Taps], expression: Expression, types: Types) -> None:
        self.taps, self.expression, self.types = taps, expression, types
        self.tracer = taps[0].tracer
        self.group, self.carries = 1, False
        """How many rows share the networks of its medians, and whether carrying pays."""
        self._shares = taps[0].rows > 1 and not has_loops(expression)
        self._model = Number(self.tracer.constant(0, "uint8"), types.floats, (0, 0))
        self._tables = constant_arrays(expression, types.floats)
        self._medians: dict[tuple[int, Window], list[list[Value]]] = {}
        self._taps_of: dict[Number, Tap] = {}

    def outputs(self, row: int) -> tuple[Value, ...]:
        self._row, most = row, len(self.tracer.nodes) + _MOST_NODES
        self._own = [replace(taps, top=taps.top + row) for taps in self.taps]
        blocks: list[Any] = []
        for number, term in enumerate(self.expression.terms):
            blocks.append(self._lowered(number, term, [blocks[at] for at in term.operands]))
            _check_size(len(self.tracer.nodes) - most + _MOST_NODES)
        return tuple(_unrolled(blocks[at]).item().value for at in self.expression.outputs)

    def _lowered(self, number: int, term: Term, operands: list[Any]) -> Any:
        op, shape, _, detail = term
        if op == "window":
            return _Indexed(shape, partial(self._pixel, *detail))
        if op == "array":
            return _Indexed(shape, partial(self._entry, number, _constant(term)))
        if op == "parameter":
            value = self.tracer.parameter(detail, self.types.floats)
            return np.array(Number(value, self.types.floats, is_uniform=True))
        if op == "take":
            items = np.concatenate([_unrolled(block).ravel() for block in operands])
            return items[np.frombuffer(detail, np.int64)].reshape(shape)
        if op == "sort":
            return _along(_sorted, detail, _unrolled(operands[0]))
        if op in _JOIN or op == "median":
            return self._reduced(op, operands[0], detail).reshape(shape)
        function = ELEMENTWISE.get(op) or partial(numbers.astype, dtype=np.dtype(detail))
        if op.startswith("bitwise"):  # the call has checked that such a parameter is whole
            kinds = [self.expression.terms[at] for at in term.operands]
            operands = [
                self._whole(x) if x.op == "parameter" else y
                for x, y in zip(kinds, operands, strict=True)
            ]
        return _elementwise(function, shape, operands)

    def _whole(self, parameter: Term) -> Any:
        value = self.tracer.parameter(parameter.detail, self.types.floats).saturate("int64")
        return np.array(self._model.holding(value, limits(value.dtype)))

    def _pixel(self, source: int, axes: Sequence[Any], index: Sequence[Any]) -> Number:
        given, dtype = iter(index), self.types.arrays[source]
        offsets = [x if isinstance(x, int) else next(given) * x.step + x.start for x in axes]
        tap = self._own[source][offsets]
        if dtype.kind == "f":
            value = tap.astype(max(tap.number().dtype, self.types.floats, key=lambda x: x.itemsize))
            pixel = Number(value, self.types.floats, key=tap if tap.is_key else None)
        else:
            pixel = self._model.holding(tap != 0 if dtype.kind == "b" else tap, limits(dtype))
        if not any(isinstance(offset, Value) for offset in offsets):
            self._taps_of[pixel] = Tap(source, tuple(offsets))
        return pixel

    def _entry(self, number: int, array: np.ndarray[Any, Any], index: Sequence[Any]) -> Number:
        if not any(isinstance(at, Value) for at in index):
            return self._model.like(array[tuple(index)].item())
        place = self.types.numbers + list(self._tables).index(number)
        flat = reduce(
            lambda flat, axis: flat * array.shape[axis] + index[axis], range(array.ndim), 0
        )
        entry = self.tracer.table(place, self._tables[number].dtype)(flat)
        value = entry != 0 if array.dtype.kind == "b" else entry
        return replace(self._model.holding(value, _ends(array)), is_uniform=True)

    def _reduced(self, op: str, block: Any, axes: tuple[int, ...]) -> Any:
        is_large = math.prod(block.shape) > _MOST_UNROLLED and len(axes) == len(block.shape)
        if isinstance(block, _Indexed) and is_large and op != "prod":
            return np.array(
                self._median_by_loops(block) if op == "median" else self._by_loops(op, block)
            )
        items = np.moveaxis(_unrolled(block), axes, range(-len(axes), 0))
        if op == "median":
            kept = items.shape[: items.ndim - len(axes)]
            return _along(lambda x: np.array(self._median(x)), -1, items.reshape(*kept, -1))
        for _ in axes:  # rows first, whose results the outputs of a column then share
            items = np.apply_along_axis(lambda line: np.array(reduce(_JOIN[op], line)), -1, items)
        return items

    def _median(self, items: Sequence[Number]) -> Number:
        taps, middle = [self._taps_of.get(item) for item in items], len(items) // 2
        keys, restore = _keys(items)
        places = [
            tap.offsets
            for tap in taps
            if tap is not None and taps[0] and tap.source == taps[0].source
        ]
        if (
            len(set(places)) < len(items)
            or items[0].value.type == "bool"
            or (keys[0].is_key and items[0].key is None)
        ):
            ordered = networks.sort(keys)
            return restore(_unless_nan(ordered[middle], ordered[-1]))
        # The median of plain pixels is the built-in one, whose outputs share most of their work.
        corner = np.min(places, axis=0)
        marks = np.zeros(np.ptp(places, axis=0) + 1, bool)
        marks[tuple((np.array(places) - corner).T)] = True
        source, window = taps[0].source, Window.of(marks)._replace(centre=tuple((-corner).tolist()))  # type: ignore[union-attr]
        if self._shares and not self._medians:
            self.group, self.carries = sharing(window, self.types.gpu)
        if (source, window) not in self._medians:
            self._medians[source, window] = sorted_ranks(
                self.taps[source], window, middle, middle, self.group
            )
        lines = groupby(
            sorted(zip(places, keys, strict=True), key=lambda x: x[0]), lambda x: x[0][:-1]
        )
        top = maximum(*(networks.sort([key for _, key in line])[-1] for _, line in lines))
        return restore(_unless_nan(self._medians[source, window][self._row][0], top))

    def _by_loops(self, op: str, block: _Indexed) -> Number:
        sample, count = self._sample(block), math.prod(block.shape)
        whole = (
            sample.ends
            and op == "sum"
            and (min(count * sample.ends[0], 0), max(count * sample.ends[1], 0))
        )
        (first,), ends = numbers.met(sample, result=whole or None)
        start = self.tracer.constant(0, first.type) if op == "sum" else first

        def along(index: tuple[Value, ...]) -> Value:
            """Each row has a total of its own, which keeps the rounding of floats small."""
            if len(index) == len(block.shape):
                return block.at(index).value.astype(first.type)

            def step(at: Value, total: Value) -> list[Value]:
                more = along((*index, at))
                if op == "sum":
                    return [total + more]
                return [
                    _JOIN[op](sample.holding(total, ends), sample.holding(more, ends)).value.astype(
                        first.type
                    )
                ]

            return loop(block.shape[len(index)], step, [start])[0]

        return sample.holding(along(()), ends)

    def _median_by_loops(self, block: _Indexed) -> Number:
        (sample,), restore = _keys([self._sample(block)])

        def each(visit: Step, state: Sequence[Value]) -> list[Value]:
            def step(index: Sequence[Value], *now: Value) -> Sequence[Value]:
                return visit(_keys([block.at(index)])[0][0].ordinal(), *now)

            return over_box([0] * len(block.shape), block.shape, step, state)

        low, high = each(
            lambda x, a, b: [where(x < a, x, a), maximum(x, b)], [sample.ordinal()] * 2
        )
        median = nth_least(each, math.prod(block.shape) // 2, low, high)
        return restore(_unless_nan(sample.from_ordinal(median), sample.from_ordinal(high)))

    def _sample(self, block: _Indexed) -> Number:
        """The first item, with the type and the ends that serve for all."""
        return block.at([self.tracer.constant(0, "int32")] * len(block.shape))


def _check_size(nodes: int) -> None:
    if nodes > _MOST_NODES:
        raise ValueError(
            f"this stencil unrolls to more than {_MOST_NODES:,} steps a pixel. The sum, mean, var, "
            "min, max or median of a whole slice runs as a loop at any size: use those in place of "
            "Python loops, sort and indexing"
        )


def _unrolled(block: Any) -> np.ndarray[Any, Any]:
    if not isinstance(block, _Indexed):
        return block
    _check_size(math.prod(block.shape))
    return np.array([block.at(index) for index in np.ndindex(block.shape)]).reshape(block.shape)


def _elementwise(function: Callable[..., Number], shape: tuple[int, ...], blocks: list[Any]) -> Any:
    def apply(*items: Number) -> Number:
        result = function(*items)
        return replace(result, is_uniform=True) if all(x.is_uniform for x in items) else result

    def item(block: Any, index: Sequence[Any]) -> Number:
        if not isinstance(block, _Indexed):
            return block.item()
        own = zip(index[len(index) - len(block.shape) :], block.shape, strict=True)
        return block.at([at if side > 1 else 0 for at, side in own])

    if math.prod(shape) > _MOST_UNROLLED and all(
        isinstance(x, _Indexed) or x.size == 1 for x in blocks
    ):
        return _Indexed(shape, lambda index: apply(*(item(block, index) for block in blocks)))
    items = np.broadcast(*map(_unrolled, blocks), np.empty(shape, bool))
    return np.array([apply(*own) for *own, _ in items]).reshape(shape)


def _keys(items: Sequence[Number]) -> tuple[list[Value], Callable[[Value], Number]]:
    """Values that order as the items do, with NaN last, and the way back from one."""
    values, ends = numbers.met(*items)
    keys = [value.key() for value in values]
    if len({None if x.key is None else x.key.type for x in items} - {None}) == 1:
        keys = keys if any(x.key is None for x in items) else [x.key for x in items]  # type: ignore[misc]
    return keys, lambda key: items[0].holding(key.astype(values[0].type), ends)


def _sorted(line: Sequence[Number]) -> np.ndarray[Any, Any]:
    _check_size(len(line) * len(line).bit_length() ** 2 // 4)
    keys, restore = _keys(line)
    return np.array([restore(key) for key in networks.sort(keys)])


def _unless_nan(key: Value, greatest: Value) -> Value:
    return where(greatest.is_nan(), greatest, key) if key.is_key else key
