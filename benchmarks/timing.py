"""Clocks, and the best of several interleaved runs."""

import time
from collections.abc import Callable, Sequence

Run = Callable[[], object]
Clock = Callable[[Run], float]

_ROUNDS = 5
_TURN_SECONDS = 0.015
_LEAST_TURNS = 40  # worth of time in all, however few the runs


def wall_clock(run: Run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def cuda_clock(run: Run) -> float:
    from cupy import cuda

    start, end = cuda.Event(), cuda.Event()
    start.record()
    run()
    end.record()
    end.synchronize()
    return float(cuda.get_elapsed_time(start, end)) / 1000


def best_times(
    runs: Sequence[Run], clock: Clock = wall_clock, rounds: int = _ROUNDS
) -> list[float]:
    """Each run's least time in seconds. They take turns, so a busy spell hits them all."""
    best = [float("inf")] * len(runs)
    ends = time.perf_counter() + _LEAST_TURNS * _TURN_SECONDS
    while rounds > 0 or time.perf_counter() < ends:
        rounds -= 1
        for index, run in enumerate(runs):
            turn_ends = time.perf_counter() + _TURN_SECONDS
            best[index] = min(best[index], clock(run))
            while time.perf_counter() < turn_ends:
                best[index] = min(best[index], clock(run))
    return best
