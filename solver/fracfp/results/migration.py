"""Converting a checkpoint from an earlier format to the present one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracfp.results.ordering import Ordering, unknown_ordering
from fracfp.scheme.terms import Bath
from fracfp.space.broken import BrokenElements
from fracfp.space.limits import in_cells, jumps_in, node_means
from fracfp.stepping.simulation import Simulation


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
    """Convert from format 2. If the energy jumps, its vectors need `read_unbroken` too.

    That format stores one divided difference of the flows, where there are now two. It also lacks
    some `Choices`, whose defaults are what it did, and the digests of the user's columns.
    """
    state = numbers["state"]
    for scheme in filter(None, [state["scheme"], state["stepper"].get("coarse")]):
        scheme["histories"] = [scheme.pop("history")]
        length, slopes = scheme["rates"]
        scheme["rates"] = [0.0, [length], [slopes]] if np.any(length) else [0.0, [], []]
    return numbers | {"column_digests": {}, "unbroken": True}


def read_unbroken(
    simulation: Simulation,
    vectors: list[np.ndarray],
    read: Callable[[Ordering, list[np.ndarray]], None],
) -> None:
    """Fill the vectors from a checkpoint of format 2 in which the energy jumps. Collective.

    It has one value at each node. The value in a cell is that times e^(−E) in the cell, over the
    mean of e^(−E) in all the cells around the node. The values of a bath have no such factor.
    """
    space, limits = simulation.system.space, simulation.system.species[0].data.energy_limits
    assert isinstance(space, BrokenElements) and limits is not None
    whole, stored = space.whole, [np.empty(space.whole.size) for _ in vectors]
    read(unknown_ordering(whole), stored)
    weights = np.exp(-jumps_in(whole, limits).clip(-300, 300))
    factors = weights / in_cells(whole, node_means(whole, weights))
    schemes = simulation.scheme, *simulation.stepper.companions
    baths = [
        x for s in schemes for term in s.terms if isinstance(term, Bath) for x in term.save()[1]
    ]
    for vector, values in zip(vectors, stored, strict=True):
        of_bath = any(np.may_share_memory(vector, x) for x in baths)
        vector[:] = node_means(space, in_cells(whole, values) * (1 if of_bath else factors))


def _scheme(numbers: dict[str, Any], constant: list[int]) -> dict[str, Any]:
    """Add the rates of the flows as zeros. No column of release 1.0 reads them."""
    flows = [numbers["flows"], [0.0] * len(numbers["flows"])]
    return numbers | {"flows": flows, "constant": constant, "rates": [0.0, []]}
