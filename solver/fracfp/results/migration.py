"""Converting the index of a checkpoint from an earlier format to the present one."""

from typing import Any

import numpy as np


def from_format_1(numbers: dict[str, Any]) -> dict[str, Any]:
    """Convert from format 1 to format 2, whose vectors need no change.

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


def from_format_2(numbers: dict[str, Any]) -> dict[str, Any]:
    """Convert from format 2, whose vectors need no change.

    That format stores one divided difference of the flows, where there are now two. It also lacks
    some `Choices`, whose defaults are what it did, and the digests of the user's columns.
    """
    state = numbers["state"]
    for scheme in filter(None, [state["scheme"], state["stepper"].get("coarse")]):
        length, slopes = scheme["rates"]
        scheme["rates"] = [0.0, [length], [slopes]] if np.any(length) else [0.0, [], []]
    return numbers | {"column_digests": {}}


def _scheme(numbers: dict[str, Any], constant: list[int]) -> dict[str, Any]:
    """Add the rates of the flows as zeros. No column of release 1.0 reads them."""
    flows = [numbers["flows"], [0.0] * len(numbers["flows"])]
    return numbers | {"flows": flows, "constant": constant, "rates": [0.0, []]}
