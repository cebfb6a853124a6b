"""Printing that goes on even if nobody reads the output any more."""

import logging
import os
import sys
from collections.abc import Callable
from typing import TextIO

from fracfp.base.parallel import Comm


def write(stream: TextIO, text: str) -> None:
    """Print a line at once. If that fails, as on a closed pipe, discard it and all later ones."""
    encoding = stream.encoding or "utf-8"  # a job's locale may have no ± or α
    text = text.encode(encoding, "replace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def speaker(comm: Comm, quiet: bool = False) -> Callable[[str], None]:
    """Return a function that prints on rank 0 only, and not at all if `quiet` is set."""
    return lambda text: None if quiet or comm.rank else write(sys.stdout, text)


class Messages(logging.Handler):
    """Prints the library's warnings to stderr, and its other messages to stdout."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            write(sys.stdout, record.getMessage())
        else:
            write(sys.stderr, f"warning: {record.getMessage()}")
