"""Interval arithmetic: limits on an expression over a box of z and u."""

from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.model.tracing.expression import VARIABLE, Expression
from poslump.model.tracing.operations import OPERATIONS

Interval = tuple[Any, Any]
INCREASING = frozenset(
    {"add", "maximum", "minimum", "sqrt", "exp", "expm1", "log", "log1p", "arcsin", "arctan"}
    | {"sinh", "tanh", "arcsinh", "sign", "floor"}
)
_EVERYTHING = (-np.inf, np.inf)


def enclose(
    expression: Expression, t: Array, z: Interval, u: Interval, *, over_all_times: bool = False
) -> list[Interval]:
    """Return limits on each step at the times ``t``, for z and u between the given ends."""
    exact = expression.coefficient_values(t)
    limits: list[Interval] = []
    with np.errstate(all="ignore"):
        for place, (operation, arguments, datum) in enumerate(expression.steps):
            if not expression.dependence[place] & VARIABLE:
                low = high = exact[place]
                if over_all_times:
                    low, high = np.min(low), np.max(high)
            elif not arguments:
                low, high = (end[datum] for end in (z if operation == "z" else u))
            else:
                low, high = _step(operation, [limits[i] for i in arguments], datum)
            # NaN marks an end outside the operation's domain, about which nothing is known.
            limits.append((np.fmax(low, -np.inf), np.fmin(high, np.inf)))
    return limits


def _step(operation: str, operands: list[Interval], datum: Any) -> Interval:
    function = OPERATIONS[operation].value
    low, high = operands[0]
    if operation in INCREASING:
        return function(*(end[0] for end in operands)), function(*(end[1] for end in operands))
    match operation:
        case "negative":
            return -high, -low
        case "subtract":
            return low - operands[1][1], high - operands[1][0]
        case "multiply":
            return _product(*operands)
        case "divide":
            return _product(operands[0], _reciprocal(operands[1]))
        case "absolute" | "cosh":
            return tuple(map(function, _magnitude(operands[0])))
        case "raise":
            low, high = _magnitude(operands[0]) if datum % 2 == 0 else operands[0]
            powers = low ** abs(datum), high ** abs(datum)
            return powers if datum > 0 else _reciprocal(powers)
        case "power":
            ends = _product((np.log(low), np.log(high)), operands[1])
            low, high = (np.where(low >= 0, np.exp(end), np.nan) for end in ends)
            return low, high
        case "sin" | "cos":
            shift = np.pi / 2 if operation == "sin" else 0.0
            return _cosine(low - shift, high - shift)
        case "where":
            (a_low, a_high), (b_low, b_high) = operands[1:]
            always, never = (low > 0) | (high < 0), (low == 0) & (high == 0)
            return (
                np.where(always, a_low, np.where(never, b_low, np.minimum(a_low, b_low))),
                np.where(always, a_high, np.where(never, b_high, np.maximum(a_high, b_high))),
            )
        case "less" | "less_equal":
            return function(high, operands[1][0]), function(low, operands[1][1])
        case "equal" | "both":
            return 0.0, 1.0
        case "interp":
            return min(datum[1]), max(datum[1])
    return _EVERYTHING


def _product(left: Interval, right: Interval) -> Interval:
    corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in left for b in right]
    stacked = np.array(np.broadcast_arrays(*corners))
    return stacked.min(axis=0), stacked.max(axis=0)


def _reciprocal(interval: Interval) -> Interval:
    low, high = map(np.asarray, interval)
    positive, negative = (low >= 0) & (high > 0), (low < 0) & (high <= 0)
    return (
        np.where(positive | (high < 0), 1 / high, -np.inf),
        np.where(negative | (low > 0), 1 / low, np.inf),
    )


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _cosine(low: Any, high: Any) -> Interval:
    def passes(angle: float) -> Any:
        return np.ceil((low - angle) / (2 * np.pi)) <= np.floor((high - angle) / (2 * np.pi))

    ends = np.cos(low), np.cos(high)
    return np.where(passes(np.pi), -1, np.minimum(*ends)), np.where(passes(0), 1, np.maximum(*ends))
