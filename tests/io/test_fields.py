"""The formats of astronomy, medicine, microscopy and film, checked by their own libraries."""

import gzip
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import OpenEXR
import PIL.Image
import PIL.ImageOps
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from pydicom.pixels import apply_modality_lut

import gpufilt as gf
from gpufilt.io import FORMATS, format_of_name, save, with_format
from gpufilt.io.jpegxl_header import Header
from tests.instruments import filtered, median, refused, unwarned, write_slice, write_store
from tests.reference.files import profile
from tests.running import contents, gpufilt
from tests.support import assert_same

NEW = ["jpeg2000", "jpegxl", "avif", "fits", "dicom", "nifti", "mrc", "zarr", "exr"]
OF_A_DERIVED_INSTANCE = {"SOPInstanceUID", "SeriesInstanceUID", "ImageType", "PixelData"}
OF_A_DERIVED_INSTANCE |= {"DerivationDescription", "SourceImageSequence"}
OF_A_DERIVED_INSTANCE |= {"SmallestImagePixelValue", "LargestImagePixelValue"}


def of_fits(path):
    with fits.open(path) as units:
        cards = [
            [
                tuple(x)
                for x in unit.header.cards
                if x.keyword not in ("HISTORY", "CHECKSUM", "DATASUM", "")
            ]
            for unit in units
        ]
        kinds = [type(unit) for unit in units]
        return [(np.array(x.data), (-2, -1)) for x in units if x.data is not None], (kinds, cards)


def of_dicom(path):
    dataset = pydicom.dcmread(path)
    if dataset.file_meta.TransferSyntaxUID == pydicom.uid.JPEGLSLossless:
        pixels = imagecodecs.jpegls_decode(next(pydicom.encaps.generate_frames(dataset.PixelData)))
    else:
        pixels = dataset.pixel_array
    elements = {x.tag: x.value for x in dataset if x.keyword not in OF_A_DERIVED_INSTANCE}
    return [(pixels, (-3, -2) if dataset.SamplesPerPixel > 1 else (-2, -1))], elements


def of_nifti(path):
    image = nibabel.load(path)
    said = (
        image.header.binaryblock,
        image.affine.tolist(),
        [x.content for x in image.header.extensions],
    )
    return [(image.get_fdata(), (0, 1))], (said, image.dataobj.slope, image.dataobj.inter)


def of_mrc(path):
    with mrcfile.open(path) as file:
        assert file.header.dmax == file.data.max()
        names = set(file.header.dtype.names) - {"dmin", "dmax", "dmean", "rms", "machst"}
        said = {x: file.header[x].tobytes() for x in names}, file.extended_header.tobytes()
        return [(file.data.copy(), (-2, -1))], said


def of_zarr(path):
    group = zarr.open_group(path, mode="r")
    arrays = {name: (x.shape, x.chunks, x.dtype, x.compressors) for name, x in group.arrays()}
    return [(group["0"][...], (-2, -1))], (group.attrs.asdict(), arrays, sorted(group.group_keys()))


def of_exr(path):
    file = OpenEXR.File(str(path), separate_channels=True)
    header = {key: repr(x) for key, x in file.header().items() if key != "preview"}
    return [(x.pixels.copy(), (0, 1)) for _, x in sorted(file.channels().items())], header


def of_codec(path):
    pixels = imagecodecs.imread(path, format_of_name(path).replace("2000", "2k"))
    return [(pixels, (0, 1))], (pixels.dtype, gf.read_image(path).levels)


READERS = {"fits": of_fits, "dicom": of_dicom, "nifti": of_nifti, "mrc": of_mrc}
READERS |= {"zarr": of_zarr, "exr": of_exr}


