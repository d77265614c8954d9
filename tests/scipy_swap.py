"""A pytest plugin that runs SciPy's own tests of ndimage, from its installation, on our functions.

    python -m pytest -p tests.scipy_swap -c /dev/null --pyargs scipy.ndimage.tests.test_filters

It writes the outcome of each test that called one of them to the file in SCIPY_SWAP_REPORT.
"""

import functools
import json
import os
from pathlib import Path

import pytest
import scipy.ndimage
from scipy._lib import _array_api

from gpufilt import ndimage

_called = []
_outcomes = {}


def _counted(function):
    @functools.wraps(function)
    def counting(*arguments, **keywords):
        _called.append(function.__name__)
        return function(*arguments, **keywords)

    return counting


def pytest_configure():
    for name in ndimage.__all__:
        ours = _counted(getattr(ndimage, name))
        # From SciPy 1.17, its test decorators look each function up in this table.
        table = getattr(_array_api, "xp_capabilities_table", {})
        table[ours] = table.get(getattr(scipy.ndimage, name))
        setattr(scipy.ndimage, name, ours)


def pytest_runtest_setup():
    _called.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and _called and not report.skipped:
        _outcomes[f"{item.path.stem}::{item.nodeid.partition('::')[2]}"] = report.passed
    return report


def pytest_sessionfinish():
    if "SCIPY_SWAP_REPORT" in os.environ:
        Path(os.environ["SCIPY_SWAP_REPORT"]).write_text(json.dumps(_outcomes), encoding="utf-8")
