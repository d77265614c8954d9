"""``gpufilt inspect``: what an image file holds, and what noise it has."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from gpufilt import io
from gpufilt.backends.devices import resolve_device, to_device
from gpufilt.batch.pipeline import Pipeline
from gpufilt.cli.options import Device, File, MaxPixels, Overwrite, PageNumber
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.diagnosis.choosing import diagnose
from gpufilt.diagnosis.drawing import check_sheet
from gpufilt.diagnosis.inspection import draw_inspection
from gpufilt.diagnosis.pages import Page
from gpufilt.filters.denoising.periodic import find_periodic_noise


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
        read = Page.read(file, page, max_pixels)
    image = to_device(read.pixels, device)
    diagnosis = diagnose(image, channel_axis=-1)
    print(printable(file))
    _section("Format", read.describe_format())
    _section("Values", read.describe_values())
    _section("Noise", str(diagnosis).splitlines())
    if plot is not None:
        peaks = find_periodic_noise(image, channel_axis=-1)
        with usage_errors():
            draw_inspection(Path(plot), printable(Path(file).name), read, diagnosis, peaks)
        _section("Sheet", [plot])
    if not diagnosis.pipeline:
        print(f"\nThere is nothing to clean{' on this page' if read.pages > 1 else ''}.")
    elif read.pages > 1:
        print(
            "\nTo clean each page by its own diagnosis:",
            _run(file, read, Pipeline("denoise")),
            sep="\n  ",
        )
    else:
        print("\nTo clean it:", _run(file, read, diagnosis.pipeline), sep="\n  ")


def _section(heading: str, lines: list[str]) -> None:
    for index, line in enumerate(lines):
        print(f"  {'' if index else heading:8}{printable(line)}")


def _run(file: str, page: Page, pipeline: Pipeline) -> str:
    """The command, quoted for a POSIX shell."""
    path = Path(file)
    output = path.with_name(f"{path.stem}-clean{path.suffix}")
    if io.format_of_name(path) != page.format:
        output = io.with_format(output, page.format)
    source, target = (f"./{name}" if name[0] == "-" else name for name in (file, str(output)))
    steps = [word for step in pipeline for word in ("-f", str(step))]
    return printable(shlex.join(["gpufilt", "run", source, "-o", target, *steps]))
