"""``channels=`` and ``space=`` on a step, and steps that merge the channels."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from skimage import color, data

import gpufilt as gf
from gpufilt.core.registry import operations
from tests.running import run
from tests.support import assert_same

RGB = np.ascontiguousarray(data.astronaut()[:192:4, 100:340:4])
STEPS = [
    "median:size=5,channels=[2,0],times=2",
    "gaussian:sigma=1,channels=[1,2],space=lab",
    "equalize:channels=[2],space=hsv negative:channels=[0]",
    "gradient-magnitude:channels=[1] rescale:channels=[1]",
    "adaptive-mmse:space=ycbcr",
    "median to-grey threshold:level=li minimum",
]


def test_the_other_channels_stay(backend):
    expected = RGB.copy()
    expected[..., [0, 2]] = gf.median(RGB[..., [0, 2]], 3)
    pipeline = gf.Pipeline("median:channels=[0,2]")
    assert_same(backend(pipeline, RGB), expected)
    assert_same(backend(pipeline, RGB.T, channel_axis=0), expected.T)
    edges = gf.Pipeline().then(gf.laplacian, channels=1)(RGB)
    assert_same(edges, np.dstack([RGB[..., 0], gf.laplacian(RGB[..., 1]), RGB[..., 2]]))


def test_a_mask_beside_other_channels_is_white(backend):
    result = backend(gf.Pipeline("threshold:100,dtype=bool,channels=[1]"), RGB)
    assert_same(result, np.dstack([RGB[..., 0], gf.threshold(RGB[..., 1], 100), RGB[..., 2]]))
    assert gf.Pipeline("canny:space=lab,channels=[0]")(RGB).max() == 255


def test_a_step_in_lab(backend):
    lab = color.rgb2lab(RGB)
    lab[..., 0] = 100 * (lab[..., 0] / 100) ** 1.2
    result = backend(gf.Pipeline("gamma:1.2,space=lab,channels=[0]"), RGB)
    assert result.dtype == np.uint8
    with warnings.catch_warnings(action="ignore"):  # of colours that leave the gamut
        assert np.percentile(abs(result - 255 * color.lab2rgb(lab)), 99) < 0.51


def test_parameters_stay_in_grey_levels_and_histograms_fill_the_channel():
    brighter = gf.Pipeline("linear:1,offset=20,space=hsv,channels=[2]")(RGB // 2)
    assert_same(brighter.max(-1), (RGB // 2).max(-1) + 20)
    value = gf.Pipeline("equalize:space=hsv,channels=[2]")(RGB // 2).max(-1)
    assert abs(value.astype(int) - gf.equalize((RGB // 2).max(-1))).max() <= 1
    deep = gf.Pipeline("negative:space=hsv,channels=[2]")(RGB * np.uint16(16), levels=4096)
    assert_same(deep.max(-1), 4095 - RGB.max(-1) * np.uint16(16))


@pytest.mark.parametrize("space", ["rgb", "linear", "ycbcr", "hsv", "hsi", "lab"])
def test_a_space_itself_changes_nothing(space):
    for image in (RGB, np.dstack([RGB, RGB[..., 0]]) * np.uint16(257)):
        assert_same(gf.Pipeline(f"median:1,space={space}")(image), image)


def sorted_steps():
    return [entry for _, entry in sorted(operations().items()) if entry.is_step]


def test_a_step_of_each_topic_takes_channels():
    image = RGB[:37, :45]
    for name, entry in {x.topic: (x.name, x) for x in sorted_steps()}.values():
        if name != "convert_color":
            arguments = dict(entry.example) | ({"seed": 1} if "seed" in entry.parameters else {})
            step = gf.Pipeline().then(entry.function, **arguments, channels=[2, 1, 0])
            alone = entry.function(image[..., ::-1], **arguments)[..., ::-1]
            np.testing.assert_array_equal(step(image), alone, name)


def test_arrays_among_the_arguments_follow():
    other, mask = RGB[::-1], RGB > 100
    added = gf.Pipeline().then(gf.combine, other=other, how="max", channels=[1])(RGB)
    assert_same(added[..., 1], np.maximum(RGB, other)[..., 1])
    blurred = gf.Pipeline().then(gf.mean, mask=mask, channels=[1])(RGB)
    assert_same(blurred[..., 1], gf.mean(RGB, mask=mask)[..., 1])
    coffee = data.coffee()[::8, ::8]
    matched = gf.Pipeline().then(gf.match_histogram, reference=coffee, space="lab")(RGB)
    assert (
        abs(matched.mean((0, 1)) - coffee.mean((0, 1))).max() < 10 < abs(RGB.mean() - coffee.mean())
    )


@pytest.mark.parametrize("text", STEPS)
def test_chunks_labels_and_files_give_the_same(text, tmp_path):
    pipeline = gf.Pipeline(text)
    expected = pipeline(RGB)
    assert_same(pipeline(da.from_array(RGB, (20, 25, 2))).compute(), expected)
    assert_same(pipeline(xr.DataArray(RGB)).data, expected)
    assert_same(pipeline(RGB[None], channel_axis=-1)[0], expected)
    pipeline.save(tmp_path / "saved.toml")
    copies = gf.Pipeline.load(tmp_path / "saved.toml"), pickle.loads(pickle.dumps(pipeline))
    assert {str(x) for x in copies} == {text}


@pytest.mark.parametrize("text", STEPS)
@pytest.mark.parametrize("has_alpha", [False, True])
def test_tiles_give_the_same(text, has_alpha, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = np.tile(data.astronaut()[:400], (1, 2, 1))
    alpha = np.clip(np.indices(image.shape[:2])[1] * 3 - 200, 0, 255).astype(np.uint8)
    tifffile.imwrite("in.tif", np.dstack([image, alpha]) if has_alpha else image, tile=(64, 64))
    assert run("in.tif", "-o", "whole.tif", "-f", text).status == 0
    assert run("in.tif", "-o", "tiled.tif", "-f", text, "--memory", "1M").status == 0
    whole, tiled = tifffile.imread("whole.tif"), tifffile.imread("tiled.tif")
    assert (tiled.shape, tiled.dtype) == (whole.shape, whole.dtype)
    # An opaque tile is not weighed by alpha, and sums of tiles come in another order.
    np.testing.assert_allclose(tiled, whole, atol=int("space" in text))
    assert np.mean(tiled != whole) < 1e-4
    if not has_alpha:
        assert_same(whole, gf.Pipeline(text)(image))


def test_a_selection_tells_pipelines_apart():
    texts = "median", "median:channels=[0]", "median:channels=[1]", "median:space=lab"
    assert len({gf.Pipeline(text) for text in texts}) == len(texts)


@pytest.mark.parametrize(
    ("text", "image", "message"),
    [
        ("median:channels=[0,3]", RGB, "median: there is no channel 3; the images have 3"),
        ("median:channels=0", RGB[..., 0], "channels= needs channels"),
        ("median:channels=[1,1]", RGB, "each once"),
        ("median:space=luv", RGB, "not 'luv'"),
        ("median:space=lab", RGB[..., :2], "needs an axis of 3 channels"),
        ("project:channels=0", RGB, "removes an axis"),
        ("to-grey:times=2", RGB, "cannot repeat"),
    ],
)
def test_a_bad_selection_is_named(text, image, message):
    with pytest.raises(ValueError, match=message):
        gf.Pipeline(text)(image)


@pytest.mark.parametrize("text", ["to-grey", "median:space=lab", "binarize"])
def test_a_cmyk_file_is_not_taken_for_rgb(text, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.dstack([RGB, RGB[..., 0]]), photometric="separated")
    ran = run(tmp_path / "in.tif", "-o", tmp_path / "out.tif", "-f", text)
    assert ran.status == 1
    assert "this file is CMYK" in ran.err
