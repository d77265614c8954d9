"""Correlation with SciPy's results, by the fastest means that gives them.

Floats take the engine's tuned sums. So do integers where those sums are exact; elsewhere the last
bit decides what truncation gives, so they go tap by tap.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, working
from gpufilt.core.regions import WHOLE
from gpufilt.core.weights import Weights
from gpufilt.core.windows import MAX_SIDE, Window
from gpufilt.engine.chains import run_stages
from gpufilt.engine.sums import weighted_sums
from gpufilt.filters.linear.averages import Local, box_average, the_mean, weighted_total
from gpufilt.filters.linear.convolution import correlation_stage
from gpufilt.filters.linear.scaled_masks import scaled_passes
from gpufilt.lang.sums import Summed, SumProgram
from gpufilt.lang.values import Value
from gpufilt.ndimage.arguments import Span, border_of
from gpufilt.ndimage.arrays import truncated
from gpufilt.ndimage.taps import TapList
from gpufilt.ndimage.views import MOST_AXES, laid_out, on_planes, reaching

_LONGEST_BOX = 2**16 - 1


class Line(NamedTuple):
    """One pass of a separable filter."""

    span: Span
    weights: np.ndarray[Any, Any] | None = None
    """None for the mean."""

    @property
    def values(self) -> np.ndarray[Any, Any]:
        length = self.span.length
        return np.full(length, 1 / length) if self.weights is None else self.weights

    @property
    def is_tuned(self) -> bool:
        if self.weights is None and self.span.is_centred:
            return self.span.length <= _LONGEST_BOX
        return _is_tuned([self.span], self.values)

    @property
    def total(self) -> float:
        """What the pass makes of the value outside the array, for the next to find there."""
        total = float(self.values.sum())
        return 1 if abs(total - 1) < 1e-9 else total


def correlated(
    weights: np.ndarray[Any, Any], spans: Sequence[Span], dtype: DType, array: Array, cval: float
) -> Array:
    if len(reaching(spans)) <= MOST_AXES and _is_tuned(spans, weights):
        if dtype.kind == "f":
            method = functools.partial(_by_mask, weights, cval)
            return on_planes(method, spans, dtype, _usual(array))
        if _sums_exactly(array.dtype, dtype, weights, cval):
            return on_planes(functools.partial(_exactly, weights, cval), spans, dtype, array)
    return TapList.weighted(weights, cval).apply(spans, dtype, array)


def along_lines(lines: Sequence[Line], dtype: DType, array: Array, cval: float) -> Array:
    """The passes one after another, each stored as ``dtype``. Floats take several at once."""
    waiting = list(lines)
    while waiting:
        group = [waiting.pop(0)]
        if dtype.kind == "f" and group[0].is_tuned:
            while waiting and waiting[0].is_tuned and len(group) < MOST_AXES:
                group.append(waiting.pop(0))
            method = functools.partial(_by_lines, group, cval)
            array = on_planes(method, [line.span for line in group], dtype, _usual(array))
        else:
            array = _one_line(group[0], dtype, array, cval)
        cval = cval * math.prod(line.total for line in group)
    return array


def _one_line(line: Line, dtype: DType, array: Array, cval: float) -> Array:
    span, weights = line
    ones = np.ones(span.length)
    if weights is not None:
        if line.is_tuned and _sums_exactly(array.dtype, dtype, weights, cval):
            return correlated(weights, [span], dtype, array, cval)
        return TapList("line", weights, ones > 0, cval).apply([span], dtype, array)
    if span.is_centred and line.is_tuned and _sums_exactly(array.dtype, dtype, ones, cval):
        return on_planes(functools.partial(_by_lines, [line], cval), [span], dtype, array)
    return TapList("sum", ones, ones > 0, cval, span.length).apply([span], dtype, array)


def _is_tuned(spans: Sequence[Span], weights: np.ndarray[Any, Any]) -> bool:
    fits = all(2 * max(span.centre, span.after) < MAX_SIDE for span in spans)
    return fits and bool(np.isfinite(weights).all() and weights.any())


def _sums_exactly(source: DType, result: DType, weights: np.ndarray[Any, Any], cval: float) -> bool:
    """In float32, for small integers that stay in their type."""
    if source != result or source.kind == "f" or source.itemsize > 2 or cval % 1:
        return False
    peak = max(256**source.itemsize, abs(cval))
    return bool((weights % 1 == 0).all() and np.abs(weights).sum() * peak <= 2**24)


def _usual(array: Array) -> Array:
    """Wide integers are summed in float64 anyway, so they need no kernels of their own."""
    is_usual = array.dtype.kind == "f" or array.dtype.itemsize <= 2
    return array if is_usual else array.astype(FLOAT64)


def _by_mask(
    weights: np.ndarray[Any, Any], cval: float, source: Array, result: Array, spans: list[Span]
) -> None:
    mask, border = Weights.of(laid_out(weights, spans)), border_of(spans, cval)
    stage = correlation_stage(source.shape, source.dtype, mask, mask.reach, border, result.dtype)
    run_stages([stage], source, result)


def _by_lines(
    lines: Sequence[Line], cval: float, source: Array, result: Array, spans: list[Span]
) -> None:
    border = border_of(spans, cval)
    if all(line.weights is None and line.span.is_centred for line in lines):
        window = Window(tuple(span.length for span in spans))
        rule = the_mean if result.dtype.kind == "f" else _truncated_mean
        box_average(source, result, window, border, WHOLE, rule)
        return
    known = {line.span: line.values for line in lines}
    passes = [laid_out(known.get(span, np.ones(1)), [span]) for span in spans]
    passes[0] = passes[0] * math.prod(float(x[0]) for x in known.values() if len(x) == 1)
    weighted_total(source, result, scaled_passes(passes), border, WHOLE)


def _truncated_mean(local: Local) -> Value:
    return truncated(local.mean, local.summed.result)


def _exactly(
    weights: np.ndarray[Any, Any], cval: float, source: Array, result: Array, spans: list[Span]
) -> None:
    program, mask = SumProgram(FLOAT32, _itself, _wrapped), Weights.of(laid_out(weights, spans))
    weighted_sums(source, result, program, mask, border_of(spans, cval))


def _itself(pixel: Value) -> list[Value]:
    return [pixel]


def _wrapped(summed: Summed) -> Value:
    return summed.sums[0].astype("int32").astype(working(summed.result))
