"""Order statistics and morphology."""

from gpufilt.filters.order.repetition import iterate, root

__all__ = ["iterate", "root"]
