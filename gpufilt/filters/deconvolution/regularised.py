"""Deconvolution with a denoiser as the model of pictures.

A step that fits the data alternates with one that denoises, at a level that falls (Zoran and Weiss,
2011; Venkatakrishnan, Bouman and Wohlberg, 2013).
"""

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import progress
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.deconvolution.linear import FIRST_STEPS, SPARE, Observation, Standard
from gpufilt.filters.deconvolution.power_spectrum import fit_power
from gpufilt.filters.deconvolution.psf import TOPIC, point_spread
from gpufilt.filters.deconvolution.scene import Scene, by_planes
from gpufilt.filters.denoising.arguments import as_stacks, parse_sigmas, refuse_signals
from gpufilt.filters.denoising.fetching import fetch
from gpufilt.filters.denoising.grain import (
    CLASSIC,
    FAST,
    FAST_IN_STACKS,
    WHITE_LEEWAY,
    Effort,
    parse_effort,
    white_variances,
)
from gpufilt.filters.denoising.model import NoiseModel
from gpufilt.filters.denoising.pyramid import Cleaning, Schedule
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.frequency.function import Transfer

_ROUNDS = {"best": 8, "fast": 5}
_MATCHED_ROUNDS = 5  # the last ones
_STEPS = 4  # of conjugate gradients in each round
_FIRST_LEVEL = {"best": 1.2, "fast": 0.5}  # of the image's standard deviation
_LAST_LEVEL = 2  # of the noise's
# The data step multiplies the noise by at most 1 / (2 sqrt(this)) of the denoiser's level.
_PULL = 0.3
_LINEAR_SHARE = 0.2  # it keeps the faint texture that a denoiser flattens


def _denoised(planes: Array, levels: Host, together: int, schedule: Schedule) -> Array:
    result = empty(planes, planes.shape, planes.dtype)
    source, target = (
        as_stacks(library(x).moveaxis(x.reshape(-1, together, *x.shape[1:]), 1, -1))
        for x in (planes, result)
    )
    variances = white_variances(levels.reshape(-1, together), together == 3)
    Cleaning(schedule._replace(scales=1 + (schedule is CLASSIC), leeway=WHITE_LEEWAY)).run(
        source, target, [NoiseModel.even(own[:, None]) for own in variances]
    )
    return result


def _restored(
    planes: Array, psf: Host, sigmas: Host | None, together: int, effort: Effort
) -> Array:
    standard = Standard.of(planes, together)
    scene = Scene(planes, planes.shape[1:], psf, planes.dtype, SPARE)
    known = None
    if sigmas is not None:
        ((units,),) = fetch([standard.units.ravel()])
        known = np.minimum(sigmas / np.maximum(units, 1e-300), 1e6) ** 2
    power = fit_power(standard.planes, psf, known)
    last, rounds = _LAST_LEVEL * np.sqrt(power.noise), _ROUNDS[effort]
    levels = np.geomspace(np.maximum(_FIRST_LEVEL[effort], 2 * last), last, rounds)
    observation, fast = Observation(scene, standard), FAST if planes.ndim == 3 else FAST_IN_STACKS
    ratios = power.ratios(scene)
    with progress.watched(progress.part_of_work(0, rounds + 1)):
        linear = estimate = observation.solved(ratios, FIRST_STEPS)
    for number, level in enumerate(levels, 1):
        pull = (_PULL * power.noise / level**2).astype(planes.dtype).reshape(standard.units.shape)
        with progress.watched(progress.part_of_work(number, rounds + 1)):
            with progress.watched(progress.part_of_work(0, 4)):
                pulls = library(planes).maximum(upload(planes, pull), _PULL * ratios)
                fitted = observation.solved(pulls, _STEPS, estimate)
            is_matched = effort == "best" and number > rounds - _MATCHED_ROUNDS
            with progress.watched(progress.part_of_work(1, 2)):
                estimate = _denoised(fitted, level, together, CLASSIC if is_matched else fast)
    estimate += _LINEAR_SHARE * (linear - estimate)
    return standard.restored(estimate[scene.inside], planes)


@operation(TOPIC, "same", whole_image, {"psf": "defocus(1.5)", "effort": "fast"})
def deconvolve(
    images: Array,
    psf: Transfer | str | Array,
    noise_sigma: float | tuple[float, ...] | Array | None = None,
    *,
    effort: Effort = "best",
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Undo a known blur, and remove the noise that this would raise. Nothing needs tuning.

    What lies outside the image is estimated with it, so nothing rings from the edges. NaN and
    infinities count as not seen, and stay where they are. For counted light that must stay
    positive, there is `richardson_lucy`.

    Parameters
    ----------
    psf : array, Transfer or str
        The blur: a point spread function, centred as in `convolve`, which is divided by its sum;
        or a model of `gpufilt.transfer` or its text, such as 'motion(15;30)' or 'defocus(3)'.
    noise_sigma : number, or one for each image, channel or plane, optional
        The standard deviation of white noise, in grey levels. By default it is estimated.
    effort : {'best', 'fast'}
        'fast' does without block matching.

    Examples
    --------
    >>> bars = np.tile(np.repeat([40.0, 200.0], 8), (64, 4))
    >>> blurred = gf.add_noise(gf.degrade(bars, "defocus(3)"), scale=2, seed=0)
    >>> bool(np.std(gf.deconvolve(blurred, "defocus(3)") - bars) < np.std(blurred - bars) / 2)
    True
    """
    refuse_signals("deconvolve", spatial_dims)
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    weights = point_spread(psf, call.layout.planes[1:-1], call.axes)
    weights = weights / abs(weights).max()
    given = None if noise_sigma is None else parse_sigmas(noise_sigma, call, by_image=True)
    together, effort = 3 if call.layout.planes[-1] == 3 else 1, parse_effort(effort)

    def restore(planes: Array, index: tuple[slice, slice]) -> Array:
        sigmas = None if given is None else given[index].ravel()
        return _restored(planes, weights / weights.sum(), sigmas, together, effort)

    def compute(source: Array, result: Array) -> None:
        by_planes(source, result, restore, joint=together == 3)

    return call.run_whole(compute, same_result(call.dtype, dtype))
