import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import gpufilt as gf
from tests.running import gpufilt

SQUARES = np.zeros((8, 10), np.uint8)
SQUARES[1:3, 1:4], SQUARES[3:7, 4:6] = 200, 200


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measure(*arguments, device="cpu"):
    return gpufilt("measure", "--device", device, "-o", "out.csv", "--overwrite", *arguments)


def column(name):
    with Path("out.csv").open(newline="", encoding="utf-8-sig") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_the_steps_make_the_mask_and_the_file_gives_the_intensities(backend):
    Path("in").mkdir()
    coins = data.coins()[:150]
    gf.write_image("in/coins.png", coins)
    gf.write_image("in/dark.png", coins * 0)
    ran = measure("in", "-f", "threshold:140", "-f", "fill-holes", device=backend.device)
    labels, count = ndimage.label(ndimage.binary_fill_holes(gf.threshold(coins, 140)))
    assert ran == (0, f"{count} objects of 2 files in out.csv\n", "")
    assert list(map(int, column("area"))) == np.bincount(labels.ravel())[1:].tolist()
    means = ndimage.mean(coins, labels, range(1, count + 1))
    assert list(map(float, column("mean"))) == pytest.approx(means)
    assert set(map(Path, column("file"))) == {Path("in/coins.png")}


@pytest.mark.parametrize(
    ("arguments", "areas"),
    [
        ([], ["6", "8"]),
        (["--connectivity", 2], ["14"]),
        (["-f", "label:2", "-f", "majority:1"], ["14"]),
        (["--labels"], ["14"]),
        (["--spacing", "0.5"], ["1.5", "2.0"]),
    ],
)
def test_what_counts_as_an_object(arguments, areas):
    gf.write_image("in.png", SQUARES)
    assert measure("in.png", *arguments)[::2] == (0, "")
    assert column("area") == areas


def test_pages_volumes_and_projections():
    stack = np.broadcast_to(SQUARES, (2, 3, 8, 10))
    metadata = {"axes": "TZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(2, 2), metadata=metadata)
    for arguments, pages, areas in [
        ([], "112233445566", [6, 8] * 6),
        (["--volume"], "1144", [18, 24] * 2),
        (["-f", "median:3x1x1", "--along", "T"], "112233", [12, 16] * 3),
        (["--volume", "--spacing", "file"], "1144", [9, 12] * 2),
        (["-f", "project:max"], "1144", [6, 8] * 2),
    ]:
        assert measure("in.tif", *arguments)[::2] == (0, "")
        assert ("".join(column("page")), list(map(float, column("area")))) == (pages, areas)


def test_no_data_is_in_no_object_and_joins_none(backend):
    row = np.array([[5, 5, 9999, 5, 0]], np.uint16)
    tifffile.imwrite("in.tif", row, extratags=[(42113, "s", 0, "9999", True)])
    assert measure("in.tif", "-f", "maximum:1", device=backend.device)[::2] == (0, "")
    assert (column("area"), column("maximum")) == (["2", "1"], ["5", "5"])


def test_grey_and_colour_share_a_table_and_a_bad_file_costs_only_its_rows():
    gf.write_image("a.png", SQUARES)
    gf.write_image("b.png", np.dstack([SQUARES] * 3))
    gf.write_image("c.png", np.dstack([SQUARES, SQUARES, SQUARES * 0]))
    Path("d.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    ran = measure(".")
    assert ran.status == 1
    assert "c.png: the mask has 3 channels that differ; begin with -f to-grey" in ran.err
    assert "d.png" in ran.err
    assert (column("mean"), column("mean_2")) == (
        ["200.0"] * 2 + [""] * 2,
        [""] * 2 + ["200.0"] * 2,
    )


@pytest.mark.parametrize("name", ["=1+1.png", "+1.png", "@a.png", "007", "MAR1", "é, a;=b.png"])
def test_a_name_stays_text_and_still_names_the_file(name):
    gf.write_image("in.png", SQUARES)
    Path("in.png").rename(name)
    assert measure(name).status == 0
    written = column("file")[0]
    assert Path(written) == Path(name)
    assert written[0] in ".é"


def test_what_is_no_mask_gets_a_warning():
    gf.write_image("in.png", data.coins())
    assert "end the steps with a threshold" in measure("in.png").err


def test_a_table_is_not_lost():
    Path("out.csv").write_text("mine")
    Path("bad.png").write_text("nothing")
    assert "--overwrite" in gpufilt("measure", "bad.png", "-o", "out.csv").err
    assert "ends in .csv" in gpufilt("measure", "bad.png", "-o", "bad.png", "--overwrite").err
    assert measure("bad.png").status == 2
    assert sorted(path.name for path in Path().iterdir()) == ["bad.png", "out.csv"]
    assert Path("out.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "steps",
    [
        ["threshold:otsu"],
        ["threshold:otsu", "negative", "negative", "fill-holes"],
        ["threshold:otsu", "median:1", "threshold:0,absolute=true", "label"],
        ["local-threshold:21", "remove-small-objects:2"],
    ],
)
def test_the_black_of_a_signed_file_is_background(steps):
    gf.write_image("in.tif", SQUARES.astype(np.int16) - 100)
    assert measure("in.tif", *(x for step in steps for x in ("-f", step)))[::2] == (0, "")
    assert (column("area"), column("mean")) == (["6", "8"], ["100.0"] * 2)


def test_nan_is_no_object():
    gf.write_image("in.tif", np.where(np.arange(10) > 7, np.nan, SQUARES).astype(np.float32))
    assert measure("in.tif", "-f", "threshold:otsu")[::2] == (0, "")
    assert column("area") == ["6", "8"]


def test_labels_may_be_indices_or_whole_floats():
    labels = gf.label(SQUARES).astype(np.uint8)
    picture = Image.fromarray(labels)
    picture.putpalette([9, 9, 9, 128, 0, 0, 0, 128, 0])
    picture.save("in.png")
    gf.write_image("in.tif", labels.astype(np.float32))
    assert measure("in.png", "in.tif", "--labels")[::2] == (0, "")
    assert (column("label"), column("area")) == (["1", "2"] * 2, ["6", "8"] * 2)
    gf.write_image("halves.tif", labels / 2)
    assert "whole numbers" in measure("halves.tif", "--labels")[2]
