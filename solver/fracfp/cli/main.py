"""The command `fracfp`, and its exit status: 0 done, 2 bad input, 1 any other failure."""

import contextlib
import io
import logging
import signal
import sys
import traceback
from importlib import import_module

from mpi4py import MPI

from _fracfp_arguments import parse
from fracfp.base.console import Messages, write
from fracfp.base.errors import FracfpError, InputError
from fracfp.base.parallel import single_threaded
from fracfp.base.settings import using


def main(argv: list[str] | None = None, started: float | None = None) -> int:
    """Run a command. `started` is the time at which the process began, by `time.monotonic`."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if comm.rank:  # one message, not one from each rank
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        args = parse(sys.argv[1:] if argv is None else argv)
    args.started = started

    sys.setrecursionlimit(20_000)  # UFL recurses through formulas and their derivatives
    log, handler = logging.getLogger("fracfp"), Messages()
    level = log.level
    log.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
    log.addHandler(handler)
    # Outside a run, SIGTERM acts like Ctrl-C, so that locks and drafts are removed. With several
    # ranks it ends the process at once, since a rank may be waiting for one that has gone.
    on_term = signal.signal(
        signal.SIGTERM, signal.SIG_DFL if comm.size > 1 else signal.default_int_handler
    )
    try:
        with single_threaded(comm), using("command"):
            getattr(import_module(f"fracfp.cli.{args.module}"), args.command)(comm, args)
    except FracfpError as error:  # raised on every rank
        if comm.rank == 0:
            write(sys.stderr, f"error: {error}")
        comm.Barrier()
        return 2 if isinstance(error, InputError) else 1
    except (Exception, KeyboardInterrupt) as error:  # perhaps on this rank alone
        known = {KeyboardInterrupt: "interrupted", MemoryError: "out of memory"}.get(type(error))
        write(sys.stderr, f"error: {known}" if known else traceback.format_exc())
        if comm.size > 1:
            comm.Abort(1)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        signal.signal(signal.SIGTERM, on_term or signal.SIG_DFL)
    return 0
