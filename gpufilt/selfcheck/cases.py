"""Calls that reach the kernels, and their branches, which the registry's examples do not."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.core import registry
from gpufilt.core.registry import Arguments
from gpufilt.filters.stencils import Stencil, stencil

SHAPE = (2, 37, 45, 3)
_WIDE = (1, 150, 400, 1)  # it has tiles and strips that touch no border, and aligned rows
_ODD = (2, 75, 139, 1)
_VOLUME = (2, 5, 33, 67, 1)

_EXTENDING = ("nearest", "reflect", "mirror", "wrap", "constant")
_PARTIAL = (*_EXTENDING, "shrink")


class Setting(NamedTuple):
    shape: tuple[int, ...] = SHAPE
    modes: tuple[str, ...] = ()
    forced: tuple[tuple[str, str], ...] = ()
    is_rough: bool = False
    """Whether the images have flat patches, extreme values and NaN."""
    is_exact: bool = False
    """Whether the backends do the same arithmetic, though the operation would allow otherwise."""

    def words(self) -> list[str]:
        shape = [] if self.shape == SHAPE else ["on", "x".join(map(str, self.shape))]
        return [*shape, *(f"by {algorithm}" for _, algorithm in self.forced)]


def _rough(
    shape: tuple[int, ...] = SHAPE, modes: tuple[str, ...] = (), exact: bool = False, **forced: str
) -> Setting:
    return Setting(shape, modes, tuple(forced.items()), True, exact)


def _walked(shape: tuple[int, ...], exact: bool = False) -> Setting:
    return _rough(shape, _EXTENDING, exact, windows="walk")


def _ranked(algorithm: str, shape: tuple[int, ...] = _ODD) -> Setting:
    return _rough(shape, ("wrap", "constant", "shrink"), ranks="general", large_ranks=algorithm)


def _arithmetic(w: Any, *, limit: float = 20.5) -> Any:
    block = w[-1:2, -2:1]
    spread, mean = block.max() - block.min(), (block.sum() + 4) // 9
    slope = np.sqrt(((w[0, 1] - w[0, -1]) ** 2).astype(np.float32))
    other = (w[1, 0] & 5 | w[0, 1] >> 6) ^ w[0, 0] % 7
    return np.where((spread > limit) & (w[0, 0] != mean), np.median(block) + other, slope - -mean)


def _in_loops(w: Any) -> Any:
    return np.median(w[-7:8, -8:7]), w[-9:8, -7:9].max() - w[0, 0]


def _across_slices(w: Any) -> Any:
    return np.maximum(w[-1, 0, 1], w[2, -1, 0]) - w[0, 1, -2] / 4


STENCILS: dict[str, Stencil] = {
    function.__name__: stencil(function) for function in (_arithmetic, _in_loops, _across_slices)
}
for _name in STENCILS:
    del registry.STENCILS[_name]  # they are no steps

_DISK = np.hypot(*np.ogrid[-7:8, -7:8]) <= 7
_RING = abs(np.hypot(*np.ogrid[-17:18, -18:18]) - 15) <= 2
_WEIGHTS = np.arange(-7.0, 8).reshape(3, 5) / 16
_SCATTERED = np.random.default_rng(0).random((2, 131, 383, 1)) < 0.7
_OMIT = {"nan_policy": "omit"}

BEYOND_EXAMPLES: list[tuple[str, str, Arguments, Setting]] = [
    # Window programs: in strips, in tiles and tap by tap.
    ("median", "uint8", {}, _walked(_WIDE)),
    ("median", "float32", {}, _walked(_ODD)),
    ("max_median", "uint8", {"size": 5}, _walked(SHAPE)),
    ("minimum", "uint8", {"size": (11, 14)}, _walked(_ODD)),
    ("maximum", "uint16", {"size": (2, 5)}, _walked(_ODD)),
    ("maximum", "int8", {"size": 3}, _walked(_WIDE)),
    ("mean", "uint8", {"size": 5}, _walked(_ODD, exact=True)),
    ("gaussian", "uint16", {"sigma": 0.6}, _walked(_WIDE)),
    ("correlate", "float32", {"weights": _WEIGHTS}, _walked(_WIDE)),
    ("gradient_magnitude", "uint8", {}, _walked(_ODD, exact=True)),
    ("vector_median", "uint8", {}, _walked(SHAPE)),
    ("_arithmetic", "uint8", {}, _walked(_ODD, exact=True)),
    ("_across_slices", "uint8", {}, _walked(_VOLUME, exact=True)),
    ("median", "uint8", {}, _rough(_WIDE, _EXTENDING)),
    ("max_median", "uint16", {}, _rough()),
    ("max_median", "float32", {}, _rough(_WIDE)),
    ("median", "float64", {}, _rough()),
    ("median", "int64", {}, _rough()),
    ("median", "bool", {}, Setting()),
    ("_arithmetic", "int16", {}, _rough(exact=True)),
    ("_in_loops", "float32", {}, _rough(modes=("wrap", "constant"), exact=True)),
    ("_across_slices", "float32", {}, _rough(_VOLUME, _EXTENDING, exact=True)),
    ("nearest_mean", "uint8", {"size": 7}, Setting()),
    ("trimmed_mean", "uint8", {"size": 9}, Setting()),
    ("adaptive_median", "uint8", {"max_size": 9}, Setting()),
    ("linear", "float32", {"gain": 300, "dtype": "int8"}, _rough(exact=True)),
    ("linear", "float64", {"gain": 7e9, "dtype": "int32"}, _rough(exact=True)),
    # Large ranks.
    ("max_median", "uint8", {"size": 33}, _rough(modes=_EXTENDING)),
    ("generalized_min_median", "float32", {"size": 17, "r": 3}, _rough()),
    ("median", "uint8", {"size": (20, 35)}, _ranked("sliding", SHAPE)),
    ("percentile", "int8", {"size": (9, 6)}, _ranked("sliding")),
    ("median", "uint16", {"size": (17, 50)}, _ranked("sliding")),
    ("median", "uint16", {"size": (9, 20)}, _ranked("sliding")),
    ("median", "float32", {"size": 15}, _ranked("sliding", SHAPE)),
    ("percentile", "float64", {"size": (8, 9)} | _OMIT, _ranked("sliding")),
    ("median", "uint8", {"footprint": _DISK}, _ranked("bits", SHAPE)),
    ("median", "float32", {"size": (5, 19)} | _OMIT, _ranked("bits")),
    ("median", "float32", {"size": (5, 19)}, _ranked("bits")),
    ("median", "uint8", {"footprint": _RING}, _ranked("histograms")),
    ("median", "uint16", {"footprint": _RING}, _ranked("slices")),
    ("median", "float32", {"size": (35, 67)} | _OMIT, _ranked("slices")),
    ("median", "float32", {"size": (11, 13)}, _ranked("slices", SHAPE)),
    # Extremes and sums.
    ("minimum", "uint8", {"size": 21}, _rough(modes=_PARTIAL)),
    ("maximum", "float32", {"size": (30, 1)}, _rough(_ODD, _PARTIAL)),
    ("minimum", "float32", {"footprint": _RING} | _OMIT, _rough(_ODD, ("wrap", "shrink"))),
    ("minimum", "float32", {"size": (12, 40)}, _rough(_WIDE)),
    ("mean", "uint8", {"size": (4, 5)}, _rough(_WIDE, _PARTIAL, exact=True)),
    ("mean", "uint8", {"size": (21, 100)}, _rough(modes=_PARTIAL, exact=True)),
    ("local_variance", "float32", {"size": 5} | _OMIT, _rough(modes=("shrink",))),
    ("gaussian", "float32", {"sigma": 3}, _rough(_ODD, _PARTIAL)),
    ("gaussian", "uint8", {"sigma": (2, 14)}, _rough(modes=("mirror", "shrink"))),
    ("correlate", "float32", {"weights": _RING[:, 3:] / 300}, _rough(_ODD, correlation="direct")),
    # Histograms.
    ("equalize", "uint8", {}, _rough((2, 131, 383, 3), exact=True)),
    ("equalize", "int8", {"stretch": True}, _rough((2, 131, 383, 1), exact=True)),
    ("equalize", "uint16", {"stretch": True}, _rough(exact=True)),
    ("equalize", "uint16", {}, _rough((1, 131, 383, 1), exact=True)),
    ("equalize", "float32", {"out_levels": 40}, _rough((1, 131, 383, 3), exact=True)),
    ("equalize", "float32", {}, _rough(exact=True)),
    ("equalize", "float32", {"levels": 100_000, "luminance": True}, Setting()),
    ("histogram", "float32", {"levels": 300_000}, _rough(exact=True)),
    ("histogram", "uint8", {"mask": _SCATTERED}, _rough(_SCATTERED.shape, exact=True)),
    ("clahe", "uint8", {"tiles": (3, 7)}, _rough(_WIDE, exact=True)),
    ("clahe", "uint16", {"tiles": (2, 2)}, _rough((1, 260, 270, 1), exact=True)),
    ("clahe", "float32", {"tiles": (2, 3)}, _rough(_ODD)),
    ("clahe", "float32", {"tiles": (1, 2), "levels": 8192}, _rough(_ODD)),
    ("local_equalize", "uint8", {"size": (9, 31)}, _rough(modes=_PARTIAL, exact=True)),
    ("local_equalize", "uint8", {"size": (4, 5)}, _rough(_ODD, _PARTIAL, exact=True)),
    ("local_equalize", "uint16", {"size": 81}, _rough(modes=("wrap", "shrink"), exact=True)),
    ("local_equalize", "uint16", {"size": 5}, _rough((1, 290, 21, 1), local_equalize="sliding")),
    # Volumes, and blocks that are matched across frames.
    ("median", "uint8", {"size": (3, 3, 3)}, _walked(_VOLUME)),
    (
        "remove_grain",
        "float32",
        {"noise_sigma": 0.1, "spatial_dims": 3},
        Setting((1, 3, 24, 28, 1)),
    ),
    # Objects and envelopes.
    ("label", "uint8", {"connectivity": 2}, Setting(_WIDE)),
    ("label", "uint8", {"connectivity": 3, "spatial_dims": 3}, Setting(_VOLUME)),
    ("distance_transform", "uint8", {"spacing": (40, 1)}, Setting((1, 2, 6200, 1))),
    ("measure", "uint8", {"image": np.random.default_rng(0).normal(size=SHAPE[1:])}, Setting()),
    # The vector median.
    ("vector_median", "float32", {"size": (3, 5)}, _rough(modes=("wrap", "constant"))),
    ("vector_median", "uint16", {"footprint": _DISK[:3, 4:8], "norm": 1}, _rough()),
    ("vector_median", "uint8", {"size": (2, 9)}, _rough()),
    ("vector_median", "uint8", {"footprint": [[1, 0, 1, 0, 1, 0, 1, 0, 1]]}, _rough()),
]

STREAMS: list[tuple[tuple[str, ...], tuple[int, ...]]] = [
    (("median:3", "gamma:0.7", "negative"), (9, 37, 45, 3)),
    (("minimum:3", "linear:gain=0.5,dtype=float32"), (1, 512, 520, 1)),
]
