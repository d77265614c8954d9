"""Fitting one sinusoid to the bins around a peak in the spectrum of a Hann-windowed image."""

from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Host: TypeAlias = np.ndarray[Any, Any]

FIT_RADIUS = 3
"""How many bins on each side of a peak the fit uses."""

_OFFSETS = np.arange(-FIT_RADIUS, FIT_RADIUS + 1)
_TRIALS = np.linspace(-1, 1, 9)
_ZOOMS = 7  # each narrows the search fourfold
_SNAP_ALLOWANCE = 12  # times a bin's background power: what a frequency fits by chance


class Fit(NamedTuple):
    frequency: tuple[float, float]
    phasors: Host
    """For each channel, the c of the wave Re(c exp(2 pi i (f_row row + f_col column)))."""
    misfit: float
    """The energy of the bins that the wave does not explain."""
    model: Host
    """What the wave contributes to the bins."""


def hann(length: int) -> Host:
    """A window that sums to 1."""
    return (1 - np.cos(2 * np.pi * np.arange(length) / length)) / length


def taper(length: int) -> Host:
    """Nearly ``hann``, but symmetric and nowhere 0, so that it suits any length."""
    weights = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    return weights / weights.sum()


def _response(bins: Host, length: int) -> Host:
    """The transform of ``hann`` at a distance in bins, which need not be whole."""

    def box(distance: Host) -> Host:
        distance = (distance + length / 2) % length - length / 2
        delay = np.exp(-1j * np.pi * distance * (length - 1) / length)
        return delay * np.sinc(distance) / np.sinc(distance / length)

    return box(bins) - (box(bins - 1) + box(bins + 1)) / 2


def _best_of(
    patch: Host, peak: tuple[int, int], shape: tuple[int, int], rows: Host, columns: Host
) -> tuple[Fit, tuple[float, float]]:
    """The least-squares fit at the best of a grid of frequencies, and that frequency in bins."""
    # A real wave has a mirror peak, which comes near at the Nyquist frequency.
    own, mirror = (
        np.einsum(
            "ai,bj->abij",
            _response(peak[0] + _OFFSETS - sign * rows[:, None], shape[0]),
            _response(peak[1] + _OFFSETS - sign * columns[:, None], shape[1]),
        ).reshape(len(rows) * len(columns), -1)
        for sign in (1, -1)
    )
    basis = np.stack([own + mirror, 1j * (own - mirror)], axis=-1) / 2
    adjoint = basis.conj().swapaxes(1, 2)
    values = patch.reshape(len(patch), -1).T
    # At the Nyquist frequency the sine vanishes; the ridge keeps its amplitude at 0.
    parts = np.linalg.solve((adjoint @ basis).real + 1e-6 * np.eye(2), (adjoint @ values).real)
    models = basis @ parts
    misfits = (abs(values - models) ** 2).sum(axis=(1, 2))
    best = int(misfits.argmin())
    place = float(rows[best // len(columns)]), float(columns[best % len(columns)])
    fit = Fit(
        (place[0] / shape[0], place[1] / shape[1]),
        parts[best, 0] + 1j * parts[best, 1],
        float(misfits[best]),
        models[best].T.reshape(patch.shape),
    )
    return fit, place


def fit_sinusoid(
    patch: Host, peak: tuple[int, int], shape: tuple[int, int], background: float
) -> Fit:
    """The wave that best explains ``patch``, the bins around ``peak`` in each channel's spectrum.

    A frequency that cannot be told from 0 or 0.5 is given as that.
    """
    place: tuple[float, float] = peak
    for zoom in range(_ZOOMS):
        steps = _TRIALS / 4**zoom
        free, place = _best_of(patch, peak, shape, place[0] + steps, place[1] + steps)
    choices = []
    for bins, length in zip(place, shape, strict=True):
        special = round(2 * bins / length) * length / 2
        choices.append([special, bins] if abs(special - bins) < 1 else [bins])
    for row, column in product(*choices):
        snapped, _ = _best_of(patch, peak, shape, np.array([row]), np.array([column]))
        if snapped.misfit <= 1.5 * free.misfit + _SNAP_ALLOWANCE * background:
            return snapped
    return free
