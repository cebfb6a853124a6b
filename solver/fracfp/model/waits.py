"""The law of the waiting times: α with its weights and tempering, each perhaps given by region."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fracfp.base.errors import InputError, require_finite, require_numbers
from fracfp.time.kernel import Kernel, PowerLaw
from fracfp.time.mixture import Mixture

_WIDEST = 0.98  # the widest range of exponents in a mixture; the history grows as 1 / (1 − range)


class Law(NamedTuple):
    """The waits of one place: the exponents of a mixture, their weights, and the tempering."""

    alphas: tuple[float, ...]
    weights: tuple[float, ...]
    tempering: float

    def kernel(self, decay: float) -> Kernel:
        """Return the memory kernel, if walkers die at this rate."""
        pairs = zip(self.alphas, self.weights, strict=True)
        alphas, weights = zip(*(pair for pair in pairs if pair[1]), strict=True)
        if weights == (1,) and (alphas == (1,) or not (self.tempering or decay)):
            return PowerLaw(alphas[0])
        return Mixture(alphas, weights, self.tempering, decay)


def checked(key: str, given: Any) -> Any:
    """Check `alpha`, `weights` or `tempering`, and return it with its numbers as floats."""
    check = {"alpha": _exponents, "weights": _weights, "tempering": require_rate}[key]
    if not isinstance(given, Mapping):
        return check(key, given)
    if not given:
        raise InputError(key, "names no region; give a value for each, or for default")
    return {name: check(f"{key}.{name}", value) for name, value in given.items()}


def matching(weights: tuple[float, ...] | None, alpha: Any, where: str = "") -> tuple[float, ...]:
    """Return the weights for one value of `alpha`. A single exponent has 1 unless it is given."""
    count = len(alpha) if isinstance(alpha, tuple) else 1
    if weights is None and count == 1:
        return (1.0,)
    if weights is None or len(weights) != count:
        reason = f"needs one for each exponent{where}, so {count}; got {len(weights or ())}"
        raise InputError("weights", reason)
    return weights


def has_formula(given: Any) -> bool:
    """Tell whether a value is a string or a list with one, which is checked when converted."""
    return any(isinstance(x, str) for x in (given if isinstance(given, list | tuple) else [given]))


def require_rate(key: str, given: Any) -> Any:
    if has_formula(given):
        return given
    if (rate := require_finite(key, given)) < 0:
        raise InputError(key, f"is a rate, and must not be negative; got {rate:g}")
    return rate


def _exponents(key: str, given: Any) -> Any:
    """A function of x is checked on the mesh."""
    if callable(given) or has_formula(given):
        return given
    if isinstance(given, list | tuple) and any(map(callable, given)):
        raise InputError(key, "is a mixture, which takes only numbers; give it by region instead")
    alphas = require_numbers(key, given)
    if not alphas or not all(0 < alpha <= 1 for alpha in alphas):
        raise InputError(key, f"must satisfy 0 < alpha <= 1, got {given!r}")
    if max(alphas) - min(alphas) > _WIDEST:
        raise InputError(key, f"has exponents more than {_WIDEST} apart; raise the least")
    return alphas if len(alphas) > 1 else alphas[0]


def _weights(key: str, given: Any) -> Any:
    if given is None or has_formula(given):
        return given
    weights = require_numbers(key, given)
    if weights and (min(weights) < 0 or max(weights) == 0):
        raise InputError(key, "must not be negative, and one must be positive")
    return weights
