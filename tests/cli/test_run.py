import contextlib
import functools
import json
import os
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpufilt as gf
from gpufilt.batch import file_tasks
from gpufilt.batch.memory import parse_memory
from gpufilt.cli import main
from tests.running import STEP, contents, gpufilt, make_images, pixels, run
from tests.support import assert_same, random_image


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_tree_is_mirrored_and_filtered(backend):
    names = make_images("café [1]", ["a.png", "sub dir/B.PNG", "sub dir/deep/[bold]é.tif"])
    make_images("café [1]", [".hidden.png", ".cache/a.png"])
    Path("café [1]/notes.txt").write_text("no image")
    steps = ["-f", STEP, "-f", "min-median:size=5"]
    ran = run("café [1]", "-o", "out", *steps, "--device", backend.device)
    assert (ran.status, ran.err) == (0, "")
    assert f"3 of 3 files on {backend.device}" in ran.out
    assert all(text in ran.out for text in ("hidden (2)", "no image (1)", "decode", "encode"))
    assert list(contents("out")) == names
    for name in names:
        expected = gf.min_median(gf.max_median(pixels(Path("café [1]", name))))
        assert_same(pixels(Path("out", name)), expected)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (["in [1]/*.png"], ["B.PNG", "a.png"]),
        (["in [1]/**/*.png"], ["B.PNG", "a.png", "sub/d.png"]),
        (["in [1]/**"], ["B.PNG", "a.png", "c.bmp", "sub/d.png"]),
        (["in*/s?b"], ["in [1]/sub/d.png"]),
        (["in [1]/a.png", "in [1]/sub/d.png", "in [1]/notes.txt"], ["a.png", "d.png"]),
        (["in [1]/sub", "./in [1]/sub/d.png"], ["d.png"]),
        (["in [1]/a.png"], ["a.png"]),
    ],
)
def test_inputs_are_files_folders_and_globs(inputs, expected):
    make_images("in [1]", ["a.png", "B.PNG", "c.bmp", "sub/d.png", ".e.png"])
    Path("in [1]/notes.txt").write_text("no image")
    assert run(*inputs, "-o", "out", "-f", STEP).status == 0
    assert sorted(contents("out")) == expected


@pytest.mark.parametrize("source", ["in", "in/**/*.png"])
def test_the_output_folder_is_no_input(source):
    make_images("in", 2)
    for _ in range(2):
        ran = run(source, "-o", "in/out", "-f", STEP, "--overwrite")
    assert "output folder (1)" in ran.out
    assert list(contents("in/out")) == ["000.png", "001.png"]


def make_link(name, target):
    with contextlib.suppress(OSError):
        Path(name).symlink_to(Path(target), Path(name).parent.joinpath(target).is_dir())
    if not Path(name).is_symlink():
        pytest.skip("this system, or this user of it, makes no links")


def test_links_are_followed_but_not_in_circles():
    make_images(".", ["in/a.png", "elsewhere/b.png"])
    make_link("in/more", "../elsewhere")
    make_link("in/again", ".")
    make_link("in/broken.png", "nowhere")
    ran = run("in", "-o", "out", "-f", STEP)
    assert (ran.status, list(contents("out"))) == (1, ["a.png", "more/b.png"])
    assert "broken.png: no such file" in ran.err


@pytest.mark.parametrize(
    ("arguments", "path", "format"),
    [
        (["a.png", "-o", "new/b.TIF"], "new/b.TIF", "TIFF"),
        (["a.png", "-o", "out", "--format", "JPG"], "out/a.jpg", "JPEG"),
        (["a.png", "-o", ".", "--format", "bmp"], "a.bmp", "BMP"),
        (["a.png", "-o", "b.png/"], "b.png/a.png", "PNG"),
        (["bare", "-o", "out"], "out/bare", "PNG"),
        (["misnamed.jpg", "-o", "out"], "out/misnamed.jpg", "PNG"),
    ],
)
def test_the_outputs_name_and_format(arguments, path, format):
    make_images(".", ["a.png"])
    for name in ("bare", "misnamed.jpg"):
        Path(name).write_bytes(Path("a.png").read_bytes())
    assert run(*arguments, "-f", STEP).status == 0
    with Image.open(path) as image:
        assert image.format == format


