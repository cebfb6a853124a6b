"""Formulas as trees. The text is only ever read, never run.

From loosest to tightest: or, and, not, comparisons, + and −, *, / and %, signs, then ^ or **,
which groups from the right. So -x^2 is −(x²), and 2^-x is 2^(−x).
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import plain
from fracfp.formulas.functions import ALIASES, FUNCTIONS, OPERATORS

MOST_CHARACTERS = 4000
MOST_NESTING = 32
# The limits on a tree's depth, and on its size once UFL has repeated the arguments of its
# functions.
_MOST_DEPTH, _MOST_SIZE = 70, 20_000

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_SPELLINGS = str.maketrans(
    {"×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi", "²": "^2", "³": "^3"}
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
WORDS = ("and", "or", "not")


@dataclass(frozen=True)
class Node:
    """A number, a name, or an operator or function with its arguments."""

    head: float | str
    args: tuple["Node", ...] = ()
    depth: int = 1
    size: int = 1


def parse(key: str, text: str, own: Mapping[str, int]) -> Node:
    """Parse a formula.

    `own` maps each of the case's measured functions to its number of arguments.
    """
    if len(text) > MOST_CHARACTERS:
        raise InputError(key, f"is longer than the limit of {MOST_CHARACTERS} characters")
    return _Parser(key, text, own).formula()


class _Parser:
    """A recursive descent parser, with one method for each level of precedence."""

    def __init__(self, key: str, text: str, own: Mapping[str, int]) -> None:
        self._key, self._nesting, self._last = key, 0, ""
        self._arities = {name: function.arity for name, function in FUNCTIONS.items()} | dict(own)
        tokens = _TOKEN.findall(plain(text).translate(_SPELLINGS))
        self._tokens = [
            t.lower() if t.lower() in WORDS else "^" if t == "**" else t for t in tokens
        ]
        self._tokens = ["", *reversed(self._tokens)]

    def formula(self) -> Node:
        node = self._or()
        self._expect("")
        return node

    def _or(self) -> Node:
        return self._chain(self._and, "or")

    def _and(self) -> Node:
        return self._chain(self._not, "and")

    def _not(self) -> Node:
        return (
            self._node("not", self._nested(self._not)) if self._take("not") else self._comparison()
        )

    def _comparison(self) -> Node:
        sides, signs = [self._sum()], []
        while sign := self._take(*_COMPARISONS):
            signs.append(sign)
            sides.append(self._sum())
        tests = [
            self._node(sign, a, b) for sign, (a, b) in zip(signs, pairwise(sides), strict=True)
        ]
        return self._balanced("and", tests or sides)

    def _sum(self) -> Node:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            term = self._product()
            terms.append(term if sign == "+" else self._node("negative", term))
        return self._balanced("+", terms)

    def _product(self) -> Node:
        factors = [self._signed()]
        divisors: list[Node] = []
        while sign := self._take("*", "/", "%"):
            if sign == "%":  # it acts on all of the product so far
                factors = [self._node("%", self._quotient(factors, divisors), self._signed())]
                divisors = []
            else:
                (factors if sign == "*" else divisors).append(self._signed())
        return self._quotient(factors, divisors)

    def _quotient(self, factors: list[Node], divisors: list[Node]) -> Node:
        node = self._balanced("*", factors)
        for divisor in divisors:
            node = self._node("/", node, divisor)
        return node

    def _signed(self) -> Node:
        if sign := self._take("+", "-"):
            node = self._nested(self._signed)
            return node if sign == "+" else self._node("negative", node)
        base = self._atom()
        return self._node("^", base, self._nested(self._signed)) if self._take("^") else base

    def _atom(self) -> Node:
        token = self._tokens[-1]
        if self._take("("):
            node = self._nested(self._or)
            self._expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            return Node(float(self._take(token)))
        if not token.isidentifier() or token in WORDS:
            raise self._unexpected("a number, a name or (")
        self._take(token)
        return self._call(token) if self._take("(") else Node(token)

    def _call(self, word: str) -> Node:
        name = word if word in self._arities else ALIASES.get(word.lower(), word.lower())
        if name not in self._arities:
            reason = f"{word} is not a function {suggest(word, self._arities)}"
            raise InputError(self._key, f"{reason}; for a product, write {word}*(...)")
        args = [self._nested(self._or)]
        while self._take(","):
            args.append(self._nested(self._or))
        self._expect(")")
        if len(args) != (arity := self._arities[name]):
            reason = f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}"
            raise InputError(self._key, f"{reason} (a decimal comma counts as a separator)")
        return self._node(name, *args)

    def _chain(self, operand: Callable[[], Node], sign: str) -> Node:
        nodes = [operand()]
        while self._take(sign):
            nodes.append(operand())
        return self._balanced(sign, nodes)

    def _balanced(self, sign: str, nodes: list[Node]) -> Node:
        """Join the nodes into a balanced tree, so that a long sum or product does not
        nest deeply.
        """
        if len(nodes) == 1:
            return nodes[0]
        half = (len(nodes) + 1) // 2
        return self._node(
            sign, self._balanced(sign, nodes[:half]), self._balanced(sign, nodes[half:])
        )

    def _nested(self, rule: Callable[[], Node]) -> Node:
        self._nesting += 1
        if self._nesting > MOST_NESTING:
            raise InputError(
                self._key, f"nests deeper than the limit of {MOST_NESTING}; simplify it"
            )
        node = rule()
        self._nesting -= 1
        return node

    def _node(self, head: str, *args: Node) -> Node:
        copies = getattr(OPERATORS.get(head) or FUNCTIONS.get(head), "copies", 1)
        depth, size = 1 + max(a.depth for a in args), 1 + copies * sum(a.size for a in args)
        if depth > _MOST_DEPTH or size > _MOST_SIZE:
            raise InputError(self._key, "chains more operations than the limit; simplify it")
        return Node(head, args, depth, size)

    def _take(self, *tokens: str) -> str:
        if self._tokens[-1] not in tokens:
            return ""
        self._last = self._tokens.pop()
        return self._last

    def _expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise self._unexpected(token or "the end")
        self._take(token)

    def _unexpected(self, wanted: str) -> InputError:
        found, last = self._tokens[-1], self._last
        reason = f"expected {wanted} but found {found or 'the end'}"
        if found == "," and last[-1:].isdigit():
            reason += "; write numbers with a decimal point, not a decimal comma"
        elif re.match(r"[\w(]", found) and re.search(r"[\w).]$", last):
            reason += f"; an operator is missing: for a product, write {last}*{found}"
        elif hint := {"=": "==", "&": "and", "|": "or", "[": "( ), and x, y, z"}.get(found):
            reason += f"; write {hint}"
        return InputError(
            self._key, reason + (f" (after {last})" if last and ";" not in reason else "")
        )
