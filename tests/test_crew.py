"""The threads that share a CPU kernel's tasks."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel
from gpufilt.backends.cpu.crew import _read
from gpufilt.backends.cpu.memory import address, pointer
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.table_ops import atomic_add

PLENTY = 1e12  # of cycles: worth every thread


@kernel
def meet(tasks, scratch, places, arrived, together, lingering):
    """A task waits until ``together`` have started, so each needs a thread of its own."""
    for task in claimed(tasks):
        atomic_add(arrived, 0, 1)
        patience = 10**10
        while _read(pointer(arrived, 0)) < together and patience:
            patience -= 1
        for _ in range(lingering * task):
            _read(pointer(arrived, 0))
        places[task] += address(scratch, 0)


@pytest.fixture(autouse=True)
def four_threads():
    gf.set_num_threads(4)
    yield
    gf.set_num_threads(None)


def scratch_places(count, together=0, lingering=0, **limit):
    places, arrived = np.zeros(count, np.int64), np.zeros(1, np.int64)
    run_tasks(meet, count, PLENTY, 5000, places, arrived, together, lingering, **limit)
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
    assert len(scratch_places(50, together=2, lingering=1000, most_threads=2)) == 2


def test_concurrent_callers_do_each_task_once():
    def call(number):
        return len(scratch_places(1 + number % 9, lingering=number % 4 * 20_000))

    with ThreadPoolExecutor(6) as callers:
        assert max(callers.map(call, range(3000))) <= 4
