from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Peer, Race
from benchmarks.inputs import DTYPES, photograph
from benchmarks.peers import cupy, cupy_ndimage, ndimage

_TARGETS = dict(zip(DTYPES, (1500, 1000, 400), strict=True))
_FAMILY = {
    "max_median": gf.max_median,
    "min_median": gf.min_median,
    "multistage_median": gf.multistage_median,
    "generalized_max_median": partial(gf.generalized_max_median, r=1),
    "generalized_min_median": partial(gf.generalized_min_median, r=1),
}


def rows() -> Iterator[Race]:
    for name, function in _FAMILY.items():
        for size in (5, 9, 101) if name == "max_median" else (5, 9):
            for dtype in DTYPES:
                yield Race(
                    f"{name} {size} {dtype}",
                    partial(photograph, dtype),
                    partial(function, size=size),
                    [_peer("SciPy", np, ndimage, name, size, crop=384)],
                    _TARGETS[dtype] if (name, size) == ("max_median", 5) else None,
                    [_peer("CuPy", cupy, cupy_ndimage, name, size)],
                    size,
                )


def _peer(label: str, xp: Any, filters: Any, name: str, size: int, crop: int | None = None) -> Peer:
    """Four line medians are timed, even where the peer would need eight ranks to do the job."""
    timed = _from_lines(xp, filters, name.removeprefix("generalized_"), size)
    return Peer(label, timed, crop=crop, reference=_from_lines(xp, filters, name, size))


def _from_lines(xp: Any, filters: Any, name: str, size: int) -> Filter:
    """The filter from SciPy's or CuPy's rank filters along four lines."""
    diagonal = np.eye(size, dtype=bool)
    lines = [np.ones((1, size), bool), np.ones((size, 1), bool), diagonal, diagonal[::-1]]

    def run(image: Any) -> Any:
        def along_lines(rank: int) -> list[Any]:
            return [
                filters.rank_filter(image, rank, footprint=xp.asarray(line), mode="nearest")
                for line in lines
            ]

        pick = xp.maximum if "max" in name else xp.minimum
        if name.startswith("generalized"):
            # With the pixel left in its lines, ranks 1 and -2 bound it as r = 1 does without it.
            return xp.clip(image, reduce(pick, along_lines(1)), reduce(pick, along_lines(-2)))
        medians = along_lines(size // 2)
        if name == "multistage_median":
            return xp.clip(image, reduce(xp.minimum, medians), reduce(xp.maximum, medians))
        return reduce(pick, medians)

    return run
