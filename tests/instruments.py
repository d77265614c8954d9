"""What the tests of instruments' files share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pydicom
import rasterio
import tifffile
import zarr
from scipy import ndimage

from tests.running import gpufilt

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -20, 4_000_000)}


def filtered(source, target, *steps, device="cpu", options=()):
    """Run the command, which must succeed. Returns its warnings."""
    words = [word for step in steps for word in ("-f", step)]
    ran = gpufilt("run", source, "-o", target, *words, "--device", device, "-q", *options)
    assert ran.status == 0, ran.err
    return ran.err


def refused(source, target, *steps, options=()):
    """Run the command, which must fail. Returns what it says."""
    words = [word for step in steps for word in ("-f", step)]
    ran = gpufilt("run", source, "-o", target, *words, "--device", "cpu", "-q", *options)
    assert ran.status in (1, 2)
    return ran.err


def median(pixels, axes=(-2, -1)):
    pixels = pixels.astype(np.float32 if pixels.dtype == np.float16 else pixels.dtype.name)
    return ndimage.median_filter(pixels, 3, mode="nearest", axes=axes)


def write_raster(path, bands, mask=None, driver="GTiff", **options):
    """A GeoTIFF as GDAL writes it."""
    bands = bands.reshape(-1, *bands.shape[-2:])
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", driver, dtype=bands.dtype, **size, **PLACE, **options) as raster:
        raster.write(bands)
        if mask is not None:
            raster.write_mask(mask)


def read_raster(path, **options):
    """Its bands, masked as GDAL has them."""
    with unwarned(), rasterio.open(path, **options) as raster:
        return raster.read(masked=True)


def series(path):
    """The axes and the pixels, as tifffile makes them out."""
    with tifffile.TiffFile(path) as tiff:
        return tiff.series[0].axes, tiff.series[0].asarray()


@contextmanager
def unwarned():
    with warnings.catch_warnings(action="ignore"):
        yield


def write_slice(path, stored, height, series="1.2.3", **elements):
    """One of a CT, whose samples lie 1024 above their Hounsfield units."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(stored, "MONOCHROME2", 12)
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, series
    dataset.Modality, dataset.PatientID, dataset.ImageType = "CT", "7", ["ORIGINAL", "PRIMARY"]
    dataset.RescaleSlope, dataset.RescaleIntercept, dataset.PixelSpacing = 1, -1024, [0.5, 0.25]
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = (
        [0, 0, height],
        [1, 0, 0, 0, 1, 0],
    )
    dataset.update(elements)
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def write_store(path, pixels, version=3, chunks=(1, 2, 16, 16), **options):
    """OME-Zarr of the axes CZYX, with two levels."""
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [
        {"path": str(at), "coordinateTransformations": [{"type": "scale", "scale": [1, 2, y, x]}]}
        for at, (y, x) in enumerate([(0.5, 0.25), (1, 0.5)])
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}]}
    attributes = {"ome": {"version": "0.5", **ome}} if version == 3 else ome
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    for name, step in (("0", 1), ("1", 2)):
        group.create_array(name, data=pixels[..., ::step, ::step], chunks=chunks, **options)
    return group
