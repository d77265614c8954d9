"""Finding the strokes of ink on one page.

Every length is a multiple of the strokes' width, and every level comes from the page itself. That
the edges of strokes give the local threshold is from Su, Lu and Tan (2010, 2013).
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array, clean, library, upload
from gpufilt.engine.extension import extended
from gpufilt.filters.linear.edges import gradient_magnitude
from gpufilt.filters.linear.smoothing import gaussian
from gpufilt.filters.morphology.operations import closing, maximum
from gpufilt.filters.objects.labelling import keep_seeded, label
from gpufilt.filters.objects.measuring import measure
from gpufilt.filters.ridges.canny import canny
from gpufilt.filters.thresholds.splits import otsu
from gpufilt.filters.tone.histograms import histogram

Counts: TypeAlias = np.ndarray[Any, Any]

_BINS = 2048
_SQUARES = (3, 5, 7, 9, 13, 19, 27, 39, 55, 79, 111)
_SQUARE_PER_WIDTH, _GROWTH = 2.1, 1.1
# In widths of a stroke: the squares that wipe out text and headings; the least areas of ink.
_TEXT, _HEADINGS = 3, 20
_AREA, _FADED_AREA = 0.4, 2
_LEAST_HEADING, _HAIRLINE = 80, 0.3  # in pixels
_MARGIN_DAMPING = (
    1.5  # "paper" darker than 0.4 of the usual is a margin, whose noise must not count
)
# Somewhere, ink takes this share of its paper's light, and so many times the paper's grain.
_FAINTEST, _GRAINS = 0.08, 6
# Where even the steeper edges are mere grain, the page is blank or nearly, and it takes more.
_MERE_GRAIN, _GRAINS_IF_BLANK = 2.5, 10
# Sobel's slopes, which are 8 on a rise of 1 a pixel.
_FLAT, _LEAST_PARTING = 1e-4, 0.04
# As shares of the slope that parts the edges of strokes from the rest.
_SURE_EDGE, _WEAK_EDGE, _OUTLINE, _MIXED_OUTLINE, _FADED_OUTLINE = 1.3, 0.55, 1.0, 0.8, 0.5
# As shares of the depth on the edges nearby, and of that on all strokes' edges.
_LEVEL, _LEAST_LEVEL, _THICK_LEVEL = 0.8, 0.3, 0.8
# As shares of the text's slope for its depth; and of an object's mean depth.
_FADED_PAGE, _ON_FADED_PAGE = 0.97, 0.85
_FADED_SHARPNESS, _THICK_SHARPNESS, _THICK_EVENNESS = 1.05, 0.95, 1.5
# Edges of doubtful slope, in partings; their crispness on faint ink and on show-through, as a share
# of the text's; and the slope that an edge needs on a page with show-through.
_DOUBTFUL_EDGES, _CRISPNESS, _FRONT_EDGE = (0.8, 1.4), (0.98, 1.025), 1.45
# Of the text's depth: the least of a thick stroke, and the least on a page with such stains.
_THICK_DEPTH, _THICK_DEPTH_IF_STAINED = 0.6, 0.8


class _Relief(NamedTuple):
    """How much darker than bare paper each pixel is, as a share of its paper's light."""

    depth: Array
    smooth: Array
    slope: Array
    grain: float
    """The standard deviation of the depth of bare paper."""

    @classmethod
    def of(cls, page: Array, paper: Array, width: float) -> "_Relief":
        xp, sigma = library(page), max(0.13 * width, 0.5)
        light = xp.maximum(paper, 1 - _MARGIN_DAMPING * paper)
        depth = (paper - page) / light
        counts = _counts(depth, 1)
        bare = _quantile(counts, 0.5)
        depth = xp.maximum(depth - bare, 0)
        smooth = gaussian(depth, sigma)
        # Where the closing cuts the tip off a stain, the depth has an edge that the page lacks.
        slope = xp.minimum(
            gradient_magnitude(smooth), gradient_magnitude(gaussian(page, sigma)) / light
        )
        return cls(depth, smooth, slope, bare - _quantile(counts, 0.16))

    def crests(self) -> Array:
        return canny(self.smooth, 0, _FLAT, _FLAT, mode="nearest")


