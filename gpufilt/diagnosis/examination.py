"""From a batch of images to the steps that clean each.

Impulses would swamp the spectrum, and sinusoids would pass for grain. So each kind of noise is
looked for once the steps for the kinds before it have run. Each of the five rounds measures the
whole batch on its device, waits once for the figures, and judges them on the host.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from gpufilt.batch.pipeline import Pipeline
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import float_result
from gpufilt.core.layout import MAX_INTERLEAVED
from gpufilt.core.regions import Region
from gpufilt.core.tiling import bands_of, budget_of
from gpufilt.core.windows import Reach
from gpufilt.diagnosis import patterns
from gpufilt.diagnosis.blocks import Blocks, measure_floor, measure_table
from gpufilt.diagnosis.findings import Diagnosis, Impulses, rounded
from gpufilt.diagnosis.grain import Survey, survey
from gpufilt.diagnosis.impulses import Counts, count_impulses
from gpufilt.diagnosis.values import Values, measure_values
from gpufilt.filters.denoising.fetching import fetch
from gpufilt.filters.denoising.grain import remove_grain
from gpufilt.filters.denoising.impulses import remove_impulses
from gpufilt.filters.denoising.level import sampled_frames
from gpufilt.filters.denoising.outliers import Rule, remove_outliers
from gpufilt.filters.denoising.periodic import Peak, Sinusoid, Spectrum, measure_peaks
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.denoising.stripes import remove_periodic_noise
from gpufilt.filters.rank.operations import median

_LEAST_SIDE = 32
_SAMPLES_AT_ONCE = 1 << 24
_MANY_IMPULSES = 0.01
_HOT_SIGMAS = 5
_LEAST_HOT = 0.02, 0.08  # of the range, and of an 8-bit one: clean photographs have such specks

Measure = Callable[[Array], list[Array]]


@dataclass
class Case:
    """One image or stack, and what has been found of it so far."""

    sample: Array
    """Some of its frames, (frames, rows, columns, channels), after the steps so far."""
    values: Values | None = None
    pipeline: Pipeline = field(default_factory=Pipeline)
    """All steps but that for grain."""
    impulses: Impulses | None = None
    waves: tuple[Sinusoid, ...] = ()
    grain: Survey | None = None
    share: float = 0
    remarks: list[str] = field(default_factory=list)

    @property
    def image(self) -> Array:
        """The frames one below the other."""
        return self.sample.reshape(1, -1, *self.sample.shape[2:])

    @property
    def frame(self) -> Array:
        return self.sample[len(self.sample) // 2][None]

    @property
    def span(self) -> float:
        return self.values.span(self.sample.dtype) if self.values else 0

    @property
    def clipped(self) -> tuple[float, float] | None:
        return self.values.clipped(self.sample.dtype) if self.values else None

    def add(self, function: Callable[..., Any], runs: bool = True, **arguments: Any) -> None:
        """Add a step, without the arguments that are None and so left at their defaults."""
        given = {name: value for name, value in arguments.items() if value is not None}
        self.pipeline = self.pipeline.then(function, **given)
        if runs:
            self.sample = self.pipeline.steps[-1].apply(self.sample, channel_axis=-1)

    def grain_arguments(self, strength: float, effort: str, axes: int) -> dict[str, Any] | None:
        """Those of ``remove_grain``; None if it has nothing to do."""
        if self.grain is None or not strength * self.share:
            return None
        usual = {"strength": 1, "effort": "best", "spatial_dims": 2}
        own = {
            "strength": rounded(strength * self.share, 6),
            "effort": effort,
            "spatial_dims": axes,
        }
        given = self.grain.arguments | own
        return {name: value for name, value in given.items() if value and value != usual.get(name)}

    def diagnosis(self, strength: float, effort: str, axes: int) -> Diagnosis:
        pipeline, grain = self.pipeline, self.grain or Survey({}, 0, {})
        if arguments := self.grain_arguments(strength, effort, axes):
            pipeline = pipeline.then(remove_grain, **arguments)
        findings = self.impulses, grain.additive, grain.growing, self.waves
        return Diagnosis(*findings, pipeline, "\n".join(self.remarks), grain.correlated)


def examine(stacks: Array) -> list[Case]:
    """For stacks shaped (stacks, frames, rows, columns, channels)."""
    count, _, rows, columns, channels = stacks.shape
    if stacks.size == 0 or min(rows, columns) < _LEAST_SIDE:
        remark = f"the image is too small to tell: it takes {_LEAST_SIDE} pixels a side"
        return [Case(stack, remarks=[remark]) for stack in stacks]
    cases = [Case(x) for x in sampled_frames(stacks).reshape(count, -1, rows, columns, channels)]
    with np.errstate(all="ignore"):
        open_cases, suspects = _find_impulses(cases)
        _find_waves(suspects)
        _find_grain(open_cases)
    return cases


def _measured(*jobs: tuple[Measure, Sequence[Array]]) -> list[list[list[Host]]]:
    """For each job and each of its images, what the measure gives. There is one wait in all."""
    groups, ends = list[list[Array]](), [0]
    for measure, images in jobs:
        step = max(_SAMPLES_AT_ONCE // max(images[0].size, 1 << 18), 1) if images else 1
        for first in range(0, len(images), step):
            part = images[first : first + step]
            groups.append(measure(library(part[0]).concatenate(part) if part[1:] else part[0]))
        ends.append(len(groups))
    fetched = fetch(*groups)
    return [
        [list(fields) for group in fetched[start:stop] for fields in zip(*group, strict=True)]
        for start, stop in pairwise(ends)
    ]


def _first_look(images: Array) -> list[Array]:
    values = measure_values(images)
    return [values, *count_impulses(images, values)]


def _find_impulses(cases: list[Case]) -> tuple[list[Case], list[Case]]:
    """The cases that can be examined further, and those of them that may have waves."""
    views = zip(*(patterns.glimpses(case.frame) for case in cases), strict=True)
    jobs = [(_first_look, [case.image for case in cases]), *((measure_peaks, x) for x in views)]
    open_cases, suspects = [], []
    for case, (values, *fields), *spectra in zip(cases, *_measured(*jobs), strict=True):
        case.values, counts = Values(*values.tolist()), Counts(*fields)
        if obstacle := case.values.obstacle():
            case.remarks.append(obstacle)
            continue
        if found := counts.salt_and_pepper(case.sample.dtype):
            ends = [value for value in (found.low, found.high) if value is not None]
            case.add(remove_impulses, low=ends[0], high=ends[-1], threshold=counts.fill_threshold)
        elif found := counts.scattered():
            size, policy = 3 if found.amount < 0.25 else 5, "omit" if case.values.has_gaps else None
            case.add(median, size=size, threshold=counts.outlier_threshold, nan_policy=policy)
        case.impulses = found
        open_cases.append(case)
        if found or any(patterns.may_have_waves(Spectrum(*x), case.span) for x in spectra):
            suspects.append(case)
    return open_cases, suspects


def _find_waves(cases: list[Case]) -> None:
    jobs = (
        (lambda images: [measure_values(images)], [case.image for case in cases]),
        (measure_peaks, [case.frame for case in cases]),
    )
    peaks: list[list[Peak]] = []
    for case, (values,), spectrum in zip(cases, *_measured(*jobs), strict=True):
        case.values = Values(*values.tolist())
        peaks.append(patterns.strong_peaks(Spectrum(*spectrum), case.sample.shape[1:3], case.span))
    measured = [
        [patterns.measure_roughness(case.frame, peak.wave) for peak in own]
        for case, own in zip(cases, peaks, strict=True)
    ]
    for case, own, roughnesses in zip(cases, peaks, fetch(*measured), strict=True):
        shape = case.sample.shape[1:3]
        case.waves, has_pattern = patterns.sort_out(own, roughnesses, shape)
        if has_pattern:
            case.remarks.append("a regular pattern is taken to be part of the picture")
        if case.waves:
            digits = math.ceil(math.log10(max(shape))) + 3
            pairs = [tuple(round(x, digits) for x in wave.frequency) for wave in case.waves]
            frequencies = pairs if len(pairs) > 1 else pairs[0]
            case.add(remove_periodic_noise, frequencies=frequencies, clipped=case.clipped)


def _find_grain(cases: list[Case]) -> None:
    jobs = (measure_table, [x.image for x in cases]), (measure_floor, [x.frame for x in cases])
    photographs = []
    for case, own, (floor,) in zip(cases, *_measured(*jobs), strict=True):
        # Filled samples are smooth; on white noise, this much of the fine detail's energy is left.
        found = case.impulses
        is_filled = found is not None and (found.low, found.high) != (None, None)
        kept = max(1 - found.amount, 0.3) ** 2.08 if found and is_filled else 1
        blocks = Blocks.sifted(own, floor, case.span, kept)
        grain = survey(blocks, case.span, case.clipped, kept < 0.97)
        if grain is None:
            continue
        case.share = grain.share(case.sample.dtype.kind == "f", case.span, blocks.blank)
        if found and found.amount > _MANY_IMPULSES:  # their fills could pass for faint grain
            case.share = round(
                case.share * float(np.interp(grain.typical / case.span, (0.008, 0.02), (0, 1))), 2
            )
        case.grain = grain if case.share else None
        if case.grain and (grain.has_texture or grain.is_faint(case.span)):
            case.grain = Survey(*grain[:3])
            level = f"a standard deviation of about {rounded(grain.typical, 2):g}"
            case.remarks.append(f"faint grain, with {level}, is smoothed")
        if grain.has_texture:
            case.remarks.append(
                "fine detail that resembles noise is taken to be part of the picture"
            )
        if found is None or is_filled:
            least = _LEAST_HOT[case.sample.itemsize == 1] * case.span / _HOT_SIGMAS
            sigma = rounded(max(float(np.max(grain.greatest["noise_sigma"])), least))
            photographs.append((case, grain.greatest | {"noise_sigma": sigma}))
    counts = fetch(*([_count_hot(case.sample, **noise)] for case, noise in photographs))
    for (case, noise), (count,) in zip(photographs, counts, strict=True):
        _judge_hot(case, noise, *count.tolist())


def _count_hot(
    frames: Array, noise_sigma: float, shot: float = 0, speckle: float = 0, black: float = 0
) -> Array:
    """How many samples are surely hot, and surely dead. Specks of a texture prove nothing."""
    xp, rule = (
        library(frames),
        Rule(Reach.around(3, 3), True, _HOT_SIGMAS, (shot, speckle, black), is_cautious=True),
    )
    if frames.shape[3] > MAX_INTERLEAVED:
        frames = xp.ascontiguousarray(frames.transpose(0, 3, 1, 2)).reshape(
            -1, *frames.shape[1:3], 1
        )
    counts = xp.zeros(2, np.int64)
    for images, rows in bands_of(frames.shape, 16, 1, budget_of(frames)):
        part = frames[images]
        marks = empty(part, (len(part), rows.stop - rows.start, *part.shape[2:]), np.int8)
        noise = xp.full((len(part), 1), noise_sigma, float_result(frames.dtype))
        rule.run(part, marks, noise, None, Region((rows.start,)))
        counts += xp.stack([xp.asarray(xp.count_nonzero(x)) for x in (marks > 0, marks < 0)])
    return counts


def _judge_hot(case: Case, noise: dict[str, Any], hot: float, dead: float) -> None:
    if not hot + dead:
        return
    which = "both" if hot and dead else "bright" if hot else "dark"
    given = {name: value or None for name, value in noise.items()}
    case.add(remove_outliers, runs=False, which=which, isolated=True, **given)
    if hot + dead == 1:
        case.remarks.append(f"a single {'hot' if hot else 'dead'} pixel is replaced")
    elif case.impulses is None:
        amount = rounded((hot + dead) / case.sample.size)
        case.impulses = Impulses(amount, round(hot / (hot + dead), 2), None, None)
