import functools
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.caches import clear_caches

ROOT = Path(__file__).parents[1]
os.environ.setdefault("GPUFILT_CACHE_DIR", str(ROOT / ".cache" / "cpu"))


class Backend:
    """Where a test runs. ``backend(gf.median, image, 3)`` runs there, host array in and out."""

    def __init__(self, name, device):
        self.name, self.device = name, device

    def put(self, array):
        """A read-only array on the CPU, so that writing to an input fails."""
        if self.device != "cpu":
            return gf.to_device(array, self.device)
        view = np.asarray(array).view()
        view.flags.writeable = False
        return view

    def get(self, result):
        if isinstance(result, tuple):
            return tuple(map(self.get, result))
        if hasattr(result, "__dlpack__"):
            assert isinstance(result, np.ndarray) == (self.device == "cpu"), "the result moved"
            return gf.to_device(result, "cpu")
        return result

    def __call__(self, function, images, *arguments, **keywords):
        return self.get(function(self.put(images), *arguments, **keywords))


@functools.cache
def _has_gpu():
    return len(gf.devices()) > 1


@pytest.fixture
def emulator():
    """The stand-in for CuPy is installed; this is its ``Machine``."""
    if not (shutil.which("g++") and importlib.util.find_spec("cupy_backends")):
        is_due = os.environ.get("CI") and sys.platform == "linux"
        (pytest.fail if is_due else pytest.skip)("the emulator needs Linux, g++ and CuPy")
    _has_gpu()  # asked before the stand-in could answer
    from tests.emulator.standin import installed

    with installed() as machine:
        yield machine
        gf.free_memory()


@pytest.fixture(params=["cpu", "cuda-emulated", "cuda"])
def backend(request):
    if request.param == "cuda-emulated":
        request.getfixturevalue("emulator")
    return Backend(request.param, "cpu" if request.param == "cpu" else "cuda:0")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="more cases, as in `make stress`")


def pytest_configure(config):
    config.addinivalue_line("markers", "seeds(usual, long): how many values of `seed` a test gets")


def pytest_generate_tests(metafunc):
    if seeds := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(seeds.args[metafunc.config.getoption("long")]))


def pytest_collection_modifyitems(config, items):
    def wants_gpu(item):
        return hasattr(item, "callspec") and item.callspec.params.get("backend") == "cuda"

    if any(map(wants_gpu, items)) and not _has_gpu():
        config.hook.pytest_deselected(items=list(filter(wants_gpu, items)))
        items[:] = [item for item in items if not wants_gpu(item)]


@pytest.fixture(autouse=True)
def _usual_threads():
    """Neither a count of threads nor a replay may reach the next test."""
    yield
    clear_caches()
    gf.set_num_threads(None)


@pytest.fixture
def is_long(request):
    return request.config.getoption("long")


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture
def sample_images():
    """The folder of public test images, which is not part of the project."""
    folder = Path(os.environ.get("GPUFILT_TEST_IMAGES", ROOT.parent / "shared" / "images"))
    if not folder.is_dir():
        pytest.skip("no test images; GPUFILT_TEST_IMAGES names their folder")
    return folder