def test_one_file_leaves_nothing_else_and_takes_a_quality():
    make_images(".", ["a.png"])
    assert run("a.png", "-o", "fine.jpg", "-f", STEP, "--quiet") == (0, "", "")
    run("a.png", "-o", "coarse.jpg", "-f", STEP, "--quality", "10")
    files = contents(".", hidden=True)
    assert list(files) == ["a.png", "coarse.jpg", "fine.jpg"]
    assert len(files["coarse.jpg"]) < len(files["fine.jpg"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in -o out -f max-medain", "did you mean 'max-median'"),
        ("in -o out -f max-median:size=4", "size must be odd"),
        ("in -o out --pipeline none.toml", "none.toml: No such file"),
        ("in missing -o out", "missing: there is no such file"),
        ("in/*.gif -o out", "nothing matches"),
        ("empty -o out", "no images in empty (passed over: no image (1))"),
        ("in other -o out", "in/a.png and other/a.png would both be written to out/a.png"),
        ("in -o out --format tiff", "would both be written to out/a.tif"),
        ("in nested -o out", "a file and a folder"),
        ("in -o nested", "is a folder"),
        ("in -o in --overwrite", "inputs are never overwritten"),
        ("in/a.png -o in/../in/a.png --resume", "inputs are never overwritten"),
        ("links -o in --overwrite", "is the input links/a.png"),
        ("in -o other", "other/a.png exists already; use --overwrite"),
        ("in -o out --overwrite --resume", "not both"),
        ("in -o empty/notes.txt", "must be a folder"),
        ("in -o empty/notes.txt/out", "the output folder cannot be written"),
        ("in -o out.png", "names one file"),
        ("in/a.png -o out.heic", ".heic is no format"),
        ("in/a.png -o b.png --format tiff", "the output's name"),
        ("in -o out --format tifff", "did you mean 'tiff'"),
        ("in -o out --quality 0", "quality must be"),
        ("in -o out --max-pixels 0", "max_pixels must be"),
        ("in -o out --memory lots", "such as '512M'"),
        ("in -o out --device gpu", "'cuda:all'"),
        ("in -o out --device cuda:99", "cuda"),
        ("in -o out --report in/a.png", "the report needs a name"),
        ("in -o out --report empty/notes.txt", "is no report"),
    ],
)
def test_a_bad_job_is_refused_before_anything_is_written(arguments, message):
    make_images(".", ["in/a.png", "in/a.bmp", "other/a.png", "nested/a.png/b.png"])
    for name in ("empty", "links"):
        Path(name).mkdir()
    Path("empty/notes.txt").write_text("mine")
    if "links" in arguments:
        make_link("links/a.png", "../in/a.png")
    before = contents(".", hidden=True)
    ran = run(*arguments.split(), "-f", STEP)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert message.lower() in ran.err.lower().replace(os.sep, "/")
    assert contents(".", hidden=True) == before
    assert not Path("out").exists()


@pytest.mark.parametrize("steps", [[], ["-f", ""]])
def test_a_run_needs_a_step(steps):
    make_images("in", 1)
    assert run("in", "-o", "out", *steps)[::2] == (
        2,
        "error: give a step, such as -f median:size=3, or --pipeline FILE\n",
    )


def test_a_mask_is_an_input_too():
    make_images("in", ["a.png"])
    make_images("out", ["a.png"], (3, 3))
    ran = run("in", "-o", "out", "-f", "median:footprint=out/a.png", "--overwrite")
    assert ran.status == 2
    assert "inputs are never overwritten" in ran.err


