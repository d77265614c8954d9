"""Order statistics and morphology."""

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

__all__ = [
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
]
