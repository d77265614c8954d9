"""Preparing a mask for summing: scaled so that no sum overflows, and split if it is separable."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import checks
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType
from gpufilt.core.registry import Arguments
from gpufilt.core.space import Spacing, parse_spacing, per_axis, with_rows
from gpufilt.core.weights import Weights
from gpufilt.core.windows import MAX_SIDE
from gpufilt.filters.linear.precision import float_type

Matrix: TypeAlias = np.ndarray[Any, Any]
Sigma: TypeAlias = float | tuple[float, ...]

_SECOND_PASS_TAPS = 12  # what a second pass costs, beyond its own taps
_LARGEST_CACHED = 64 * 64
_MOST_EXPONENT = 1000
_LEAST_FLOAT32_WEIGHT = 1e-30
# How far each weight of a separated mask may be off, relatively.
_SEPARATION_ERROR = {FLOAT32: 4e-7, FLOAT64: 1e-14}


class ScaledMask(NamedTuple):
    """A mask as ``weights`` times ``gain``; the weights' magnitudes add up to 1 or less."""

    weights: Weights
    gain: float
    total: float
    """The sum of ``weights``."""
    taps: int
    """The multiplications for one output."""
    least: float
    """The smallest magnitude of a weight that is not zero."""
    error: float = 0
    """How far the weights are from those of the mask, relatively."""

    def sum_type(self, source: DType, result: DType, border: Border, gain: float) -> DType:
        """The type to sum in, if the sums are then multiplied by ``gain``."""
        narrow = self.least > _LEAST_FLOAT32_WEIGHT
        return float_type(source, result, border, self.taps, abs(gain)) if narrow else FLOAT64


class MaskForms(NamedTuple):
    """The ways to sum one mask."""

    direct: ScaledMask
    separated: ScaledMask | None

    def cheapest(self, source: DType, result: DType, border: Border, averages: bool) -> ScaledMask:
        """``averages`` says that sums are divided by the total, not multiplied by the gain."""
        if (scaled := self.separated) is None:
            return self.direct
        gain = 1 / scaled.total if averages else scaled.gain
        allowed = _SEPARATION_ERROR[scaled.sum_type(source, result, border, gain)]
        return scaled if scaled.error <= allowed else self.direct


def forms_of(mask: Weights) -> MaskForms:
    small = math.prod(mask.shape) <= _LARGEST_CACHED
    return _cached_forms(mask) if small else _forms(mask)


def _forms(mask: Weights) -> MaskForms:
    (values,) = mask.passes
    direct = scaled_passes([values])
    if direct.taps <= sum(mask.shape) + _SECOND_PASS_TAPS:
        return MaskForms(direct, None)
    with np.errstate(all="ignore"):
        factors = _factors(values)
        misses = np.abs(functools.reduce(np.multiply.outer, factors) - values)
        error = float(np.where(misses == 0, 0, misses / np.abs(values)).max())
    separable = error <= max(_SEPARATION_ERROR.values())
    return MaskForms(direct, scaled_passes(factors)._replace(error=error) if separable else None)


_cached_forms = functools.lru_cache(maxsize=64)(_forms)


def _factors(mask: Matrix) -> list[Matrix]:
    """The lines whose product is ``mask`` if any is; whole numbers stay whole."""
    if mask.ndim == 3:
        deep, flat = _factors(mask.reshape(len(mask), -1))
        return [deep, *_factors(flat.reshape(mask.shape[1:]))]
    row, column = np.unravel_index(np.abs(mask).argmax(), mask.shape)
    across, divisor = mask[row], mask[row, column]
    if abs(divisor) < 2**53 and (across == np.rint(across)).all():
        divisor = np.gcd.reduce(across.astype(np.int64))
    across = across / divisor
    return [mask[:, column] / across[column], across]


def scaled_passes(passes: list[Matrix]) -> ScaledMask:
    """Powers of two scale the weights, so that whatever was exact stays so."""
    exponents = [_exponent(np.abs(values)) for values in passes]
    excess = sum(exponents) - max(min(sum(exponents), _MOST_EXPONENT), -_MOST_EXPONENT)
    exponents[0] -= excess
    with np.errstate(under="ignore"):
        scaled = [np.ldexp(values, -power) for values, power in zip(passes, exponents, strict=True)]
    used = np.concatenate([np.abs(values[values != 0]) for values in scaled])
    return ScaledMask(
        Weights.of(scaled[0]) if len(scaled) == 1 else Weights.outer(*scaled),
        2.0 ** sum(exponents),
        math.prod(float(values.sum()) for values in scaled),
        len(used),
        float(used.min(initial=1)),
    )


def _exponent(magnitudes: Matrix) -> int:
    """That of the least power of two that their sum does not exceed, rounding aside."""
    first = math.frexp(magnitudes.max())[1]
    with np.errstate(under="ignore"):
        return first + math.frexp(np.ldexp(magnitudes, -first).sum() * (1 - 1e-6))[1]


def parse_sigma(
    sigma: Any, name: str = "sigma", axes: int = 2, spacing: Spacing = None
) -> tuple[float, ...]:
    """A Gaussian's width along each axis, in pixels."""
    sigmas = with_rows(tuple([checks.number(name, x, 0) for x in per_axis(name, sigma, axes)]), 0.0)
    if spacing is None:
        return sigmas
    return tuple(x / step for x, step in zip(sigmas, parse_spacing(spacing, axes), strict=True))


def sigma_in(arguments: Arguments, name: str = "sigma") -> tuple[float, ...]:
    return parse_sigma(arguments[name], name, arguments["spatial_dims"], arguments["spacing"])


@functools.lru_cache(maxsize=64)
def gaussian_mask(
    sigmas: tuple[float, ...], truncate: float = 4.0, name: str = "sigma"
) -> ScaledMask:
    """SciPy's sampled Gaussian, which sums to 1."""
    if truncate * max(sigmas) + 0.5 >= MAX_SIDE // 2 + 1:
        raise ValueError(
            f"{name}={max(sigmas):g} with truncate={truncate:g} needs a window of more than "
            f"{MAX_SIDE} a side; their product may be at most {MAX_SIDE // 2}"
        )
    bells = []
    for sigma in sigmas:
        radius = int(truncate * sigma + 0.5)
        with np.errstate(under="ignore", over="ignore"):
            bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
            bells.append(bell / bell.sum())
    return scaled_passes(bells)._replace(total=1.0)
