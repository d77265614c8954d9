"""Naming the distribution of the noise in a flat patch."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.shared import TOPIC, finite_mean, one_image

_QUANTILES = 400
_ERLANG_ORDERS = range(2, 17)
# Erlang can mimic others by its choice of order, so it must fit this much better to be named.
_ERLANG_HANDICAP = 2


class NoiseFit(NamedTuple):
    """A patch's values as ``offset + scale * v``, with v of a distribution of ``add_noise``."""

    mean: float
    variance: float
    distribution: str
    scale: float
    offset: float
    order: int | None = None
    """Only for "erlang"."""


class _Standard(NamedTuple):
    name: str
    mean: float
    variance: float
    quantiles: np.ndarray[Any, Any]
    order: int | None = None

    def misfit(self, standardised: np.ndarray[Any, Any]) -> float:
        own = (self.quantiles - self.mean) / math.sqrt(self.variance)
        return float(np.mean((own - standardised) ** 2)) * (_ERLANG_HANDICAP if self.order else 1)


def _standards(shares: np.ndarray[Any, Any]) -> Iterator[_Standard]:
    from scipy import special

    centred, tail = 2 * shares - 1, -np.log1p(-shares)
    yield _Standard("gaussian", 0, 1, special.ndtri(shares))
    yield _Standard("laplace", 0, 2, -np.sign(centred) * np.log1p(-abs(centred)))
    yield _Standard("uniform", 0, 1 / 3, centred)
    yield _Standard("rayleigh", math.sqrt(math.pi / 2), 2 - math.pi / 2, np.sqrt(2 * tail))
    yield _Standard("exponential", 1, 1, tail)
    for order in _ERLANG_ORDERS:
        yield _Standard("erlang", order, order, special.gammaincinv(order, shares), order)


@operation(TOPIC, "other", whole_image)
def fit_noise(
    patch: Array, *, spatial_dims: int | None = None, channel_axis: ChannelAxis = "auto"
) -> NoiseFit:
    """The mean, the variance and the best-fitting distribution of a flat patch.

    Each distribution of `add_noise` is given the patch's mean and variance, and the one whose
    quantiles lie nearest to the patch's wins. That takes a thousand samples or more to be sure.

    Parameters
    ----------
    patch : array, shape (rows, columns[, channels])
        A part of an image that would be constant without its noise. Channels are pooled, each
        around its own mean. NaN and infinities are left out.

    Returns
    -------
    NoiseFit
        `mean`, `variance`, and the `distribution`, `scale`, `offset` and `order` with which
        `add_noise` makes such a patch from zeros.

    Examples
    --------
    >>> fit = gf.fit_noise(np.random.default_rng(0).uniform(70, 130, (64, 64)))
    >>> fit.distribution, round(fit.offset), round(fit.scale)
    ('uniform', 100, 30)
    """
    xp = library(patch)
    values = one_image(patch, channel_axis, "patch", spatial_dims).astype(FLOAT64)
    finite = xp.isfinite(values)
    deviations = xp.sort((values - finite_mean(values, tuple(range(1, values.ndim - 1))))[finite])
    count = deviations.size
    if count == 0:
        raise ValueError(f"patch must hold a finite value, but it has none (shape {patch.shape})")
    mean = float(values[finite].mean())
    if float(deviations[0]) == float(deviations[-1]):
        return NoiseFit(mean, 0.0, "gaussian", 0.0, mean)
    variance = float((deviations * deviations).mean())

    points = min(count, _QUANTILES)
    ranks = (2 * np.arange(points) + 1) * count // (2 * points)
    standardised = to_device(deviations[upload(patch, ranks)], "cpu") / math.sqrt(variance)
    best = min(_standards((ranks + 0.5) / count), key=lambda item: item.misfit(standardised))
    scale = math.sqrt(variance / best.variance)
    return NoiseFit(mean, variance, best.name, scale, mean - scale * best.mean, best.order)
