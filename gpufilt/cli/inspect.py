"""``gpufilt inspect``: what an image file holds, and what noise it has."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from gpufilt import io
from gpufilt.backends.devices import resolve_device, to_device
from gpufilt.batch.pipeline import Pipeline
from gpufilt.cli.options import Device, File, MaxPixels, Overwrite, PageNumber
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.cli.shells import command_line
from gpufilt.diagnosis.choosing import diagnose
from gpufilt.diagnosis.drawing import check_sheet
from gpufilt.diagnosis.findings import Diagnosis
from gpufilt.diagnosis.inspection import draw_inspection
from gpufilt.diagnosis.pages import Page
from gpufilt.filters.denoising.periodic import find_periodic_noise
from gpufilt.io.formats import split_name

_SAMPLED_PAGES = 9


def command(
    file: File,
    plot: Annotated[
        str | None,
        Option("--plot", metavar="SHEET", help="Draw the histogram and the spectrum to this file."),
    ] = None,
    page: PageNumber = 1,
    device: Device = "auto",
    overwrite: Overwrite = False,
    max_pixels: MaxPixels = io.MAX_PIXELS,
) -> None:
    """Describe an image and its noise, and give the command that cleans it.

    \b
      gpufilt inspect scan.tif --plot sheet.png
    """
    with usage_errors():
        device = resolve_device(device)
        if plot is not None:
            check_sheet(Path(plot), [Path(file)], overwrite)
        whole = io.load(file, max_pixels)
        read = Page.of(whole, page)
    image = to_device(read.pixels, device)
    diagnosis = diagnose(image, channel_axis=-1)
    print(printable(file))
    _section("Format", read.describe_format())
    _section("Values", read.describe_values())
    _section("Noise", str(diagnosis).splitlines())
    sampled = {page: diagnosis}
    for number in (
        np.linspace(1, read.pages, min(read.pages, _SAMPLED_PAGES)).round().astype(int).tolist()
    ):
        if number not in sampled:
            pixels = to_device(Page.of(whole, number).pixels, device)
            sampled[number] = diagnose(pixels, channel_axis=-1)
    if read.pages > 1:
        _section("Pages", _by_kind(sampled, read.pages))
    if plot is not None:
        peaks = find_periodic_noise(image, channel_axis=-1)
        with usage_errors():
            draw_inspection(Path(plot), printable(Path(file).name), read, diagnosis, peaks)
        _section("Sheet", [plot])
    if not any(item.pipeline for item in sampled.values()):
        where = " on the sampled pages" if read.pages > len(sampled) else ""
        print(f"\nThere is nothing to clean{where}.")
    elif read.pages > 1:
        if len(whole.series) == 1:
            together = _run(file, read, Pipeline("denoise:spatial_dims=3"))
            print("\nIf the pages are slices or frames of one scene:", together, sep="\n  ")
        alone = _run(file, read, Pipeline("denoise"))
        print("\nTo clean each page by its own diagnosis:", alone, sep="\n  ")
    else:
        # A measured spectrum would fill several lines.
        is_long = any("spectrum" in step.arguments for step in diagnosis.pipeline)
        heading = "To clean it:" if diagnosis.kinds else "It is nearly clean. To remove the rest:"
        pipeline = Pipeline("denoise") if is_long else diagnosis.pipeline
        print(f"\n{heading}", _run(file, read, pipeline), sep="\n  ")


def _by_kind(sampled: dict[int, Diagnosis], pages: int) -> list[str]:
    """A line for each mix of noises, with the pages that have it."""
    numbers = defaultdict(list)
    for number, diagnosis in sorted(sampled.items()):
        otherwise = "nearly clean" if diagnosis.pipeline else "no noise"
        numbers[f"{' and '.join(diagnosis.kinds)} noise" if diagnosis.kinds else otherwise].append(
            number
        )
    lines = [f"{len(sampled)} of the {pages} were sampled"] if len(sampled) < pages else []
    return lines + [f"{what}: page {', '.join(map(str, own))}" for what, own in numbers.items()]


def _section(heading: str, lines: list[str]) -> None:
    for index, line in enumerate(lines):
        print(f"  {'' if index else heading:8}{printable(line)}")


def _run(file: str, page: Page, pipeline: Pipeline) -> str:
    path = Path(file)
    stem, ending = split_name(path)
    output = io.with_format(path.with_name(f"{stem}-clean{ending}"), page.format)
    source, target = (f"./{name}" if name[0] == "-" else name for name in (file, str(output)))
    steps = [word for step in pipeline for word in ("-f", str(step))]
    return command_line(["gpufilt", "run", source, "-o", target, *steps])
