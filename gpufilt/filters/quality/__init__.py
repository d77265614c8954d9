"""Measures of how close images are to a reference."""

from gpufilt.filters.quality.errors import mse, psnr, snr

__all__ = ["mse", "psnr", "snr"]
