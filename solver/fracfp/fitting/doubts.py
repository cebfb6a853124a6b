"""What a fit warns of, each with its mend."""

from typing import Any

from fracfp.fitting.statistics import Spread

_QUIET = 0.2  # of the noise: a solver's error that is well below it
_MISFIT = 1e-3  # the chance of so large a χ², below which the model or the errors are wrong
_UNEVEN = 3  # the ratio of two noises from which equal weights waste much of the data
_MENDS = {"time": "time.tolerance or more steps", "space": "mesh.tolerance or more cells"}


def doubts_of(
    status: str,
    parameters: dict[str, dict[str, Any]],
    known: Spread,
    solver: dict[str, float],
    failures: list[str],
) -> list[str]:
    """`solver` is the solver's error over the noise: in time, and in space."""
    texts = []
    if status == "stalled":
        texts.append("the fit has not converged; fit the case that it wrote, to go on from there")
    for name, entry in parameters.items():
        if entry["state"] == "not determined":
            mend = "hold it or one that it trades against, or measure where it matters"
            texts.append(f"{name} is not determined by these data; {mend}")
        elif entry["state"] != "free":
            mend = "its interval is one-sided, and holding it there gives the others smaller errors"
            texts.append(f"{name} rests on its {entry['state']}; {mend}")
    if not solver:
        texts.append("the solver's error could not be measured; run the fitted case to see why")
    elif (share := sum(solver.values())) > _QUIET:
        blamed = ", and by ".join(_MENDS[part] for part, own in solver.items() if own > share / 3)
        texts.append(
            f"the solver's error is {share:.2g} times the noise, and may bias the fit; "
            f"make it {2 * share / _QUIET:.2g} times smaller, by {blamed}"
        )
    if known.chance < _MISFIT:
        texts.append(
            f"the residuals are {known.noise[0]:.2g} times the given standard errors; the model "
            "misses something, or those errors and the parameters' are that much too small"
        )
    if known.noise.max() > _UNEVEN * known.noise.min():
        texts.append(
            f"the curves' noises run from {known.noise.min():.2g} to {known.noise.max():.2g}, and "
            "the fit heeds the noisiest most; give each curve its standard errors"
        )
    if failures:
        texts.append(f"{len(failures)} trials failed, and were avoided; the first {failures[0]}")
    return texts
