"""The command line: parsing arguments and printing, nothing else.

A module of this package that defines ``command`` is the command of its name.
"""

import sys
from collections.abc import Sequence

from gpufilt.cli.process import ending_on_ctrl_c, forgiving_streams


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit with its status: 0 done, 1 failed, 2 wrongly used, 130 interrupted."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    name = words[0] if words else None
    # What `run` makes is its files. What the others make is their text.
    with ending_on_ctrl_c(for_good=arguments is None), forgiving_streams(name != "run"):
        from gpufilt.cli.application import build  # only now, as it takes a while

        build(name)(words, prog_name="gpufilt")
