"""The share of the machine that a container or a cluster's job has."""

import os
import sys

import pytest

import gpufilt as gf
from gpufilt.batch.memory import parse_memory
from gpufilt.core import machine

V1 = "5:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f\n1:name=systemd:/other\n"
PERIOD = {"cpu/cpu.cfs_period_us": "100000"}


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def lay_out(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        gf.set_num_threads(None)

    monkeypatch.setattr(machine, "_GROUPS", str(tmp_path))
    monkeypatch.setattr(machine, "_OWN_GROUPS", str(tmp_path / "own"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("GPUFILT_NUM_THREADS", raising=False)
    return lay_out


@pytest.mark.parametrize(
    ("own", "files", "threads"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/jobs/7", {"jobs/cpu.max": "250000 100000", "jobs/7/cpu.max": "max 100000"}, 3),
        (V1, {"cpu/cpu.cfs_quota_us": "200000", **PERIOD}, 2),
        (V1, {"cpu/cpu.cfs_quota_us": "-1", **PERIOD}, 64),
        ("nonsense", {"cpu.max": "0 0"}, 64),
    ],
)
def test_a_quota_sets_the_threads(groups, own, files, threads):
    groups(own, files)
    assert gf.get_num_threads() == threads


@pytest.mark.skipif(sys.platform == "win32", reason="Linux's control groups")
@pytest.mark.parametrize(
    ("own", "name"),
    [("0::/", "memory.max"), ("0::/a/b", "a/memory.max"), (V1, "memory/memory.limit_in_bytes")],
)
def test_a_limit_sets_the_memory(groups, own, name):
    groups(own, {name: "600000000"})
    assert parse_memory(None) == 300_000_000


def test_the_memory_is_asked_of_the_system():
    assert 2**28 < machine.usable_memory() <= pytest.importorskip("psutil").virtual_memory().total
