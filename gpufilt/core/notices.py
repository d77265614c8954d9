"""Telling whoever waits that a kernel is being compiled, through the logger "gpufilt"."""

LOGGER = "gpufilt"


def say_compiling(kernel: str) -> None:
    import logging  # only a process that compiles pays for this import

    logging.getLogger(LOGGER).info("compiling the kernel %s", kernel)
