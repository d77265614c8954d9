"""The median, and any other rank of a window."""

from gpufilt.filters.ranks.operations import median, percentile, rank

__all__ = ["median", "percentile", "rank"]
