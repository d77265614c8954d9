"""The application that holds the commands."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Annotated

import typer

import gpufilt
from gpufilt import cli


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
    names = [module.name for module in pkgutil.iter_modules(cli.__path__)]
    commands = _commands([name for name in names if name == wanted]) or _commands(names)
    for name, command in commands.items():
        application.command(name)(command)
    return application


def _commands(names: list[str]) -> dict[str, Callable[..., None]]:
    modules = {name: importlib.import_module(f"{cli.__name__}.{name}") for name in names}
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
