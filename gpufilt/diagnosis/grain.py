"""From an image's blocks to a description of its grain, and the arguments that remove it."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import MEAN
from gpufilt.diagnosis import spectrum
from gpufilt.diagnosis.blocks import Blocks
from gpufilt.diagnosis.findings import Correlated, SignalDependent, rounded
from gpufilt.diagnosis.laws import Grain, find_law
from gpufilt.filters.denoising.model import NoiseModel
from gpufilt.filters.denoising.sinusoids import Host

_WHITE = 0.1  # the correlation up to which a simple law is tried
_MOST_MISFIT = 0.2
_FAINT = 0.015, 0.004  # of the range, for fine grain and for coarse, which shows more
_COARSE = 2.2  # pixels
_MOST_KNOTS = 12
_ROUNDING = 0.4, 0.8  # in grey levels: the deviations between which filtering fades in
_PRECISION = 1e-6  # of a float image's range


class Survey(NamedTuple):
    arguments: dict[str, Any]
    """Those of ``remove_grain``."""
    typical: float
    """The standard deviation."""
    greatest: dict[str, Any]
    """The arguments of ``remove_outliers`` that bound the noise."""
    additive: float | tuple[float, ...] | None = None
    growing: SignalDependent | None = None
    correlated: Correlated | None = None
    has_texture: bool = False

    @property
    def is_coarse(self) -> bool:
        return self.correlated is not None and self.correlated.width > _COARSE

    def is_faint(self, span: float) -> bool:
        """Whether clean photographs have as much, so that it is not worth naming as noise."""
        return self.typical < _FAINT[self.is_coarse] * span

    def share(self, is_float: bool, span: float, blank: float) -> float:
        """How much of it is more than rounding, from 0 to 1 without a jump."""
        level = max(self.typical, self.arguments.get("shot", 0)) / (
            _PRECISION * span if is_float else 1
        )
        level /= np.interp(blank, (0.1, 0.2), (1, 3))  # on a blank ground: a drawing's shading
        return round(float(np.interp(level, _ROUNDING, (0, 1))), 2)


def survey(
    blocks: Blocks, span: float, clipped: tuple[float, float] | None, is_filled: bool
) -> Survey | None:
    """None if no part of the image can show noise.

    Filling many impulses smooths the grain, which then counts as the white noise that it was.
    """
    planes = [blocks.of_channel(channel) for channel in range(len(blocks.usable))]
    joint = blocks.jointly()
    tables = [plane[:, None] for plane in planes] if joint is None else [joint, *planes[3:]]
    found = [
        spectrum.measure(table, blocks.floor, span) if table.size else None for table in tables
    ]
    if not any(found):
        return None
    means = np.concatenate([plane[MEAN] for plane in planes])
    tones = np.quantile(means, (0.02, 0.7, 0.98)).tolist()
    is_white = is_filled or max(item.correlation for item in found if item) <= _WHITE
    law = find_law(planes, clipped) if is_white else None
    if law and clipped and clipped[0] <= tones[0]:
        # Counts of photons pile up at 0 without being cut off there.
        bounds = 2 * clipped[0] - clipped[1], clipped[1]
        counted = find_law(planes, bounds)
        if counted and counted.grain.shot and counted.misfit <= 1.2 * law.misfit + 0.02:
            law, clipped = counted, bounds
    # Where photons are few, the flattest blocks show too little, and the law knows better.
    if law and (is_filled or law.misfit <= _MOST_MISFIT * (1 + 2 * (law.grain.shot > 0))):
        return _white(law.grain, tones, clipped, joint is not None)
    result = _tabulated(_merged(found), joint is not None, tones, is_white)
    return result._replace(has_texture=any(item.has_texture for item in found if item))


def _white(
    grain: Grain, tones: list[float], clipped: tuple[float, float] | None, joint: bool
) -> Survey:
    shadows, typical, highlights = map(grain.deviation, tones)
    sigma = grain.sigmas if len(grain.sigmas) > 1 else grain.sigmas[0]
    law = {"noise_sigma": sigma, "shot": grain.shot, "speckle": grain.speckle, "black": grain.black}
    found = Survey(law | {"clipped": clipped, "joint": joint}, typical, law)
    if not (grain.shot or grain.speckle):
        return found._replace(additive=sigma)
    has_floor = grain.sigmas[0] >= typical / 2 and not grain.black
    growing = SignalDependent(*grain[1:], rounded(shadows), rounded(highlights))
    return found._replace(additive=sigma if has_floor else None, growing=growing)


def _merged(found: list[spectrum.Measured | None]) -> NoiseModel:
    """Channels that were measured apart, on one scale of brightness."""
    models = [NoiseModel(*x[:3]) if x else NoiseModel.even(np.zeros((1, 1))) for x in found]
    knots = np.unique(np.concatenate([item.brightness for item in found if item]))
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, _MOST_KNOTS).round().astype(int))]
    levels = [np.interp(knots, model.brightness, own) for model in models for own in model.levels]
    return NoiseModel(np.vstack([model.variances for model in models]), knots, np.array(levels))


def _written(table: Host, digits: int) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(rounded(value, digits) for value in row) for row in table.tolist())


def _tabulated(model: NoiseModel, joint: bool, tones: list[float], is_white: bool) -> Survey:
    knots = model.brightness
    closest = np.diff(knots).min(initial=max(abs(knots).max(), 1e-300))
    digits = 2 + math.ceil(math.log10(max(abs(knots).max() / closest, 1)))
    bands = _written(np.sqrt(model.variances), 3)
    curve = _written(knots[None], digits) + _written(np.sqrt(model.levels), 2)

    def deviations(value: float) -> Host:
        own = model.deviations(value)
        return np.array([own[0], math.hypot(*own[1:3])]) / 3**0.5 if joint else own

    def whole(value: float) -> float:
        return math.hypot(*deviations(value)) if joint else float(deviations(value).max())

    shadows, typical, highlights = map(whole, tones)
    greatest = {"noise_sigma": rounded(max(map(whole, knots.tolist())))}
    found = Survey({"spectrum": bands, "curve": curve, "joint": joint}, typical, greatest)
    if is_white:
        return found._replace(
            growing=SignalDependent(0, 0, 0, rounded(shadows), rounded(highlights))
        )
    # White noise has as much power in its slowest waves as on average; grains of area A, A times.
    powers = model.spectra(0).sum(axis=0)
    width = rounded(math.sqrt(max(powers[0, 1] / powers.mean(), 1)), 2)
    usual = tuple(rounded(x, 2) for x in deviations(tones[1]).tolist())
    return found._replace(correlated=Correlated(bands, curve, joint, usual, width))
