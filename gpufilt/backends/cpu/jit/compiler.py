"""Compiling the body of a Python function, by running it on run-time values.

Expressions and assignments are simply executed: ``values`` and ``simd`` record instructions, and
whatever involves no run-time value is worked out now. Only control flow is compiled here:

- ``if``, ``while``, ``and``, ``or``, ``not`` and ``x if c else y`` branch at run time if their
  condition is a run-time value; otherwise only the branch that is taken exists. After a
  run-time value, ``and`` and ``or`` give a truth value, not an operand.
- ``for`` over a ``range`` or a ``Stream`` is a run-time loop. Over anything else, such as
  ``unrolled(4)``, it is unrolled, and so is a comprehension.
- ``min``, ``max``, ``abs``, ``int`` and ``divmod`` take run-time numbers.

A variable holds a value, or tuples and lists of them; assign it anew instead of changing an item.
It keeps its type through a loop, and is gone after a loop or branch in which it was first set.
A function defined in a kernel is inlined. Any other that it calls may record instructions too, but
cannot branch on them.
"""

import ast
import builtins
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import simd, syntax
from gpufilt.backends.cpu.jit.trees import RUN_TIME, Fixed, leaves, map_leaves
from gpufilt.backends.cpu.jit.values import (
    BOOL,
    INT64,
    Pointer,
    Value,
    alike,
    as_value,
    cast,
    splat,
)
from gpufilt.backends.cpu.jit.writer import MODULE, Block, Function, emit, perform

_NUMBER = Value | int | float | np.generic
_Names = dict[str, Any]
_Arrival = tuple[Block, Any]
"""A block that goes on to some place, and what it brings there."""


class Stream(NamedTuple):
    """The items of a run-time loop. ``advance`` gives a number and whether there is one."""

    advance: Callable[[], tuple[Value, Value]]
    item: Callable[[Value], Any] = lambda number: number


class _Range(NamedTuple):
    start: Any
    stop: Any
    step: Any
    item: Callable[[Value], Any] = lambda number: number


def unrolled(*bounds: int) -> list[int]:
    return list(range(*bounds))


def vectors(stop: Any, lanes: int, start: Any = 0) -> Any:
    """A loop over the starts of vectors that cover a range. The last overlaps its neighbour."""
    return _Range(start, stop, lanes, lambda at: simd.minimum(at, stop - lanes))


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is compiled into each place that calls it."""
    return functools.wraps(function)(lambda *given, **named: run_body(function, given, named))


def outlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is compiled once for each kind of arguments. It may return a number."""

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        passed = [leaf for leaf in leaves(given) if isinstance(leaf, RUN_TIME)]
        key = function, repr(map_leaves(_kind, given))
        if key not in MODULE.outlined:
            MODULE.outlined[key] = _define(function, given)
        name, result = MODULE.outlined[key]
        arguments = ", ".join(map(str, passed))
        if result is None:
            return perform(f"call fastcc void @{name}({arguments})")
        return result.named(emit(f"call fastcc {result.type} @{name}({arguments})"))

    return call


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, RUN_TIME):
        return leaf.type, leaf.dtype.name
    return leaf if isinstance(leaf, int | float | str | np.dtype | None) else id(leaf)


def _define(function: Callable[..., Any], given: tuple[Any, ...]) -> tuple[str, Value | None]:
    caller, own = MODULE.function, Function()
    given = map_leaves(lambda x: x.named(own.new_name()) if isinstance(x, RUN_TIME) else x, given)
    MODULE.function = own
    result = run_body(function, given, {})
    result = None if result is None else as_value(result)
    own.block.end = f"ret {'void' if result is None else result}"
    MODULE.function = caller
    name = f"{function.__name__}.{len(MODULE.definitions)}"
    parameters = ", ".join(str(leaf) for leaf in leaves(given) if isinstance(leaf, RUN_TIME))
    kind = "void" if result is None else result.type
    MODULE.definitions[name] = own.text(f"internal fastcc {kind} @{name}({parameters}) noinline")
    return name, result


def run_body(function: Callable[..., Any], given: Sequence[Any], named: _Names) -> Any:
    """Compile a function's body where the writer stands, and return its result."""
    names = {**function.__globals__, **_BUILT_IN, **syntax.bound(function, given, named)}
    body = _Body(names)
    if body.run(syntax.body_of(function)):
        body.leave(body.returns, None)
    if not body.returns:  # it loops for ever, and what follows is never reached
        body.returns.append((MODULE.function.new_block(), None))
    return _join(body.returns)


