"""Kinks (abs, maximum, minimum, roots): rounded for Newton steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.model.tracing.expression import VARIABLE, Expression
from poslump.model.tracing.operations import KINKS
from poslump.model.tracing.symbols import Symbol, apply
from poslump.solvers.epigraph import kink_places

Points = tuple[Array, Array, Array]  # t, z and u, with a column for each point.


def smoothed(expression: Expression, typical: Points, share: float) -> Expression:
    """Round each kink over ``share`` of the size that its arguments have at the typical points."""
    if not expression.applies(KINKS):
        return expression
    values = expression.values(*typical)

    def rounded(node: int, a: Any, b: Any = 0.0) -> Any:
        operation = expression.steps[node].operation
        width = share * _size(expression, values, node)
        if operation == "interp":
            knots, heights = np.array(expression.steps[node].datum)
            bends = np.diff(np.diff(heights) / np.diff(knots), prepend=0, append=0)
            return heights[0] + np.sum(bends / 2 * (a - knots + np.hypot(a - knots, width)))
        if operation == "sqrt":
            return np.sqrt(np.maximum(a, 0) + share * width)
        distance = np.hypot(a - b, width)
        if operation == "absolute":
            return distance
        return (a + b + (distance if operation == "maximum" else -distance)) / 2

    return Expression.of(_rebuilt(expression, _nodes_of(expression, KINKS), rounded))


def branch_shares(cost: Expression, typical: Points, share: float, points: Points) -> Array:
    """Return the weights that rounding gives to the branches, as (kink, branch, point)."""
    values, sizes, shares = cost.values(*points), cost.values(*typical), []
    for node in kink_places(cost):
        operation, arguments, _ = cost.steps[node]
        gap = values[arguments[0]] - (values[arguments[1]] if arguments[1:] else 0)
        slope = gap / np.hypot(gap, share * _size(cost, sizes, node)) + 0 * points[0]
        slope = -slope if operation == "minimum" else slope
        shares.append([(1 + slope) / 2, (1 - slope) / 2])
    return np.reshape(shares, (-1, 2, len(points[0])))


def _nodes_of(expression: Expression, operations: frozenset[str]) -> set[int]:
    steps = enumerate(zip(expression.steps, expression.dependence, strict=True))
    return {
        node for node, (step, bits) in steps if bits & VARIABLE and step.operation in operations
    }


def _size(expression: Expression, values: list[Any], node: int) -> float:
    arguments = expression.steps[node].arguments
    return max(float(np.mean(np.nan_to_num(np.abs(values[i])))) for i in arguments) or 1.0


def _rebuilt(expression: Expression, chosen: set[int], replace: Callable[..., Any]) -> Any:
    nodes: list[Any] = []
    for node, (operation, arguments, datum) in enumerate(expression.steps):
        operands = [nodes[i] for i in arguments]
        if node in chosen:
            nodes.append(replace(node, *operands))
        elif arguments:
            nodes.append(apply(operation, *operands, datum=datum))
        else:
            nodes.append(Symbol(operation, (), datum))
    return nodes[-1]
