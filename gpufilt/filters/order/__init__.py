"""Order statistics and morphology."""

from gpufilt.filters.order.adaptive import adaptive_median
from gpufilt.filters.order.morphology import (
    black_hat,
    closing,
    maximum,
    midpoint,
    minimum,
    morphological_gradient,
    opening,
    top_hat,
)
from gpufilt.filters.order.repetition import iterate, root
from gpufilt.filters.order.trimmed import trimmed_mean
from gpufilt.filters.order.vector import vector_median

__all__ = [
    "adaptive_median",
    "black_hat",
    "closing",
    "iterate",
    "maximum",
    "midpoint",
    "minimum",
    "morphological_gradient",
    "opening",
    "root",
    "top_hat",
    "trimmed_mean",
    "vector_median",
]
