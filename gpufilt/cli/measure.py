"""``gpufilt measure``: a table of the objects in image files."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpufilt import io
from gpufilt.backends.devices import resolve_device
from gpufilt.batch.discovery import describe_counts, find_inputs
from gpufilt.batch.file_steps import parse_along
from gpufilt.batch.file_tasks import describe
from gpufilt.batch.object_tables import Measuring, Table, write_tables
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.plugins import load_plugins
from gpufilt.cli.options import Device, MaxPixels, Plugins
from gpufilt.cli.printing import printable, usage_errors
from gpufilt.core import checks


def command(
    inputs: Annotated[
        list[str],
        Argument(metavar="INPUT...", help="Files, folders (searched recursively) or globs."),
    ],
    output: Annotated[str, Option("-o", "--output", metavar="FILE.csv", help="The table.")],
    steps: Annotated[
        list[str] | None,
        Option("-f", "--filter", metavar="STEP", help="The steps that make the mask."),
    ] = None,
    pipeline: Annotated[
        str | None,
        Option("--pipeline", metavar="FILE", help="Steps from a TOML file, before any -f."),
    ] = None,
    connectivity: Annotated[
        int | None,
        Option("--connectivity", metavar="N", help="1 (faces, the default), 2 or 3 (corners)."),
    ] = None,
    labels: Annotated[
        bool, Option("--labels", help="The values are labels already, and not a mask.")
    ] = False,
    volume: Annotated[
        bool, Option("--volume", help="Objects reach across pages; steps on volumes imply it.")
    ] = False,
    along: Annotated[
        str | None, Option("--along", metavar="AXIS", help="The third axis, as for run.")
    ] = None,
    spacing: Annotated[
        str | None,
        Option("--spacing", metavar="SIZE", help="Of the pixels, such as 0.65, 2x0.5x0.5 or file."),
    ] = None,
    device: Device = "auto",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a table that exists.")] = False,
    max_pixels: MaxPixels = io.MAX_PIXELS,
    quiet: Annotated[
        bool, Option("-q", "--quiet", help="Print only failures and warnings.")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Write a table of the objects in image files.

    \b
      gpufilt measure cells -o cells.csv -f gaussian:2 -f threshold:otsu -f fill-holes

    The steps make a mask, whose non-zero pixels are the objects. Each gets a row with its area,
    centroid and bounding box, and the mean, minimum, maximum and sum of the file's own pixels.

    The exit status is 0 if all files are in the table, 1 if some failed, and 2 if there is none.
    """
    with usage_errors():
        load_plugins(plugins or ())
        saved = Pipeline() if pipeline is None else Pipeline.load(pipeline)
        chain = Pipeline(saved, *(steps or ())).steps
        measuring = Measuring.of(chain, connectivity, labels, volume, spacing, parse_along(along))
        checks.integer("--max-pixels", max_pixels, 1)
        device, found, target = resolve_device(device), find_inputs(inputs), Path(output)
        _check_output(target, overwrite)
    failures = [*found.unreadable]
    for folder, cause in failures:
        _complain("failed", folder, cause)

    def tables() -> Iterator[tuple[str, int, Table]]:
        for task in found.tasks:
            warnings: list[str] = []
            try:
                image = io.load(task.source, max_pixels, palette="indices" if labels else "colours")
                own = list(measuring.tables(image, device, warnings.append))
            except Exception as error:  # a plugin or a driver may raise anything
                failures.append((task.source, describe(error)))
                _complain("failed", *failures[-1])
                continue
            for warning in dict.fromkeys(warnings):
                _complain("warning", task.source, warning)
            yield from ((task.source, page, table) for page, table in own)
        if len(failures) == len(found.tasks) + len(found.unreadable):
            raise ValueError(f"no file could be measured, so {target} was not written")

    with usage_errors():
        target.parent.mkdir(parents=True, exist_ok=True)
        count = write_tables(target, tables())
    if not quiet:
        files = len(found.tasks) + len(found.unreadable) - len(failures)
        objects = f"{count:,} object{'s' * (count != 1)} of {files:,} file{'s' * (files != 1)}"
        print(printable(f"{objects} in {target}"))
        if found.passed_over:
            print(printable(f"passed over: {describe_counts(found.passed_over)}"))
    if failures:
        raise Exit(1)


def _check_output(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() != ".csv" or target.is_dir():
        raise ValueError(f"the output must be a file whose name ends in .csv, not {target}")
    if (target.exists() or target.is_symlink()) and not overwrite:
        raise FileExistsError(f"{target} exists already; --overwrite replaces it")


def _complain(kind: str, source: str, cause: str) -> None:
    print(printable(f"{kind}: {source}: {cause}"), file=sys.stderr)
