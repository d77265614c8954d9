"""Runs on a real ``dask.distributed`` cluster of two worker processes, on loopback."""

import functools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import closing, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

import gpufilt as gf
from gpufilt.batch import cluster, record
from tests.running import STEP, contents, documented_runs, make_images, run

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

# Every process of the run notes each address that it uses, and refuses any but loopback.
SITECUSTOMIZE = """
import sys

def watch(event, arguments):
    if event in ("socket.bind", "socket.connect") and isinstance(arguments[1], tuple):
        with open({log!r}, "a") as log:
            print(event, arguments[1][0], file=log)
        if arguments[1][0] != "127.0.0.1":
            raise PermissionError("only loopback")

sys.addaudithook(watch)
"""


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUFILT_NUM_THREADS", "2")
    monkeypatch.setattr("gpufilt.core.threads._count", 2)
    make_images("in", 24)
    run("in", "-o", "expected", "-f", STEP)
    return contents("expected")


def die_once(image, folder):
    """The first worker to filter an image after some are done is killed, with a file open."""
    if len(contents(folder / "out")) >= 4:
        try:
            (folder / "killed").touch(exist_ok=False)
        except FileExistsError:
            return image
        with gf.io.complete_file(folder / "out" / "023.png"):
            os.kill(os.getpid(), signal.SIGKILL)
    return image


def test_the_documented_local_cluster_stays_on_loopback(tmp_path):
    Path("sitecustomize.py").write_text(SITECUSTOMIZE.format(log=str(tmp_path / "sockets")))
    Path("in").rename("photos")
    run("photos", "-o", "here", "-f", "median:7")
    Path("photos/bad.png").touch()
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    (job,) = documented_runs(2)
    ended = subprocess.run(
        [sys.executable, "-m", "gpufilt", *job],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": path},
        timeout=600,
    )
    used = set(Path("sockets").read_text().splitlines())
    assert used == {"socket.bind 127.0.0.1", "socket.connect 127.0.0.1"}
    assert (ended.returncode, ended.stderr) == (1, "failed: photos/bad.png: the file is empty\n")
    assert f"24 of 25 files on a Dask cluster ({gf.devices()[:2][-1]})" in ended.stdout
    assert contents("clean-cluster") == contents("here")
    assert "24 already" in run("photos", "-o", "clean-cluster", "-f", "median:7", "--resume").out


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_losing_a_worker_loses_no_file(expected, tmp_path):
    steps = [functools.partial(die_once, folder=tmp_path), STEP]
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": 0})
    with impatient, cluster.connected("local") as client:
        assert len(client.nthreads()) == 2
        address = client.scheduler.address
        summary = gf.process_files("in", "out", steps, scheduler=address, device="cpu")
        client.wait_for_workers(2, timeout=300)  # the lost one is replaced
        assert len(client.cluster.workers) == 2
    assert Path("killed").exists()
    assert (summary.ok, summary.done) == (True, 24)
    assert contents("out") == expected
    assert contents("out", hidden=True).keys() - expected.keys() == {record.NAME}


def test_only_the_file_that_kills_workers_fails(expected, monkeypatch):
    """Dask gives up on the innocent tasks of a dying worker too; this client, on 002.png."""
    deaths = ["001.png", "001.png", "002.png"]

    def submit(function, *arguments, key):
        if not arguments:
            return function()
        future, name = Future(), function.args[0].key
        if name in deaths:
            deaths.remove(name)
            future.set_exception(distributed.KilledWorker(key, None, 3))
        else:
            future.set_result(function(*arguments))
        return future

    client = SimpleNamespace(status="running", nthreads=lambda: {"worker": 1}, submit=submit)
    executor = cluster.open_executor(["cpu"], threading.Event())
    monkeypatch.setattr(cluster, "_executor", lambda device: (["cpu"], executor))
    monkeypatch.setattr(cluster, "connected", lambda *_: nullcontext(client))
    with closing(executor):
        ran = run("in", "-o", "out", "-f", STEP, "--scheduler", "mock")
    assert ran.err.startswith("failed: in/001.png: every worker that took it died")
    assert contents("out").keys() == expected.keys() - {"001.png"}


def test_a_bad_address_is_refused_before_anything_is_written():
    ran = run("in", "-o", "out", "-f", STEP, "--scheduler", "no such protocol://")
    assert ran.status == 2
    assert "no Dask scheduler answers" in ran.err
    assert not Path("out").exists()
