import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage import data, metrics

import gpufilt as gf
from benchmarks import quality
from gpufilt.cli import main
from gpufilt.diagnosis import drawing
from tests.reference.denoising import as_uint8, salted, wave
from tests.support import assert_same

CLEAN = data.astronaut()[:128, 260:388]


@pytest.fixture
def gpufilt(tmp_path, monkeypatch, capsys, rng):
    """Runs a command in a folder that holds clean.png and noisy.png."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(drawing, "DPI", 30)
    gf.write_image("clean.png", CLEAN)
    gf.write_image("noisy.png", salted(rng, CLEAN, 0.1))

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, "".join(capsys.readouterr())

    return run


def texts(svg):
    """Matplotlib puts each text into a comment."""
    return re.findall(r"<!-- (.*?) -->", Path(svg).read_text())


@pytest.mark.parametrize("name", ["noisy.png", "-é $a$ [b] 'c'.png"])
def test_inspect_ends_with_the_command_that_cleans(gpufilt, rng, name):
    image = salted(rng, as_uint8(CLEAN + wave(CLEAN.shape, (0.2, 0.11), 20)), 0.1)
    gf.write_image(name, image)
    status, report = gpufilt("inspect", "--plot", "sheet.svg", "--", name)
    assert status == 0
    assert "PNG, 128 wide, 128 high, RGB, uint8" in report
    assert f"0 to 255, mean {image[..., 1].mean():.5g}" in report
    assert "pepper (0) or salt (255)" in report
    assert {name, "Histogram", "periodic noise"} <= set(texts("sheet.svg"))
    program, *arguments = shlex.split(report.splitlines()[-1])
    assert (program, gpufilt(*arguments)[0]) == ("gpufilt", 0)
    assert_same(gf.read_image(arguments[3]).pixels, gf.denoise(image))


def test_inspect_of_a_clean_file(gpufilt, backend):
    assert "It is nearly clean" in gpufilt("inspect", "clean.png", "--device", backend.device)[1]
    gf.write_image("drawing.png", CLEAN // 128 * 100 + np.uint8([0, 10, 20]))
    status, report = gpufilt("inspect", "drawing.png", "--device", backend.device)
    assert (status, report.splitlines()[-1]) == (0, "There is nothing to clean.")


def test_pages_are_chosen_and_cleaned_one_by_one(gpufilt):
    pages = [gf.read_image(name).pixels for name in ("clean.png", "noisy.png")]
    gf.write_image("stack.tif", np.stack(pages))
    report = gpufilt("inspect", "stack.tif")[1]
    assert "nearly clean: page 1\n" in report
    assert "impulse noise: page 2\n" in report
    assert "-f denoise:spatial_dims=3\n" in report
    assert gpufilt("inspect", "stack.tif", "--page", "2")[1].endswith("-f denoise\n")
    assert "from 1 to 2, not 3" in gpufilt("inspect", "stack.tif", "--page", "3")[1]


def test_compare_scores_each_candidate(gpufilt, backend):
    steps = ["median:size=3", "denoise:effort=fast", "median:size=3 median:size=3,times=2"]
    options = [word for step in steps for word in ("-f", step)]
    options += ["--reference", "clean.png", "-o", "sheet.svg", "--device", backend.device]
    gf.write_image("clean.png", CLEAN[:40, :48])
    gf.write_image("noisy.png", noisy := gf.read_image("noisy.png").pixels[:40, :48])
    status, report = gpufilt("compare", "noisy.png", *options)
    assert status == 0
    for step in steps:
        result = gf.Pipeline(step)(noisy)
        (line,) = [line for line in report.splitlines() if line.startswith(step + "  ")]
        decibels, similarity = map(float, re.search(r" ms +(\S+) dB +(\S+)", line).groups())
        expected = metrics.peak_signal_noise_ratio(CLEAN[:40, :48], result)
        assert decibels == pytest.approx(expected, abs=0.02)
        expected = metrics.structural_similarity(CLEAN[:40, :48], result, channel_axis=-1)
        assert similarity == pytest.approx(expected, abs=0.001)
        assert line.endswith("best") == step.startswith("denoise")
    assert {"reference", "input", *" ".join(steps).split()} <= set(texts("sheet.svg"))


def test_inspect_names_a_transparency_mask(gpufilt):
    with tifffile.TiffWriter("masked.tif") as writer:
        writer.write(CLEAN, metadata=None)
        writer.write(CLEAN[..., 0] > 99, photometric="mask", subfiletype=4, metadata=None)
    status, report = gpufilt("inspect", "masked.tif", "--page", "2")
    assert (status, "transparency mask" in report) == (0, True)


def test_inspect_sees_no_data_as_the_steps_do(gpufilt, rng):
    image = rng.normal(CLEAN[..., 1] / 255, 0.05).astype(np.float32)
    image[:30] = -9999
    tifffile.imwrite("map.tif", image, extratags=[(42113, "s", 0, "-9999", True)])
    report = gpufilt("inspect", "map.tif")[1]
    assert "23.4% no-data" in report
    assert gpufilt(*shlex.split(report.splitlines()[-1])[1:])[0] == 0
    assert_same(tifffile.imread("map-clean.tif") == -9999, image == -9999)


def test_deep_panels_are_neither_washed_out_nor_black(gpufilt):
    image = 1000 + np.arange(1600, dtype=np.uint16).reshape(40, 40) // 16
    image[::7, ::7] = 65535
    gf.write_image("deep.tif", image)
    steps = ["-f", "median:size=3", "-f", "equalize"]
    assert gpufilt("compare", "deep.tif", *steps, "-o", "sheet.svg")[0] == 0
    shown = [re.fullmatch(r"black (\S+), white (\S+)", text) for text in texts("sheet.svg")]
    original, median, equalized = ((float(m[1]), float(m[2])) for m in shown if m)
    assert original == median == pytest.approx((1000, 1099), abs=2)
    assert equalized[1] > 60000


def test_few_levels_are_drawn_from_black_to_white():
    assert drawing.Display.suiting(np.zeros((2, 2, 1), np.uint8), levels=16) == (0, 15)


def test_compare_needs_only_a_file(gpufilt):
    status, report = gpufilt("compare", "noisy.png")
    assert status == 0
    assert report.count(" ms") == 6
    assert "PSNR" not in report
    assert gf.read_image("noisy-compare.png").pixels.std() > 20


@pytest.mark.parametrize(
    "image",
    [
        np.full((1, 1), 9, np.uint8),
        np.eye(40, dtype=bool),
        np.full((40, 3), np.nan, np.float32),
        np.full((9, 50, 4), 200, np.uint8),
    ],
    ids=["tiny", "binary", "nan", "constant with alpha"],
)
def test_degenerate_images_get_sheets(gpufilt, image):
    gf.write_image("odd.tif", image)
    assert gpufilt("inspect", "odd.tif", "--plot", "a.png")[0] == 0
    assert gpufilt("compare", "odd.tif", "-f", "denoise", "--reference", "odd.tif")[0] == 0
    assert Path("a.png").exists()
    assert Path("odd-compare.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect absent.png", "absent.png: no such file"),
        ("inspect noisy.png --plot noisy.png --overwrite", "its own input"),
        ("inspect noisy.png --plot clean.png", "pass --overwrite"),
        ("inspect noisy.png --plot sheet.txt", "must end in"),
        ("inspect noisy.png --plot nowhere/sheet.png", "no folder"),
        ("inspect noisy.png --max-pixels 100", "too large"),
        ("compare noisy.png --reference clean.png -o clean.png --overwrite", "its own input"),
        ("compare noisy.png -f medain", "did you mean 'median'"),
        ("compare noisy.png -f ''", "needs a step"),
        ("compare noisy.png --crop 5", "ROW,COLUMN"),
        ("compare noisy.png --crop 5,128", "column must be an integer from 0 to 127"),
        ("compare noisy.png --reference small.png", "the reference must have"),
        ("compare small.png -f dct-denoise:noise_sigma=[1,2]", "dct-denoise:noise_sigma=[1,2]: "),
    ],
)
def test_refusals_write_nothing(gpufilt, arguments, message):
    gf.write_image("small.png", CLEAN[:9])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, report = gpufilt(*shlex.split(arguments))
    assert status == 2
    assert message in report
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_without_matplotlib_the_commands_say_how_to_get_it(gpufilt, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert gpufilt("inspect", "noisy.png")[0] == 0
    for arguments in (("inspect", "noisy.png", "--plot", "a.png"), ("compare", "noisy.png")):
        status, report = gpufilt(*arguments)
        assert status == 2
        assert 'pip install ".[plot]"' in report


def test_the_quality_benchmark_keeps_its_sets_apart(gpufilt):
    gf.write_image("camera.png", data.camera())
    assert set(quality.photographs(Path())) == {*quality.REPORTING, "clean", "noisy"}
    assert not set(quality.REPORTING) & set(quality.TUNING)


def test_the_quality_benchmark_fills_its_tables(monkeypatch):
    monkeypatch.setattr(quality, "PEERS", {"idle": lambda image: image})
    monkeypatch.setattr(quality, "NOISES", quality.NOISES[::4])
    margins, clean, confusion = quality.report({"corner": CLEAN[:64, :64]})
    assert re.search(r"sigma 10 \| [\d.]+ \| \+1.5 \| \*\*\+[\d.]+\*\* \|.* -[\d.]+ \|", margins)
    assert re.search(r"Of 2 clean.* [3-9]\d\.\d at worst", clean)
    assert "| Salt and pepper, 10% | 0 | 2 | 0 | 0 | 0 | 0 | 2 of 2 |" in confusion
