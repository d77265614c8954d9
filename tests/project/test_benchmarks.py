"""The benchmarks' own code. Nothing here looks at a time."""

import re

import numpy as np
import pytest

import gpufilt as gf
from benchmarks import racing, report, timing
from benchmarks.__main__ import main
from benchmarks.cases import Peer, Race
from benchmarks.rows import all_rows
from tests.support import random_image

IMAGE = random_image(np.random.default_rng(0), (20, 30), "uint8")


def race(*peers):
    return Race("row", IMAGE.copy, gf.max_median, peers, 1, peers)


@pytest.fixture(autouse=True)
def one_run_each(monkeypatch):
    monkeypatch.setattr(timing, "_TURN_SECONDS", 0)


def test_a_peer_with_another_result_stops_the_row():
    with pytest.raises(AssertionError, match="not that of idle"):
        racing.run(race(Peer("idle", lambda image: image)), "cpu")


def test_on_a_gpu_such_a_peer_is_named_and_not_timed(emulator, capsys):
    assert racing.run(race(Peer("idle", lambda image: image)), "cuda:0").peers == {}
    assert "idle is left out, as it failed" in capsys.readouterr().err


def test_a_gpu_result_unlike_the_cpus_stops_the_row(emulator):
    def unequal(image):
        return image * isinstance(image, np.ndarray)

    with pytest.raises(AssertionError, match="not that of the CPU"):
        racing.run(race()._replace(ours=unequal), "cuda:0")


def test_a_row_has_every_column(backend, capsys):
    def missing(image):
        raise ModuleNotFoundError(name="rival")

    row = race(Peer("twin", gf.max_median, crop=10), Peer("absent", missing))
    result = racing.run(row, backend.device)
    cells = report.race_line(row, result)[2:-2].split(" | ")
    assert len(cells) == len(report.CPU_COLUMNS if backend.name == "cpu" else report.GPU_COLUMNS)
    assert all(cells[:5])
    assert "(10x10 crop" in cells[2]
    assert "absent is left out, as rival is not installed" in capsys.readouterr().err


def test_the_command_runs_on_a_gpu(emulator, monkeypatch, capsys):
    def cropped(row):
        return row._replace(make=lambda: racing.corner(row.make(), 40))

    rows = [cropped(row) for row in all_rows() if isinstance(row, Race)]
    monkeypatch.setattr("benchmarks.__main__.all_rows", lambda: rows)
    main(["--device", "cuda:1", "^(median 3|mean 5|minimum 15) uint8$"])
    table, remarks = capsys.readouterr()
    assert "With transfers" in table
    assert table.count("| CuPy ") == 3
    assert "failed" not in remarks
    assert {launch.device for launch in emulator.launches} == {1}


def test_passes_keep_the_best_of_each_entrant(monkeypatch, capsys):
    seconds = iter([[3e-6, 2e-6, 1e-6], [1e-6, 6e-6, 1e-6]])
    monkeypatch.setattr(timing, "best_times", lambda runs, clock: next(seconds))
    monkeypatch.setattr("benchmarks.__main__.all_rows", lambda: [race(Peer("twin", gf.max_median))])
    main(["--passes", "2", "--brief"])
    assert re.search(r"row \| 600 \| twin 300[^|]* \| 2x", capsys.readouterr().out)


def test_a_crop_is_eight_windows_wide():
    shapes = set()
    peer = Peer("twin", lambda image: shapes.add(image.shape) or gf.max_median(image), crop=4)
    racing.run(race(peer)._replace(window=2), "cpu")
    assert shapes == {(16, 16)}


def test_duels_are_on_one_thread_and_on_a_larger_image(monkeypatch):
    monkeypatch.setattr(racing, "SIDE", 20)
    monkeypatch.setattr(racing, "LARGE_SIDE", 40)
    monkeypatch.setattr("gpufilt.core.threads._count", 3)
    seen = set()

    def twin(image):
        seen.add((image.shape, gf.get_num_threads()))
        return gf.max_median(image)

    row = race(Peer("twin", twin))._replace(make=IMAGE[:, :20].copy)
    result = racing.with_duels(row, racing.run(row, "cpu"))
    assert seen == {((20, 20), 3), ((20, 20), 1), ((40, 40), 3)}
    assert all(report.race_line(row, result).split(" | ")[5:7])


def test_rows_have_distinct_names(capsys):
    main(["--list"])
    names = capsys.readouterr().out.splitlines()
    assert len(set(names)) == len(names) > 0
