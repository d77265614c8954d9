"""Filters that go tap by tap in float64 and SciPy's order, so truncation gives its integers."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import FLOAT64, DType, limits
from gpufilt.lang.loops import loop
from gpufilt.lang.values import Value, clamp, where
from gpufilt.lang.window import Taps, WindowProgram
from gpufilt.ndimage.arguments import Span, border_of, reach_of
from gpufilt.ndimage.arrays import cast, truncated
from gpufilt.ndimage.views import MOST_AXES, in_chunks, on_planes, reaching, shifted

_EPSILON = float(np.finfo(np.float64).eps)
_OFFSETS, _VALUES, _COUNT, _DIVISOR, _SIGN, _MIDDLE = range(6)


class TapList(NamedTuple):
    kind: Literal["sum", "line", "min", "max"]
    """A weighted sum, the same along one axis, or an extreme of the pixels plus ``values``."""
    values: np.ndarray[Any, Any]
    marks: np.ndarray[Any, Any]
    """Which of the values count."""
    cval: float
    divisor: float = 1

    @classmethod
    def weighted(cls, weights: np.ndarray[Any, Any], cval: float) -> "TapList":
        return cls("sum", weights, ~(np.abs(weights) <= _EPSILON), cval)

    def apply(self, spans: Sequence[Span], dtype: DType, array: Array) -> Array:
        if is_dask_array(array):
            return in_chunks(functools.partial(self.apply, spans, dtype), array, spans)
        if len(reaching(spans)) > MOST_AXES:
            return self._plainly(spans, dtype, array)
        if array.dtype == dtype and dtype.itemsize <= 2:
            return on_planes(self._compute, spans, dtype, array)
        # Other pairs of types would each cost a kernel, and gain little.
        found = on_planes(self._compute, spans, FLOAT64, array.astype(FLOAT64, copy=False))
        return self._converted(found, dtype)

    def _converted(self, found: Array, dtype: DType) -> Array:
        if self.kind in ("min", "max") and dtype.kind != "f":
            low, high = limits(dtype)
            found = found.clip(low, np.nextafter(high + 1.0, 0))
        return cast(found, dtype)

    def _plainly(self, spans: Sequence[Span], dtype: DType, array: Array) -> Array:
        if array.size == 0:
            return empty(array, array.shape, dtype)
        xp, start = library(array), {"min": math.inf, "max": -math.inf}.get(self.kind, 0.0)
        found, views = (
            xp.full(array.shape, start),
            shifted(array.astype(FLOAT64), spans, self.marks, self.cval),
        )
        for view, value in zip(views, self.values[self.marks].tolist(), strict=True):
            if self.kind == "sum":
                found += view * value
            else:
                found = (xp.minimum if self.kind == "min" else xp.maximum)(found, view + value)
        return self._converted(found / self.divisor, dtype)

    def _compute(self, source: Array, result: Array, spans: list[Span]) -> None:
        reach, shape = reach_of(spans), [span.length for span in spans]
        offsets = np.argwhere(self.marks.reshape(shape)) - reach.before
        values, kind, sign, middle = self.values[self.marks], str(self.kind), 0, 0.0
        if kind == "line":
            half, sign = len(values) // 2, _symmetry(values)
            if sign:  # its middle first, then pairs from the outside in
                middle, values = values[half], values[:half]
                pairs = np.stack([offsets[:half], offsets[:half:-1]], axis=1)
                offsets = np.append(offsets[half], pairs)
            else:  # its last tap first
                values, offsets, kind = np.roll(values, 1), np.roll(offsets, 1, axis=0), "sum"
        tables = [
            upload(source, np.append(x, 0).astype(y)) for x, y in ((offsets, "i4"), (values, "f8"))
        ]
        program = WindowProgram(_folded, (kind, len(spans), result.dtype), FLOAT64)
        parameters = *tables, len(values), self.divisor, sign, middle
        run_window(
            [source], [result], program, border_of(spans, self.cval), parameters, reach=reach
        )


def _symmetry(line: np.ndarray[Any, Any]) -> int:
    """1 if the taps at either side of the middle are equal, -1 if opposite, else 0."""
    half = len(line) // 2
    for sign in (1, -1) if len(line) % 2 else ():
        if (np.abs(line[:half] - sign * line[:half:-1]) <= _EPSILON).all():
            return sign
    return 0


def _folded(taps: Taps, kind: str, axes: int, result: DType) -> Value:
    tracer = taps.tracer
    offsets, values = tracer.table(_OFFSETS, "int32"), tracer.table(_VALUES, FLOAT64)
    divisor, sign, middle = (tracer.parameter(at, FLOAT64) for at in (_DIVISOR, _SIGN, _MIDDLE))

    def pixel(number: Any) -> Value:
        return taps[[offsets(number * axes + axis) for axis in range(axes)]]

    def step(number: Value, total: Value) -> list[Value]:
        if kind == "line":
            pair = pixel(number * 2 + 1) + pixel(number * 2 + 2) * sign
            return [total + pair * values(number)]
        if kind == "sum":
            return [total + pixel(number) * values(number)]
        own = pixel(number) + values(number)
        return [where((own < total if kind == "min" else own > total) | own.is_nan(), own, total)]

    start = tracer.constant({"min": math.inf, "max": -math.inf}.get(kind, 0), FLOAT64)
    start = pixel(0) * middle if kind == "line" else start
    (total,) = loop(tracer.parameter(_COUNT, "int32"), step, [start])
    if kind in ("min", "max") and result.kind != "f":
        total = clamp(total, *limits(result))
    return truncated(total / divisor if kind == "sum" else total, result)
