"""Refusing to call a dolfinx Function with a point, as in u(1.0), which UFL would never finish.

UFL evaluates a Function by converting it to a float, and converts it by evaluating it. It catches
the error at the recursion limit, and tries again with a complex number, at every level.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem
from ufl.core.terminal import Terminal

from fracfp.base.errors import InputError


def _evaluate(self: fem.Function, x: Any, mapping: dict, *others: Any) -> Any:
    if self in mapping:
        return Terminal.evaluate(self, x, mapping, *others)
    raise InputError(
        "",
        "a dolfinx Function cannot be called with a point, or turned into a number; in a "
        "coefficient, use the Function itself; for its values, use u.eval(points, cells) or "
        "u.x.array, or ask the run for Output(probes={name: point})",
    )


class SolutionFunction(fem.Function):
    """The dolfinx Function that a user gets as u."""

    evaluate = _evaluate


@contextmanager
def refusing_calls() -> Iterator[None]:
    """Make every dolfinx Function refuse such calls, while a user's function is being tried."""
    nested = "evaluate" in vars(fem.Function)
    if not nested:
        fem.Function.evaluate = _evaluate
    try:
        yield
    finally:
        if not nested:
            del fem.Function.evaluate
