import numpy as np
import pytest

from gpufilt.backends.cuda.programs import windows
from gpufilt.cli import main
from gpufilt.core.regions import Region
from gpufilt.selfcheck import difference


def doctor(capsys, *names):
    with pytest.raises(SystemExit) as stop:
        main(["doctor", *names])
    return stop.value.code, "".join(capsys.readouterr())


def test_checks_each_gpu(emulator, capsys):
    status, report = doctor(capsys, "min-median")
    assert status == 0
    assert "ok      filters correctly" in report
    assert "cuda:1: Emulated GPU, sm_90" in report
    assert report.count("1 of 1 agree with the CPU") == 2
    assert {launch.device for launch in emulator.launches} == {0, 1}


def test_a_wrong_gpu_result_fails(emulator, capsys, monkeypatch):
    planes = windows.planes
    monkeypatch.setattr(windows, "planes", lambda *given: planes(*given[:3], Region((1, 0))))
    status, report = doctor(capsys, "min-median")
    assert status == 1
    assert "FAILED  min_median uint8: " in report


def test_says_why_there_is_no_gpu(emulator, capsys, monkeypatch):
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 0)
    status, report = doctor(capsys)
    assert status == 0
    assert "cuda: none. the NVIDIA driver finds no CUDA device" in report


def test_tolerances():
    levels, values = np.arange(5, dtype=np.uint8), np.array([1, np.nan, np.inf], np.float32)
    assert difference(levels + 1, levels, exact=False) is None
    assert difference(levels + 1, levels, exact=True) == "5 of 5 values differ"
    assert difference(levels + 2, levels, exact=False) == "5 of 5 values differ"
    assert difference(values, values, exact=True) is None
    assert difference(values * 1.00001, values, exact=False) is None
    assert difference((levels, values * 1.01), (levels, values), False) == "1 of 3 values differ"
    assert difference(values[::-1], values, exact=False) == "2 of 3 values differ"
