"""Which of a TIFF file's directories are pages, and which are smaller copies of a page."""

from typing import NamedTuple

from gpufilt.io import ome
from gpufilt.io.errors import RefusalError, damaged, truncated
from gpufilt.io.foreign import CAMERA_RAW
from gpufilt.io.ifd import Directory, Reader, number
from gpufilt.io.tiff import descriptions as tiff_descriptions
from gpufilt.io.tiff import tags as tiff_tags
from gpufilt.io.tiff.descriptions import Form
from gpufilt.io.tiff.tags import REDUCED, SUB_IFDS, SUBFILE_TYPE, Level

_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _SAMPLES, _PAGE_NUMBER = 256, 257, 258, 262, 277, 297
_PLACES = ((273, 279), (324, 325))
_MASK = 4
_PADDING = 16
_GHOST = b"GDAL_STRUCTURAL_METADATA_SIZE"
# What programs put behind the header, by the number or the text that marks it.
_BLOCKS = {
    (
        8,
        (54773648).to_bytes(4, "little"),
    ): "Micro-Manager's summary, index, comments and display settings",
    (8, (483729).to_bytes(4, "little")): "Micro-Manager's summary",
    (
        32,
        (2355492).to_bytes(4, "little"),
    ): "Micro-Manager's summary, index, comments and display settings",
    (16, (117637889).to_bytes(4, "little")): "ScanImage's header",
}


class Link(NamedTuple):
    number: int
    """Among the directories."""
    tags: Directory
    levels: list[Level]


def directories(reader: Reader) -> list[Directory]:
    """All that the chain leads to, up to a link that leads to no page."""
    found: list[Directory] = []
    for tags in reader.directories():
        if found and not (_WIDTH in tags and _HEIGHT in tags):
            reader.broken_link = 0
            break
        found.append(tags)
    if not found:
        raise damaged("it has no pages")
    for (offset, mark), name in _BLOCKS.items():
        if reader.start[offset:].startswith(mark):
            reader.losses.append(f"not kept: {name}")
    return found


def check_end(reader: Reader, found: list[Directory], form: Form, name: str) -> None:
    """A last link that leads nowhere is junk, unless pages have been cut off."""
    link = reader.broken_link
    if link is None:
        return
    texts = tiff_tags.descriptions(found[0])
    declared = [tiff_descriptions.declared_pages(text, form) for text in texts]
    declared += [ome.declared_pages(text, name) for text in texts]
    declared += found[0][_PAGE_NUMBER].numbers[1:] if _PAGE_NUMBER in found[0] else []
    end = max(reader.extent, *map(_end_of_pixels, found))
    page_bytes = form.height * form.width * form.samples * form.dtype.itemsize
    # Where a next page's tags would be: right here, or behind its pixels, which have begun.
    room = _PADDING + (2 * page_bytes if reader.size > end + _PADDING else 0)
    if max(declared, default=0) > len(found) or end <= link <= end + room:
        raise truncated(f"it ends before the tags of page {len(found) + 1}")
    reader.losses.append("the link after its last page leads to no page, and was passed over")


def _end_of_pixels(tags: Directory) -> int:
    ends = (
        offset + size
        for offsets, sizes in _PLACES
        if offsets in tags and sizes in tags
        for offset, size in zip(tags[offsets].numbers, tags[sizes].numbers, strict=False)
    )
    return max(ends, default=0)


def pages(reader: Reader, found: list[Directory], name: str) -> list[Link]:
    """The pages, each with the overviews that are to be made for it again."""
    is_reduced = [bool(number(tags, SUBFILE_TYPE, 0) & REDUCED) for tags in found]
    all_reduced = all(is_reduced)
    if is_reduced[0] and SUB_IFDS in found[0]:
        raise RefusalError(f"its first page is only a preview, as in {CAMERA_RAW}")
    texts = [x for x in tiff_tags.descriptions(found[0]) if tiff_descriptions.kind(x) == "OME"]
    described = max((ome.declared_pages(text, name) for text in texts), default=0)
    links: list[Link] = []
    for index, tags in enumerate(found):
        if not is_reduced[index] or index < described or all_reduced:
            links.append(Link(index, tags, []))
            for child in reader.children(tags[SUB_IFDS]) if SUB_IFDS in tags else ():
                _add_level(links[-1], child, True, reader.losses)
        else:
            alike = (link for link in reversed(links) if _is_mask(link.tags) == _is_mask(tags))
            _add_level(next(alike, None), tags, False, reader.losses)
    return links


def _is_mask(tags: Directory) -> bool:
    return number(tags, _PHOTOMETRIC, 0) == _MASK


def _add_level(page: Link | None, tags: Directory, is_nested: bool, losses: list[str]) -> None:
    shape = number(tags, _HEIGHT, 0), number(tags, _WIDTH, 0)
    if page is not None:
        full = number(page.tags, _HEIGHT, 0), number(page.tags, _WIDTH, 0)
        is_alike = all(number(tags, x, 1) == number(page.tags, x, 1) for x in (_BITS, _SAMPLES))
        is_inside = 0 < shape[0] <= full[0] and 0 < shape[1] <= full[1] and shape != full
        # A label or a photograph of the slide has other proportions.
        if is_alike and is_inside and abs(shape[0] * full[1] - shape[1] * full[0]) <= 2 * max(full):
            tile = (number(tags, 323, 0), number(tags, 322, 0))
            turn = tiff_tags.orientation(page.tags)
            own = tiff_tags.kept({k: x for k, x in tags.items() if k != SUB_IFDS}, turn, losses)
            shape = shape[::-1] if turn >= 5 else shape
            page.levels.append(Level(shape, tiff_tags.legal_tile(tile), own, is_nested))
            return
    losses.append("not kept: thumbnails and other sub-images, which were not filtered")


def is_cloud_optimized(reader: Reader, found: list[Directory], links: list[Link]) -> bool:
    """Whether it is tiled, with all its tags before its pixels, for a reason."""
    if any(324 not in tags for tags in found) or len(links) > 1 + _is_mask(links[-1].tags):
        return False
    if has_ghost(reader):
        return True
    first = min((x for tags in found for x in tags[324].numbers if x), default=0)
    return len(found) > len(links) and reader.extent <= first


def has_ghost(reader: Reader) -> bool:
    """Whether GDAL's note on the layout follows the header."""
    return _GHOST in reader.start
