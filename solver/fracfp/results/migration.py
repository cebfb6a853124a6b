"""Converting the index of a checkpoint from an earlier format to the present one."""

from typing import Any


def from_format_1(numbers: dict[str, Any]) -> dict[str, Any]:
    """Convert from format 1, whose vectors need no change.

    That format stores no `Choices`, so the run goes on with those of release 1.0.
    """
    state = numbers["state"]
    scheme, stepper = state["scheme"], state["pace"]
    if "control" in stepper:
        _, behind, error, rejected, unresolved = stepper["progress"]
        control = stepper["control"]
        constant = [0] if scheme["n"] else []  # if it was linear, it was too short to matter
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
    """Add the rates of the flows as zeros. No column of release 1.0 reads them."""
    flows = [numbers["flows"], [0.0] * len(numbers["flows"])]
    return numbers | {"flows": flows, "constant": constant, "rates": [0.0, []]}
