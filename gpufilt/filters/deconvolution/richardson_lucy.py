"""Deconvolution by the greatest likelihood under shot noise (Richardson, 1972; Lucy, 1974)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks, progress
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.deconvolution.psf import TOPIC, point_spread
from gpufilt.filters.deconvolution.scene import Scene, by_planes, compute, dot, quotients
from gpufilt.filters.denoising.shared import finite_mean
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.frequency.function import Transfer
from gpufilt.lang.arithmetic import total
from gpufilt.lang.values import Value, fma, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

_MOST_ITERATIONS = 100_000
# The planes are in units of their mean.
_DARKEST = 1e-9
_FLAT = 1e-6  # a squared gradient that has no direction to speak of
_BOOST = 0.3  # an accelerated step is longer by this share; beyond a third it would oscillate
_LEAST_SEEN = 0.01  # a pixel with less of its light in the image changes more slowly


def _misfit(inputs: Sequence[Value]) -> Value:
    """NaN stands for a pixel that was not seen."""
    predicted, seen, background = inputs
    ratio = seen / maximum(predicted + background, _DARKEST)
    return where(seen.is_nan(), 0, ratio - 1)


def _improved(inputs: Sequence[Value]) -> Value:
    misfit, estimate, reciprocal = inputs
    change, boost = maximum(misfit * reciprocal, -1), estimate.tracer.parameter(0, estimate.dtype)
    return estimate * (change + 1) * fma(minimum(change, 1), boost, 1)


def _extrapolated(inputs: Sequence[Value]) -> Value:
    estimate, earlier, pace = inputs
    # A pixel that reached 0 could never come back.
    return maximum(fma(estimate - earlier, pace, estimate), estimate * 0.25)


def _flattened(guide: Taps, estimate: Taps, axes: int) -> Value:
    """Divided by 1 less the weighted curvature of the level lines (Dey and others, 2006)."""

    def moved(at: Sequence[int], axis: int, step: int) -> list[int]:
        return [x + step * (other == axis) for other, x in enumerate(at)]

    def normal(at: Sequence[int], axis: int) -> Value:
        slopes = [guide[moved(at, other, 1)] - guide[at] for other in range(axes)]
        return slopes[axis] / (total([x * x for x in slopes]) + _FLAT).apply("sqrt")

    here = [0] * axes
    curvature = total(
        [normal(here, axis) - normal(moved(here, axis, -1), axis) for axis in range(axes)]
    )
    return estimate[here] / (1 - guide.tracer.parameter(0, guide.staged) * curvature)


class _Iteration(NamedTuple):
    psf: Host
    iterations: int
    background: float
    accelerates: bool
    tv: float

    def restored(self, planes: Array) -> Array:
        xp, axes = library(planes), tuple(range(1, planes.ndim))
        scene = Scene(planes, planes.shape[1:], self.psf, planes.dtype, spare=0)
        finite, light = xp.isfinite(planes), xp.maximum(planes, 0)
        units = finite_mean(light, axes).astype(planes.dtype)
        units = xp.where(units > 0, units, 1)
        background = self.background / units
        # Any level start gives the same first step, but for the background.
        start = finite_mean(xp.maximum(light / units - background, 0), axes).astype(planes.dtype)
        weights = scene.extended(finite.astype(planes.dtype))
        seen = xp.where(weights > 0, scene.extended(light / units), math.nan)
        weights = scene.blurred(weights, backwards=True)
        # What the image hardly shows starts as its nearest pixel, since it will hardly change.
        nearest = scene.extended(
            xp.where(finite, xp.maximum(light / units - background, 0), start), "edge"
        )
        # An accelerated run starts from the image, which saves the steps that lead back to it.
        start = xp.maximum(nearest, start / 100) if self.accelerates else start
        estimate = point = xp.where(weights < _LEAST_SEEN, nearest, start)
        reciprocal, step = 1 / xp.maximum(weights, _LEAST_SEEN), None
        del weights, nearest, light

        for number in range(self.iterations):
            progress.report(number / self.iterations)
            misfit = scene.blurred(point)
            misfit = scene.blurred(
                compute(_misfit, misfit, seen, background, out=misfit), backwards=True
            )
            boost = _BOOST * self.accelerates
            earlier, estimate = (
                estimate,
                compute(_improved, misfit, point, reciprocal, parameters=[boost], out=misfit),
            )
            if self.tv:
                inputs, estimate = (
                    [point[..., None], estimate[..., None]],
                    empty(point, point.shape, point.dtype),
                )
                program = WindowProgram(_flattened, (len(axes),), point.dtype)
                edge = Border.everywhere("nearest", axes=len(axes))
                run_window(inputs, [estimate[..., None]], program, edge, [self.tv])
            if self.accelerates:
                # Go on along the last move, as far as the steps agree (Biggs and Andrews, 1997).
                # They underrate the first steps, so Nesterov's pace (1983) is the least.
                before, step = step, estimate - point
                pace = (
                    xp.zeros_like(units)
                    if before is None
                    else quotients(dot(step, before), dot(before, before), step)
                )
                point = compute(
                    _extrapolated, estimate, earlier, pace.clip((number + 1) / (number + 3), 1)
                )
            else:
                point = estimate
        return xp.where(finite, estimate[scene.inside] * units, planes)


@operation(TOPIC, "same", whole_image, {"psf": [[1, 2, 0], [1, 4, 1], [0, 1, 1]], "iterations": 4})
def richardson_lucy(
    images: Array,
    psf: Transfer | str | Array,
    iterations: int = 30,
    background: float = 0,
    accelerate: bool = False,
    tv: float = 0,
    *,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Undo a blur in an image of counted light. The result is never negative, and keeps the flux.

    What lies outside the image is estimated with it, so nothing rings from the edges. Negative
    pixels count as 0. NaN and infinities count as not seen, and stay where they are.

    Parameters
    ----------
    psf : array, Transfer or str
        The blur: a point spread function, centred as in `convolve`, which is divided by its sum;
        or a model of `gpufilt.transfer` or its text, such as 'airy(3)'.
    iterations : int
        More are sharper and noisier.
    background : number
        Light or an offset that the blur did not spread. It is not part of the result.
    accelerate : bool
        Extrapolate each step, which takes about a third of the iterations.
    tv : number
        The weight of a total variation term, which holds noise down: 0.002 is usual, 0.1 the most.

    Examples
    --------
    >>> blurred = np.array([[0, 0, 0, 30, 60, 30, 0, 0, 0]], np.uint8)
    >>> gf.richardson_lucy(blurred, [[1, 2, 1]], iterations=500)
    array([[  0,   0,   0,   0, 120,   0,   0,   0,   0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    weights = point_spread(psf, call.layout.planes[1:-1], call.axes, is_light=True)
    weights = weights / weights.max()
    iteration = _Iteration(
        weights / weights.sum(),
        checks.integer("iterations", iterations, 1, _MOST_ITERATIONS),
        checks.number("background", background, 0),
        checks.flag("accelerate", accelerate),
        checks.number("tv", tv, 0, 0.1),
    )

    def restore(source: Array, result: Array) -> None:
        by_planes(source, result, lambda planes, _: iteration.restored(planes))

    return call.run_whole(restore, same_result(call.dtype, dtype))
