"""Tracing a user's stencil: its function is called on stand-ins that record what is done to them.

The record has no types yet, so it gives the reach before any image is seen, and it is plain data,
which can be compared, pickled and sent to workers. ``lowering`` makes a window program of it.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpufilt.core.dtypes import SUPPORTED
from gpufilt.core.windows import MAX_SIDE, Reach
from gpufilt.lang.numbers import ELEMENTWISE

_NO_INDEX = (
    "an index, a key or a count cannot depend on a pixel or a keyword parameter. Offsets and loop "
    "counts must be known when the stencil is traced: write them as plain numbers, or make the "
    "stencil inside a function that takes them. To choose by a value, read each candidate and use "
    "np.where; gpufilt.lookup applies a table"
)
_serial = itertools.count().__next__


class Term(NamedTuple):
    """``op`` is a name in ``ELEMENTWISE``, or one of these, by their detail:

    ``window`` (the array's number, and for each axis a range of offsets or one offset), ``array``
    (a constant's dtype and bytes), ``parameter`` (its number), ``take`` (the bytes of flat indices
    into the operands, laid end to end), ``astype`` (a dtype's name), ``sort`` (an axis), and
    ``sum``, ``prod``, ``min``, ``max`` and ``median`` (their axes).
    """

    op: str
    shape: tuple[int, ...]
    operands: tuple[Any, ...] = ()
    detail: Any = None


class Expression(NamedTuple):
    terms: tuple[Term, ...]
    """Their operands are indices of earlier ones."""
    outputs: tuple[int, ...]
    is_tuple: bool
    reach: Reach


def trace(function: Callable[..., Any], arrays: int, numbers: Sequence[str]) -> Expression:
    parameters = {name: Traced("parameter", (), (), at) for at, name in enumerate(numbers)}
    try:
        result = function(*map(WindowOn, range(arrays)), **parameters)
    except IndexError as error:
        if str(error).startswith(("only integers", "arrays used as")):  # NumPy's, in place of ours
            raise TypeError(_NO_INDEX) from error
        raise
    is_tuple = isinstance(result, tuple)
    if result is None or (is_tuple and not result):
        raise TypeError("a stencil must return the output pixel, but this one returns nothing")
    outputs = [traced(item) for item in (result if is_tuple else [result])]
    for output in outputs:
        if output.size != 1:
            raise TypeError(
                f"a stencil must return one value, not a block of shape {output.shape}; reduce it "
                "with sum, mean, min, max or median, or take one of its items"
            )
    found, waiting = dict[int, Term](), [output.entry for output in outputs]
    while waiting:
        serial, term = waiting.pop()
        if serial not in found:
            found[serial] = term
            waiting += term.operands
    places = {serial: place for place, serial in enumerate(sorted(found))}
    terms = tuple(
        found[serial]._replace(operands=tuple(places[x] for x, _ in found[serial].operands))
        for serial in places
    )
    return Expression(terms, tuple(places[x.entry[0]] for x in outputs), is_tuple, _reach(terms))


def _reach(terms: Sequence[Term]) -> Reach:
    windows = [term.detail[1] for term in terms if term.op == "window"] or [(0, 0)]
    if len(set(map(len, windows))) > 1:
        raise TypeError("a stencil must index every window alike: with two offsets, or with three")
    axes = [
        [0, *(end for x in axis for end in ([x] if isinstance(x, int) else (x[0], x[-1])))]
        for axis in zip(*windows, strict=True)
    ]
    return Reach(tuple(-min(ends) for ends in axes), tuple(max(ends) for ends in axes))


def _refuse_window(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "a window has no end, so index it first: w[0, 0] is the pixel, and w[-1:2, -1:2] the 3x3 "
        "block around it"
    )


class WindowOn:
    """What a stencil gets for an array."""

    def __init__(self, source: int) -> None:
        self._source = source

    def __getitem__(self, index: Any) -> "Traced":
        if not isinstance(index, tuple) or len(index) not in (2, 3):
            raise TypeError(
                "a window takes two offsets, w[row, column], or for a volume three, "
                f"w[slice, row, column]; not {index!r}"
            )
        axes = tuple(map(_offsets, index))
        shape = tuple(len(axis) for axis in axes if isinstance(axis, range))
        return Traced("window", shape, (), (self._source, axes))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        _refuse_window()

    __iter__ = __bool__ = __setitem__ = __array_ufunc__ = __array_function__ = _refuse_window
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = __abs__ = _refuse_window
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __lt__ = __le__ = __gt__ = _refuse_window
    __ge__ = __eq__ = __ne__ = _refuse_window


def _offsets(index: Any) -> int | range:
    def offset(value: Any, most: int = MAX_SIDE // 2) -> int:
        if not hasattr(value, "__index__") or np.ndim(value):
            raise TypeError(
                "an offset must be an integer, or a slice with both ends such as -1:2, "
                f"not {index!r}"
            )
        if abs(operator.index(value)) > most:
            raise ValueError(
                f"an offset may be at most {MAX_SIDE // 2} from the centre, not {value}"
            )
        return operator.index(value)

    if not isinstance(index, slice):
        return offset(index)
    step = 1 if index.step is None else offset(index.step)
    offsets = range(offset(index.start), offset(index.stop, MAX_SIDE // 2 + 1), step)
    if not offsets:
        raise ValueError(
            f"the slice {index.start}:{index.stop} is empty; its ends are offsets from the centre, "
            "so -1:2 is three pixels"
        )
    return offsets


def traced(value: Any) -> "Traced":
    """A constant, or a sequence of values, as one traced value."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, WindowOn):
        _refuse_window()
    array = np.asarray(float(value) if type(value) is int and abs(value) >= 2**64 else value)
    if array.size == 0:
        raise ValueError("a stencil cannot compute with an empty block")
    if array.dtype == object and any(isinstance(item, Traced) for item in array.flat):
        return _rearranged(list(array.flat), lambda *items: np.reshape(items, array.shape))
    if array.dtype not in SUPPORTED or isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"a stencil computes with real numbers and plain arrays of them, not {value!r}"
        )
    return Traced("array", array.shape, (), (array.dtype.name, array.tobytes()))


def _rearranged(values: Sequence[Any], arrange: Callable[..., Any]) -> "Traced":
    """The block that ``arrange`` would make of arrays of these shapes."""
    blocks = [traced(value) for value in values]
    starts = itertools.accumulate((block.size for block in blocks), initial=0)
    flat = (np.arange(x.size).reshape(x.shape) + at for x, at in zip(blocks, starts, strict=False))
    picks = np.asarray(arrange(*flat), np.int64)
    if picks.size == 0:
        raise ValueError("a stencil cannot compute with an empty block")
    return Traced("take", picks.shape, blocks, picks.tobytes())


def _elementwise(op: str, *values: Any) -> "Traced":
    operands = [traced(value) for value in values]
    return Traced(op, np.broadcast_shapes(*(x.shape for x in operands)), operands)


def _method(op: str) -> Callable[..., "Traced"]:
    return lambda *operands: _elementwise(op, *operands)


def _methods(op: str) -> tuple[Callable[..., "Traced"], Callable[..., "Traced"]]:
    return _method(op), lambda self, other: _elementwise(op, other, self)


def _reduction(op: str) -> Callable[..., "Traced"]:
    def reduce(self: Any, axis: Any = None, *, keepdims: bool = False) -> "Traced":
        block = traced(self)
        axes = tuple(range(block.ndim))
        axes = axes if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, block.ndim)
        kept = [1 if at in axes else side for at, side in enumerate(block.shape)]
        shape = tuple(side for at, side in enumerate(kept) if keepdims or at not in axes)
        return Traced(op, shape, [block], tuple(sorted(axes)))

    return reduce


