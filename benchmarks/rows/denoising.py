"""The peers lack these filters; ``benchmarks.quality`` weighs them against the nearest."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Filter, Limit, Race
from benchmarks.inputs import SIDE, photograph
from benchmarks.memory import extra_megabytes

_dct = partial(gf.dct_denoise, noise_sigma=5)
_WINDOW_FILTERS: dict[str, Filter] = {"dct_denoise": _dct, "remove_impulses": gf.remove_impulses}


def rows() -> Iterator[Race | Limit]:
    grey = partial(photograph, "uint8")
    yield Race("noise_sigma uint8", grey, gf.noise_sigma, [])
    yield Race("dct_denoise uint8", grey, _dct, [])
    yield Race("dct_denoise refined uint8", grey, partial(_dct, refine=True, scales=3), [])
    yield Race("remove_impulses uint8", partial(_salted, False), gf.remove_impulses, [])
    for label, colour in (("grey", False), ("RGB", True)):
        for noise, make in (("Gaussian", partial(photograph, "uint8", SIDE)), ("mixed", _mixed)):
            measure = partial(_seconds_per_megapixel, gf.denoise, partial(make, colour))
            yield Limit(f"denoise, {noise} noise, {label}", measure, "s/Mpixel", at_most=1)
    for name, function in _WINDOW_FILTERS.items():
        yield Limit(f"RGB against grey, {name}", partial(_colour, function), "x", at_least=0.8)
        allowed = round(3 * SIDE**2 / 4e6 + 64)
        yield Limit(f"extra memory, {name}", partial(_memory, function), "MB", at_most=allowed)


def _salted(colour: bool) -> Any:
    return gf.add_impulse_noise(photograph("uint8", SIDE, colour), 0.1, seed=0)


def _mixed(colour: bool) -> Any:
    """Every stage has work to do."""
    striped = gf.add_periodic_noise(photograph("uint8", SIDE, colour), (0.0713, 0.1234), 25)
    return gf.add_impulse_noise(gf.add_noise(striped, scale=10, seed=1), 0.1, seed=2)


def _seconds_per_megapixel(function: Filter, make: Any) -> float:
    run = partial(function, make())
    run()
    return timing.best_times([run], rounds=2)[0] / (SIDE**2 / 1e6)


def _colour(function: Filter) -> float:
    grey, colour = (_seconds_per_megapixel(function, partial(_salted, x)) for x in (False, True))
    return 3 * grey / colour


def _memory(function: Filter) -> float:
    return extra_megabytes(function, _salted(True))