@pytest.mark.parametrize("folder", ["fits", "dicom", "nifti", "mrc", "zarr", "codecs"])
def test_real_files_come_back_with_their_metadata(sample_images, tmp_path, folder):
    folder = sample_images / "instruments" / folder
    for size in (1, 3):
        filtered(folder, tmp_path / str(size), f"median:{size}", options=["--alpha", "band"])
    filtered(folder, tmp_path / "tiff", "median:1", options=["--format", "tiff"])
    for source in filter(format_of_name, folder.iterdir()):
        read = READERS.get(format_of_name(source), of_codec)
        with unwarned():
            (old, said), (same, kept), (new, _) = map(
                read, (source, *(tmp_path / x / source.name for x in "13"))
            )
            assert kept == said, source.name
        for (before, axes), (after, _), (result, _) in zip(old, same, new, strict=True):
            np.testing.assert_array_equal(after, before, source.name)
            is_number = ~np.isnan(result)
            np.testing.assert_array_equal(
                result[is_number], median(before, axes)[is_number], source.name
            )
        with tifffile.TiffFile(with_format(tmp_path / "tiff" / source.name, "tiff")) as tiff:
            expected = gf.read_image(source).frames[0]
            np.testing.assert_array_equal(tiff.pages[0].asarray(), expected.squeeze())


@pytest.mark.parametrize("format", NEW)
def test_each_format_through_every_door(tmp_path, rng, format):
    pixels = rng.integers(0, 256, (20, 24)).astype(np.float32 if format == "exr" else np.uint8)
    (folder := tmp_path / "in").mkdir()
    gf.write_image(source := with_format(folder / "a", format), pixels)
    np.testing.assert_array_equal(gf.read_image(source).pixels, pixels)
    assert FORMATS[format].label in gpufilt("inspect", source, "--device", "cpu").out
    for name in ("out", "again"):
        filtered(folder, tmp_path / name, "median:3")
    assert contents(tmp_path / "out") == contents(tmp_path / "again")
    np.testing.assert_array_equal(
        gf.read_image(tmp_path / "out" / source.name).pixels, median(pixels)
    )
    resume = {"device": "cpu", "resume": True}
    assert gf.process_files(folder, tmp_path / "out", "median:3", **resume).skipped == 1
    gf.write_image(source, pixels[::-1])
    assert gf.process_files(folder, tmp_path / "out", "median:3", **resume).done == 1
    filtered(source, tmp_path / "a.tif", "median:3")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), median(pixels[::-1]))


def test_a_missing_extra_is_named_and_the_others_are_not_imported(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((2, 2)))
    code = (
        "import sys; sys.modules['astropy'] = None; import gpufilt.cli, gpufilt as gf\n"
        "gf.process_files(sys.argv[1], sys.argv[1] + '/out', 'median', device='cpu')\n"
        "print({'pydicom', 'nibabel', 'mrcfile', 'zarr', 'OpenEXR'} & set(sys.modules))"
    )
    ran = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert ("FITS needs astropy" in ran.stderr, '".[fits]"' in ran.stderr, ran.stdout) == (
        True,
        True,
        "set()\n",
    )


@pytest.mark.parametrize("scale", [{}, {"BZERO": 32768}, {"BSCALE": 0.5, "BZERO": 10}])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_keeps_its_scale_blanks_tables_and_sums(tmp_path, scale, kind):
    stored = np.full((12, 14), 500, np.int16)
    stored[3:6, 4:9], stored[9, 9] = -32768, 501
    picture = kind(stored, name="SCI")
    picture.header.update({**scale, "BLANK": -32768, "DATAMAX": 1e6, "OBJECT": "M13"})
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    flags = fits.ImageHDU(np.eye(4, dtype=np.int16), name="DQ")
    fits.HDUList([fits.PrimaryHDU(), picture, table, flags]).writeto(
        tmp_path / "a.fits.gz", checksum=True
    )
    assert "DQ holds flags" in filtered(
        tmp_path / "a.fits.gz", tmp_path / "b.fits.gz", "gaussian:1"
    )
    assert gzip.decompress((tmp_path / "b.fits.gz").read_bytes()).startswith(b"SIMPLE")
    with fits.open(
        tmp_path / "b.fits.gz", checksum=True, do_not_scale_image_data=True, uint=False
    ) as units:
        header = units[1].header
        assert (type(units[1]), header["OBJECT"], header["BLANK"]) == (kind, "M13", -32768)
        assert {key: header[key] for key in scale} == scale
        top = 500 * scale.get("BSCALE", 1) + scale.get("BZERO", 0)
        assert header["DATAMAX"] == top
        assert list(header["HISTORY"]) == ["gpufilt gaussian:sigma=1"]
        np.testing.assert_array_equal(units[1].data, stored.clip(max=500))
        assert (units[2].data["flux"].tolist(), units[3].data.trace()) == ([1, 2], 4)


