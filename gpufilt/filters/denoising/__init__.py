"""Measuring noise, and the filters that need no more than its strength."""

from gpufilt.filters.denoising.dct import dct_denoise
from gpufilt.filters.denoising.distributions import fit_noise
from gpufilt.filters.denoising.impulses import remove_impulses
from gpufilt.filters.denoising.level import noise_sigma
from gpufilt.filters.denoising.periodic import find_periodic_noise
from gpufilt.filters.denoising.stripes import remove_periodic_noise

__all__ = [
    "dct_denoise",
    "find_periodic_noise",
    "fit_noise",
    "noise_sigma",
    "remove_impulses",
    "remove_periodic_noise",
]
