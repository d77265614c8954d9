"""Users' own filters."""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, on_gpu, upload
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import (
    FLOAT32,
    FLOAT64,
    DType,
    float_result,
    same_result,
    supported,
    working,
)
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import STENCILS, Operation
from gpufilt.core.windows import MOST_VISITED, Reach, check_area
from gpufilt.engine.call import Call
from gpufilt.engine.chains import keep_frame
from gpufilt.engine.operation import call_adopted
from gpufilt.engine.stage import Stage
from gpufilt.filters.linear.precision import is_integral
from gpufilt.lang import lowering
from gpufilt.lang.expressions import Expression, WindowOn, trace
from gpufilt.lang.surroundings import snapshot
from gpufilt.lang.values import Tracer
from gpufilt.lang.window import WindowProgram, taps_of

_Parameter = inspect.Parameter
_USUAL = [
    _Parameter(name, _Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
    for name, default, annotation in (
        ("mode", "nearest", Mode),
        ("cval", 0, float),
        ("nan_policy", "propagate", NanPolicy),
        ("dtype", None, DTypeLike | None),
        ("channel_axis", "auto", ChannelAxis),
        ("out", None, Array),
    )
]
_MOST_REACHED = 2**24
_tables: DeviceCache[list[Array]] = DeviceCache(32, 64 << 20)


def stencil(function: Callable[..., Any]) -> "Stencil":
    """Make a filter of a function that computes one output pixel in NumPy's terms.

    Each positional parameter is a window on an array: indices and slices are offsets from the
    pixel, and three of them make a filter of volumes. Keyword-only parameters are numbers, which
    can change without a new compilation. Integers never wrap around, and the result is rounded and
    saturated to the first array's type. Return a tuple for several results.

    The filter takes its arrays, its numbers, and `mode`, `cval`, `dtype`, `channel_axis` and `out`.
    It runs on the CPU, on a GPU and on Dask arrays, and is a step of pipelines.

    Parameters
    ----------
    function : callable
        It is traced, so it cannot branch on a value: use ``np.where``.

    Examples
    --------
    >>> @gf.stencil
    ... def despike(w, *, limit=30):
    ...     middle = np.median(w[-1:2, -1:2])
    ...     return np.where(abs(w[0, 0] - middle) > limit, middle, w[0, 0])
    >>> despike(np.array([[10, 12, 11], [13, 200, 9], [10, 25, 12]], np.uint8), limit=20)
    array([[10, 12, 11],
           [13, 12,  9],
           [10, 25, 12]], dtype=uint8)
    """
    if isinstance(function, Stencil):
        return function
    made = Stencil(_Heading.of(function), function)
    STENCILS[made.__name__.lower()] = made
    return made


class _Heading(NamedTuple):
    name: str
    doc: str | None
    arrays: tuple[str, ...]
    numbers: tuple[tuple[str, Any], ...]
    """With their defaults."""

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "_Heading":
        if not callable(function):
            raise TypeError(f"stencil takes a function, as in @gpufilt.stencil, not {function!r}")
        arrays, numbers = [], []
        for name, item in inspect.signature(function).parameters.items():
            if name in ("times", *(usual.name for usual in _USUAL)):
                raise TypeError(
                    f"every stencil has {name}= already; give this parameter another name"
                )
            if item.kind is item.KEYWORD_ONLY:
                is_required = item.default is item.empty
                numbers.append((name, item.default if is_required else _number(name, item.default)))
            elif item.kind > item.POSITIONAL_OR_KEYWORD or item.default is not item.empty:
                raise TypeError(
                    f"{item} cannot be a window. Name each array, and put numbers after a star: "
                    "def despike(w, *, limit=30)"
                )
            else:
                arrays.append(name)
        if not arrays:
            raise TypeError("a stencil needs a positional parameter, for the window on the images")
        return cls(
            getattr(function, "__name__", "stencil"),
            function.__doc__,
            tuple(arrays),
            tuple(numbers),
        )


def _number(name: str, value: Any) -> Any:
    if not isinstance(value, checks.NUMBER | np.bool_):
        raise TypeError(
            f"{name} must be a number, not {value!r}; a stencil takes arrays by position, and "
            "finds other things in the variables around its function"
        )
    return value.item() if isinstance(value, np.generic) else value


class Stencil:
    """What ``stencil`` returns. A call sees the function's variables as they are then.

    A pipeline, a Dask graph and a pickle hold the trace itself.
    """

    def __init__(self, heading: _Heading, source: Callable[..., Any] | Expression) -> None:
        self._heading, self._source = heading, source
        self.__name__, self.__doc__ = heading.name, heading.doc
        arrays = [
            _Parameter(x, _Parameter.POSITIONAL_OR_KEYWORD, annotation=Array)
            for x in heading.arrays
        ]
        numbers = [
            _Parameter(x, _Parameter.KEYWORD_ONLY, default=y, annotation=float)
            for x, y in heading.numbers
        ]
        self.__signature__ = inspect.Signature([*arrays, *numbers, *_USUAL])
        self._defaults = {x.name: x.default for x in self.__signature__.parameters.values()}
        self._required = {name for name, x in self._defaults.items() if x is _Parameter.empty}
        self._latest: tuple[Any, Operation | None] = None, None

    @property
    def expression(self) -> Expression:
        if isinstance(self._source, Expression):
            return self._source
        return trace(self._source, len(self._heading.arrays), list(dict(self._heading.numbers)))

    @property
    def operation(self) -> Operation:
        """The registry's entry for it as it is now."""
        now = snapshot(self._source) if callable(self._source) else []
        then, operation = self._latest
        if operation is None or now is None or now != then:
            operation = _traced(self._heading, self.expression, repr(self._heading))
            self._latest = now, operation
        return operation

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(repr((self._heading[2:], self.expression)).encode()).hexdigest()

    def __call__(self, *arrays: Any, **keywords: Any) -> Any:
        if arrays and isinstance(arrays[0], WindowOn) and callable(self._source):
            return self._source(*arrays, **keywords)  # within another stencil it is a helper
        named = dict(zip(self._heading.arrays, arrays, strict=False)) | keywords
        is_complete = self._required <= named.keys() <= self._defaults.keys()
        if len(named) != len(arrays) + len(keywords) or not is_complete:
            try:
                self.__signature__.bind(*arrays, **keywords)  # it words the error best
            except TypeError as error:
                raise TypeError(f"{self.__name__}: {error}") from None
        operation, (first, *others) = self.operation, self._heading.arrays
        lazy = [named[name] for name in others if is_dask_array(named[name])]
        if lazy and not is_dask_array(named[first]):
            named[first] = np.asarray(named[first], like=lazy[0])
        return call_adopted(operation, operation.function._run, named)  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        return Stencil, (self._heading, self.expression)

    def __repr__(self) -> str:
        return f"<stencil {self.__name__}>"

    def _run(self, /, **given: Any) -> Any:
        named = self._defaults | given
        expression, (first, *others) = self.expression, self._heading.arrays
        reach, axes = expression.reach, len(expression.reach.before)
        _check_extent(self.__name__, expression)
        call = Call(named[first], named["channel_axis"], named["out"], axes=axes)
        border = parse_border(named["mode"], named["cval"], named["nan_policy"], axes=axes)
        values = [_number(name, named[name]) for name, _ in self._heading.numbers]
        if values:
            _require_whole(expression, list(dict(self._heading.numbers)), values)
        more = [_companion(call, name, named[name]) for name in others]
        dtype = same_result(call.dtype, named["dtype"])
        dtypes = call.dtype, *(supported(array.dtype, "images") for array in more)
        staged = tuple(x if x.kind == "f" or is_integral(x, border) else FLOAT64 for x in dtypes)
        types = lowering.Types(staged, _float_type(staged, dtype), len(values), on_gpu(call.images))
        program, tables, loops = _program(expression, dtypes, types)

        def compute(source: Array, results: Sequence[Array], region: Region) -> None:
            held = tables and _tables.get(
                source, program, lambda: [upload(source, table) for table in tables]
            )
            inputs = [source, *map(call.planes, more)]
            run_window(inputs, results, program, border, [*values, *held], region, loops)

        if expression.is_tuple:
            return _several(call, compute, expression, dtype, border)
        stage = Stage(lambda x, result, region: compute(x, [result], region), dtype, reach, border)
        return call.run(stage._replace(is_whole=bool(more), folds=not more), reads=more)


@functools.lru_cache(maxsize=256)
def _check_extent(name: str, expression: Expression) -> None:
    check_area(f"the reach of {name}", math.prod(expression.reach.sides), _MOST_REACHED)
    for term in expression.terms:
        check_area(f"a slice in {name}", math.prod(term.shape), MOST_VISITED)


@functools.lru_cache(maxsize=256)
def _traced(heading: _Heading, expression: Expression, spelling: str) -> Operation:
    """``spelling`` tells a default of 1 from 1.0."""
    result: Any = "other" if expression.is_tuple else "same"
    fixed, (first, *others) = Stencil(heading, expression), heading.arrays
    own = (*heading.arrays, *dict(heading.numbers))
    return Operation(
        fixed, "Stencils", result, lambda _: expression.reach, {}, first, tuple(others), own
    )


def _require_whole(expression: Expression, names: Sequence[str], values: Sequence[float]) -> None:
    for term in expression.terms:
        for operand in (
            expression.terms[at] for at in term.operands if term.op.startswith("bitwise")
        ):
            if operand.op == "parameter":
                checks.integer(names[operand.detail], +values[operand.detail], -(2**24), 2**24)


def _companion(call: Call, name: str, value: Any) -> Array:
    array, shape = call.companion(value, name), call.layout.shape
    own_axes = len(shape) - min(*call.layout.image_axes, call.layout.channel_axis or len(shape))
    if array.ndim < own_axes or array.shape != shape[len(shape) - array.ndim :]:
        raise ValueError(
            f"{name} must have the shape of the first array, {shape}, or of one image of it; not "
            f"{array.shape}"
        )
    return library(array).broadcast_to(array, shape)


@functools.cache
def _float_type(arrays: tuple[DType, ...], result: DType) -> DType:
    """As in NumPy, integers alone are divided in float64."""
    is_narrow = all(float_result(dtype) == FLOAT32 for dtype in (*arrays, result))
    return FLOAT32 if is_narrow and any(dtype.kind == "f" for dtype in arrays) else FLOAT64


@functools.lru_cache(maxsize=256)
def _program(
    expression: Expression, dtypes: tuple[DType, ...], types: lowering.Types
) -> tuple[WindowProgram, list[Any], Reach | None]:
    """The program, its tables and its loops' reach. What is wrong is raised before any work."""
    sources = [*map(working, dtypes)]
    orders = any(term.op in ("median", "sort") for term in expression.terms)
    pairs = zip(dtypes, types.arrays, strict=True)
    staged = tuple(None if orders and own.kind == "f" else working(held) for own, held in pairs)
    program = WindowProgram(lowering.build, (expression, types), staged, propagate_nan=False)
    trial = lowering.Lowering(taps_of(Tracer(), program, sources, 2), expression, types)
    trial.outputs(0)
    tables = lowering.constant_arrays(expression, types.floats)
    loops = expression.reach if lowering.has_loops(expression) else None
    return program._replace(carries=trial.carries), list(tables.values()), loops


def _several(
    call: Call, compute: Any, expression: Expression, dtype: DType, border: Border
) -> tuple[Array, ...]:
    if call.out is not None:
        raise TypeError("out cannot be used with a stencil that has several results")
    results = [empty(call.images, call.layout.planes, working(dtype)) for _ in expression.outputs]
    if call.images.size:
        source = call.planes()
        compute(source, results, Region())
        for result in results if border.keeps else ():
            keep_frame(source, result, expression.reach, border, Region())
    return tuple(call.restored(result, dtype) for result in results)
