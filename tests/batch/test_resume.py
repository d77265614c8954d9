"""Nothing is lost: a kill, Ctrl-C, a full disk, an unwritable folder, an input that vanishes."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpufilt as gf
from gpufilt.batch import record
from gpufilt.batch.seeding import seeded
from tests.running import STEP, contents, make_images, pixels, run
from tests.support import ROOT, assert_same

SAMPLE = ROOT / "tests" / "samples" / "resume-v1.jsonl"
JOB = ("in", "-o", "out", "-f", STEP)
NOISE = "add-noise:scale=10"
FILES = 60

# The command line, which sends itself a signal while its tenth file is half written.
SIGNALLING = """
import contextlib, itertools, os, sys, time
from gpufilt.cli import main
from gpufilt.io import files

complete_file, count = files.complete_file, itertools.count(1)

@contextlib.contextmanager
def signalling(path):
    with complete_file(path) as file:
        yield file
        if next(count) == 10:
            file.flush()
            while '"output"' not in open("out/.gpufilt-resume.jsonl").read():
                time.sleep(0.01)  # until the run has heard of the first
            os.kill(os.getpid(), int(sys.argv[1]))

files.complete_file = signalling
main(sys.argv[2:])
"""


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unbroken():
    """The outputs of a run that nothing disturbed. Afterwards, the inputs must be as they were."""
    make_images("in", FILES)
    inputs = contents("in", hidden=True)
    assert run("in", "-o", "unbroken", "-f", STEP).status == 0
    yield contents("unbroken")
    assert contents("in", hidden=True) == inputs


def assert_resumes(unbroken):
    """Part of the job is there, all of it whole, and resuming does the rest."""
    assert 0 < len(contents("out")) < FILES
    assert contents("out").items() <= unbroken.items()
    ran = run(*JOB, "--resume")
    assert ran.status == 0
    assert contents("out") == unbroken
    assert contents("out", hidden=True).keys() - unbroken.keys() == {record.NAME}
    return ran


def redone(*arguments, step=STEP):
    names = []
    summary = gf.process_files(
        "in", "out", step, resume=True, progress=lambda one, _: names.append(one), **dict(arguments)
    )
    assert summary.ok
    return sorted(Path(one.output).name for one in names if one.status == "done")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_signal(unbroken, name):
    number = getattr(signal, name)
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", prelude + SIGNALLING, str(int(number)), "run", *JOB]
    environment = os.environ | {"GPUFILT_NUM_THREADS": "2"}
    ended = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    partial = list(Path("out").glob(".*.part"))
    if name == "SIGKILL":
        assert (ended.returncode, bool(partial)) == (-number, True)
    else:
        assert (ended.returncode, partial) == (130, [])
        assert "stopped: it was interrupted; --resume finishes the " in ended.stderr
    assert "already done" in assert_resumes(unbroken).out


def test_ctrl_c_in_python_ends_every_thread(unbroken):
    def interrupt(outcome, summary):
        if summary.done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gf.process_files("in", "out", STEP, progress=interrupt, device="cpu", memory="1M")
    assert not [one for one in threading.enumerate() if "gpufilt-" in one.name]
    assert "5 already done" in assert_resumes(unbroken).out


def test_a_full_disk_stops_the_run(unbroken, monkeypatch):
    complete_file, count = gf.io.complete_file, itertools.count()

    @contextmanager
    def filling(path):
        with complete_file(path) as file:
            yield file
            if next(count) >= 7:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr("gpufilt.io.files.complete_file", filling)
        patch.setattr("gpufilt.core.threads._count", 2)
        ran = run(*JOB)
    assert ran.status == 1
    assert "cannot be written: no space left on device" in ran.err
    assert "stopped: the disk is full; --resume finishes the 53 files" in ran.err
    assert ran.err.count("failed:") < 53
    assert "7 already done" in assert_resumes(unbroken).out


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX limits")
def test_a_record_that_the_system_cuts_short(unbroken):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max(map(len, unbroken.values())), limits[1]))
    try:
        ran = run(*JOB)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ran.status == 1
    assert f"{record.NAME} cannot be written" in ran.err
    assert "already done" in assert_resumes(unbroken).out
    assert redone() == []


@pytest.mark.parametrize("folder", ["out", "out/locked"])
def test_an_unwritable_folder(monkeypatch, folder):
    make_images("in", ["a.png", "locked/b.png"])
    path_open = Path.open

    def refusing(path, mode="r", *arguments, **keywords):  # modes do not hold back root
        if path.parent == Path(folder) and "r" not in mode:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        return path_open(path, mode, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        ran = run(*JOB)
    assert "cannot be written: permission denied" in ran.err
    assert str(Path(folder)) in ran.err
    assert (ran.status, list(contents("out"))) == ((2, []) if folder == "out" else (1, ["a.png"]))
    assert run(*JOB, "--resume").status == 0
    assert list(contents("out")) == ["a.png", "locked/b.png"]


def test_an_input_that_vanishes(unbroken, monkeypatch):
    def take_away(outcome, summary):
        if summary.finished == 1:
            Path("in/059.png").rename("away.png")

    monkeypatch.setattr("gpufilt.core.threads._count", 2)
    summary = gf.process_files("in", "out", STEP, progress=take_away, device="cpu")
    (failure,) = summary.failures
    assert Path(failure.input) == Path("in/059.png")
    assert failure.error in ("no such file or directory", "file not found")
    Path("away.png").rename("in/059.png")
    assert "59 already done" in assert_resumes(unbroken).out


def test_resuming_redoes_what_changed_and_nothing_else():
    names = make_images("in", ["a.bmp", "b.bmp", "c.bmp", "d.bmp"])
    assert redone() == names
    assert redone() == []
    times = Path("in/a.bmp").stat()
    time.sleep(0.05)  # beyond a tick of the file system's clock
    Image.fromarray(255 - pixels("in/b.bmp")).save("in/a.bmp")
    os.utime("in/a.bmp", ns=(times.st_atime_ns, times.st_mtime_ns))
    Path("out/b.bmp").unlink()
    Path("out/c.bmp").write_bytes(b"")
    assert redone() == names[:3]
    assert_same(pixels("out/a.bmp"), gf.max_median(pixels("in/a.bmp")))
    assert redone(("quality", 50)) == names
    for step in ("min-median", lambda image: image + 1, lambda image: image + 2):
        assert redone(step=step) == names
        assert redone(step=step) == []
    assert len(Path("out", record.NAME).read_text().splitlines()) == 1 + len(names)


def test_a_changed_mask_changes_the_pipeline():
    make_images("in", ["a.png"])
    for mask in (np.ones((1, 1)), np.full((1, 1), 2)):
        np.save("mask.npy", mask)
        assert redone(step="median:footprint=mask.npy") == ["a.png"]


@pytest.mark.parametrize("damage", [b"", b"\0" * 99, b'[1]\n{"output":3}\n\xff{', b"[" * 99999])
def test_a_damaged_record_costs_only_time(damage):
    names = make_images("in", 2)
    redone()
    Path("out", record.NAME).write_bytes(damage + b"\n" * bool(damage))
    assert redone() == names
    assert redone() == []


def test_a_later_record_is_refused_and_kept():
    make_images("in", 1)
    Path("out").mkdir()
    Path("out", record.NAME).write_bytes(b'{"version":2}\n')
    ran = run(*JOB, "--resume")
    assert ran.status == 2
    assert "version 2" in ran.err
    assert contents("out", hidden=True) == {record.NAME: b'{"version":2}\n'}


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX locks")
def test_a_run_leaves_alone_what_another_is_writing():
    make_images("in", 1)
    Path("out").mkdir()
    with closing(record.FolderLock(Path("out"))) as lock, gf.io.complete_file("out/theirs") as file:
        lock.share()
        file.write(b"whole")
        assert run(*JOB, "--resume").status == 0
    assert Path("out/theirs").read_bytes() == b"whole"


@pytest.fixture
def grey_files():
    for name in ("in/a.png", "in/b.png", "in/sub/a.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Image.new("RGB", (40, 40), (128, 128, 128)).save(name)


def test_each_file_has_its_own_noise_from_the_seed_and_its_path(grey_files):
    run("in", "-o", "out", "-f", f"{NOISE},seed=7")
    assert len(set(contents("out").values())) == 3
    shutil.move("in", "moved")
    run("moved/s*/*.png", "-o", "part", "-f", f"{NOISE},seed=7", "--format", "bmp")
    assert_same(pixels("part/sub/a.bmp"), pixels("out/sub/a.png"))
    run("moved", "-o", "other", "-f", f"{NOISE},seed=8")
    assert set(contents("other").values()).isdisjoint(contents("out").values())


def test_each_pass_adds_other_noise(grey_files):
    run("in", "-o", "out", "-f", f"{NOISE},seed=7,times=2", "-f", f"{NOISE},seed=7,times=2")
    assert pixels("out/a.png").std() == pytest.approx(20, rel=0.05)


def test_noise_without_a_seed_is_new_in_each_run_and_the_same_when_resumed(grey_files):
    job = ("in", "-o", "out", "-f", NOISE)
    run(*job)
    first = contents("out")
    run(*job, "--overwrite")
    second = contents("out")
    assert set(first.values()).isdisjoint(second.values())
    Path("out/b.png").unlink()
    assert "2 already done" in run(*job, "--resume").out
    assert contents("out") == second


def test_a_version_1_record_still_resumes(grey_files, monkeypatch):
    """The sample is of a run that was killed while it recorded its second file."""
    Path("out").mkdir()
    shutil.copy(SAMPLE, Path("out", record.NAME))
    Path("out/a.png").write_bytes(b"finished")
    monkeypatch.setattr(record, "stamp_of_input", lambda *_: (96, 1700000000, 1700000001))
    assert redone(step=NOISE) == ["a.png", "b.png"]
    assert Path("out/a.png").read_bytes() == b"finished"
    (step,) = seeded(gf.Pipeline(NOISE).steps, "b.png", 12345)
    assert step.arguments["seed"] == 4147582071391414728
    assert_same(pixels("out/b.png"), step.apply(pixels("in/b.png")))
