"""Measuring what a call allocates."""

import tracemalloc
from typing import Any

from benchmarks.cases import Filter


def extra_megabytes(function: Filter, image: Any) -> float:
    """The peak of a warm call's allocations, without its result. Kernels' scratch is NumPy's."""
    function(image)
    tracemalloc.start()
    try:
        result = function(image)
        return (tracemalloc.get_traced_memory()[1] - result.nbytes) / 1e6
    finally:
        tracemalloc.stop()
