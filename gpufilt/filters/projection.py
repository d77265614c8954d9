"""Reducing a stack along one axis."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, DType, float_result, same_result, supported, working
from gpufilt.core.registry import along_an_axis
from gpufilt.core.windows import Reach
from gpufilt.engine.conversion import narrowed
from gpufilt.engine.operation import operation
from gpufilt.lang.loops import Step, loop, nth_least
from gpufilt.lang.networks import select, sort
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

How: TypeAlias = Literal["max", "min", "median", "mean", "sum", "std"]

_LARGEST_NETWORK = 32
_LEAST_ROW = 64  # samples; a shorter one would waste most of each vector
_BORDER = Border.everywhere("nearest", axes=3)


@operation("Volumes", "other", along_an_axis, {"how": "median", "axis": 1})
def project(
    images: Array, how: How = "max", axis: int = 0, *, dtype: DTypeLike | None = None
) -> Array:
    """Reduce a stack to one image: its maximum, median or mean along an axis.

    The mean of n frames of a still scene has 1 / sqrt(n) of their noise. A NaN among a pixel's
    values gives NaN.

    Parameters
    ----------
    images : array
        The stack, on the CPU or a GPU.
    how : {'max', 'min', 'median', 'mean', 'sum', 'std'}
        The first three pick input values; the median of n is sorted index n // 2. The others are
        computed in float64 and give floats; 'std' is that of the population.
    axis : int
        The axis that goes.

    Examples
    --------
    >>> gf.project(np.array([[[1, 9]], [[5, 2]], [[3, 4]]], np.uint8), "median")
    array([[3, 4]], dtype=uint8)
    """
    own, shape = supported(images.dtype, "images"), images.shape
    picks = checks.choice("how", how, get_args(How)) in ("max", "min", "median")
    result_type = same_result(own, dtype) if picks else float_result(own, dtype)
    axis = projected_axis(shape, axis)
    count, kept = shape[axis], shape[:axis] + shape[axis + 1 :]
    if not math.prod(kept):
        return empty(images, kept, result_type)
    if count == 0:
        raise ValueError(f"images have nothing to project along axis={axis}, in shape {shape}")
    if math.prod(shape[axis + 1 :]) < _LEAST_ROW:
        images, axis = library(images).moveaxis(images, axis, 0), 0
    width = 1  # a CPU fetches long rows best, and a GPU's tiles are several rows high
    for side in kept[axis:][::-1]:
        width *= side if width < _LEAST_ROW or not on_gpu(images) else 1
    source = clean(images.astype(working(own), copy=False))
    source = source.reshape(math.prod(kept[:axis]), count, -1, width, 1)
    result = empty(source, (len(source), 1, *source.shape[2:]), working(result_type))
    program, reach = _program(how, count, source.dtype)
    run_window([source], [result], program, _BORDER, [count], reach=reach)
    return narrowed(result, result_type).reshape(kept)


def projected_axis(shape: tuple[int, ...], axis: int) -> int:
    if len(shape) < 2:
        raise ValueError(f"images must have at least two axes to project one, not shape {shape}")
    return checks.integer("axis", axis, -len(shape), len(shape) - 1) % len(shape)


def _program(how: How, count: int, source: DType) -> tuple[WindowProgram, Reach | None]:
    reach = Reach((0, 0, 0), (count - 1, 0, 0))
    if how == "median" and count <= _LARGEST_NETWORK:
        return WindowProgram(_median_by_network, (count,)), None
    if how in ("max", "min", "median"):
        return WindowProgram(_picked, (how,), propagate_nan=False), reach
    return WindowProgram(_summed, (how,), source), reach


def _each(taps: Taps, visit: Step, state: Sequence[Value]) -> list[Value]:
    count = taps.tracer.parameter(0, "int32")
    return loop(count, lambda index, *now: visit(taps[index, 0, 0], *now), state)


def _median_by_network(taps: Taps, count: int) -> Value:
    values, half = [taps[index, 0, 0] for index in range(count)], count // 2
    return select(sort(values[:half]), sort(values[half:]), half)


def _picked(taps: Taps, how: How) -> Value:
    first = taps[0, 0, 0]
    low, high = _each(taps, lambda x, low, high: [minimum(low, x), maximum(high, x)], [first] * 2)
    picked = high if how == "max" else low
    if how == "median":
        kind = "int32" if first.dtype.itemsize < 4 else first.type  # as wide as the counts

        def each(visit: Step, state: Sequence[Value]) -> list[Value]:
            return _each(taps, lambda x, *now: visit(x.ordinal().astype(kind), *now), state)

        middle = taps.tracer.parameter(0, "int32") >> 1
        ends = (end.ordinal().astype(kind) for end in (low, high))
        picked = first.from_ordinal(nth_least(each, middle, *ends))
    return where(high.is_nan(), high, picked) if first.is_key else picked


def _summed(taps: Taps, how: How) -> Value:
    zero, count = taps.tracer.constant(0, FLOAT64), taps.tracer.parameter(0, "int32")
    (total,) = _each(taps, lambda x, total: [total + x.astype(FLOAT64)], [zero])
    mean = total / count.astype(FLOAT64)
    if how != "std":
        return total if how == "sum" else mean

    def add_square(x: Value, squares: Value) -> list[Value]:
        return [squares + (x.astype(FLOAT64) - mean) * (x.astype(FLOAT64) - mean)]

    return (_each(taps, add_square, [zero])[0] / count.astype(FLOAT64)).apply("sqrt")
