"""The command line: parsing arguments and printing, nothing else.

A module of this package that defines ``command`` is the command of its name.
"""

import atexit
import gc
import importlib
import pkgutil
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

import gpufilt


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit with its status: 0 done, 1 failed, 2 wrongly used."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a file name need not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    build(arguments[0] if arguments else None)(arguments, prog_name="gpufilt")


def build(wanted: str | None = None) -> typer.Typer:
    """The application. If ``wanted`` is a command, the others are not imported."""
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_options)
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    commands = _commands([name for name in names if name == wanted]) or _commands(names)
    for name, command in commands.items():
        application.command(name)(command)
    return application


def _commands(names: list[str]) -> dict[str, Callable[..., None]]:
    modules = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
    return {name: item.command for name, item in modules.items() if hasattr(item, "command")}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpufilt {gpufilt.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Fast, exact image filters for large batches, on the CPU and on NVIDIA GPUs."""
