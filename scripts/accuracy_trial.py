"""How well runs know their errors, on seeded problems with independent references.

mpirun -n 2 python scripts/accuracy_trial.py [COUNT [FIRST_SEED]]

Each problem runs as drawn, and some also with both tolerances at 1e-3. The ranks share the
problems. Errors are those of the columns at the end; `min`, `max` and covariances are left out.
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
from random_problems import draw


@dataclass
class Outcome:
    """`errors` and `estimates` are relative, by column. An estimate that is missing is NaN.

    `midway` is the worst error at two earlier nodes, of a run that is right at the end.
    """

    name: str
    errors: dict
    estimates: dict
    warnings: list
    midway: float

    @property
    def worst(self):
        return max(self.errors.values())


def attempt(seed, tolerance=None):
    trial = draw(seed)
    tables = trial.tables
    if tolerance:
        tables["time"] = {"end": tables["time"]["end"], "tolerance": tolerance}
        tables["mesh"]["tolerance"] = tolerance
        if trial.family == "solid":  # at degree 1 this would take millions of unknowns
            tables["mesh"] |= {"degree": 2, "cells": [4, 4, 4]}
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
    return Outcome(name, errors, estimates, result.stats["warnings"], midway)


def with_tolerances(seed):
    """Every third problem; but of those in 3D, which take minutes, every twentieth."""
    return seed % 200 == 199 if seed % 10 == 9 else seed % 3 == 0


def figures(plain, tight):
    """Each measure as a count, and the count that it is out of."""

    pairs = [(e, o.estimates[c]) for o in plain for c, e in o.errors.items() if e > 1e-3]
    wrong, right = [o for o in plain if o.worst > 0.03], [o for o in plain if o.worst < 2e-3]
    steadily = [o for o in right if o.midway < 2e-3]
    missed = [o for o in tight if o.worst > 3e-3]
    return {
        "over 3% wrong with no warning": (sum(not o.warnings for o in wrong), len(wrong)),
        "estimates within a factor 3": (
            sum(e / 3 < guess < 3 * e for e, guess in pairs),
            len(pairs),
        ),
        "of those, not measured": (sum(np.isnan(guess) for _, guess in pairs), len(pairs)),
        "within 0.2%, and warned of": (sum(bool(o.warnings) for o in right), len(right)),
        "the same, also within it midway": (sum(bool(o.warnings) for o in steadily), len(steadily)),
        "within 3e-3 at tolerances of 1e-3": (len(tight) - len(missed), len(tight)),
        "beyond that with no warning": (sum(not o.warnings for o in missed), len(missed)),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    count, first = (int(word) for word in [*sys.argv[1:], *["300", "0"][len(sys.argv) - 1 :]])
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
                f"{column} {o.worst:.1e}, estimate {o.estimates[column]:.1e} {o.warnings or ''}",
                flush=True,
            )
    plain, tight = comm.reduce(plain), comm.reduce(tight)
    for measure, (found, of) in figures(plain, tight).items() if comm.rank == 0 else ():
        print(f"{measure:36} {found} of {of}")
