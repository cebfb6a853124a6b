"""The arguments of `fracfp`, and its exit status: 0 done, 2 bad input, 1 any other failure."""

import argparse
import contextlib
import io
import logging
import re
import sys
import traceback
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from fracfp import __version__
from fracfp.base.errors import FracfpError, InputError
from fracfp.base.parallel import single_threaded


def main(argv: list[str] | None = None) -> int:
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if comm.rank:  # one message, not one from each rank
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        args = _parser().parse_args(_spell_out(sys.argv[1:] if argv is None else argv))

    sys.setrecursionlimit(20_000)  # UFL recurses through formulas and their derivatives
    log, handler = logging.getLogger("fracfp"), _Messages()
    level = log.level
    log.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
    log.addHandler(handler)
    try:
        with single_threaded(comm):
            getattr(import_module(f"fracfp.cli.{args.module}"), args.command)(comm, args)
    except FracfpError as error:  # raised on every rank
        if comm.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        comm.Barrier()
        return 2 if isinstance(error, InputError) else 1
    except (Exception, KeyboardInterrupt) as error:  # perhaps on this rank alone
        known = {KeyboardInterrupt: "interrupted", MemoryError: "out of memory"}.get(type(error))
        print(f"error: {known}" if known else traceback.format_exc(), file=sys.stderr, flush=True)
        if comm.size > 1:
            comm.Abort(1)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage(), flush=True)
        else:
            print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)


def _spell_out(argv: list[str]) -> list[str]:
    """Give each setting its own --set: those in a row after one, and PETSc's `-pc_type gamg`."""
    words: list[str] = []
    left = list(argv)
    while left:
        word = left.pop(0)
        if re.fullmatch(r"-[a-z]+_\w+", word):
            valued = left and not re.match(r"-\D|.*\.toml$", left[0])
            words += ["--set", f"solver.petsc.{word[1:]}='{left.pop(0) if valued else ''}'"]
        else:
            another = words[-2:-1] == ["--set"] and re.match(r"\w+\..*=", word)
            words += ["--set", word] if another else [word]
    return words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fracfp", description="Solve the time-fractional Fokker-Planck equation."
    )
    parser.add_argument("--version", action="version", version=f"fracfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, module: str, text: str, case: bool = False, out: str = ""
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(module=module)
        if case:
            sub.add_argument("case", type=Path, metavar="CASE.toml")
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override keys, as in time.steps=512",
            )
            sub.epilog = "PETSc options, such as -pc_type gamg, may follow."
        if out:
            sub.add_argument("--out", type=Path, metavar="DIR", help=f"default: {out}")
            sub.add_argument("--overwrite", action="store_true", help="replace earlier results")
            sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return sub

    run = command("run", "solving", "solve a case", True, "CASE-results")
    run.add_argument("--resume", action="store_true", help="go on from the checkpoint, if any")
    command("check", "checking", "validate a case, and describe it", True)
    command("steady", "solving", "find the state that a case tends to", True, "CASE-steady-results")

    converge = command(
        "converge", "studying", "measure errors and rates", True, "CASE-time-results, or -space-"
    )
    converge.add_argument(
        "--in",
        dest="what",
        choices=["time", "space"],
        default="time",
        help="what to refine (default: time)",
    )
    converge.add_argument("--levels", type=int, default=4, help="how many runs (default: 4)")

    paper = command(
        "paper", "studying", "recompute the paper's tables and figure", out="paper-results"
    )
    paper.add_argument("--history", choices=["compressed", "full"], default="compressed")
    paper.add_argument("--quick", action="store_true", help="only the runs of up to 32 steps")

    plot = command("plot", "files", "draw the results in a folder")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument(
        "--format", choices=["png", "pdf", "svg"], default="png", help="of the report"
    )
    plot.add_argument("--animate", action="store_true", help="also write animation.gif")

    command("new", "files", "write a commented case to start from").add_argument(
        "name", metavar="NAME"
    )
    return parser
