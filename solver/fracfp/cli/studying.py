"""`fracfp converge` and `fracfp paper`."""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np

from fracfp.base.console import speaker
from fracfp.base.errors import InputError, SolverError, require_whole
from fracfp.base.parallel import Comm, on_root, shared_errors
from fracfp.base.text import csv_text
from fracfp.case.case import open_case
from fracfp.plots.errors import draw_error_histories, draw_rates
from fracfp.results.disk import writing
from fracfp.results.folder import Folder
from fracfp.studies import convergence

_AGREEMENT = 0.005


def converge(comm: Comm, args: Namespace) -> None:
    say, in_time = speaker(comm, args.quiet), args.what == "time"
    out = args.out or Path(f"{args.case.stem}-{args.what}-results")
    count = require_whole("--levels", args.levels, 2, 12)
    with _study(comm, out, "convergence", args.overwrite) as (table_file, picture):
        with open_case(comm, args.case, args.set) as case:
            order, levels = 2 if in_time else case.method.degree + 1, []
            for level in convergence.refine(case, in_time, count):
                levels.append(level)
                say(f"level {len(levels)}: {level.steps:,} steps, {level.unknowns:,} unknowns")
        table = convergence.tabulate(levels, order)
        say("".join(f"{'rate':>7}" if "rate" in n else f"{n:>15}" for n in table))
        for row in zip(*table.values(), strict=True):
            say("".join(map(_cell, table, row)))
        errors = {n.replace("_", " "): v for n, v in list(table.items())[2:] if "rate" not in n}
        label, slope = (
            ("steps", 2) if in_time else ("unknowns", order / case.domain.mesh.topology.dim)
        )
        with writing(comm, out):
            if comm.rank == 0:
                _write_csv(table_file, [list(table), *zip(*table.values(), strict=True)])
                draw_rates(table[label], label, errors, slope, order, picture)
    say(f"estimate: Richardson's, of the L2 error in {args.what} at the end. See {picture}")


def paper(comm: Comm, args: Namespace) -> None:
    from fracfp.studies import paper  # SciPy's interpolation is slow to import

    say, out = speaker(comm, args.quiet), args.out or Path("paper-results")
    entries = [entry for entry in paper.entries() if entry.steps <= 32 or not args.quick]
    header = ["example", "alpha", "grading", "steps", "printed", "recomputed", "fracfp", "rate"]
    rows: list[list] = []
    with _study(comm, out, "paper", args.overwrite) as (table_file, picture):
        for (example, alpha), group in groupby(entries, lambda e: (e.example, e.alpha)):
            block = list(group)
            with shared_errors(comm):
                mine = {
                    e: paper.table_error(e, args.history) for e in block[comm.rank :: comm.size]
                }
            errors = {e: error for part in comm.allgather(mine) for e, error in part.items()}
            say(f"\nExample {example}, alpha = {alpha}\n" + "".join(f"{n:>12}" for n in header[2:]))
            for before, e in zip([None, *block], block, strict=False):
                follows = before and before.grading == e.grading
                rate = f"{np.log2(errors[before] / errors[e]):.2f}" if before and follows else ""
                rows.append([*vars(e).values(), errors[e], rate])
                cells = (
                    f"{e.grading:g}",
                    e.steps,
                    e.printed,
                    f"{e.recomputed:.3e}",
                    f"{errors[e]:.3e}",
                    rate,
                )
                say("".join(f"{cell:>12}" for cell in cells))
        with writing(comm, out):
            if comm.rank == 0:
                _write_csv(table_file, [header, *rows])
                curves = {
                    f"γ = {g}": paper.nodal_errors(1, 0.6, g, 128, args.history)
                    for g in (1, 1.5, 2, 2.7)
                }
                draw_error_histories(curves, "Example 1, α = 0.6, N = 128", picture)
    worst = max(abs(row[6] / row[5] - 1) for row in rows)
    say(f"\nThe {len(rows)} errors are within {worst:.3%} of the recomputed ones. See {picture}")
    if not worst <= _AGREEMENT:
        raise SolverError(f"an error is {worst:.2%} from the recomputed one; the limit is 0.5%")


@contextmanager
def _study(comm: Comm, out: Path, name: str, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """Claim a folder for a table and a picture, beside whatever else is there."""
    table = out / f"{name}.csv"
    with Folder(comm, out, resume=False, overwrite=True):
        if on_root(comm, table.exists) and not overwrite:
            raise InputError("--out", f"{table} exists; choose another folder, or use --overwrite")
        yield table, table.with_suffix(".png")


def _write_csv(path: Path, rows: Iterable[Sequence]) -> None:
    path.write_bytes(csv_text(rows).encode())


def _cell(name: str, value: float) -> str:
    width, form = (
        (7, ".2f") if "rate" in name else (15, "d" if name in ("steps", "unknowns") else ".3e")
    )
    return f"{'-' if np.isnan(value) else format(value, form):>{width}}"
