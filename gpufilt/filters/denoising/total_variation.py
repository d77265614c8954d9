"""Total variation denoising (Rudin, Osher and Fatemi, 1992).

It is solved on the dual by fast gradient projection (Beck and Teboulle, 2009). The dual is a vector
of at most unit length at each pixel, and the result is the image plus the weighted divergence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.devices import to_device
from gpufilt.backends.primitives.programs import run_window, sum_pixels
from gpufilt.core import checks, progress
from gpufilt.core.arrays import Array, empty, library, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.core.tiling import cuts
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising import holes
from gpufilt.filters.denoising.shared import TOPIC, parameters_like, pedestal
from gpufilt.lang.arithmetic import total
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, fma, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_STEPS_PER_CHECK = 20
_MOST_STEPS = 100_000
_FINEST_IN_FLOAT32 = 1e-5  # a tolerance below this needs float64
_STEEPEST = 1e4  # in units of the weight
_SAMPLES_AT_ONCE = 1 << 18, 1 << 24  # on the host, on a GPU


def _along(axes: int, axis: int, step: int) -> list[int]:
    return [step * (at == axis) for at in range(axes)]


def _primal(image: Taps, *dual: Taps) -> Value:
    """The image plus the divergence. The dual is 0 outside, and at the last pixel of its axis."""
    axes = len(dual)
    value = image[(0,) * axes]
    for axis, (own, scale) in enumerate(zip(dual, parameters_like(value, axes), strict=True)):
        value = fma(own[(0,) * axes] - own[_along(axes, axis, -1)], scale, value)
    return value


def gradient_of(image: Taps, axes: int) -> list[Value]:
    """Forward differences times the first parameters; 0 across the edge, and beside a gap."""
    centre = image[(0,) * axes]
    steps = [image[_along(axes, axis, 1)] - centre for axis in range(axes)]
    scales = parameters_like(centre, axes)
    return [where(holes.is_finite(x), x * y, 0) for x, y in zip(steps, scales, strict=True)]


def _ascent(primal: Taps, *duals: Taps) -> tuple[Value, ...]:
    """From the point of the momentum and the last dual, to the next of both."""
    axes = len(duals) // 2
    gradient = gradient_of(primal, axes)
    step, momentum = parameters_like(gradient[0], axes + 2)[axes:]
    ahead, last = ([x[(0,) * axes] for x in part] for part in (duals[:axes], duals[axes:]))
    moved = [fma(slope, step, own) for slope, own in zip(gradient, ahead, strict=True)]
    shrink = 1 / maximum(total([x * x for x in moved]), 1).apply("sqrt")
    new = [x * shrink for x in moved]
    return *(fma(x - y, momentum, x) for x, y in zip(new, last, strict=True)), *new


def _gap_terms(primal: Taps, image: Taps, *dual: Taps) -> tuple[Value, Value]:
    """A pixel's share of the duality gap, and of the energy."""
    centre = (0,) * len(dual)
    gradient, error = gradient_of(primal, len(dual)), primal[centre] - image[centre]
    length = total([x * x for x in gradient]).apply("sqrt")
    gap = length - total([x * own[centre] for x, own in zip(gradient, dual, strict=True)])
    energy = length + where(holes.is_finite(error), error * error / 2, 0)
    # A fill value's cliff is settled at once, and would outweigh all else.
    return where(length < _STEEPEST, gap, 0), where(length < _STEEPEST, energy, 0)


def _sum(inputs: Sequence[Value]) -> list[Total]:
    return [Total("add", inputs[0].astype(FLOAT64))]