def test_bad_files_are_named_and_the_rest_go_on():
    make_images("in", 2)
    make_images("in", ["huge.png"], (40, 40))
    Path("in/[red]empty\x9b.png").touch()  # a terminal's escape, of the kind that Windows allows
    Path("in/cut.png").write_bytes(Path("in/000.png").read_bytes()[:200])
    np.save("in/signed.npy", np.zeros((5, 5), np.int8))
    step = f"{STEP},mode=constant,cval=200"
    ran = run("in", "-o", "out", "-f", step, "--max-pixels", 1000, "--report", "log/r.jsonl", "-q")
    assert (ran.status, ran.out, list(contents("out"))) == (1, "", ["000.png", "001.png"])
    assert f"failed: in{os.sep}[red]empty\\x9b.png: the file is empty" in ran.err
    lines = [json.loads(line) for line in Path("log/r.jsonl").read_text().splitlines()]
    report = {Path(line["input"]).as_posix(): line for line in lines}
    assert len(lines) == 6
    assert report["in/001.png"]["output"] == f"out{os.sep}001.png"
    assert report["in/001.png"]["status"] == "done"
    assert all(report["in/001.png"]["seconds"][name] > 0 for name in ("decode", "filter", "encode"))
    for name, cause in {"huge.png": "too large", "cut.png": "trunc", "signed.npy": "cval"}.items():
        assert report[f"in/{name}"]["status"] == "failed"
        assert cause in report[f"in/{name}"]["error"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems' names are Unicode")
def test_a_name_that_is_no_utf_8_is_filtered_and_resumed():
    make_images("in", [os.fsdecode(b"caf\xe9.png")])
    assert run("in", "-o", "out", "-f", STEP, "--report", "r.jsonl").status == 0
    assert "1 already done" in run("in", "-o", "out", "-f", STEP, "--resume").out


def test_pages_alpha_and_narrow_images_keep_their_meaning(rng):
    Path("in").mkdir()
    pages, rgba = random_image(rng, (5, 9, 3), "uint8"), random_image(rng, (9, 9, 4), "uint8")
    tifffile.imwrite("in/pages.tif", pages, photometric="minisblack")
    Image.fromarray(rgba).save("in/alpha.png")
    assert run("in", "-o", "out", "-f", STEP).status == 0
    assert_same(tifffile.imread("out/pages.tif"), gf.max_median(pages, channel_axis=None))
    assert_same(pixels("out/alpha.png"), np.dstack([gf.max_median(rgba[..., :3]), rgba[..., 3]]))


def test_12_bit_data_has_a_12_bit_grey_scale():
    Path("deep.pgm").write_bytes(b"P2 3 1 4095\n0 95 4095\n")
    for step, expected in {
        "add-impulse-noise:amount=1,salt=1": [4095, 4095, 4095],
        "add-noise:scale=0,offset=100": [100, 195, 4095],
    }.items():
        assert run("deep.pgm", "-o", "out.pgm", "-f", step, "--overwrite")[::2] == (0, "")
        assert gf.read_image("out.pgm").pixels.tolist() == [expected]


def test_a_last_rescale_fills_the_grey_scale_of_a_format_without_floats():
    Path("in").mkdir()
    Path("in/deep.pgm").write_bytes(b"P2 3 1 4095\n10 20 30\n")
    Path("in/usual.pgm").write_bytes(b"P2 3 1 255\n10 20 30\n")
    np.save("in/floats.npy", np.array([[10, 20, 30]], np.uint8))
    assert run("in", "-o", "out", "-f", "laplacian", "-f", "rescale")[::2] == (0, "")
    assert gf.read_image("out/deep.pgm").pixels.tolist() == [[4095, 2048, 0]]
    assert gf.read_image("out/usual.pgm").pixels.tolist() == [[255, 128, 0]]
    assert np.load("out/floats.npy").tolist() == [[1, 0.5, 0]]


def test_a_loss_is_a_warning_that_names_the_file():
    make_images("in", ["a.png"], (9, 9, 4))
    ran = run("in", "-o", "out", "-f", STEP, "--format", "jpeg")
    assert ran.status == 0
    assert ran.err.startswith(f"warning: in{os.sep}a.png: ")
    assert "alpha" in ran.err
    assert "1 with warnings" in ran.out


def test_saved_steps_go_before_the_others():
    make_images(".", ["a.png"])
    gf.Pipeline(STEP).save("recipe.toml")
    assert run("a.png", "-o", "b.png", "-f", "min-median", "--pipeline", "recipe.toml").status == 0
    assert_same(pixels("b.png"), gf.min_median(gf.max_median(pixels("a.png"))))


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    make_images("in", 2)
    Path("in/[red]x.png").touch()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with pytest.raises(SystemExit):
        main(["run", "in", "-o", "out", "-f", STEP, "--device", "cpu"])
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("3/3 files", " left", f"in{os.sep}[red]x.png"))
    assert "files/s" in shown or " s a file" in shown


def test_python_callers_get_a_summary_and_warnings():
    make_images("in", 2)
    Path("in/bad.png").touch()
    with pytest.warns(UserWarning, match="bad.png: the file is empty"):
        summary = gf.process_files(Path("in"), "out", [STEP, np.flipud], device="cpu")
    assert (summary.ok, summary.done, summary.devices) == (False, 2, ["cpu"])
    assert [failure.input for failure in summary.failures] == [f"in{os.sep}bad.png"]
    assert_same(pixels("out/000.png"), gf.max_median(pixels("in/000.png"))[::-1])
    with pytest.raises(FileExistsError):
        gf.process_files(["in"], "out", STEP)


