"""``gpufilt compare``: several filters on one image, side by side."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from gpufilt import io
from gpufilt.backends.devices import resolve_device
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.plugins import load_plugins
from gpufilt.cli.options import Device, File, MaxPixels, Overwrite, PageNumber, Plugins
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.diagnosis.comparison import USUAL_CANDIDATES, Comparison
from gpufilt.diagnosis.drawing import check_sheet
from gpufilt.diagnosis.pages import Page


def command(
    file: File,
    candidates: Annotated[
        list[str] | None,
        Option(
            "-f",
            "--filter",
            metavar="STEP",
            help="A candidate: one step, or several in quotes. Repeat for more. By default "
            "denoise and five common filters.",
        ),
    ] = None,
    reference: Annotated[
        str | None,
        Option("--reference", metavar="FILE", help="The clean image, for PSNR and SSIM."),
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "-o", "--output", metavar="SHEET", help="By default NAME-compare.png, in this folder."
        ),
    ] = None,
    crop: Annotated[
        str | None,
        Option("--crop", metavar="ROW,COLUMN", help="Where to magnify; by default a busy place."),
    ] = None,
    page: PageNumber = 1,
    device: Device = "auto",
    overwrite: Overwrite = False,
    max_pixels: MaxPixels = io.MAX_PIXELS,
    plugins: Plugins = None,
) -> None:
    """Draw a sheet of candidate filters, each with a magnified crop and its time.

    \b
      gpufilt compare noisy.png -f median -f max-median --reference clean.png -o sheet.png
      gpufilt compare scan.tif -f denoise -f "median:size=5 sharpen" --crop 300,420
    """
    with usage_errors():
        device, centre = resolve_device(device), _parse_centre(crop)
        sheet = Path(f"{Path(file).stem}-compare.png" if output is None else output)
        check_sheet(sheet, [Path(name) for name in (file, reference) if name], overwrite)
        load_plugins(plugins or ())
        pipelines = [Pipeline(text) for text in candidates or USUAL_CANDIDATES]
        if not all(pipelines):
            raise ValueError("-f needs a step, such as median:size=3")
        clean = None if reference is None else Page.read(reference, page, max_pixels)
        comparison = Comparison(Page.read(file, page, max_pixels), clean, device, centre)
        for pipeline in pipelines:
            try:
                comparison.try_out(printable(pipeline), pipeline)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{pipeline}: {error}") from None
        _print_table(comparison, device)
        comparison.draw(sheet, printable(f"{Path(file).name} on {device}"))
    print(f"\nThe sheet is {printable(sheet)}")


def _parse_centre(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d+)\s*[,x]\s*(\d+)\s*", text)):
        raise ValueError(f"--crop must be ROW,COLUMN, such as 300,420, not {text!r}")
    return int(match[1]), int(match[2])


def _print_table(comparison: Comparison, device: str) -> None:
    best = comparison.best
    rows = [("Filter", f"Time on {device}", *(("PSNR", "SSIM") if best else ("", "")), "")]
    rows += [
        (panel.label, *panel.figures, "best" if panel is best else "")
        for panel in comparison.panels
        if any(panel.figures)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        print("  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip())
