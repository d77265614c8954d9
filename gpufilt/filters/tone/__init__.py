"""Point operations and histograms."""

from gpufilt.filters.tone.adaptive import clahe, local_equalize
from gpufilt.filters.tone.equalization import equalize
from gpufilt.filters.tone.histograms import histogram, moment, transform_histogram
from gpufilt.filters.tone.matching import match_histogram
from gpufilt.filters.tone.points import (
    exp_transform,
    gamma,
    linear,
    log_transform,
    negative,
    piecewise_linear,
)
from gpufilt.filters.tone.slicing import bit_plane, keep_bits, lookup, quantize, slice_levels
from gpufilt.filters.tone.stretching import rescale
from gpufilt.filters.tone.thresholds import otsu_threshold, threshold

__all__ = [
    "bit_plane",
    "clahe",
    "equalize",
    "exp_transform",
    "gamma",
    "histogram",
    "keep_bits",
    "linear",
    "local_equalize",
    "log_transform",
    "lookup",
    "match_histogram",
    "moment",
    "negative",
    "otsu_threshold",
    "piecewise_linear",
    "quantize",
    "rescale",
    "slice_levels",
    "threshold",
    "transform_histogram",
]
