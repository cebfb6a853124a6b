"""The arguments of `fracfp`. They stand outside the package, so that --help starts no MPI."""

import argparse
import re
from importlib.metadata import version
from pathlib import Path

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def parse(argv: list[str]) -> argparse.Namespace:
    return _parser().parse_args(_spell_out(argv))


def _duration(text: str) -> float:
    """Seconds, from 90, 90s, 30m, 4h; or from Slurm's MM:SS, HH:MM:SS and D-HH[:MM[:SS]]."""
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhd]?)", text):
        return float(match[1]) * _UNITS[match[2]]
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text):
        parts = [int(part) for part in match[2].split(":")]
        hours, minutes, seconds = [*parts, 0, 0][:3] if match[1] else [0, *parts][-3:]
        return ((int(match[1] or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    raise argparse.ArgumentTypeError(f"{text!r} is no duration, such as 90s, 30m, 4h or 03:55:00")


def _spell_out(argv: list[str]) -> list[str]:
    """Give each setting its own flag: those in a row after one, and PETSc's `-pc_type gamg`."""
    words: list[str] = []
    left = list(argv)
    while left:
        word = left.pop(0)
        if re.fullmatch(r"-[a-z]+_\w+", word):
            valued = left and not re.match(r"-\D|.*\.toml$", left[0])
            words += ["--set", f"solver.petsc.{word[1:]}='{left.pop(0) if valued else ''}'"]
        else:
            another = words[-2:-1] in (["--set"], ["--over"]) and re.match(r"\w+\..*=", word)
            words += [words[-2], word] if another else [word]
    return words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fracfp", description="Solve the time-fractional Fokker-Planck equation."
    )
    parser.add_argument("--version", action="version", version=f"fracfp {version('fracfp')}")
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
    sweep = command(
        "sweep", "fitting", "run a case over lists of values", True, "CASE-sweep-results"
    )
    sweep.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="KEY=[...]",
        help='as in "equation.alpha=[0.4, 0.8]"; with several, every combination',
    )
    for sub in (run, sweep):
        sub.add_argument("--resume", action="store_true", help="go on from the checkpoint, if any")
        sub.add_argument(
            "--wall-time",
            type=_duration,
            metavar="TIME",
            help="save and stop before this time has passed, as in 30m, 4h or 03:55:00",
        )
    command("fit", "fitting", "fit a case's parameters to measurements", True, "CASE-fit-results")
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

    plot = command("plot", "files", "draw the folder of a run, a fit or a sweep")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png", help="default: png")
    plot.add_argument(
        "--panel",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="draw each of these alone, such as u, mass or probe; or all",
    )
    plot.add_argument("--t", type=float, nargs="+", help="draw the frames nearest to these times")
    plot.add_argument("--scale", choices=["linear", "log"], help="of the colours")
    plot.add_argument("--animate", action="store_true", help="also write animation.gif")

    export = command("export", "files", "write the fields as a .pvd series, for any ParaView")
    export.add_argument("folder", type=Path, metavar="DIR")
    export.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/export")

    command("new", "files", "write a commented case to start from").add_argument(
        "name", metavar="NAME"
    )
    return parser
