"""Evaluating the formulas of a case: as numbers, as NumPy functions, and as UFL."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_unique_domain

from fracfp.base.errors import InputError, suggest
from fracfp.base.parallel import shared_errors
from fracfp.base.settings import either
from fracfp.coefficients.interpolants import Interpolant
from fracfp.coefficients.time_symbol import BySpecies, Tabulated, TimeSymbol
from fracfp.formulas.functions import ALIASES, FUNCTIONS, OPERATORS
from fracfp.formulas.parser import WORDS, Node, parse
from fracfp.measured.functions import Measured, Polyline

_ALL = OPERATORS | FUNCTIONS
_VARIABLES = ("x", "y", "z", "t", "u")
_POWERS = range(10)  # these exponents are compiled in, so that UFL sees a polynomial
_TRIED_TIMES = 17  # the times at which a measured function of x and t is checked to have values

type Place = tuple[str | Node | int, ...]
"""A formula's key and tree, or "" and a shared part of it; then the path to one of its nodes."""


@dataclass(frozen=True)
class OfPoints:
    """A formula as a NumPy function of points.

    `symbolic` is its UFL form, which gives interval bounds.
    """

    numpy: Callable[[np.ndarray], np.ndarray]
    symbolic: Callable | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.numpy(x)


class Formulas:
    """Evaluates formulas in the scope of a case's parameters, its alpha and its measured `data`.

    Attributes:
        digests: By key, each formula that became a function, with its constants evaluated. A
            checkpoint stores these.
        end: The last time at which the formulas will be evaluated.
    """

    def __init__(
        self,
        parameters: Mapping[str, object],
        alpha: object,
        data: Mapping[str, Measured] | None = None,
        species: Collection[str] = (),
    ) -> None:
        data, used = data or {}, {*_VARIABLES, "pi", "alpha"}
        for section, names in (("parameters", parameters), ("data", data), ("species", species)):
            for name in names:
                taken = name in used and (section, name) != ("species", "u")
                taken |= name.lower() in WORDS
                taken |= section != "parameters" and name in FUNCTIONS | ALIASES
                used.add(name)
                if taken or not name.isidentifier():
                    reason = "it must be made of letters, digits and _"
                    if taken:
                        reason = (
                            "it is taken, by a parameter, by data, or by a word of the formulas"
                        )
                    raise InputError(f"{section}.{name}", f"cannot be a name: {reason}; rename it")
        self._data, self.end, self._solution = data, 0.0, ("u", *species)
        self._species, self._variables = species, (*_VARIABLES, *species)
        alphas = alpha if isinstance(alpha, list) else [alpha]
        self._given = dict(parameters)
        one = len(alphas) == 1 and not isinstance(alphas[0], dict)
        if one and not self.names(str(alphas[0])).intersection(self._variables):
            self._given["alpha"] = alphas[0]
        self._values: dict[str, float] = {"pi": math.pi}
        self._pending: list[str] = []
        self._mesh: ufl.Mesh | None = None
        self._symbols: dict[Place, fem.Constant] = {}
        self.digests: dict[str, list[str]] = {}
        for name in self._given:
            self._parameter(name)

    def number(self, key: str, value: object) -> float:
        """Evaluate a number, or a formula of the parameters.

        A whole number is returned as an int.
        """
        number = self._constant(key, self._tree(key, value, ()))
        assert number is not None
        return int(number) if number.is_integer() and abs(number) < 1e15 else number

    def numpy(self, key: str, value: object, gdim: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return a formula of x as a NumPy function of points, of shape (3, n)."""
        tree = self._recorded(key, value, _VARIABLES[:gdim])

        def numpy(x: np.ndarray) -> np.ndarray:
            return self._numpy(tree, dict(zip("xyz", x, strict=False)), checked=True)

        def symbolic(x: Any) -> Any:
            return self._ufl(key, tree, x, None, None)

        return OfPoints(numpy, None if _words(tree) & self._data.keys() else symbolic)

    def names(self, text: str, others: Iterable[str] = ()) -> set[str]:
        """Return the names that a formula reads. A text that is no formula reads none.

        It may name the variables, the parameters and these `others`.
        """
        try:
            return _words(self._tree("", text, (*self._variables, *others)))
        except InputError:
            return set()

    def evaluate(self, key: str, value: object, variables: Mapping[str, Any]) -> np.ndarray:
        """Evaluate a formula whose variables are the given arrays."""
        return self._numpy(self._tree(key, value, tuple(variables)), variables, checked=True)

    def symbolic(self, key: str, value: object, gdim: int, extra: str = "t") -> Callable | float:
        """Return a number, or a function of UFL's (x, t).

        If `extra` includes u, the formula may name u or any species, and then takes (x, t, u).

        The numbers in a function become dolfinx Constants, so that a new value needs no
        compilation.
        """
        tree = self._recorded(
            key, value, (*_VARIABLES[:gdim], *extra, *(self._species if "u" in extra else ()))
        )
        if (number := self._constant(key, tree)) is not None:
            return number
        if _words(tree).intersection(self._solution):
            return lambda x, t, u: self._ufl(key, tree, x, t, u)
        return lambda x, t, u=None: self._ufl(key, tree, x, t, u)

    def integrand(self, key: str, value: object, gdim: int) -> Callable:
        """Return a function of UFL's (u, x, t)."""
        f = self.symbolic(key, value, gdim, "tu")
        return lambda u, x, t: f(x, t, u) if callable(f) else f

    def _numpy(self, tree: Node, variables: Mapping[str, Any], checked: bool) -> Any:
        """Evaluate a tree. With `checked`, refuse arguments that lie outside the measured data."""

        def visit(node: Node) -> Any:
            if isinstance(node.head, float):
                return node.head
            if not node.args:
                return (
                    variables[node.head] if node.head in variables else self._parameter(node.head)
                )
            return self._apply(node.head, [*map(visit, node.args)], checked)

        return visit(tree)

    def _apply(self, name: str, arguments: list[Any], checked: bool) -> Any:
        if checked and name in self._data:
            self._data[name].require_within(*arguments)
        with np.errstate(all="ignore"):
            return (self._data[name] if name in self._data else _ALL[name].numpy)(*arguments)

    def _measured(
        self, key: str, node: Node, time: TimeSymbol, visit: Callable[[Node], Any]
    ) -> Any:
        """Convert a call of measured data to UFL. A table of t alone stays a factor g(t)."""
        function, words = self._data[str(node.head)], _words(node)
        for name in sorted(words.intersection(self._solution)):
            raise InputError(key, f"{node.head} cannot take {name}; only x, y, z and t")
        if isinstance(function, Polyline) and not words & set("xyz"):
            return Tabulated(time, function, visit(node.args[0]))

        def values(x: np.ndarray, t: float, checked: bool = False) -> np.ndarray:
            return self._numpy(node, {"x": x[0], "y": x[1], "z": x[2], "t": t}, checked)

        with shared_errors(time.mesh.comm):
            for t in np.linspace(0, self.end, _TRIED_TIMES if "t" in words else 1).tolist():
                values(time.mesh.geometry.x.T, t, checked=True)
        return Interpolant(key, time.mesh, values, time.degree, timed="t" in words)

    def _ufl(self, key: str, tree: Node, x: Any, t: Any, u: Any) -> Any:
        calls: dict[Node, Any] = {}

        def visit(node: Node, place: Place = (key, tree)) -> Any:
            if (number := self._constant(key, node)) is not None:
                return self._symbol(extract_unique_domain(x), place, number)
            if place[0] and _is_shared(node):
                place = "", node
            if node.head in self._species:
                return u[node.head]
            if node.head in ("t", "u"):
                return t if node.head == "t" else _own(key, u)
            if not node.args:
                return x["xyz".index(str(node.head))]
            if node.head in self._data:
                if node not in calls:
                    calls[node] = self._measured(key, node, t, partial(visit, place=("", node, 0)))
                return calls[node]
            function = _ALL[str(node.head)].ufl
            assert function
            if node.head == "^" and node.args[1].head in _POWERS:
                return visit(node.args[0], (*place, 0)) ** int(node.args[1].head)
            return ufl.as_ufl(function(*(visit(a, (*place, i)) for i, a in enumerate(node.args))))

        return visit(tree)

    def _symbol(self, mesh: ufl.Mesh, place: Place, number: float) -> fem.Constant:
        """Return the Constant for one place in a formula.

        Two numbers that happen to be equal get two Constants, or a change of one would change
        the form.
        """
        if mesh is not self._mesh:  # those of an earlier mesh would keep it alive
            self._mesh, self._symbols = mesh, {}
        if place not in self._symbols:
            self._symbols[place] = fem.Constant(mesh, number)
        return self._symbols[place]

    def _recorded(self, key: str, value: object, variables: tuple[str, ...]) -> Node:
        """Parse a formula, and add it to `digests`."""

        def digest(node: Node) -> str:
            if (number := self._constant(key, node)) is not None:
                return f"{number:.15g}"
            if node.head == "gamma" and node.args:
                raise InputError(key, "gamma takes only a constant, such as gamma(1 + alpha)")
            content = self._data[str(node.head)].digest if node.head in self._data else ""
            return f"{node.head}{content}({','.join(map(digest, node.args))})"

        tree = self._tree(key, value, variables)
        self.digests.setdefault(key, []).append(digest(tree))
        return tree

    def _tree(self, key: str, value: object, variables: tuple[str, ...]) -> Node:
        """Parse a formula, and check that it names only these variables, parameters and
        functions.
        """
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise InputError(key, f"must be a number or a formula in quotes, got {value!r:.60}")

        def resolve(node: Node) -> Node:
            if node.args:
                return Node(node.head, tuple(map(resolve, node.args)))
            known = [*variables, "pi", *self._given]
            if isinstance(name := node.head, float) or name in known:
                return node
            # T is left out: it too often means the end time, or a temperature.
            if name.lower() in known and name.lower() in ("x", "y", "z", "pi", "alpha"):
                return Node(name.lower())
            if name == "alpha":
                remedy = either("use a parameter", "write the value out")
                raise InputError(key, f"cannot use alpha, as it is not one number; {remedy}")
            if name in self._data:
                raise InputError(key, f"{name} is a function; call it, as in {name}(t)")
            if name.lower() in ("inf", "nan"):
                raise InputError(key, f"must be finite, got {name}")
            reason = (
                f"it cannot depend on {name}" if name in self._variables else f"unknown name {name}"
            )
            raise InputError(key, f"{reason} {suggest(name, known)}")

        own = {name: function.arity for name, function in self._data.items()}
        return resolve(parse(key, str(value), own))

    def _constant(self, key: str, node: Node) -> float | None:
        """Return the value of a node, or None if it contains a variable."""
        if isinstance(node.head, float):
            number = node.head
        elif not node.args:
            return None if node.head in self._variables else self._parameter(node.head)
        else:
            args = [self._constant(key, arg) for arg in node.args]
            if None in args:
                return None
            number = float(self._apply(node.head, args, checked=True))
        if not math.isfinite(number):
            cause = "overflows (the limit is 1.8e308), divides by zero or is undefined"
            raise InputError(key, f"is not finite: a constant in it {cause}")
        return number

    def _parameter(self, name: str) -> float:
        if name not in self._values:
            key = either("equation.alpha", "alpha") if name == "alpha" else f"parameters.{name}"
            if name in self._pending or len(self._pending) > 8:
                chain = " -> ".join([*self._pending, name])
                raise InputError(key, f"is defined in a circle, or before what it needs: {chain}")
            self._pending.append(name)
            self._values[name] = float(self.number(key, self._given[name]))
            self._pending.pop()
        return self._values[name]


def _own(key: str, u: Any) -> Any:
    """Return what u stands for in a formula. Among species, that is the one it belongs to."""
    if not isinstance(u, BySpecies):
        return u
    if u.own is None:
        raise InputError(key, f"u stands for no one species here; name one of {', '.join(u)}")
    return u.own


def _is_shared(node: Node) -> bool:
    """Tell whether all copies of a part of a formula should become the same UFL.

    A function's call is then evaluated once, and equal factors of t share one matrix.
    """
    of_time = _words(node).intersection(_VARIABLES) == {"t"}
    return node.head in FUNCTIONS or (of_time and node.head in ("+", "-", "^"))


def _words(node: Node) -> set[str]:
    """Return all the names and functions in a tree."""
    return {str(node.head)}.union(*map(_words, node.args))