class _Problem(NamedTuple):
    """Planes in units of the weight, each as an image of one channel."""

    planes: Array
    scales: list[float]
    """One over the spacing."""

    def primal(self, dual: Sequence[Array], out: Array) -> None:
        zeros = Border.everywhere("constant", axes=len(dual))
        program = WindowProgram(_primal, staged=out.dtype)
        run_window([self.planes, *dual], [out], program, zeros, self.scales)

    def solve(self, tolerance: float) -> Array:
        xp, axes, count = library(self.planes), len(self.scales), len(self.planes)
        edge, floats = Border.everywhere("nearest", axes=axes), self.planes.dtype
        duals, spares = (list(xp.zeros((2 * axes, *self.planes.shape), floats)) for _ in range(2))
        primal, result = (empty(self.planes, self.planes.shape, floats) for _ in range(2))
        step, pace = 1 / (4 * sum(x * x for x in self.scales)), 1.0
        is_open, first_gap = np.ones(count, bool), 1.0
        for number in range(1, _MOST_STEPS + 1):
            self.primal(duals[:axes], primal)
            pace, before = (1 + math.sqrt(1 + 4 * pace**2)) / 2, pace
            parameters = [*self.scales, step, (before - 1) / pace]
            run_window(
                [primal, *duals], spares, WindowProgram(_ascent, staged=floats), edge, parameters
            )
            duals, spares = spares, duals
            if number % _STEPS_PER_CHECK:
                continue
            self.primal(duals[axes:], primal)
            inputs, program = (
                [primal, self.planes, *duals[axes:]],
                WindowProgram(_gap_terms, staged=floats),
            )
            run_window(inputs, spares[:2], program, edge, self.scales)
            sums = [sum_pixels([terms], PixelProgram(_sum)) for terms in spares[:2]]
            gaps, energies = to_device(xp.stack(sums), "cpu")
            # Each plane ends when it is ready, so that those of a batch do not affect each other.
            for index in np.flatnonzero(is_open & ~(gaps > tolerance * energies)).tolist():
                result[index], is_open[index] = primal[index], False
            if not is_open.any():
                return result
            gap = float((gaps / energies)[is_open].max())
            first_gap = gap if number == _STEPS_PER_CHECK else max(first_gap, gap)
            progress.report((math.log(gap / first_gap) / math.log(tolerance / first_gap)) ** 2)
        raise ValueError(
            f"tolerance={tolerance} was not reached in {_MOST_STEPS} steps, only {gap:.2g}; "
            "pass a larger tolerance or a smaller weight"
        )


@operation(TOPIC, "same", whole_image, {"weight": 10, "tolerance": 0.01})
def tv_denoise(
    images: Array,
    weight: float,
    tolerance: float = 1e-4,
    *,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Flatten noise and keep edges: minimise sum((u - x)^2) / 2 + weight sum(abs(gradient of u)).

    The gradient is of forward differences, and its length is Euclidean. Each channel is solved
    alone. NaN and infinities stay where they are, and act as the image's edge.

    Parameters
    ----------
    weight : number
        In grey levels; about the noise's standard deviation suits. More is flatter.
    tolerance : number
        The result's energy is certain to exceed the least by no more than this share.

    Examples
    --------
    >>> gf.tv_denoise(np.array([[10, 14, 10, 14, 200, 204, 200, 204]], np.uint8), 8)
    array([[ 14,  14,  14,  14, 200, 200, 200, 200]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    weight = checks.number("weight", weight, 0)
    tolerance = checks.number("tolerance", tolerance, 1e-12, 1)
    steps = parse_spacing(spacing, call.axes)
    steps = steps if call.axes > 1 else (steps[1], steps[1])
    weight, scales = weight / min(steps), [min(steps) / step for step in steps]

    def solve(source: Array, result: Array) -> None:
        xp, floats = library(source), max(float_result(source.dtype), float_result(result.dtype))
        planes = xp.moveaxis(source, -1, 1).astype(FLOAT64, order="C")
        planes = planes.reshape(-1, *source.shape[1:-1], 1)
        if weight:
            scaled = (planes - pedestal(planes, tuple(range(1, planes.ndim)))) / weight
            finite = xp.isfinite(scaled)
            # Clipped where a change by the weight is lost in rounding anyway.
            scaled = xp.where(finite, scaled.clip(-1e15, 1e15), math.nan)
            scaled = scaled.astype(floats if tolerance >= _FINEST_IN_FLOAT32 else FLOAT64)
            planes += xp.where(
                finite, _Problem(scaled, scales).solve(tolerance) - scaled, 0
            ) * np.float64(weight)
        converted = convert(planes, result.dtype).reshape(len(source), -1, *source.shape[1:-1])
        result[...] = xp.moveaxis(converted, 1, -1)

    def compute(source: Array, result: Array) -> None:
        most = _SAMPLES_AT_ONCE[on_gpu(source)]
        batches = cuts(len(source), max(most // source[0].size, 1))
        channels = list(cuts(source.shape[-1], 1 if source[0].size > most else source.shape[-1]))
        parts = [(batch, ..., own) for batch in batches for own in channels]
        with np.errstate(all="ignore"):
            progress.in_parts(parts, lambda part: solve(source[part], result[part]))

    return call.run_whole(compute, same_result(call.dtype, dtype))
