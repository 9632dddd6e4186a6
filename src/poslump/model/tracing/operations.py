"""The elementary operations of an expression: their values and partial derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_TINY = 1e-150


class Operation(NamedTuple):
    """``value(*arguments)``, and for each argument ``partial(value, *arguments)`` or None for 0."""

    value: Callable[..., Any]
    partials: tuple[Callable[..., Any] | None, ...]


def _one(*_: Any) -> float:
    return 1.0


def _minus_one(*_: Any) -> float:
    return -1.0


def _interp_slope(_: Any, x: Any, table: Any) -> Any:
    knots, values = np.asarray(table)
    slopes = np.concatenate([[0.0], np.diff(values) / np.diff(knots), [0.0]])
    return slopes[np.searchsorted(knots, x, side="right")]


# "raise" and "interp" get their fixed exponent or table as a last argument.
OPERATIONS = {
    "add": Operation(np.add, (_one, _one)),
    "subtract": Operation(np.subtract, (_one, _minus_one)),
    "negative": Operation(np.negative, (_minus_one,)),
    "multiply": Operation(np.multiply, (lambda v, a, b: b, lambda v, a, b: a)),
    "divide": Operation(np.divide, (lambda v, a, b: 1 / b, lambda v, a, b: -v / b)),
    "raise": Operation(lambda a, n: a**n, (lambda v, a, n: 2 * a if n == 2 else n * a ** (n - 1),)),
    "power": Operation(np.power, (lambda v, a, b: b * a ** (b - 1), lambda v, a, b: v * np.log(a))),
    # The floor on the root gives a norm the subgradient 0 at the origin.
    "sqrt": Operation(np.sqrt, (lambda v, a: 0.5 / np.maximum(v, _TINY),)),
    "exp": Operation(np.exp, (lambda v, a: v,)),
    "expm1": Operation(np.expm1, (lambda v, a: v + 1,)),
    "log": Operation(np.log, (lambda v, a: 1 / a,)),
    "log1p": Operation(np.log1p, (lambda v, a: 1 / (1 + a),)),
    "sin": Operation(np.sin, (lambda v, a: np.cos(a),)),
    "cos": Operation(np.cos, (lambda v, a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda v, a: 1 + v * v,)),
    "arcsin": Operation(np.arcsin, (lambda v, a: 1 / np.sqrt(1 - a * a),)),
    "arctan": Operation(np.arctan, (lambda v, a: 1 / (1 + a * a),)),
    "sinh": Operation(np.sinh, (lambda v, a: np.cosh(a),)),
    "cosh": Operation(np.cosh, (lambda v, a: np.sinh(a),)),
    "tanh": Operation(np.tanh, (lambda v, a: 1 - v * v,)),
    "arcsinh": Operation(np.arcsinh, (lambda v, a: 1 / np.hypot(1, a),)),
    "absolute": Operation(np.absolute, (lambda v, a: np.sign(a),)),
    "maximum": Operation(
        np.maximum, (lambda v, a, b: 1.0 * (a > b), lambda v, a, b: 1.0 * (a <= b))
    ),
    "minimum": Operation(
        np.minimum, (lambda v, a, b: 1.0 * (a < b), lambda v, a, b: 1.0 * (a >= b))
    ),
    "sign": Operation(np.sign, (None,)),
    "floor": Operation(np.floor, (None,)),
    "less": Operation(lambda a, b: 1.0 * (a < b), (None, None)),
    "less_equal": Operation(lambda a, b: 1.0 * (a <= b), (None, None)),
    "equal": Operation(lambda a, b: 1.0 * (a == b), (None, None)),
    "both": Operation(lambda a, b: 1.0 * ((a != 0) & (b != 0)), (None, None)),
    "where": Operation(
        lambda c, a, b: np.where(c, a, b),
        (None, lambda v, c, a, b: 1.0 * (c != 0), lambda v, c, a, b: 1.0 * (c == 0)),
    ),
    "interp": Operation(lambda x, table: np.interp(x, *table), (_interp_slope,)),
}

JUMPS = frozenset({"sign", "floor", "less", "less_equal", "equal", "both"})
KINKS = frozenset({"absolute", "maximum", "minimum", "interp", "sqrt"})
