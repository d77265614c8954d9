"""Clocks, and the best of several interleaved runs."""

import time
from collections.abc import Callable, Sequence

Run = Callable[[], object]
Clock = Callable[[Run], float]

_ROUNDS = 5
_TURN_SECONDS = 0.015
_LEAST_TURNS = 40  # worth of time in all, however few the runs
_AMPLE_SECONDS = 4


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
    """Each run's least time in seconds. They take turns, so a busy spell hits them all.

    A run that takes seconds drops out after two turns, of which the first may have been cold.
    """
    best, turns = [float("inf")] * len(runs), 0
    ends = time.perf_counter() + _LEAST_TURNS * _TURN_SECONDS
    while turns < rounds or time.perf_counter() < ends:
        for index, run in enumerate(runs):
            if turns >= 2 and turns * best[index] > _AMPLE_SECONDS:
                continue
            turn_ends = time.perf_counter() + _TURN_SECONDS
            best[index] = min(best[index], clock(run))
            while time.perf_counter() < turn_ends:
                best[index] = min(best[index], clock(run))
        turns += 1
    return best


def uses_one_core(run: Run) -> bool:
    """Whether a warm run takes no more processor time than time on the clock."""
    time.sleep(2 * _TURN_SECONDS)  # the threads of other libraries spin before they sleep
    used, start = time.process_time(), time.perf_counter()
    run()
    while time.perf_counter() < start + 4 * _TURN_SECONDS:
        run()
    return time.process_time() - used < 1.15 * (time.perf_counter() - start)
