"""The options that several commands share."""

from typing import Annotated

from typer import Argument, Option

File = Annotated[str, Argument(metavar="FILE", help="An image file.")]
PageNumber = Annotated[int, Option("--page", metavar="N", help="Which page, counted from 1.")]
Device = Annotated[str, Option("--device", metavar="NAME", help="auto, cpu, cuda or cuda:N.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a sheet that exists.")]
MaxPixels = Annotated[
    int, Option("--max-pixels", metavar="N", help="Refuse a file that declares more pixels.")
]


Plugins = Annotated[
    list[str] | None,
    Option("--plugin", metavar="FILE.py", help="Run a Python file, and make its stencils steps."),
]
