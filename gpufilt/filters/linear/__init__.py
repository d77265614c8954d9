"""Smoothing, convolution, edges and sharpening."""

from gpufilt.filters.linear.convolution import convolve, correlate
from gpufilt.filters.linear.edges import (
    gradient,
    gradient_direction,
    gradient_magnitude,
    laplacian,
    sharpen,
)
from gpufilt.filters.linear.named_masks import masks
from gpufilt.filters.linear.nearest import nearest_mean
from gpufilt.filters.linear.power_means import contraharmonic_mean, geometric_mean, harmonic_mean
from gpufilt.filters.linear.sharpening import (
    difference_of_gaussians,
    high_boost,
    highpass,
    local_threshold,
    unsharp_mask,
)
from gpufilt.filters.linear.smoothing import gaussian, mean
from gpufilt.filters.linear.variance import adaptive_mmse, enhance_local, local_variance

__all__ = [
    "adaptive_mmse",
    "contraharmonic_mean",
    "convolve",
    "correlate",
    "difference_of_gaussians",
    "enhance_local",
    "gaussian",
    "geometric_mean",
    "gradient",
    "gradient_direction",
    "gradient_magnitude",
    "harmonic_mean",
    "high_boost",
    "highpass",
    "laplacian",
    "local_threshold",
    "local_variance",
    "masks",
    "mean",
    "nearest_mean",
    "sharpen",
    "unsharp_mask",
]