def test_a_result_that_a_scale_cannot_hold_is_stored_as_floats(tmp_path, rng):
    values = rng.integers(0, 1000, (9, 10, 2)).astype(np.int16)
    image = nibabel.Nifti1Image(values, np.diag([2, 3, 4, 1]))
    image.header.set_slope_inter(0.5, 100)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    image.to_filename(tmp_path / "a.nii.gz")
    (tmp_path / "a.json").write_text("{}")
    assert "stored as plain float32" in filtered(
        tmp_path / "a.nii.gz", tmp_path / "b.nii", "rescale"
    )
    result = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_allclose(
        result.get_fdata(), (values - values.min((0, 1))) / np.ptp(values, (0, 1)), atol=1e-6
    )
    assert (result.header.extensions[0].content, (tmp_path / "b.json").exists()) == (
        b"a comment",
        True,
    )
    assert_same(result.affine, image.affine * 1.0)


def test_dicom_is_filtered_in_hounsfield_units_and_marked_derived(tmp_path):
    stored = np.uint16([[0, 1024, 1224, 1424]] * 4)
    for name, height in (("IM1", 0), ("IM2", 1)):
        write_slice(
            tmp_path / "in" / name, stored, height, PixelPaddingValue=0, IconImageSequence=[]
        )
    assert "icon" in filtered(tmp_path / "in", tmp_path / "out", "threshold:300,absolute=true")
    filtered(tmp_path / "in", tmp_path / "mean", "mean:3")
    filtered(tmp_path / "in", tmp_path / "edges", "laplacian")
    old, first, second, mean, edges = (
        pydicom.dcmread(tmp_path / x)
        for x in ("in/IM1", "out/IM1", "out/IM2", "mean/IM1", "edges/IM1")
    )
    values = apply_modality_lut(first.pixel_array, first)[0]
    assert (values[1] == values[2] < values[3], first.pixel_array[0, 0]) == (
        True,
        first.PixelPaddingValue,
    )
    assert (mean.pixel_array[0].tolist(), mean.RescaleIntercept) == ([0, 1124, 1224, 1357], -1024)
    assert abs(apply_modality_lut(edges.pixel_array, edges)[0, 3]) == pytest.approx(200, abs=0.01)
    assert (first.ImageType[0], first.PatientID, "IconImageSequence" in first) == (
        "DERIVED",
        "7",
        False,
    )
    assert first.SeriesInstanceUID == second.SeriesInstanceUID
    assert len({x.SeriesInstanceUID for x in (old, first, mean)}) == 3
    assert len({x.SOPInstanceUID for x in (old, first, second, mean)}) == 4
    assert first.file_meta.MediaStorageSOPInstanceUID == first.SOPInstanceUID


def test_mrc_keeps_its_header_and_updates_its_statistics(tmp_path, rng):
    with mrcfile.new(tmp_path / "a.mrc", volume := rng.random((4, 9, 10), np.float32)) as file:
        file.voxel_size, file.header.origin = (1, 2, 3), (4, 5, 6)
    filtered(tmp_path / "a.mrc", tmp_path / "b.mrc", "median:3x3x3")
    filtered(tmp_path / "a.mrc", tmp_path / "b.tif", "median:3x3x3")
    filtered(tmp_path / "b.tif", tmp_path / "c.mrc", "median:1")
    for name in ("b.mrc", "c.mrc"):
        assert mrcfile.validate(tmp_path / name, sys.stderr)
        with mrcfile.open(tmp_path / name) as file:
            assert_same(file.data, median(volume, (0, 1, 2)))
            assert file.voxel_size.item() == (1, 2, 3)
            assert name == "c.mrc" or file.header.origin.item() == (4, 5, 6)


