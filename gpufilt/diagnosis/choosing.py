"""From an image to the steps that clean it.

Impulses would swamp the spectrum, and sinusoids would pass for grain. So each kind of noise is
looked for once the steps for the kinds before it have run.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.batch.pipeline import Pipeline
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import float_result, same_result
from gpufilt.core.greyscale import natural_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.diagnosis.findings import Diagnosis, Impulses, SignalDependent, rounded
from gpufilt.diagnosis.grain import survey
from gpufilt.diagnosis.impulses import Extremes, Neighbourhoods
from gpufilt.diagnosis.patterns import periodic_noise
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.dct import dct_denoise
from gpufilt.filters.denoising.impulses import remove_impulses
from gpufilt.filters.denoising.periodic import Sinusoid
from gpufilt.filters.denoising.shared import TOPIC, one_image
from gpufilt.filters.denoising.stripes import remove_periodic_noise
from gpufilt.filters.rank.operations import median

_LEAST_SIDE = 32
_FAINT = 0.015  # of the image's range: the grain that clean photographs have, too
_VERY_FAINT = 0.25  # of that: in 8 bits, little more than rounding
_PILE_UP = 1e-3  # the share of samples at an extreme that shows clipping
_SCALES = 3
# The coarseness beyond which grain is texture. Faint grain is cheap to leave, so it must be purer.
_TEXTURE = 4
_FAINT_TEXTURE = 2


class _Examination:
    """The steps that have been chosen so far for an image shaped (1, rows, columns, channels)."""

    def __init__(self, image: Array) -> None:
        self.pipeline = Pipeline()
        self.remarks: list[str] = []
        self._image, self._applied = image, 0

    @property
    def image(self) -> Array:
        """The image after those steps."""
        for step in self.pipeline.steps[self._applied :]:
            self._image = step.apply(self._image, channel_axis=-1)
        self._applied = len(self.pipeline)
        return self._image

    def diagnosis(self) -> Diagnosis:
        if obstacle := _obstacle(self.image):
            return Diagnosis(None, None, None, (), self.pipeline, obstacle)
        with np.errstate(all="ignore"):
            windows = Neighbourhoods(self.image, Extremes.of(self.image))
            impulses = self._impulses(windows)
            extremes = Extremes.of(self.image)
            clipped = _clipped(self.image, extremes)
            span = min(extremes.span, 2 * windows.usual_span())
            span = 255 if self.image.dtype.itemsize == 1 else span
            waves = self._waves(span, clipped)
            additive, growing = self._grain(span, clipped, impulses)
        return Diagnosis(impulses, additive, growing, waves, self.pipeline, "\n".join(self.remarks))

    def _add(self, function: Callable[..., Any], **arguments: Any) -> None:
        """Add a step, without the arguments that are None and so left at their defaults."""
        given = {name: value for name, value in arguments.items() if value is not None}
        self.pipeline = self.pipeline.then(function, **given)

    def _impulses(self, windows: Neighbourhoods) -> Impulses | None:
        if found := windows.salt_and_pepper():
            values = [value for value in (found.low, found.high) if value is not None]
            is_rough = windows.roughness > _FAINT * windows.extremes.span
            threshold = rounded(1.5 * windows.roughness, 2) if is_rough else None
            self._add(remove_impulses, low=values[0], high=values[-1], threshold=threshold)
        elif found := windows.scattered():
            size = 3 if found.amount < 0.25 else 5
            policy = "omit" if library(self.image).isnan(self.image).any() else None
            self._add(median, size=size, threshold=windows.outlier_threshold, nan_policy=policy)
        return found

    def _waves(self, span: float, clipped: tuple[float, float] | None) -> tuple[Sinusoid, ...]:
        waves, has_pattern = periodic_noise(self.image, span)
        if has_pattern:
            self.remarks.append("a regular pattern is taken to be part of the picture")
        if waves:
            digits = math.ceil(math.log10(max(self.image.shape[1:3]))) + 3
            pairs = [tuple(round(value, digits) for value in wave.frequency) for wave in waves]
            frequencies = pairs if len(pairs) > 1 else pairs[0]
            self._add(remove_periodic_noise, frequencies=frequencies, clipped=clipped)
        return waves

    def _grain(
        self, span: float, clipped: tuple[float, float] | None, impulses: Impulses | None
    ) -> tuple[float | tuple[float, ...] | None, SignalDependent | None]:
        # Filled samples are smooth; on white noise, this much of the fine detail's energy is left.
        is_filled = impulses is not None and (impulses.low, impulses.high) != (None, None)
        kept = max(1 - impulses.amount, 0.3) ** 2.08 if impulses and is_filled else 1
        found = survey(self.image, clipped, kept)
        if found is None:
            return None, None
        grain = found.grain
        shadows, typical, highlights = map(grain.deviation, found.brightness)
        faint = max(_FAINT * span, 0 if self.image.dtype.kind == "f" else 1)
        if typical < faint:
            if typical >= _VERY_FAINT * faint or self.image.dtype.itemsize > 1:
                level = f"a standard deviation of about {rounded(typical, 2):g}"
                self.remarks.append(f"faint grain, with {level}, is left alone")
            return None, None
        if found.coarseness > (_TEXTURE if typical > 2 * faint else _FAINT_TEXTURE):
            self.remarks.append(
                "fine detail that resembles noise is taken to be part of the picture"
            )
            return None, None
        sigma = grain.sigmas if len(grain.sigmas) > 1 else grain.sigmas[0]
        self._add(
            dct_denoise,
            noise_sigma=sigma or None,
            shot=grain.shot or None,
            speckle=grain.speckle or None,
            black=grain.black or None,
            clipped=clipped,
            joint=found.suits_joint or None,
            refine=True,
            scales=_SCALES,
            keep_nan=not library(self.image).isfinite(self.image).all() or None,
        )
        if not (grain.shot or grain.speckle):
            return sigma, None
        growing = SignalDependent(*grain[1:], rounded(shadows), rounded(highlights))
        has_floor = grain.sigmas[0] >= max(faint, typical / 2) and not grain.black
        return sigma if has_floor else None, growing


def _obstacle(image: Array) -> str:
    """Why noise cannot be told from picture in this image, if it cannot."""
    if image.size == 0 or min(image.shape[1:3]) < _LEAST_SIDE:
        return f"the image is too small to tell: it takes {_LEAST_SIDE} pixels a side"
    extremes = Extremes.of(image)
    if extremes.span == 0:
        return "the image is constant"
    if not bool(((image > extremes.low) & (image < extremes.high)).any()):
        return "the image has only two values, so noise cannot be told from detail"
    if extremes.span > 1e30:
        return "the image's values are too far apart to be measured"
    return ""


def _clipped(image: Array, extremes: Extremes) -> tuple[float, float] | None:
    """The bounds at which samples pile up. Where only one shows, the other is out of the way."""
    at_low, at_high = (int((image == end).sum()) > _PILE_UP * image.size + 1 for end in extremes)
    if extremes.span == 0 or not (at_low or at_high):
        return None
    scale = natural_scale(image.dtype)
    if image.dtype.kind == "f" or scale is None:
        below, above = extremes.low - extremes.span, extremes.high + extremes.span
    else:
        below, above = scale.low, scale.high
    return extremes.low if at_low else below, extremes.high if at_high else above


@operation(TOPIC, "other", whole_image)
def diagnose(image: Array, *, channel_axis: ChannelAxis = "auto") -> Diagnosis:
    """Which noises an image has, how strong they are, and the pipeline that removes them.

    It knows impulse, periodic, additive and signal-dependent noise, alone or mixed. White noise
    below 1.5% of the image's range is not reported. Nor is anything in an image that is constant,
    has two values, or is under 32 pixels a side.

    Parameters
    ----------
    image : array, shape (rows, columns[, channels])
        One image, on the CPU or a GPU.

    Returns
    -------
    Diagnosis
        It prints in plain words. `kinds` names what is present; `impulse`, `additive`,
        `signal_dependent` and `periodic` give the strengths; `pipeline` is a `Pipeline`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(50, 150), np.arange(100)).astype(np.uint8)
    >>> salted = np.where(np.random.default_rng(0).random(ramp.shape) < 0.1, 255, ramp)
    >>> diagnosis = gf.diagnose(salted)
    >>> diagnosis.kinds
    ('impulse',)
    >>> print(diagnosis.pipeline)
    remove-impulses:low=255,high=255
    """
    return _Examination(one_image(image, channel_axis)).diagnosis()


@operation(TOPIC, "same", whole_image)
def denoise(
    images: Array,
    *,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove whatever noise `diagnose` finds in each image.

    An image in which it finds none comes back unchanged.

    Parameters
    ----------
    channel_axis : int, 'auto' or None
        The axis of channels, which are diagnosed together; 'auto' takes the last of three or
        more, if it has 4 or fewer.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(50, 150), np.arange(100)).astype(np.uint8)
    >>> noisy = gf.add_noise(ramp, scale=10, seed=0)
    >>> bool(np.std(gf.denoise(noisy) - ramp.astype(float)) < 2)
    True
    """
    call = Call(images, channel_axis, out, joint=True)

    def compute(source: Array, result: Array) -> None:
        for index in range(len(source)):
            image = source[index : index + 1]
            examination = _Examination(image)
            pipeline = examination.diagnosis().pipeline
            if result.dtype == source.dtype or not pipeline:
                cleaned = examination.image
            else:  # rounding to the input's type would lose what the result's type can hold
                cleaned = pipeline(convert(image, float_result(image.dtype)), channel_axis=-1)
            result[index] = convert(cleaned, result.dtype)[0]

    return call.run_whole(compute, same_result(call.dtype, dtype))
