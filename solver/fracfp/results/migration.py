"""The index of a checkpoint of an earlier format, as the present format would hold it."""

from typing import Any


def from_format_1(numbers: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no choices, so the run goes on with those of release 1.0. Its vectors serve."""
    state = numbers["state"]
    scheme, stepper = state["scheme"], state["pace"]
    if "control" in stepper:
        _, behind, error, rejected, unresolved = stepper["progress"]
        control = stepper["control"]
        constant = [0] if scheme["n"] else []  # at most an instant, which is all the same
        stepper = {
            "control": {"exponent": control.pop("alpha")} | control,
            "coarse": _scheme(stepper["shadow"], []),
            "gauge": {"greatest": 0.0},
            "progress": [behind, error, rejected, unresolved],
            "breakpoints": stepper["breakpoints"],
        }
    else:
        constant = list(range(min(scheme["n"], stepper["constant_until"])))
    state = {
        "scheme": _scheme(scheme, constant) | {"peak": state["peak"]},
        "terms": [],
        "stepper": stepper,
        "peak": state["peak"],
        "warnings": state["advice"],
    }
    return numbers | {"state": state, "choices": {}, "refinements": []}


def _scheme(numbers: dict[str, Any], constant: list[int]) -> dict[str, Any]:
    """It has the totals of the flows, and no column reads their rates."""
    flows = [numbers["flows"], [0.0] * len(numbers["flows"])]
    return numbers | {"flows": flows, "constant": constant, "rates": [0.0, []]}
