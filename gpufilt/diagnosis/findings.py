"""What a diagnosis says, as numbers and in words."""

import math
from typing import NamedTuple

from gpufilt.batch.pipeline import Pipeline
from gpufilt.filters.denoising.periodic import Sinusoid

KINDS = ("impulse", "additive", "signal-dependent", "periodic")


class Impulses(NamedTuple):
    """Samples that were replaced, in the terms of ``add_impulse_noise``."""

    amount: float
    salt: float
    """The share of them that are bright."""
    low: float | None
    high: float | None
    """The two values. One is None if that kind is absent; both, if impulses have any value."""

    def __str__(self) -> str:
        share = f"{100 * self.amount:.2g}% of the samples"
        if self.low is None and self.high is None:
            return f"impulse noise: about {share} stand out, with any value"
        kinds = {"pepper": self.low, "salt": self.high}
        names = [f"{name} ({value:g})" for name, value in kinds.items() if value is not None]
        return f"impulse noise: {share} are {' or '.join(names)}"


class SignalDependent(NamedTuple):
    """Noise that grows with the signal, in the terms of ``dct_denoise``."""

    shot: float
    speckle: float
    black: float
    in_shadows: float
    in_highlights: float
    """The standard deviation of all white noise in the image's dark and bright parts."""

    def __str__(self) -> str:
        kind = f"shot noise ({self.shot:g})" if self.shot else f"speckle ({self.speckle:.1%})"
        return (
            f"signal-dependent noise: {kind}, with a standard deviation from "
            f"{self.in_shadows:g} in the shadows to {self.in_highlights:g} in the highlights"
        )


class Diagnosis(NamedTuple):
    """The noise in an image. Printing it gives plain words, a line for each kind."""

    impulse: Impulses | None
    additive: float | tuple[float, ...] | None
    """The standard deviation; one for each channel, if they differ."""
    signal_dependent: SignalDependent | None
    periodic: tuple[Sinusoid, ...]
    pipeline: Pipeline
    """The steps that remove it all; none for a clean image."""
    remark: str = ""
    """Why the image could not be examined, or what was seen and not counted as noise."""

    @property
    def kinds(self) -> tuple[str, ...]:
        """Those of "impulse", "additive", "signal-dependent" and "periodic" that are present."""
        return tuple(kind for kind, finding in zip(KINDS, self, strict=False) if finding)

    def __str__(self) -> str:
        lines = [str(self.impulse)] if self.impulse else []
        lines += map(_describe_wave, self.periodic)
        if isinstance(self.additive, tuple):
            listed = ", ".join(f"{sigma:g}" for sigma in self.additive)
            lines.append(f"additive noise: standard deviations of {listed} in the channels")
        elif self.additive:
            lines.append(f"additive noise: a standard deviation of {self.additive:g}")
        if self.signal_dependent:
            lines.append(str(self.signal_dependent))
        return "\n".join([*(lines or ["no noise to remove"]), *filter(None, [self.remark])])


def rounded(value: float, digits: int = 3) -> float:
    """``value`` to the significant digits that an estimate deserves."""
    return float(f"{value:.{digits}g}")


def _describe_wave(wave: Sinusoid) -> str:
    row, column = wave.frequency
    direction = "slanted" if row and column else "horizontal" if row else "vertical"
    return (
        f"periodic noise: {direction} stripes {1 / math.hypot(row, column):.3g} pixels apart, "
        f"of amplitude {rounded(wave.amplitude):g} and frequency ({row:.4f}, {column:.4f})"
    )