class _Body:
    def __init__(self, names: _Names) -> None:
        self.names = names
        self.returns: list[_Arrival] = []
        self.breaks: list[_Arrival] = []
        self.continues: list[_Arrival] = []

    def run(self, statements: Sequence[syntax.Statement]) -> bool:
        """Whether control can reach their end."""
        return all(self._statement(statement) for statement in statements)

    def leave(self, arrivals: list[_Arrival], brought: Any) -> None:
        arrivals.append((MODULE.function.block, brought))

    def _statement(self, statement: syntax.Statement) -> bool:
        kind = statement.kind
        if kind in (ast.Break, ast.Continue):
            self.leave(self.breaks if kind is ast.Break else self.continues, dict(self.names))
            return False
        if kind is ast.While:
            return self._loop(statement, lambda: _truth(eval(statement.code, self.names)))
        value = eval(statement.code, self.names)
        if kind is ast.FunctionDef:
            name = statement.binds[0]
            self.names[name] = inline(self.names[name])
        if kind is ast.Return:
            self.leave(self.returns, value)
            return False
        if kind is ast.If:
            return self._if(_truth(value), statement)
        return self._for(value, statement) if kind is ast.For else True

    def _if(self, condition: Value | bool, statement: syntax.Statement) -> bool:
        if isinstance(condition, bool):
            return self.run(statement.body if condition else statement.otherwise)
        before, arrivals = dict(self.names), list[_Arrival]()
        for block, body in zip(_branch(condition), statement[3:5], strict=True):
            MODULE.function.block = block
            self._become(before)
            if self.run(body):
                self.leave(arrivals, dict(self.names))
        return self._resume(arrivals)

    def _for(self, items: Any, statement: syntax.Statement) -> bool:
        def assign(item: Any) -> None:
            self.names[syntax.ITEM] = item
            exec(statement.target, self.names)

        if isinstance(items, Stream):
            number = as_value(0)

            def advance() -> Value:
                nonlocal number
                number, exists = items.advance()
                return exists

            return self._loop(statement, advance, lambda: assign(items.item(number)))
        if not isinstance(items, range | _Range):
            return all(assign(item) or self.run(statement.body) for item in items)  # type: ignore[func-returns-value]
        items = _Range(items.start, items.stop, items.step) if isinstance(items, range) else items
        counter, stop, step = f"counter {id(statement)}", items.stop, items.step
        self.names[counter] = cast(items.start, INT64)

        def in_range() -> Value:
            falls = isinstance(step, int) and step < 0
            return self.names[counter] > stop if falls else self.names[counter] < stop

        def count() -> None:
            assign(items.item(self.names[counter]))
            self.names[counter] += step

        return self._loop(statement, in_range, count, counter)

    def _loop(
        self,
        statement: syntax.Statement,
        test: Callable[[], Value | bool],
        begin_turn: Callable[[], None] = lambda: None,
        *more: str,
    ) -> bool:
        function, names = MODULE.function, self.names
        for name in statement.binds:
            names.pop(name, None)
        carried = [name for name in (*statement.assigned, *more) if name in names]
        before = map_leaves(_carriable, [names[name] for name in carried])
        entry, header = function.block, function.new_block()
        entry.end, function.block = f"br label %{header.label}", header
        phis = map_leaves(
            lambda x: x.named(function.new_name()) if isinstance(x, RUN_TIME) else x, before
        )
        names.update(zip(carried, phis, strict=True))
        outer, self.breaks, self.continues = (self.breaks, self.continues), [], []
        if not isinstance(condition := test(), bool):
            function.block, done = _branch(condition)
            self.breaks.append((done, dict(names)))
        elif not condition:
            raise TypeError(f"the loop at line {statement.line} never runs")
        begin_turn()
        if self.run(statement.body):
            self.leave(self.continues, dict(names))
        incoming = [(entry, leaves(before))]
        for block, latest in self.continues:
            function.block, block.end = block, f"br label %{header.label}"
            again = [
                map_leaves(functools.partial(_again, name, statement), phi, latest.get(name))
                for name, phi in zip(carried, phis, strict=True)
            ]
            incoming.append((block, leaves(again)))
        header.lines[:0] = [
            _phi(phi, [(block, values[index]) for block, values in incoming])
            for index, phi in enumerate(leaves(phis))
            if isinstance(phi, RUN_TIME)
        ]
        breaks, (self.breaks, self.continues) = self.breaks, outer
        return self._resume(breaks)

    def _resume(self, arrivals: list[_Arrival]) -> bool:
        """Go on where several paths meet, with the variables that all of them have."""
        if arrivals:
            self._become(_join(arrivals, variables=True))
        return bool(arrivals)

    def _become(self, names: _Names) -> None:
        self.names.clear()  # the same dictionary, as lambdas look their variables up in it
        self.names.update(names)


