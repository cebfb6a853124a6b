"""The entry point of the `fracfp` command.

It does what must come before the package is imported.
"""

import atexit
import gc
import os
import sys
import time


def main() -> int:
    started = time.monotonic()
    if {"-h", "--help", "--version"} & set(sys.argv[1:]):
        from _fracfp_arguments import parse

        parse(sys.argv[1:])  # prints, and exits
    # Ranks, not threads, use the cores. BLAS reads this as it loads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.disable()  # the imports would set off many idle collections
    atexit.register(gc.freeze)  # or Python would spend 0.3 s on collections as it exits
    try:
        from fracfp.cli.main import main as run
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    gc.freeze()  # so that no collection has to look through the libraries
    gc.set_threshold(100_000)
    gc.enable()
    return run(started=started)
