"""The warnings of a fit, each with its remedy."""

from typing import Any

from fracfp.base.settings import either, setting
from fracfp.fitting.autoregression import Serial
from fracfp.fitting.statistics import Uncertainty

CORRELATED = "the residuals are correlated"

_QUIET = 0.2  # the solver's error is harmless below this fraction of the noise
_MISFIT = 1e-3  # if χ² is less probable than this, the model or the given errors are wrong
_UNEVEN = 3  # if two curves' noises differ by this factor, equal weights waste much of the data
# Correlated residuals are warned of if their correlation is this many times what chance gives, and
# widens an error by this factor.
_SIGNIFICANT, _WIDER = 3, 1.25


def warnings_of(
    status: str,
    parameters: dict[str, dict[str, Any]],
    known: Uncertainty,
    serial: Serial,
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
        remedy = either("fit the case that it wrote", "start from the values that it found")
        texts.append(f"the fit has not converged; {remedy}, to go on from there")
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
        remedy = either("run the fitted case", "solve the fitted problem")
        texts.append(f"the solver's error could not be measured; {remedy} to see why")
    elif (share := sum(solver.values())) > _QUIET:
        remedies = {
            "time": f"{setting('time.tolerance')} or more steps",
            "space": f"{setting('mesh.tolerance')} or more cells",
        }
        blamed = ", and by ".join(remedies[part] for part, own in solver.items() if own > share / 3)
        texts.append(
            f"the solver's error is {share:.2g} times the noise, and may bias the fit; "
            f"make it {2 * share / _QUIET:.2g} times smaller, by {blamed}"
        )
    both = [entry for entry in parameters.values() if entry["error"]]
    wider = max((entry["robust_error"] / entry["error"] for entry in both), default=0)
    if serial.correlation * serial.pairs**0.5 > _SIGNIFICANT and wider > _WIDER:
        texts.append(
            f"{CORRELATED} ({serial.correlation:.2f} between neighbours), so the "
            f"errors are up to {wider:.2g} times too small, and aic favours more parameters; quote "
            "robust_error, and look at the residuals for what the model misses"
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
