"""Other programs rewrite inputs, hold outputs open and share the output folder."""

import json
import os
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch import large_stacks, record
from gpufilt.io import atomic
from tests.running import contents, make_images, run


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rewrite(path):
    """In place, to the same size; and like some tools, it sets the time back."""
    path = max(Path(path).rglob("*"), key=lambda x: len(x.parts), default=Path(path))
    before = record.stamp_of_input(str(path))
    for _ in range(10_000):  # until the clock has ticked
        with path.open("r+b") as file:
            file.write(path.read_bytes())
        os.utime(path, ns=(before[1], before[1]))
        if record.stamp_of_input(str(path)) != before:
            return


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.zarr"])
def test_an_input_rewritten_between_tiles_fails(name, monkeypatch):
    if name == "a.zarr":
        pytest.importorskip("zarr").create_array(name, data=np.ones((999, 999)), chunks=(99, 99))
    else:
        gf.write_image(name, np.ones((1200, 1200), np.uint8))
    monkeypatch.setattr(large_stacks.Filtering, "advance", lambda *_: rewrite(name))
    ran = run(name, "-o", "out", "-f", "negative", "--memory", "2M")
    assert (ran.status, contents("out")) == (1, {})
    assert "it was changed or removed while it was being read" in ran.err


@pytest.mark.parametrize(("options", "written"), [([], 2), (["--stack"], 0)])
def test_an_input_rewritten_while_it_is_decoded_fails(options, written, monkeypatch):
    make_images("in", 3)
    load = gf.io.load

    def disturbed(path, *arguments):
        if path.endswith("001.png"):
            rewrite(path)
        return load(path, *arguments)

    monkeypatch.setattr(gf.io, "load", disturbed)
    ran = run("in", "-o", "out", "-f", "median", *options)
    assert (ran.status, len(contents("out"))) == (1, written)
    assert "was changed" in ran.err


@pytest.fixture
def held_open(monkeypatch):
    """Windows's rule: so many tries to replace each of these names are refused."""
    replace, tries = Path.replace, {}

    def refusing(source, target):
        if tries.get(target.name):
            tries[target.name] -= 1
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(atomic, "_ON_WINDOWS", True)
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(Path, "replace", refusing)
    return tries


def test_outputs_that_are_held_open(held_open):
    make_images("in", 2)
    assert run("in", "-o", "out", "-f", "median").status == 0
    old = contents("out")
    with Path("out", record.NAME).open("a") as file:
        file.write('{"torn')
    held_open |= {"000.png": 2, "001.png": 99, record.NAME: 99}
    ran = run("in", "-o", "out", "-f", "negative", "--overwrite")
    assert "001.png cannot be written: it is open in another program" in ran.err
    assert [name for name, data in contents("out").items() if data == old[name]] == ["001.png"]
    assert not list(Path("out").glob("*.part"))
    held_open.clear()
    assert "1 already done" in run("in", "-o", "out", "-f", "negative", "--resume").out


@pytest.mark.skipif(sys.platform != "win32", reason="other systems replace an open file")
def test_an_output_that_is_really_open():
    make_images("in", 1)
    make_images("out", 1)
    with Path("out", "000.png").open("rb"):
        assert "open in another" in run("in", "-o", "out", "-f", "median", "--overwrite").err


def test_a_run_knows_whether_it_is_alone(tmp_path):
    with closing(record.FolderLock(tmp_path)) as first:
        assert first.claim()
        first.share()
        with closing(record.FolderLock(Path())) as second:
            assert not second.claim()
        assert first.claim()


def test_windows_goes_by_the_time_of_change_but_reads_records_that_lack_it(monkeypatch):
    def resumed():
        return gf.process_files("in", "out", "median", resume=True, device="cpu").skipped

    make_images("in", 1)
    monkeypatch.setattr(record.FolderLock, "claim", lambda _: True)
    monkeypatch.setattr(record, "_ON_WINDOWS", False)
    assert resumed() == 0
    monkeypatch.setattr(record, "_ON_WINDOWS", True)
    monkeypatch.setattr(record.win32, "change_time", lambda _: 5)
    assert resumed() == 1
    Path("out", "000.png").unlink()
    assert (resumed(), resumed()) == (0, 1)
    assert json.loads(Path("out", record.NAME).read_text().splitlines()[-1])["read"][2] == 5
    monkeypatch.setattr(record.win32, "change_time", lambda _: 6)
    assert resumed() == 0
