"""How well runs know their errors, on seeded problems with independent references.

mpirun -n 2 python scripts/accuracy_trial.py [COUNT [FIRST_SEED]]

Each problem runs as drawn, and some also with both tolerances at 1e-3. The ranks share the
problems. Errors are those of the columns at the end, at a stop, and at their peaks, each relative
to the true value there. `min`, `max` and covariances are left out.
"""

import logging
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fracfp
from fracfp.case.case import Case
from random_problems import CYCLE, draw


@dataclass
class Outcome:
    """`errors` and `estimates` are relative, by column. An estimate that is missing is NaN.

    They are those at the end. `rows` has the errors at the stop and at the peaks. `midway` is the
    worst error at two other nodes, of a run that is right at the end.
    """

    name: str
    errors: dict
    estimates: dict
    warnings: list
    midway: float
    rows: dict

    @property
    def worst_row(self):
        return max(self.rows.values(), default=0.0)

    @property
    def worst(self):
        return max(self.errors.values())


def attempt(seed, tolerance=None):
    trial = draw(seed)
    tables = trial.tables
    if tolerance:
        tables["time"] = {"end": tables["time"]["end"], "tolerance": tolerance} | {
            "stops": tables["time"].get("stops", [])
        }
        tables["mesh"]["tolerance"] = tolerance
        if trial.family == "solid":  # at degree 1 this would take millions of unknowns
            tables["mesh"] |= {"degree": 2, "cells": [4, 4, 4]}
            tables["solver"]["drift"] = "galerkin"
        if trial.family == "plane" and tables["time"]["stops"]:  # and so may an early outflow
            tables["mesh"] |= {"degree": 2, "cells": [8, 8]}
            tables["solver"]["drift"] = "galerkin"
    case = Case(MPI.COMM_SELF, Path(), tables)
    result = fracfp.solve(case.problem, case.grid, case.method, output=case.output)
    errors, estimates = {}, {}
    for name, (value, size) in trial.truth(case.grid.end).items():
        if size > 1e-8:  # the references' own floor
            errors[name] = abs(result.observables[name][-1] - value) / size
            estimates[name] = (
                np.array(list(result.stats["errors"][name].values()), float).sum() / size
            )
    t, table, midway = result.observables["t"], result.observables, 0.0
    for n in (len(t) // 2, 3 * len(t) // 4) if max(errors.values()) < 2e-3 else ():
        for column, (value, size) in trial.truth(t[n]).items():
            size = max(size, abs(table[column][n:]).max())
            midway = max(midway, abs(table[column][n] - value) / size)
    name = (
        f"{seed} {trial.family}, {result.stats['unknowns']} unknowns, {result.stats['steps']} steps"
    )
    return Outcome(name, errors, estimates, result.stats["warnings"], midway, at_rows(trial, table))


def at_rows(trial, table):
    """The errors at the stop, and at the row in which a column is at twice its first and last."""
    t, errors = table["t"], {}
    wanted = [(t.searchsorted(s), "stop", table) for s in trial.tables["time"].get("stops", ())]
    for column, values in table.items():
        n = int(np.nanargmax(abs(values)))
        if n > 1 and abs(values[n]) > 2 * np.nanmax(abs(values[[0, 1, -1]])):
            wanted.append((n, "peak", [column]))
    for n, kind, columns in wanted:
        truth = trial.truth(t[n])
        for column, (value, size) in truth.items():
            # Below this, fracfp takes a column's error as absolute.
            mass = max(abs(value) for name, (value, _) in truth.items() if name.startswith("mass"))
            floor = 1e-5 * mass / (t[n] if column.startswith("flux") else 1)
            if column.startswith("mean_"):
                size = max(size, 0.01 * abs(truth[column.replace("mean", "var")][0]) ** 0.5)
            if column in columns and size > max(floor, 1e-8):
                errors[f"{column} at its {kind}"] = abs(table[column][n] - value) / size
    return errors


def with_tolerances(seed):
    """Every third problem; but of those in 3D, which take minutes, every twentieth."""
    return seed % 200 == 199 if seed % 10 == 9 and seed % CYCLE < 300 else seed % 3 == 0


def figures(plain, tight):
    """Each measure as a count, and the count that it is out of."""

    pairs = [(e, o.estimates[c]) for o in plain for c, e in o.errors.items() if e > 1e-3]
    wrong, right = [o for o in plain if o.worst > 0.03], [o for o in plain if o.worst < 2e-3]
    right, with_rows = [o for o in right if o.worst_row < 2e-3], [o for o in plain if o.rows]
    off, quiet = [o for o in with_rows if o.worst_row > 0.03], [o for o in right if o.rows]
    steadily = [o for o in right if o.midway < 2e-3]
    missed = [o for o in tight if max(o.worst, o.worst_row) > 3e-3]
    return {
        "over 3% wrong with no warning": (sum(not o.warnings for o in wrong), len(wrong)),
        "the same at a stop or a peak": (sum(not o.warnings for o in off), len(off)),
        "estimates within a factor 3": (
            sum(e / 3 < guess < 3 * e for e, guess in pairs),
            len(pairs),
        ),
        "of those, not measured": (sum(np.isnan(guess) for _, guess in pairs), len(pairs)),
        "within 0.2%, and warned of": (sum(bool(o.warnings) for o in right), len(right)),
        "the same, also within it midway": (sum(bool(o.warnings) for o in steadily), len(steadily)),
        "the same, with a stop or a peak": (sum(bool(o.warnings) for o in quiet), len(quiet)),
        "within 3e-3 at tolerances of 1e-3": (len(tight) - len(missed), len(tight)),
        "beyond that with no warning": (sum(not o.warnings for o in missed), len(missed)),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    count, first = (int(word) for word in [*sys.argv[1:], *[CYCLE, 0][len(sys.argv) - 1 :]])
    comm, plain, tight = MPI.COMM_WORLD, [], []
    for seed in range(first, first + count):
        if (seed + seed // 10) % comm.size != comm.rank:
            continue
        for outcomes, tolerance in ((plain, None), (tight, 1e-3))[: 1 + with_tolerances(seed)]:
            start = time.perf_counter()
            outcomes.append(o := attempt(seed, tolerance))
            column = max(o.errors, key=o.errors.get)
            print(
                f"{o.name}{', tolerances' * bool(tolerance)}, {time.perf_counter() - start:.1f} s: "
                f"{column} {o.worst:.1e}, estimate {o.estimates[column]:.1e}"
                + "".join(f"; {row} {e:.1e}" for row, e in o.rows.items() if e == o.worst_row)
                + f" {o.warnings or ''}",
                flush=True,
            )
    plain, tight = comm.reduce(plain), comm.reduce(tight)
    for measure, (found, of) in figures(plain, tight).items() if comm.rank == 0 else ():
        print(f"{measure:36} {found} of {of}")
