"""The threads that share a CPU kernel's tasks."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpufilt.backends.cpu.jit import kernel
from gpufilt.backends.cpu.jit.memory import address, allocate, atomic_add, atomic_read
from gpufilt.backends.cpu.threads import claimed, run_on


@kernel
def meet(tasks, places, arrived, together, lingering):
    """A task waits until ``together`` have started, so each needs a thread of its own."""
    scratch = allocate(5000, np.uint8)
    for task in claimed(tasks):
        atomic_add(arrived, 1)
        patience = 10**10
        while atomic_read(arrived) < together and patience:
            patience -= 1
        for _ in range(lingering * task):
            atomic_read(arrived)
        places[task] += address(scratch)


def scratch_places(count, together=0, lingering=0, threads=4):
    places, arrived = np.zeros(count, np.int64), np.zeros(1, np.int64)
    run_on(min(threads, count), meet, (count, places, arrived, together, lingering), {})
    assert arrived[0] == count
    assert places.all(), "the call returned before a task was done"
    return np.unique(places)


@pytest.mark.parametrize("lingering", [0, 10**7], ids=["even", "the caller must wait"])
def test_every_thread_joins_with_scratch_of_its_own(lingering):
    for pause in (0, 0, 0.02):  # after which the helpers sleep
        time.sleep(pause)
        places = scratch_places(4, together=4, lingering=lingering)
        assert len(places) == 4
        assert np.diff(places).min() >= 5000


def test_a_limit_on_threads_holds():
    scratch_places(4, together=4)
    assert len(scratch_places(50, together=2, lingering=1000, threads=2)) == 2


def test_concurrent_callers_do_each_task_once():
    def call(number):
        return len(scratch_places(1 + number % 9, lingering=number % 4 * 20_000))

    with ThreadPoolExecutor(6) as callers:
        assert max(callers.map(call, range(3000))) <= 4