class Traced:
    """A value, or a block of them, that acts as a NumPy array would."""

    def __init__(
        self, op: str, shape: tuple[int, ...], operands: Sequence["Traced"], detail: Any = None
    ) -> None:
        term = Term(op, shape, tuple(x.entry for x in operands), detail)
        self.entry: tuple[int, Term] = _serial(), term

    shape = property(lambda self: self.entry[1].shape)
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: self.transpose())

    __add__, __radd__ = _methods("add")
    __sub__, __rsub__ = _methods("subtract")
    __mul__, __rmul__ = _methods("multiply")
    __truediv__, __rtruediv__ = _methods("divide")
    __floordiv__, __rfloordiv__ = _methods("floor_divide")
    __mod__, __rmod__ = _methods("remainder")
    __pow__, __rpow__ = _methods("power")
    __and__, __rand__ = _methods("bitwise_and")
    __or__, __ror__ = _methods("bitwise_or")
    __xor__, __rxor__ = _methods("bitwise_xor")
    __lshift__, __rlshift__ = _methods("left_shift")
    __rshift__, __rrshift__ = _methods("right_shift")
    __lt__, __gt__ = _methods("less")
    __le__, __ge__ = _methods("less_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")  # type: ignore[assignment]
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __invert__, __floor__, __ceil__ = _method("invert"), _method("floor"), _method("ceil")
    sum, prod, min, max, median = map(_reduction, ("sum", "prod", "min", "max", "median"))

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> "Traced":
        total = self.sum(axis, keepdims=keepdims)
        return total / (self.size // total.size)

    def var(self, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> "Traced":
        squares = ((self - self.mean(axis, keepdims=axis is not None)) ** 2).sum(
            axis, keepdims=keepdims
        )
        return squares / (self.size // squares.size - ddof)

    def std(self, axis: Any = None, **options: Any) -> "Traced":
        return _elementwise("sqrt", self.var(axis, **options))

    def any(self, axis: Any = None) -> "Traced":
        return (self != 0).max(axis) != 0

    def all(self, axis: Any = None) -> "Traced":
        return (self != 0).min(axis) != 0

    def sort(self, axis: int | None = -1) -> "Traced":
        """In place, as in NumPy; it also returns the block."""
        self.entry = _sorted(self, axis).entry
        return self

    def clip(self, min: Any = None, max: Any = None) -> "Traced":
        raised = self if min is None else _elementwise("maximum", self, min)
        return raised if max is None else _elementwise("minimum", raised, max)

    def round(self, decimals: int = 0) -> "Traced":
        if not decimals:
            return _elementwise("rint", self)
        return _elementwise("rint", self * 10.0**decimals) / 10.0**decimals

    __round__ = round

    def astype(self, dtype: Any) -> "Traced":
        if np.dtype(dtype) not in SUPPORTED or np.dtype(dtype) == np.float16:
            raise TypeError(f"a stencil cannot compute in {np.dtype(dtype)}")
        return Traced("astype", self.shape, [self], np.dtype(dtype).name)

    def reshape(self, *shape: Any) -> "Traced":
        return _rearranged([self], lambda block: block.reshape(*shape))

    def transpose(self, *axes: Any) -> "Traced":
        return _rearranged([self], lambda block: block.transpose(*axes))

    def ravel(self) -> "Traced":
        return self.reshape(-1)

    flatten = ravel

    def copy(self) -> "Traced":
        return _elementwise("positive", self)

    def __getitem__(self, index: Any) -> "Traced":
        if any(isinstance(x, Traced) for x in (index if isinstance(index, tuple) else [index])):
            self.__index__()
        try:
            return _rearranged([self], lambda block: block[index])
        except IndexError as error:
            hint = "; np.sort(block, axis=None) sorts all of a block" * (self.entry[1].op == "sort")
            raise IndexError(f"{error}{hint}") from None

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("one value has no length; a slice of a window, w[-1:2, -1:2], has")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return iter([self[index] for index in range(len(self))])

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a stencil runs for all pixels at once, so `if`, `while`, `and`, `or`, `not` and "
            "Python's min, max and sorted cannot ask about a value or a keyword parameter. Use "
            "np.where(condition, a, b), the operators &, | and ~, np.minimum and np.maximum; "
            "np.stack([a, b, c]) makes a block, which has median and sort"
        )

    def __index__(self) -> NoReturn:
        raise TypeError(_NO_INDEX)

    __hash__ = __index__

    def __float__(self) -> NoReturn:
        raise TypeError(
            "a traced value cannot become a Python number. Use NumPy's functions, np.sqrt for "
            "math.sqrt, and value.astype(float) or value.astype(int) to convert it"
        )

    __int__ = __complex__ = __float__

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise TypeError("a block cannot be assigned to; make a new one with np.where")

    def __getattr__(self, name: str) -> Any:
        hint = "" if name.startswith("_") else f"; {_OFFERED}"
        raise AttributeError(f"a stencil's values have no {name!r}{hint}")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> "Traced":
        name = {"fabs": "absolute"}.get(ufunc.__name__, ufunc.__name__)
        if method != "__call__" or name not in ELEMENTWISE:
            _refuse_function(name if method == "__call__" else f"{name}.{method}")
        if options:
            raise TypeError(
                f"in a stencil, np.{name} takes no {', '.join(options)}; to update a NumPy array "
                "write a = a + b for a += b"
            )
        return _elementwise(name, *inputs)

    def __array_function__(self, function: Any, _: Any, given: Any, named: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            _refuse_function(function.__name__)
        return _FUNCTIONS[function.__name__](*given, **named)


def _sorted(block: Traced, axis: int | None = -1) -> Traced:
    block, axis = (block.ravel(), 0) if axis is None else (block, axis)
    return Traced(
        "sort", block.shape, [block], np.lib.array_utils.normalize_axis_index(axis, block.ndim)
    )


def _refuse_function(name: str) -> NoReturn:
    raise TypeError(f"np.{name} cannot be traced in a stencil; {_OFFERED}")


def _joining(join: Callable[..., Any]) -> Callable[..., Traced]:
    return lambda parts, *axis, **named: _rearranged(
        list(parts), lambda *x: join(x, *axis, **named)
    )


def _where(condition: Any, *options: Any) -> Traced:
    if len(options) != 2:
        raise TypeError("in a stencil, np.where takes a condition and two values")
    return _elementwise("where", condition, *options)


_METHODS = "sum prod min max mean var std median any all round reshape transpose ravel copy astype"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(Traced, name) for name in _METHODS.split()
}
_FUNCTIONS |= {
    "amin": Traced.min,
    "amax": Traced.max,
    "around": Traced.round,
    "ptp": lambda block, *axis, **named: block.max(*axis, **named) - block.min(*axis, **named),
    "count_nonzero": lambda block, *axis, **named: (block != 0).sum(*axis, **named),
    "clip": lambda x, a_min=None, a_max=None, **ends: traced(x).clip(
        **{"min": a_min, "max": a_max} | ends
    ),
    "where": _where,
    "sort": _sorted,
    "stack": _joining(np.stack),
    "concatenate": _joining(np.concatenate),
    "ndim": lambda block: block.ndim,
    "shape": lambda block: block.shape,
    "size": lambda block: block.size,
}
_OFFERED = (
    "write it with operators, element-wise functions, where, clip, stack, and a block's sum, prod, "
    "mean, var, std, min, max, median and sort"
)
