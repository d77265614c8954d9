"""The two kinds of row: a race against peers, and a figure with a limit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Filter = Callable[[Any], Any]


class Peer(NamedTuple):
    """Another way to do the job. It imports its library when it runs, so may be missing."""

    name: str
    run: Filter
    tolerance: float = 0
    """How far its result may be from ours."""
    crop: int | None = None
    """The side of the corner that a slow peer runs on. It is widened to eight windows."""
    frame: int = 0
    """Pixels at the edge that are not compared, as the peer's border differs."""
    comparable: Filter | None = None
    """Brings its result to our scale or type, outside the timing."""
    reference: Filter | None = None
    """For a yardstick that does another job, such as a bare FFT: what our result must match."""


class Race(NamedTuple):
    name: str
    make: Callable[[], np.ndarray[Any, Any]]
    ours: Filter
    peers: Sequence[Peer]
    target: float | None = None
    """The least ratio to the first peer on the CPU."""
    gpu_peers: Sequence[Peer] = ()
    """Peers that take CuPy arrays."""
    window: int = 1
    """The side of the filter's window."""


class Limit(NamedTuple):
    """A figure of the CPU that is no race, such as memory or start-up time."""

    name: str
    measure: Callable[[], float]
    unit: str
    at_most: float | None = None
    at_least: float | None = None
