"""The classic masks, and reading a mask of weights from an argument."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.space import refuse_volumes
from gpufilt.core.weights import Weights
from gpufilt.core.windows import host_matrix

GRADIENT_PROFILES = {"sobel": (1, 2, 1), "prewitt": (1, 1, 1), "scharr": (3, 10, 3)}
"""How each operator smooths across the direction in which it differentiates."""

_SMOOTHING = {
    "cross": [[0, 1, 0], [1, 1, 1], [0, 1, 0]],
    "weighted_cross": [[0, 1, 0], [1, 4, 1], [0, 1, 0]],
    "weighted_box": [[1, 1, 1], [1, 2, 1], [1, 1, 1]],
    "binomial": [[1, 2, 1], [2, 4, 2], [1, 2, 1]],
    "gaussian3": [[1, 3, 1], [3, 16, 3], [1, 3, 1]],
    "gaussian5": [
        [1, 4, 7, 4, 1],
        [4, 16, 26, 16, 4],
        [7, 26, 41, 26, 7],
        [4, 16, 26, 16, 4],
        [1, 4, 7, 4, 1],
    ],
}
_DIFFERENCES = {
    "laplacian4": [[0, 1, 0], [1, -4, 1], [0, 1, 0]],
    "laplacian8": [[1, 1, 1], [1, -8, 1], [1, 1, 1]],
    "forward_row": [[0, 0, 0], [0, -1, 0], [0, 1, 0]],
    "forward_col": [[0, 0, 0], [0, -1, 1], [0, 0, 0]],
    "roberts_row": [[0, 0, 0], [0, -1, 0], [0, 0, 1]],
    "roberts_col": [[0, 0, 0], [0, 0, -1], [0, 1, 0]],
}


def _classic_masks() -> dict[str, np.ndarray[Any, Any]]:
    found = {name: np.divide(rows, np.sum(rows)) for name, rows in _SMOOTHING.items()}
    found |= {name: np.array(rows, float) for name, rows in _DIFFERENCES.items()}
    for name, profile in GRADIENT_PROFILES.items():
        found[f"{name}_row"] = np.outer((-1.0, 0.0, 1.0), profile)
        found[f"{name}_col"] = np.outer(profile, (-1.0, 0.0, 1.0))
    for mask in found.values():
        mask.setflags(write=False)
    return found


masks: Mapping[str, np.ndarray[Any, Any]] = MappingProxyType(_classic_masks())
"""The classic masks by name, as ``correlate`` takes them. The smoothing ones sum to 1."""


def parse_weights(weights: Array | str, axes: int = 2) -> Weights:
    """The mask that ``weights`` is or names."""
    if isinstance(weights, str):
        name = checks.choice("weights", weights.replace("-", "_"), masks)
        refuse_volumes(f"weights={weights!r}", axes, "the named masks are flat")
        return Weights.of(masks[name])
    mask = host_matrix(weights, "weights", axes)
    if not np.isfinite(mask).all():
        raise ValueError(f"weights must be finite, but they hold {mask[~np.isfinite(mask)][0]}")
    return Weights.of(mask)


def parse_mean_weights(weights: Array | str, axes: int = 2) -> Weights:
    """``parse_weights`` where only ratios count: a name gives whole numbers, which sum exactly."""
    whole = _SMOOTHING.get(weights.replace("-", "_")) if isinstance(weights, str) else None
    return parse_weights(weights if whole is None or axes != 2 else whole, axes)
