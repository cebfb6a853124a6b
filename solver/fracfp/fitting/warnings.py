"""The warnings of a fit, each with its remedy."""

from typing import Any

from fracfp.fitting.statistics import Uncertainty

_QUIET = 0.2  # the solver's error is harmless below this fraction of the noise
_MISFIT = 1e-3  # if χ² is less probable than this, the model or the given errors are wrong
_UNEVEN = 3  # if two curves' noises differ by this factor, equal weights waste much of the data
_REMEDIES = {"time": "time.tolerance or more steps", "space": "mesh.tolerance or more cells"}


def warnings_of(
    status: str,
    parameters: dict[str, dict[str, Any]],
    known: Uncertainty,
    solver: dict[str, float],
    failures: list[str],
    misfit: float,
) -> list[str]:
    """Return the texts of the warnings.

    `solver` has the errors in time and space, over the noise. `misfit` is the fraction of the
    data's variance that the model misses, if that is large, and else 0.
    """
    texts = []
    if misfit:
        outcome = (
            "the fit has not converged" if status == "stalled" else "this may be a local minimum"
        )
        texts.append(
            f"{outcome}: the model misses {min(misfit, 1):.0%} of the data's variance, beyond "
            "their noise; "
            "start from values at which the model resembles the data, or check its units and form"
        )
    elif status == "stalled":
        texts.append("the fit has not converged; fit the case that it wrote, to go on from there")
    for name, entry in parameters.items():
        if entry["state"] == "not determined":
            remedy = "fix it or a parameter that is correlated with it, or measure where it matters"
            texts.append(f"{name} is not determined by these data; {remedy}")
        elif entry["state"] != "free":
            remedy = (
                "its interval is one-sided, and holding it there gives the others smaller errors"
            )
            texts.append(f"{name} rests on its {entry['state']}; {remedy}")
    if not solver:
        texts.append("the solver's error could not be measured; run the fitted case to see why")
    elif (share := sum(solver.values())) > _QUIET:
        blamed = ", and by ".join(
            _REMEDIES[part] for part, own in solver.items() if own > share / 3
        )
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
            "the noisiest dominates the fit; give each curve its standard errors"
        )
    if failures:
        texts.append(f"{len(failures)} trials failed, and were avoided; the first {failures[0]}")
    return texts
