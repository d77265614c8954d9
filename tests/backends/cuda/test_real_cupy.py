import os
import subprocess
import sys

from tests.support import ROOT


def test_the_host_code_runs_on_the_real_library(emulator):
    command = [sys.executable, "-m", "pytest", "-q", "-s", "--noconftest", "tests/on_real_cupy.py"]
    variables = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # Zarr's would import CuPy
    root = ROOT
    run = subprocess.run(command, cwd=root, env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]
