import numpy as np
import pytest

from gpufilt.backends.cuda.programs import windows
from gpufilt.cli import main
from gpufilt.core.regions import Region
from gpufilt.selfcheck import difference, timing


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


def test_a_gpu_that_cannot_be_used_fails(emulator, capsys, monkeypatch):
    monkeypatch.setattr("cupy.__version__", "13.6.0")
    status, report = doctor(capsys)
    assert status == 1
    assert "FAILED  set-up: cuda:0 cannot be used: CuPy 13.6.0 is too old" in report


@pytest.fixture
def short_bench(emulator, monkeypatch):
    for name, value in [("_SIDE", 48), ("_CPU_SIDE", 48), ("_CPU_SECONDS", 1e-9)]:
        monkeypatch.setattr(timing, name, value)
    monkeypatch.setattr(timing, "_ROWS", timing._ROWS[:1])
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 1)


def test_bench(short_bench, capsys):
    status, report = doctor(capsys, "--bench")
    assert status == 0
    for table, columns in zip(report.split("###")[1:], (6, 5), strict=True):
        head, *rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| ")]
        assert [x[0] for x in rows] == [f"| median 3 {x}" for x in ("uint8", "uint16", "float32")]
        assert {len(row) for row in [head, *rows]} == {columns}


def test_bench_times_no_wrong_result(short_bench, capsys, monkeypatch):
    planes = windows.planes
    monkeypatch.setattr(windows, "planes", lambda *given: planes(*given[:3], Region((1, 0))))
    monkeypatch.setattr("scipy.ndimage.median_filter", lambda image, size, mode: image)
    status, report = doctor(capsys, "--bench")
    assert status == 1
    assert report.count("| median 3 uint8 | FAILED: ") == 2


def test_bench_without_a_gpu_times_the_cpu(short_bench, capsys, monkeypatch):
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 0)
    status, report = doctor(capsys, "--bench")
    assert status == 0
    assert report.count("| median 3 ") == 3
    assert "No GPU was timed: the NVIDIA driver finds no CUDA device" in report


def test_truncating_is_not_rounding(rng):
    values = rng.uniform(0, 255, 4000)
    rounded = np.rint(values).astype(np.uint8)
    assert difference(np.rint(values + 0.001).astype(np.uint8), rounded, False) is None
    assert "-0.49 on average" in difference(values.astype(np.uint8), rounded, False)


def test_tolerances():
    levels, values = np.arange(5, dtype=np.uint8), np.array([1, np.nan, np.inf], np.float32)
    assert difference(levels + 1, levels, exact=False) is None
    assert difference(levels + 1, levels, exact=True) == "5 of 5 values differ"
    assert difference(levels + 2, levels, exact=False) == "5 of 5 values differ"
    assert difference(values, values, exact=True) is None
    assert difference(values * 1.00001, values, exact=False) is None
    assert difference((levels, values * 1.01), (levels, values), False) == "1 of 3 values differ"
    assert difference(values[::-1], values, exact=False) == "2 of 3 values differ"