@pytest.mark.parametrize(
    ("version", "options"), [(2, {}), (3, {}), (3, {"shards": (1, 4, 32, 32)})]
)
def test_a_stores_pyramid_is_rebuilt_and_its_labels_are_kept(tmp_path, rng, version, options):
    pixels = rng.integers(0, 1000, (2, 4, 40, 44)).astype(np.uint16)
    group = write_store(tmp_path / "a.zarr", pixels, version, **options)
    group.create_group("labels").create_array("cells", data=pixels > 500)
    group.create_array("stray", data=pixels)
    assert "stray" in filtered(tmp_path / "a.zarr", tmp_path / "b.zarr", "median:3")
    result = zarr.open_group(tmp_path / "b.zarr", mode="r")
    assert (result.metadata.zarr_format, result.attrs.asdict()) == (version, group.attrs.asdict())
    assert (result["0"].chunks, result["0"].shards) == (group["0"].chunks, group["0"].shards)
    assert_same(result["0"][...], median(pixels))
    assert_same(
        result["1"][...],
        np.rint(median(pixels).reshape(2, 4, 20, 2, 22, 2).mean((3, 5))).astype("u2"),
    )
    assert_same(result["labels/cells"][...], pixels > 500)
    assert "exists" in refused(tmp_path / "a.zarr", tmp_path / "b.zarr", "median")
    assert "inside the input" in refused(tmp_path / "a.zarr", tmp_path / "a.zarr" / "x", "median")
    assert "is the input" in refused(
        tmp_path / "a.zarr", tmp_path / "a.zarr", "median", options=["--overwrite"]
    )


def test_every_well_of_a_plate_is_filtered(tmp_path, rng):
    plate = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=2, attributes={"plate": {"name": "p"}}
    )
    pixels = rng.integers(0, 256, (2, 1, 2, 16, 16)).astype(np.uint8)
    for well, own in zip("12", pixels, strict=True):
        plate.require_group("A").create_group(well, attributes={"well": {}})
        write_store(tmp_path / "a.zarr" / "A" / well / "0", own, 2)
    filtered(tmp_path / "a.zarr", tmp_path / "b.zarr", "median:3")
    result = zarr.open_group(tmp_path / "b.zarr", mode="r")
    assert (result.attrs["plate"], result["A/2"].attrs.asdict()) == ({"name": "p"}, {"well": {}})
    assert_same(np.stack([result[f"A/{well}/0/0"][...] for well in "12"]), median(pixels))


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    shutil.copytree(tmp_path, tmp_path / "a.zarr" / "mine", ignore=lambda *_: ["a.zarr"])
    with pytest.raises(gf.ImageFileError, match="no Zarr store"):
        gf.write_image(tmp_path / "a.zarr", np.zeros((2, 2)))
    (tmp_path / "a.zarr" / "mine").rmdir()
    gf.write_image(tmp_path / "a.zarr", np.zeros((5, 6, 7)))
    ome = json.loads((tmp_path / "a.zarr" / "zarr.json").read_text())["attributes"]["ome"]
    assert [axis["name"] for axis in ome["multiscales"][0]["axes"]] == ["z", "y", "x"]


def test_exr_keeps_its_channels_types_and_windows(tmp_path, rng):
    planes = {
        name: rng.random((8, 9)).astype(dtype) for name, dtype in zip("RGBZ", "eeef", strict=True)
    }
    planes["id"] = rng.integers(0, 9, (8, 9)).astype(np.uint32)
    window = (np.int32([3, 4]), np.int32([11, 11]))
    header = {
        "compression": OpenEXR.DWAA_COMPRESSION,
        "dataWindow": window,
        "owner": "me",
        "type": OpenEXR.scanlineimage,
    }
    OpenEXR.File(header, dict(planes)).write(str(tmp_path / "a.exr"))
    filtered(tmp_path / "a.exr", tmp_path / "b.exr", "median:3")
    old, new = (
        OpenEXR.File(str(tmp_path / name), separate_channels=True) for name in ("a.exr", "b.exr")
    )
    assert (new.header()["owner"], np.array_equal(new.header()["dataWindow"], window)) == (
        "me",
        True,
    )
    for name, channel in old.channels().items():
        expected = (
            channel.pixels if name == "id" else median(channel.pixels).astype(channel.pixels.dtype)
        )
        assert_same(new.channels()[name].pixels, expected)