class _Edges(NamedTuple):
    """The page's edges, of which Otsu's method takes the steeper ones for those of strokes."""

    crests: Array
    parting: float
    """The slope between the two kinds."""
    slope: float
    depth: float
    """Both are means over the steeper kind."""

    @classmethod
    def of(cls, relief: _Relief, width: float) -> "_Edges | None":
        crests, top = relief.crests(), max(float(relief.slope.max()), _FLAT)
        counts = _counts(relief.slope * crests, top)
        if not (found := counts[1:].sum()):
            return None
        # Paper without any grain has no edges, but is still one of the two kinds.
        counts[0] = np.clip(crests.size / (4 * width) - found, found // 8 + 1, found)
        split, slopes = int(otsu(counts)) + 1, np.arange(_BINS) * top / _BINS
        kinds = slice(split), slice(split, None)
        faint, steep = (float(np.average(slopes[x], weights=counts[x])) for x in kinds)
        if steep <= (parting := max((faint + steep) / 2, _LEAST_PARTING)):
            return None
        weights = relief.slope**2 * (crests & (relief.slope > parting))
        sums = (float(x.sum(dtype=np.float64)) for x in (weights * relief.smooth, weights))
        return cls(crests, parting, steep, next(sums) / next(sums))


class _Objects(NamedTuple):
    """The connected parts of a mask, with an entry for each in arrays on the host."""

    labels: Array
    area: Counts
    depth: Counts
    """The mean."""
    deepest: Counts
    outline: Counts
    """The mean slope along the outline."""
    steepest: Counts

    @classmethod
    def of(cls, marks: Array, relief: _Relief) -> "_Objects":
        labels, outline = label(marks, 2), library(marks).zeros(marks.shape, bool)
        for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            differs = marks[first] != marks[second]
            outline[first] |= differs
            outline[second] |= differs
        slopes = maximum(relief.slope, 3)  # a hairline's own pixels lie on its flat top
        whole, rims = measure(labels, relief.depth), measure(labels * outline, slopes)
        return cls(
            labels, whole["area"], whole["mean"], whole["maximum"], rims["mean"], rims["maximum"]
        )

    def only(self, chosen: Counts) -> Array:
        return upload(self.labels, np.append(False, chosen))[self.labels]


def find_ink(page: Array) -> Array:
    """A mask, for a float32 page whose black is 0 and whose greatest value is 1."""
    xp = library(page)
    page = xp.minimum(page / max(_quantile(_counts(page, 1), 0.9), 8 / _BINS), 2)
    width = stroke_width(page)
    page = gaussian(page, max(0.12 * width, 0.4))
    paper = _paper(page, _TEXT, width)
    relief = _Relief.of(page, paper, width)
    if (edges := _Edges.of(relief, width)) is None:
        return xp.zeros(page.shape, bool)
    wider = _paper(page, max(_HEADINGS, _LEAST_HEADING / width), width)
    if (thick := _thick_strokes(_Relief.of(page, wider, width), relief, edges)) is not None:
        is_near = gaussian(thick.astype(np.float32), 0.2 * width + 0.3) > 0.01
        relief = _Relief.of(page, xp.where(is_near, wider, paper), width)
        edges = edges._replace(crests=relief.crests())
    del page, paper, wider
    return _strokes_among(_darker_than_edges(relief, edges, width), relief, edges, width)


def _thick_strokes(wide: _Relief, narrow: _Relief, edges: _Edges) -> Array:
    """Those that the text's square leaves hollow, or None.

    Unlike stains, they are as sharp as the text, about as dark, and hold nothing darker.
    """
    is_hollow = wide.depth - narrow.depth > edges.depth
    objects = _Objects.of(_seeded(wide.depth > _THICK_LEVEL * edges.depth, is_hollow), wide)
    sharpness = edges.slope / (2 * edges.depth)  # an edge lies at half its stroke's depth
    stays = objects.outline > _THICK_SHARPNESS * np.minimum(sharpness * objects.depth, edges.slope)
    is_even = objects.deepest < _THICK_EVENNESS * objects.depth
    is_stained = 2 * objects.area[~is_even].sum() > objects.area[stays & is_even].sum()
    least = _THICK_DEPTH_IF_STAINED if is_stained else _THICK_DEPTH
    stays &= is_even & (objects.depth > least * 2 * edges.depth)
    return objects.only(stays) if stays.any() else None


def _least_slope(relief: _Relief, edges: _Edges, width: float) -> float:
    """That of an edge of ink. It is higher where the page's fainter edges are show-through.

    Faint ink is thin, so more smoothing flattens its edges more than the text's. Show-through is
    blurred already, and loses less.
    """
    slopes = relief.slope[edges.crests]
    smoother = gradient_magnitude(gaussian(relief.smooth, 0.3 * width))[edges.crests]
    kept = smoother / library(slopes).maximum(slopes, _FLAT)
    low, high = (share * edges.parting for share in _DOUBTFUL_EDGES)
    doubtful, sure = (slopes > low) & (slopes < high), slopes > edges.slope
    if 8 * int(doubtful.sum()) <= int(sure.sum()) or not bool(sure.any()):
        return _WEAK_EDGE * edges.parting
    faint, text = (_quantile(_counts(kept[x][None], 2), 0.5) for x in (doubtful, sure))
    crispness = text / max(faint, 1 / _BINS)
    return float(np.interp(crispness, _CRISPNESS, (_FRONT_EDGE, _WEAK_EDGE))) * edges.parting


def _darker_than_edges(relief: _Relief, edges: _Edges, width: float) -> Array:
    xp, (depth, smooth, slope, grain) = library(relief.depth), relief
    weights = (slope / edges.slope) ** 2 * (
        edges.crests & (slope > _least_slope(relief, edges, width))
    )
    total, sums = (gaussian(x, 0.3 * width + 0.4, 3) for x in (weights, weights * smooth))
    share = _LEVEL + _HAIRLINE / width  # smoothing has widened the thinnest strokes
    levels = xp.where(total > 1e-3 / width, share * sums / xp.maximum(total, 1e-9), edges.depth)
    marks = depth > xp.maximum(levels, max(_LEAST_LEVEL * edges.depth, 2 * grain))
    grains = _GRAINS if edges.depth > _MERE_GRAIN * grain else _GRAINS_IF_BLANK
    return _seeded(marks, depth > max(grains * grain, _FAINTEST))


def _strokes_among(marks: Array, relief: _Relief, edges: _Edges, width: float) -> Array:
    objects = _Objects.of(marks, relief)
    area, outline = objects.area / width**2, objects.outline / edges.parting
    stays = (area > _AREA) & (outline > _OUTLINE) & (objects.steepest > _SURE_EDGE * edges.parting)
    # A letter that touches show-through has a dull outline on average.
    stays |= (area > _FADED_AREA) & (outline > _MIXED_OUTLINE) & (objects.steepest > edges.slope)
    doubtful = ~stays & (area > _FADED_AREA) & (outline > _FADED_OUTLINE)
    if stays.any() and doubtful.any():  # faded ink is as sharp as the rest; show-through is not
        sharpness = objects.outline / objects.depth
        sharpness /= np.average(sharpness[stays], weights=area[stays])
        is_faded = np.average(sharpness[doubtful], weights=area[doubtful]) > _FADED_PAGE
        stays |= doubtful & (sharpness > (_ON_FADED_PAGE if is_faded else _FADED_SHARPNESS))
    return objects.only(stays)


def stroke_width(page: Array) -> float:
    """From the first square whose closing wipes out more darkness for its size than the next."""
    grey = gaussian(page * (_BINS / 2 - 1), 0.6, dtype=np.uint16)
    squares = [side for side in _SQUARES if side <= max(min(page.shape), _SQUARES[0])]
    gains, ramp = np.zeros(len(squares) + 1), np.arange(_BINS) / _BINS
    for at, side in enumerate(squares):
        wiped = histogram(closing(grey, side) - grey, value_range=(0, _BINS - 1))
        counts = to_device(wiped, "cpu")
        gains[at] = counts @ np.maximum(ramp - 2 * _quantile(counts, 0.7), 0) ** 2 / side
    if not gains.any():
        return _SQUARES[0] / _SQUARE_PER_WIDTH
    gains = np.convolve(gains, [1, 2, 1])[1:-1]
    peak = int(((_GROWTH * gains[:-1] >= gains[1:]) & (gains[:-1] > 0.2 * gains.max())).argmax())
    around = slice(max(peak - 1, 0), min(peak + 2, len(squares)))
    side = np.exp(np.average(np.log(squares[around]), weights=(gains[around] / gains[peak]) ** 8))
    return float(side) / _SQUARE_PER_WIDTH


def _paper(page: Array, widths: float, width: float) -> Array:
    """The page without what is narrower than so many widths."""
    reach, padded = int(widths * width / 2) + 1, page
    for axis, side in enumerate(page.shape):  # so that a dark margin is never narrow
        padded = extended(padded, axis, -reach, side + reach, "nearest")
    paper = clean(closing(padded, 2 * reach + 1)[reach:-reach, reach:-reach])
    return library(page).minimum(gaussian(paper, 0.3 * width + 0.4, 3), paper)


def _seeded(marks: Array, seeds: Array) -> Array:
    """The objects that hold a seed."""
    kept = (marks.astype(np.uint8) + (marks & seeds))[None]
    keep_seeded(kept, kept, 2)
    return kept[0] != 0


def _counts(values: Array, top: float) -> Counts:
    return to_device(histogram(values, levels=_BINS, value_range=(0, top)), "cpu")


def _quantile(counts: Counts, share: float) -> float:
    """As a share of the histogram's range."""
    return int(np.searchsorted(counts.cumsum(), share * counts.sum())) / len(counts)
