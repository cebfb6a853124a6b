"""Filtering and printing a logger's messages within a block."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def filtered(name: str, keep: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Pass each record of the logger with this name to `keep`, which may change it or drop it."""
    logging.getLogger(name).addFilter(keep)
    try:
        yield
    finally:
        logging.getLogger(name).removeFilter(keep)


@contextmanager
def printed(wanted: bool) -> Iterator[None]:
    """Print fracfp's messages below the level of a warning, if they are wanted."""
    log = logging.getLogger("fracfp")
    level = log.level

    def show(record: logging.LogRecord) -> bool:
        if wanted and record.levelno < logging.WARNING:
            print(record.getMessage(), flush=True)
            return False
        return True

    log.setLevel(logging.INFO if wanted else level)
    try:
        with filtered("fracfp", show):
            yield
    finally:
        log.setLevel(level)