@pytest.mark.parametrize("suffix", [".jp2", ".j2k", ".jxl", ".avif"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("bits", [8, 10, 12])
def test_depth_and_alpha_are_kept_without_loss(tmp_path, rng, suffix, channels, bits):
    pixels = rng.integers(0, 2**bits, (1, 9, 11, channels)).astype("u1" if bits == 8 else "u2")
    image = gf.Image.from_frames(pixels, levels=None if bits == 8 else 2**bits)
    path = tmp_path / f"a{suffix}"
    assert save(path, image) == []
    assert_same(of_codec(path)[0][0][0], image.pixels)
    assert (gf.read_image(path).levels, gf.read_image(path).extras) == (image.levels, image.extras)


def test_the_codecs_keep_what_their_colours_mean(tmp_path, rng):

    image = gf.Image.from_array(rng.integers(0, 2**16, (9, 11, 4)).astype(np.uint16))
    save(tmp_path / "a.jxl", replace(image, extras=("premultiplied alpha",)))
    header = Header((data := (tmp_path / "a.jxl").read_bytes())[data.index(b"jxlc") + 4 :])
    assert (header.is_srgb, header.extras[0].is_premultiplied) == (True, True)
    assert_same(imagecodecs.jpegxl_decode(data), image.pixels)
    save(
        tmp_path / "a.jp2",
        replace(image, metadata=replace(image.metadata, icc=profile(), xmp=b"<x/>")),
    )
    again = gf.read_image(tmp_path / "a.jp2")
    assert (again.metadata.icc, again.metadata.xmp, again.pixels.tolist()) == (
        profile(),
        b"<x/>",
        image.pixels.tolist(),
    )


@pytest.mark.parametrize("orientation", range(2, 9))
def test_an_avif_is_turned_as_viewers_turn_it(tmp_path, rng, orientation):
    (exif := PIL.Image.Exif())[274] = orientation
    PIL.Image.fromarray(rng.integers(0, 256, (8, 12), np.uint8)).save(
        tmp_path / "a.avif", exif=exif
    )
    with PIL.Image.open(tmp_path / "a.avif") as theirs:
        assert_same(
            gf.read_image(tmp_path / "a.avif").pixels, np.array(PIL.ImageOps.exif_transpose(theirs))
        )


def test_compressed_floats_stay_exact_and_note_no_time(tmp_path, rng):
    picture = fits.CompImageHDU(rng.random((16, 40), np.float32), compression_type="RICE_1")
    fits.HDUList([fits.PrimaryHDU(), picture]).writeto(tmp_path / "a.fits")
    assert "GZIP_2" in filtered(tmp_path / "a.fits", tmp_path / "b.fits", "median:3")
    assert_same(fits.getdata(tmp_path / "b.fits"), median(fits.getdata(tmp_path / "a.fits")))
    assert (tmp_path / "b.fits").read_bytes().count(b"\x1f\x8b\x08" + bytes(5)) == 16


@pytest.mark.parametrize("channels", [3, 4])
def test_an_avif_keeps_its_profile(tmp_path, rng, channels):
    PIL.Image.fromarray(rng.integers(0, 256, (8, 12, channels), np.uint8)).save(
        tmp_path / "a.avif", icc_profile=profile()
    )
    assert filtered(tmp_path / "a.avif", tmp_path / "b.avif", "median:1") == ""
    with PIL.Image.open(tmp_path / "a.avif") as old, PIL.Image.open(tmp_path / "b.avif") as new:
        assert new.info["icc_profile"] == profile()
        assert_same(np.array(new), np.array(old))
