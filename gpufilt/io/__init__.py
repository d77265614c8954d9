"""Reading and writing image files.

Users call ``read_image`` and ``write_image``. A folder run uses the same code without Python
warnings; everything here is safe in threads, and images and errors pickle::

    if format_of_name(path):                       # None: the extension is not an image's
        image = load(path, max_pixels)             # the content decides; see image.format
        results = [
            step(part.array, channel_axis=part.channel_axis, levels=part.levels)
            for part in image.parts()              # no alpha; one part for each size of page
        ]
        target = with_format(path, parse_format("JPG"))
        losses = save(target, image.with_results(results), format="jpeg", quality=95)

``load`` and ``save`` raise ``ImageFileError`` for whatever goes wrong with a file. It has ``path``,
``cause`` and, if the system refused, ``errno``. ``save`` makes no folders. It writes under a hidden
name and renames (``complete_file``); ``remove_partial_files`` clears what a killed process left.
The same image and arguments always give the same bytes.
"""

from gpufilt.io.atomic import complete_file as complete_file
from gpufilt.io.atomic import remove_partial_files as remove_partial_files
from gpufilt.io.errors import ImageFileError
from gpufilt.io.files import MAX_PIXELS as MAX_PIXELS
from gpufilt.io.files import QUALITY as QUALITY
from gpufilt.io.files import load as load
from gpufilt.io.files import read_image, write_image
from gpufilt.io.files import save as save
from gpufilt.io.formats import FORMATS as FORMATS
from gpufilt.io.formats import format_of_name as format_of_name
from gpufilt.io.formats import parse_format as parse_format
from gpufilt.io.formats import with_format as with_format
from gpufilt.io.image import Image
from gpufilt.io.image import Part as Part

__all__ = ["Image", "ImageFileError", "read_image", "write_image"]
