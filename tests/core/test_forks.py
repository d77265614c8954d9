"""A fork while other threads are at work. Each case has a process of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

PRELUDE = """
import faulthandler, os, sys, threading, time, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # of a fork among threads
faulthandler.dump_traceback_later(60, exit=True)
import gpufilt as gf

def in_a_child(check):
    if (child := os.fork()) == 0:
        import signal
        signal.alarm(30)
        try:
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
"""

AMONG_FILTERS = """
import numpy as np
image = np.random.default_rng(0).random((6, 200, 240), np.float32)
calls = [
    lambda: gf.fft_lowpass(image, 0.1),
    lambda: gf.fft_lowpass(image, 0.1, mode="wrap"),
    lambda: gf.fft_lowpass(image, 0.1, spatial_dims=3),
    lambda: gf.richardson_lucy(image[0], np.ones((15, 15)), 2),
    lambda: gf.ndimage.median_filter(image, 3),
    lambda: gf.tv_denoise(image[0, :64], 0.1),
]
gf.set_num_threads(4)
wanted, done, faults = [call() for call in calls], threading.Event(), []

def is_right(at):
    return np.allclose(calls[at](), wanted[at], atol=1e-5)

def loop(at):
    while not done.is_set():
        faults.extend([at] * (not is_right(at)))

threads = [threading.Thread(target=loop, args=[at]) for at in range(len(calls))]
[thread.start() for thread in threads]
try:
    for turn in range(12):
        in_a_child(lambda: is_right(turn % len(calls)))
finally:
    done.set()
[thread.join() for thread in threads]
assert not faults
"""

# The first call is held up in the import of one module, until the fork has begun.
IN_THE_FIRST_CALL = """
has_come, is_forking = threading.Event(), threading.Event()

def hold_up(event, arguments):
    if event == "import" and arguments[0] == sys.argv[1] and not has_come.is_set():
        has_come.set()
        is_forking.wait()
    if event == "os.fork":
        is_forking.set()

def first_call():
    return abs(gf.fft_lowpass([[7.0] * 8] * 8, 0.1, mode="wrap") - 7).max() < 1e-4

sys.addaudithook(hold_up)
results = []
thread = threading.Thread(target=lambda: results.append(first_call()))
thread.start()
assert has_come.wait(30)
in_a_child(first_call)
thread.join()
assert results == [True]
"""


def assert_runs_quietly(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + code, *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (ended.returncode, ended.stderr) == (0, ""), ended.stderr


def test_among_threads_that_filter():
    assert_runs_quietly(AMONG_FILTERS)


@pytest.mark.parametrize("module", ["numpy", "llvmlite", "logging", "scipy.special"])
def test_during_the_first_call(module):
    assert_runs_quietly(IN_THE_FIRST_CALL, module)
