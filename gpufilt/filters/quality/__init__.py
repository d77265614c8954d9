"""Measures of how close images are to a reference."""

from gpufilt.filters.quality.errors import mse, psnr, snr
from gpufilt.filters.quality.similarity import ssim

__all__ = ["mse", "psnr", "snr", "ssim"]
