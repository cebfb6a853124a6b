"""The meaning of formulas: as numbers, as NumPy functions, and as UFL."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_unique_domain

from fracfp.base.errors import InputError, suggest
from fracfp.case.functions import FUNCTIONS, OPERATORS
from fracfp.case.parser import WORDS, Node, parse

_ALL = OPERATORS | FUNCTIONS
_VARIABLES = ("x", "y", "z", "t", "u")


@dataclass(frozen=True)
class OfPoints:
    """A formula to call with points. `symbolic` takes UFL's x, for those who need its bounds."""

    numpy: Callable[[np.ndarray], np.ndarray]
    symbolic: Callable

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.numpy(x)


class Formulas:
    """Reads formulas in the scope of a case's parameters and its alpha.

    Attributes:
        digests: Each formula that became a function, by key, with its constants worked out.
    """

    def __init__(self, parameters: Mapping[str, object], alpha: object) -> None:
        for name in parameters:
            if (
                not name.isidentifier()
                or name in (*_VARIABLES, "pi", "alpha")
                or name.lower() in WORDS
            ):
                reason = "cannot be a name: it is taken, or not made of letters, digits and _"
                raise InputError(f"parameters.{name}", f"{reason}; rename it")
        alphas = alpha if isinstance(alpha, list) else [alpha]
        self._given = {**parameters, **({"alpha": alphas[0]} if len(alphas) == 1 else {})}
        self._values: dict[str, float] = {"pi": math.pi}
        self._pending: list[str] = []
        self._mesh: ufl.Mesh | None = None
        self._symbols: dict[Node, fem.Constant] = {}
        self.digests: dict[str, list[str]] = {}
        for name in self._given:
            self._parameter(name)

    def number(self, key: str, value: object) -> float:
        """A number, or a formula of the parameters. Whole numbers come back as integers."""
        number = self._constant(key, self._tree(key, value, ()))
        assert number is not None
        return int(number) if number.is_integer() and abs(number) < 1e15 else number

    def numpy(self, key: str, value: object, gdim: int) -> Callable[[np.ndarray], np.ndarray]:
        """A function of points, of shape (3, n)."""
        tree = self._recorded(key, value, _VARIABLES[:gdim])

        def visit(node: Node, x: np.ndarray) -> Any:
            if (number := self._constant(key, node)) is not None:
                return number
            if not node.args:
                return x[_VARIABLES.index(str(node.head))]
            with np.errstate(all="ignore"):
                return _ALL[str(node.head)].numpy(*(visit(arg, x) for arg in node.args))

        return OfPoints(lambda x: visit(tree, x), lambda x: self._ufl(key, tree, x, None, None))

    def symbolic(self, key: str, value: object, gdim: int, extra: str = "t") -> Callable | float:
        """A number, or a function of UFL's (x, t) or, if `extra` names u, of (x, t, u).

        Numbers in it become dolfinx Constants, so that a new value compiles nothing.
        """
        tree = self._recorded(key, value, (*_VARIABLES[:gdim], *extra))
        if (number := self._constant(key, tree)) is not None:
            return number
        return lambda x, t, u=None: self._ufl(key, tree, x, t, u)

    def _ufl(self, key: str, tree: Node, x: Any, t: Any, u: Any) -> Any:
        def visit(node: Node) -> Any:
            if (number := self._constant(key, node)) is not None:
                return self._symbol(extract_unique_domain(x), node, number)
            if node.head in ("t", "u"):
                return t if node.head == "t" else u
            if not node.args:
                return x["xyz".index(str(node.head))]
            function = _ALL[str(node.head)].ufl
            assert function
            if node.head == "^" and isinstance(power := node.args[1].head, float):
                return visit(node.args[0]) ** (int(power) if power in range(10) else power)
            return ufl.as_ufl(function(*map(visit, node.args)))

        return visit(tree)

    def _symbol(self, mesh: ufl.Mesh, node: Node, number: float) -> fem.Constant:
        """One Constant for each constant expression, so that equal factors of t stay equal."""
        if mesh is not self._mesh:  # those of an earlier mesh would keep it alive
            self._mesh, self._symbols = mesh, {}
        if node not in self._symbols:
            self._symbols[node] = fem.Constant(mesh, number)
        return self._symbols[node]

    def _recorded(self, key: str, value: object, variables: tuple[str, ...]) -> Node:
        def digest(node: Node) -> str:
            if (number := self._constant(key, node)) is not None:
                return f"{number:.15g}"
            if node.head == "gamma" and node.args:
                raise InputError(key, "gamma takes only a constant, such as gamma(1 + alpha)")
            return f"{node.head}({','.join(map(digest, node.args))})"

        tree = self._tree(key, value, variables)
        self.digests.setdefault(key, []).append(digest(tree))
        return tree

    def _tree(self, key: str, value: object, variables: tuple[str, ...]) -> Node:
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
                raise InputError(key, "cannot use alpha, as there are several; use a parameter")
            if name.lower() in ("inf", "nan"):
                raise InputError(key, f"must be finite, got {name}")
            reason = f"it cannot depend on {name}" if name in _VARIABLES else f"unknown name {name}"
            raise InputError(key, f"{reason} {suggest(name, known)}")

        return resolve(parse(key, value if isinstance(value, str) else repr(value)))

    def _constant(self, key: str, node: Node) -> float | None:
        """The value of a node with no variable in it."""
        if isinstance(node.head, float):
            number = node.head
        elif not node.args:
            return None if node.head in _VARIABLES else self._parameter(node.head)
        else:
            args = [self._constant(key, arg) for arg in node.args]
            if None in args:
                return None
            with np.errstate(all="ignore"):
                number = float(_ALL[node.head].numpy(*args))
        if not math.isfinite(number):
            cause = "overflows (the limit is 1.8e308), divides by zero or is undefined"
            raise InputError(key, f"is not finite: a constant in it {cause}")
        return number

    def _parameter(self, name: str) -> float:
        if name not in self._values:
            key = "equation.alpha" if name == "alpha" else f"parameters.{name}"
            if name in self._pending or len(self._pending) > 8:
                chain = " -> ".join([*self._pending, name])
                raise InputError(key, f"is defined in a circle, or before what it needs: {chain}")
            self._pending.append(name)
            self._values[name] = float(self.number(key, self._given[name]))
            self._pending.pop()
        return self._values[name]