def test_the_three_stages_overlap(monkeypatch):
    """The first file is not written until a later one is filtered and one more decoded."""
    make_images("in", 8)
    seen = {"decode": threading.Semaphore(0), "filter": threading.Semaphore(0)}
    load, save, first = gf.io.load, gf.io.save, threading.Lock()

    def slow_save(*arguments, **keywords):
        if first.acquire(blocking=False):
            assert all(stage.acquire(timeout=60) for stage in seen.values() for _ in range(3))
        return save(*arguments, **keywords)

    monkeypatch.setattr(gf.io, "load", lambda *both: seen["decode"].release() or load(*both))
    monkeypatch.setattr(gf.io, "save", slow_save)
    monkeypatch.setattr("gpufilt.core.threads._count", 2)
    assert gf.process_files("in", "out", lambda image: seen["filter"].release() or image).ok


@pytest.mark.parametrize(("memory", "most"), [("1M", 4), ("1G", 36)])
def test_decoding_does_not_run_away_from_a_slow_filter(monkeypatch, memory, most):
    Path("in").mkdir()
    for index in range(80):
        np.save(f"in/{index}.npy", np.zeros((256, 256), np.uint8))
    started, ended, decode = [], [], file_tasks.FileTask.decode

    def counting(*arguments):
        works = decode(*arguments)
        started.append(len(started) + 1 - len(ended))
        return works

    monkeypatch.setattr(file_tasks.FileTask, "decode", counting)
    monkeypatch.setattr("gpufilt.core.threads._count", 2)
    save = gf.io.save
    monkeypatch.setattr(gf.io, "save", lambda *a, **k: ended.append(1) or save(*a, **k))
    gf.process_files("in", "warm", np.copy, device="cpu")
    started.clear(), ended.clear()
    tracemalloc.start()
    try:
        gf.process_files(
            "in", "out", lambda image: time.sleep(0.005) or image, memory=memory, device="cpu"
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 < max(started) <= most
    assert peak < (most + 16) * 256 * 256


@pytest.mark.parametrize("name", ["large.npy", "large.tif"])
def test_a_file_larger_than_memory_is_filtered_in_tiles(rng, monkeypatch, name):
    make_images("in", ["small.png"])
    large = random_image(rng, (1200, 1100, 3), "uint8")
    save = np.save if name == "large.npy" else functools.partial(tifffile.imwrite, tile=(64, 64))
    save(f"in/{name}", large)
    job, load, loaded = ("in", "-o", "out", "-f", STEP, "--memory", "2M"), gf.io.load, []
    monkeypatch.setattr(gf.io, "load", lambda *both: loaded.append(both[0]) or load(*both))
    assert run(*job)[::2] == (0, "")
    assert loaded == [f"in{os.sep}small.png"]
    assert_same(gf.read_image(f"out/{name}").pixels, gf.max_median(large))
    assert "2 already done" in run(*job, "--resume").out


def test_tiles_of_a_large_file_shrink_to_fit_the_gpu(emulator, rng):
    large = random_image(rng, (2200, 2000), "uint8")
    np.save("large.npy", large)
    job = (
        "large.npy",
        "-o",
        "out.npy",
        "-f",
        "median:size=1",
        "--memory",
        "4M",
        "--device",
        "cuda",
    )
    before = emulator.used[0]
    assert run(*job).status == 0
    emulator.memory_limit = before + (emulator.peak[0] - before) * 3 // 4
    assert run(*job, "--overwrite")[::2] == (0, "")
    assert_same(np.load("out.npy"), large)


@pytest.mark.parametrize(
    ("text", "count"), [("512M", 512e6), ("1.5 GiB", 3 * 2**29), ("2gb", 2e9), (2**20, 2**20)]
)
def test_sizes_of_memory(text, count):
    assert parse_memory(text) == count


def test_filters_lists_and_describes():
    assert "generalized-max-median" in gpufilt("filters").out
    assert "direction=horizontal" in gpufilt("filters", "Directional_Median").out
    ran = gpufilt("filters", "medain")
    assert ran.status == 2
    assert "did you mean 'median'" in ran.err
