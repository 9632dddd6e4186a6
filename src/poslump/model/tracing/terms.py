"""Taking a sum apart into terms of different kinds."""

from collections.abc import Callable, Hashable
from typing import Any

from poslump.model.tracing.expression import VARIABLE, Expression
from poslump.model.tracing.symbols import apply


def split_terms(expression: Expression, kind: Callable[[int], Hashable]) -> dict[Any, Expression]:
    """Return parts that add up to ``expression``, one for each ``kind(place)`` of its terms.

    Factors, divisors and conditions that depend on time alone are multiplied out.
    """
    nodes, bits = expression.symbols(), expression.dependence
    parts: list[dict[Hashable, Any]] = []
    for place, (operation, arguments, _) in enumerate(expression.steps):
        fixed = [not bits[i] & VARIABLE for i in arguments]
        if operation == "multiply" and fixed[0]:
            arguments, fixed = arguments[::-1], fixed[::-1]
        operands = [parts[i] for i in arguments]
        if all(fixed):
            terms = {kind(place): nodes[place]}
        elif operation in ("add", "subtract"):
            terms = dict(operands[0])
            for key, term in operands[1].items():
                if key in terms:
                    terms[key] = apply(operation, terms[key], term)
                else:
                    terms[key] = term if operation == "add" else -term
        elif operation == "negative":
            terms = {key: -term for key, term in operands[0].items()}
        elif operation in ("multiply", "divide") and fixed[1]:
            factor = nodes[arguments[1]]
            terms = {key: apply(operation, term, factor) for key, term in operands[0].items()}
        elif operation == "where" and fixed[0]:
            _, first, second = operands
            terms = {
                key: apply("where", nodes[arguments[0]], first.get(key, 0.0), second.get(key, 0.0))
                for key in first | second
            }
        else:
            terms = {kind(place): nodes[place]}
        parts.append(terms)
    return {key: Expression.of(term) for key, term in parts[-1].items()}
