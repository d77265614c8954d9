"""The public collection of awkward files, where it is at hand."""

import numpy as np
import PIL.Image
import pytest
import tifffile

import gpufilt as gf
from gpufilt import io
from tests.reference.files import pictures

# Tags about storage, which may change.
STORAGE = {256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 284, 317, 320, 338, 339, 347}
STORAGE |= {322, 323, 324, 325, 530, 532}


def visible(picture, is_cmyk):
    """Four channels whatever the file stores, without the colour under transparent pixels."""
    if is_cmyk:
        return picture
    alpha = picture[..., -1:] if picture.shape[-1] % 2 == 0 else np.ones_like(picture[..., :1])
    colour = picture[..., :3] if picture.shape[-1] > 2 else picture[..., [0, 0, 0]]
    return np.dstack([colour * (alpha > 0), alpha])


def ours(image):
    for series in image.series:
        white = series.depth.white if series.pixels.dtype.kind == "u" else 1
        yield from series.frames / np.float32(white)


def tiff_tags(path):
    with tifffile.TiffFile(path) as tiff:
        pages = [{tag.code: tag.value for tag in page.tags} for page in tiff.pages]
        return pages, [(series.kind, series.axes) for series in tiff.series]


def pillow_info(path):
    with PIL.Image.open(path) as file:
        file.load()
        exif = file.getexif()
        names = ("icc_profile", "xmp", "comment", "gamma", "chromaticity", "dpi", "aspect", "loop")
        info = {name: file.info[name] for name in names if name in file.info}
        tags = {code: value for code, value in exif.items() if code not in (274, 34665, 34853)}
        return info | getattr(file, "text", {}) | tags | exif.get_ifd(34665), exif.get(274, 1)


@pytest.mark.parametrize(
    ("folder", "count"), [("png", 161), ("jpeg", 13), ("tiff", 33), ("other", 24)]
)
def test_every_sample_comes_back_as_the_same_picture(sample_images, tmp_path, folder, count):
    sources = sorted((sample_images / "formats" / folder).glob("*.*"))
    assert len(sources) == count
    for source in sources:
        image, target = gf.read_image(source), tmp_path / source.name
        assert io.save(target, image.with_results([part.array for part in image.parts()])) == []
        is_cmyk = image.colour == "cmyk"
        for before, read, after in zip(
            pictures(source), ours(image), pictures(target), strict=True
        ):
            before, read, after = (visible(picture, is_cmyk) for picture in (before, read, after))
            assert before.shape == read.shape == after.shape, source.name
            assert np.abs(read - before).max() < 1e-6, source.name
            if folder == "jpeg":
                assert np.mean((after - before) ** 2) < 1e-4, source.name  # 40 dB
            else:
                assert np.abs(after - before).max() < 1e-6, source.name
        if folder == "tiff":
            (old_pages, old_series), (new_pages, new_series) = map(tiff_tags, (source, target))
            assert [kind for kind, _ in new_series] == [kind for kind, _ in old_series]
            for old, new in zip(old_pages, new_pages, strict=True):
                assert new.get(274, 1) == 1
                kept = old.keys() - STORAGE - ({700} if old.get(274, 1) != 1 else set())
                np.testing.assert_equal(
                    {code: new[code] for code in kept},
                    {code: old[code] for code in kept},
                    source.name,
                )
                assert 320 in old or new[258] == old.get(258, 1)
        else:
            (old, turn), (new, orientation) = map(pillow_info, (source, target))
            assert orientation == 1
            if turn == 1:
                assert {name: new.get(name) for name in old} == old, source.name
            else:
                assert new.keys() >= old.keys()
