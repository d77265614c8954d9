"""What the commands share in speaking to the user."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

USAGE_STATUS = 2


def printable(text: object) -> str:
    """``text`` with its control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in str(text)
    )


@contextmanager
def usage_errors() -> Iterator[None]:
    """End the command with one line and status 2 if what the user asked for is refused."""
    try:
        yield
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        message: object = error
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}"
        print(f"error: {printable(message)}", file=sys.stderr)
        raise typer.Exit(USAGE_STATUS) from None
