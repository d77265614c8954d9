"""Sharing a run's memory among the files under way."""

import threading
from collections.abc import Hashable
from typing import NamedTuple

from gpufilt.backends.caches import cached_bytes, clear_caches

_PIXEL_BYTES_AHEAD = 128 << 20  # what may be decoded of more files than there are threads


class Claim(NamedTuple):
    peak: int
    """The most that a file will take from now on, in bytes."""
    pixels: int = 0
    """What its decoded pixels take."""


class PostponedError(BaseException):
    """There is no room for a file yet. No reader may mistake this for a fault of its codec."""

    def __init__(self, claim: Claim) -> None:
        self.claim = claim


class Budget:
    """A file that needs more than all of it gets it when no other has any."""

    def __init__(self, memory: int, threads: int, counts_caches: bool) -> None:
        self._memory, self._threads, self._counts_caches = memory, threads, counts_caches
        self._claims: dict[Hashable, Claim] = {}
        self._lock = threading.Lock()

    def grant(self, file: Hashable, claim: Claim) -> bool:
        """Whether ``file`` may have this much. It never gets less than it has."""
        with self._lock:
            if file in self._claims and self._claims[file].peak >= claim.peak:
                return True
            others = [own for key, own in self._claims.items() if key is not file]
            peak, pixels = map(sum, zip(claim, *others, strict=True))
            is_far_ahead = len(others) > self._threads and pixels > _PIXEL_BYTES_AHEAD
            if others and (peak > self._memory or is_far_ahead):
                return False
            self._claims[file] = claim
        # Transfer functions and tables outlive the file that they were made for.
        if self._counts_caches and cached_bytes() > max(self._memory - peak, 0):
            clear_caches()
        return True

    def correct(self, file: Hashable, claim: Claim) -> None:
        with self._lock:
            self._claims[file] = claim

    def release(self, file: Hashable) -> None:
        with self._lock:
            self._claims.pop(file, None)
