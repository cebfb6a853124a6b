"""`fracfp fit` and `fracfp sweep`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from fracfp.base.console import speaker
from fracfp.base.parallel import Comm
from fracfp.case.case import open_case
from fracfp.fitting.api import fit_task
from fracfp.fitting.cases import task_of
from fracfp.fitting.fitted import stated
from fracfp.fitting.folder import PICTURE
from fracfp.runs.stopping import Stop
from fracfp.studies import sweeps


def fit(comm: Comm, args: Namespace) -> None:
    say, out = speaker(comm, args.quiet), args.out or Path(f"{args.case.stem}-fit-results")
    with open_case(comm, args.case, args.set) as case:
        fitted = fit_task(task_of(case), out, args.overwrite)
    say(
        f"{fitted.status}: {fitted.points:,} points, sum of squares {fitted.sum_of_squares:.4g}, "
        f"{fitted.solves} solves"
    )
    texts, names = stated(fitted), list(fitted.parameters)
    width = max(map(len, texts.values()))
    for name, entry in fitted.parameters.items():
        interval = "95%: {:.4g} to {:.4g}".format(*entry["interval"]) if entry["interval"] else ""
        state = entry["state"] * (entry["state"] != "free")
        robust = f"robust error {entry['robust_error']:#.2g}" if entry["error"] else ""
        say(f"  {texts[name]:{width}}   {'; '.join(filter(None, [interval, robust, state]))}")
    pairs = zip(*np.triu_indices(len(names), 1), strict=True)
    listed = [
        f"{names[i]} and {names[j]} {c:.2f}"
        for i, j in pairs
        if np.isfinite(c := fitted.correlation[i, j])
    ]
    if listed:
        say(f"correlations: {', '.join(listed)}")
    lag = fitted.residual_correlation
    say(f"aic {fitted.aic:.1f}" + ("" if lag is None else f"; residual correlation {lag:.2f}"))
    if fitted.solver_error is not None:
        say(f"the solver's error is {fitted.solver_error:.1g} of the noise")
    say(f"see {out / PICTURE}")


def sweep(comm: Comm, args: Namespace) -> None:
    say, out = speaker(comm, args.quiet), args.out or Path(f"{args.case.stem}-sweep-results")
    with Stop(args.wall_time, args.started) as stop, open_case(comm, args.case, args.set) as case:
        study = sweeps.Sweep(case, args.over, args.set)
        study.run(out, args.resume, args.overwrite, stop)
    say(f"see {out / sweeps.TABLE} and {out / sweeps.PICTURE}")
