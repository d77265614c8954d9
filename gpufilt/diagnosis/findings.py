"""What a diagnosis says, as numbers and in words."""

import math
from typing import NamedTuple

from gpufilt.batch.pipeline import Pipeline
from gpufilt.filters.denoising.periodic import Sinusoid

KINDS = ("impulse", "additive", "signal-dependent", "periodic", "correlated")


class Impulses(NamedTuple):
    """Samples that were replaced, in the terms of ``add_impulse_noise``."""

    amount: float
    salt: float
    """The share of them that are bright."""
    low: float | None
    high: float | None
    """The two values. One is None if that kind is absent; both, if impulses have any value."""

    @property
    def are_hot(self) -> bool:
        """Whether they are the few faulty pixels of a sensor."""
        return self.low is None and self.high is None and self.amount < 2e-3

    def __str__(self) -> str:
        share = f"{100 * self.amount:.2g}% of the samples"
        if self.are_hot:
            kind = "hot" if self.salt == 1 else "hot and dead" if self.salt else "dead"
            return f"impulse noise: {kind} pixels, about 1 in {rounded(1 / self.amount, 2):,.0f}"
        if self.low is None and self.high is None:
            return f"impulse noise: about {share} stand out, with any value"
        kinds = {"pepper": self.low, "salt": self.high}
        names = [f"{name} ({value:g})" for name, value in kinds.items() if value is not None]
        return f"impulse noise: {share} are {' or '.join(names)}"


class SignalDependent(NamedTuple):
    """Noise that grows with the signal, in the terms of ``remove_grain``.

    Where it follows no simple law, `shot` and `speckle` are 0, and the step holds its curve.
    """

    shot: float
    speckle: float
    black: float
    in_shadows: float
    in_highlights: float
    """The standard deviation of all white noise in the image's dark and bright parts."""

    def __str__(self) -> str:
        kind = f"speckle ({self.speckle:.1%})" if self.speckle else "grain"
        kind = f"shot noise ({self.shot:g})" if self.shot else kind
        return (
            f"signal-dependent noise: {kind}, with a standard deviation from "
            f"{self.in_shadows:g} in the shadows to {self.in_highlights:g} in the highlights"
        )


class Correlated(NamedTuple):
    """Noise that neighbouring pixels share, in the terms of ``remove_grain`` and ``bm3d``."""

    spectrum: tuple[tuple[float, ...], ...]
    curve: tuple[tuple[float, ...], ...]
    joint: bool
    deviations: tuple[float, ...]
    """The typical standard deviation of each channel; if `joint`, of brightness and of colour."""
    width: float
    """About how many pixels across a grain is."""

    def __str__(self) -> str:
        listed = ", ".join(f"{sigma:g}" for sigma in self.deviations)
        if self.joint:
            listed = "{:g} in brightness and {:g} in colour".format(*self.deviations)
        return (
            f"correlated noise: grains about {self.width:g} pixels wide, "
            f"with a standard deviation of {listed}"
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
    correlated: Correlated | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        """Those of "impulse", "additive", "signal-dependent", "periodic", "correlated" it has."""
        findings = *self[:4], self.correlated
        return tuple(kind for kind, finding in zip(KINDS, findings, strict=True) if finding)

    def __str__(self) -> str:
        lines = [str(self.impulse)] if self.impulse else []
        lines += map(_describe_wave, self.periodic)
        if isinstance(self.additive, tuple):
            listed = ", ".join(f"{sigma:g}" for sigma in self.additive)
            lines.append(f"additive noise: standard deviations of {listed} in the channels")
        elif self.additive:
            lines.append(f"additive noise: a standard deviation of {self.additive:g}")
        lines += [str(finding) for finding in (self.signal_dependent, self.correlated) if finding]
        if not lines and not self.pipeline:
            lines.append("no noise to remove")
        return "\n".join([*lines, *filter(None, [self.remark])])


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
