"""The `fracfp` command's first moments, which must come before the package is imported."""

import gc
import os
import sys


def main() -> int:
    # Ranks, not threads, use the cores. BLAS reads this as it loads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the imports alone would set off many idle collections
    try:
        from fracfp.cli.main import main as run
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return run()