def _carriable(leaf: Any) -> Any:
    return as_value(leaf) if isinstance(leaf, _NUMBER) and not isinstance(leaf, Fixed) else leaf


def _again(name: str, loop: syntax.Statement, phi: Any, latest: Any) -> Any:
    """A variable's value at the end of a turn, in the type that it had at the start."""
    if (
        isinstance(phi, Value)
        and isinstance(latest, _NUMBER)
        and (not isinstance(latest, Value) or (phi.dtype == INT64 and latest.dtype.kind != "f"))
    ):
        latest = splat(cast(latest, phi), phi.lanes)
    if _kind(phi) != _kind(latest):
        raise TypeError(f"{name} changes its type in the loop at line {loop.line}")
    return latest


def _branch(condition: Value) -> tuple[Block, Block]:
    function = MODULE.function
    yes, no = function.new_block(), function.new_block()
    function.block.end = f"br {condition}, label %{yes.label}, label %{no.label}"
    return yes, no


def _phi(result: Any, incoming: Sequence[_Arrival]) -> str:
    sources = ", ".join(f"[{value.name}, %{block.label}]" for block, value in incoming)
    return f"{result.name} = phi {result.type} {sources}"


def _join(arrivals: Sequence[_Arrival], variables: bool = False) -> Any:
    """Continue after all the blocks, with whichever of their values the path taken brings."""
    function, (blocks, brought) = MODULE.function, zip(*arrivals, strict=True)
    if len(arrivals) == 1:
        function.block = blocks[0]
        return brought[0]
    joint = function.new_block()

    def merge(*options: Any) -> Any:
        if all(option is options[0] for option in options):
            return options[0]
        if all(isinstance(option, _NUMBER) for option in options):
            function.block = Block("")  # only the common type is wanted, not the conversions
            model = max(alike(options), key=lambda value: value.lanes)
            converted = []
            for function.block, option in zip(blocks, options, strict=True):
                converted.append(splat(cast(option, model), model.lanes))
            options = tuple(converted)
        elif not all(isinstance(x, Pointer) and x.dtype == options[0].dtype for x in options):
            raise TypeError("the branches give values of different kinds")
        result = options[0].named(function.new_name())
        joint.lines.append(_phi(result, list(zip(blocks, options, strict=True))))
        return result

    def merged_variables() -> Iterator[tuple[str, Any]]:
        for name, first in brought[0].items():
            options = [names.get(name, joint) for names in brought]
            try:
                same = all(option is first for option in options)
                yield name, first if same else map_leaves(merge, *options)
            except (TypeError, AttributeError):  # it has no one type, so it cannot be used again
                continue

    result = dict(merged_variables()) if variables else map_leaves(merge, *brought)
    for block in blocks:
        block.end = f"br label %{joint.label}"
    function.block = joint
    return result


def _truth(value: Any) -> Value | bool:
    if isinstance(value, Pointer) or (isinstance(value, Value) and value.lanes):
        raise TypeError("a condition must be one number; see any_lane and address")
    return cast(value, BOOL) if isinstance(value, Value) else bool(value)


def _choose(test: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    if isinstance(condition := _truth(test), bool):
        return yes() if condition else no()
    arrivals = []
    for MODULE.function.block, option in zip(_branch(condition), (yes, no), strict=True):
        value = option()
        arrivals.append((MODULE.function.block, value))
    return _join(arrivals)


def _connect(first: Any, rest: Callable[[], Any], is_or: bool) -> Any:
    if isinstance(truth := _truth(first), bool):
        return first if truth == is_or else rest()
    options = [lambda: is_or, lambda: _truth(rest())]
    return _choose(truth, *(options if is_or else options[::-1]))


def _range(*bounds: Any) -> range | _Range:
    if not any(isinstance(bound, Value) for bound in bounds):
        return range(*bounds)
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    return _Range(start, stop, step)


def _extreme(plain: Callable[..., Any], pick: Callable[..., Value]) -> Callable[..., Any]:
    def extreme(*numbers: Any) -> Any:
        is_known = not any(isinstance(number, Value) for number in numbers)
        return plain(*numbers) if is_known else functools.reduce(pick, numbers)

    return extreme


_BUILT_IN = {
    "range": _range,
    "min": _extreme(builtins.min, simd.minimum),
    "max": _extreme(builtins.max, simd.maximum),
    "int": lambda x: cast(x, INT64) if isinstance(x, Value) else builtins.int(x),
    "divmod": lambda number, divisor: (number // divisor, number % divisor),
    syntax.CHOOSE: _choose,
    syntax.CONNECT: _connect,
    syntax.TRUTH: _truth,
}
