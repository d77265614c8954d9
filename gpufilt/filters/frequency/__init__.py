"""Filtering in the frequency domain, and restoration."""

from gpufilt.filters.frequency import transfer
from gpufilt.filters.frequency.estimation import estimate_transfer, transfer_from_impulse
from gpufilt.filters.frequency.filtering import (
    fft_bandpass,
    fft_bandreject,
    fft_highpass,
    fft_laplacian,
    fft_lowpass,
    fft_notch,
    frequency_filter,
    homomorphic,
)
from gpufilt.filters.frequency.restoration import degrade, inverse_filter, wiener
from gpufilt.filters.frequency.spectra import spectrum

__all__ = [
    "degrade",
    "estimate_transfer",
    "fft_bandpass",
    "fft_bandreject",
    "fft_highpass",
    "fft_laplacian",
    "fft_lowpass",
    "fft_notch",
    "frequency_filter",
    "homomorphic",
    "inverse_filter",
    "spectrum",
    "transfer",
    "transfer_from_impulse",
    "wiener",
]
