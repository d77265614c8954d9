"""Stencils on the command line."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpufilt as gf
from tests.running import gpufilt, make_images, pixels, run
from tests.support import assert_same, random_image

PLUGIN = '''
import numpy as np
import gpufilt as gf

@gf.stencil
def raised_floor(w, *, by=1):
    """The least of nine, plus a number."""
    return w[-1:2, -1:2].min() + by

@gf.stencil
def over_time(w):
    return np.median(w[-1:2, 0, 0])
'''


@pytest.fixture
def plugin(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    return tmp_path / "mine.py"


def raised_floor(image, by):
    least = ndimage.minimum_filter(image, (3, 3, 1)[: image.ndim], mode="nearest")
    return np.minimum(least.astype(int) + by, 255).astype(np.uint8)


def test_a_folder_run(backend, tmp_path, plugin):
    names = make_images(tmp_path / "in", 3)
    steps = "-f", "raised-floor:by=200", "-f", "negative", "--device", backend.device
    ran = run(tmp_path / "in", "-o", tmp_path / "out", "--plugin", plugin, *steps)
    assert (ran.status, ran.err) == (0, "")
    for name in names:
        expected = 255 - raised_floor(pixels(tmp_path / "in" / name), 200)
        assert_same(pixels(tmp_path / "out" / name), expected)


def test_a_changed_stencil_does_not_resume(tmp_path, plugin):
    (name,) = make_images(tmp_path / "in", 1)
    command = tmp_path / "in", "-o", tmp_path / "out", "--plugin", plugin, "-f", "raised-floor"
    assert run(*command).status == 0
    command += ("--resume",)
    written = (tmp_path / "out" / name).stat().st_mtime_ns
    assert run(*command).status == 0
    assert (tmp_path / "out" / name).stat().st_mtime_ns == written
    plugin.write_text(PLUGIN.replace("+ by", "+ 2 * by"))
    assert run(*command).status == 0
    assert_same(pixels(tmp_path / "out" / name), raised_floor(pixels(tmp_path / "in" / name), 2))


def test_a_file_larger_than_memory(tmp_path, rng, plugin):
    image = random_image(rng, (1500, 1400), "uint8")
    np.save(tmp_path / "in.npy", image)
    options = "--plugin", plugin, "-f", "raised-floor:by=3", "--memory", "2M"
    assert run(tmp_path / "in.npy", "-o", tmp_path / "out.npy", *options).status == 0
    assert_same(np.load(tmp_path / "out.npy"), raised_floor(image, 3))


@pytest.mark.parametrize("memory", ["2M", "1G"])
def test_a_stencil_of_volumes_runs_across_pages(tmp_path, rng, plugin, memory):
    stack = random_image(rng, (7, 500, 600), "uint8")
    tifffile.imwrite(tmp_path / "in.tif", stack)
    options = "--plugin", plugin, "-f", "over-time", "--memory", memory
    ran = run(tmp_path / "in.tif", "-o", tmp_path / "out.tif", *options)
    assert (ran.status, ran.err) == (0, "")
    expected = ndimage.median_filter(stack, (3, 1, 1), mode="nearest")
    assert_same(tifffile.imread(tmp_path / "out.tif"), expected)


def test_files_are_never_taken_for_a_volume(backend, tmp_path, plugin):
    make_images(tmp_path / "in", 4)
    options = "--plugin", plugin, "-f", "over-time", "--device", backend.device
    ran = run(tmp_path / "in", "-o", tmp_path / "out", *options)
    assert ran.status == 1
    assert not list((tmp_path / "out").glob("*.png"))


def test_help(plugin):
    assert "raised-floor" in gpufilt("filters", "--plugin", plugin).out
    assert "The least of nine" in gpufilt("filters", "raised-floor", "--plugin", plugin).out


def test_a_pipeline_file_names_no_code(tmp_path, rng):
    @gf.stencil
    def shifted_left(w):
        return w[0, 1]

    gf.Pipeline().then(shifted_left).save(tmp_path / "steps.toml")
    image = random_image(rng, (5, 5), "uint8")
    assert_same(gf.Pipeline.load(tmp_path / "steps.toml")(image), shifted_left(image))
    del shifted_left
    with pytest.raises(ValueError, match=r"shifted.left"):
        gf.Pipeline.load(tmp_path / "steps.toml")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "No such file"),
        ("x = (", "SyntaxError"),
        ("x = 1\n1 / 0", "mine.py, line 2"),
        ("x = 1", "has no stencil"),
        (PLUGIN.replace("over_time", "median"), "built-in"),
        (PLUGIN.replace("w[-1:2, -1:2].min()", "min(w[0, 0], 5)"), "np.minimum"),
    ],
)
def test_a_faulty_plugin_stops_before_any_work(tmp_path, source, message):
    make_images(tmp_path / "in", 1)
    if source is not None:
        (tmp_path / "mine.py").write_text(source)
    options = "--plugin", tmp_path / "mine.py", "-f", "raised-floor"
    ran = run(tmp_path / "in", "-o", tmp_path / "out", *options)
    assert ran.status == 2
    assert message in " ".join(ran.err.replace("│", " ").split())
    assert not (tmp_path / "out").exists()
