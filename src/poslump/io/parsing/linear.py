"""Formulas as exact linear combinations, and parameters that depend on each other."""

import graphlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import ModelError, suggest
from poslump.io.limits import MAX_DIGITS, check_cells
from poslump.io.parsing.exact import MAX_BITS, bounded, rounded
from poslump.io.parsing.formula import Formula, Instruction, function
from poslump.model.rational import to_fraction

CONSTANT = None  # The key of the term that has no variable.
ZERO, ONE = Fraction(0), Fraction(1)


@dataclass(frozen=True)
class Range:
    """An uncertain coefficient. Each place where it stands varies on its own."""

    low: Fraction
    high: Fraction

    def __add__(self, other: "Coefficient") -> "Range":
        low, high = ends(other)
        return Range(bounded(self.low + low), bounded(self.high + high))

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        products = [bounded(a * b) for a in ends(self) for b in ends(other)]
        return Range(min(products), max(products)) if any(products) else ZERO

    def __rtruediv__(self, other: Fraction) -> "Coefficient":
        if self.low <= 0 <= self.high:
            raise ModelError("it divides by an interval that holds 0")
        return Range(1 / self.high, 1 / self.low) * other

    __radd__, __rmul__ = __add__, __mul__


class ByInput(NamedTuple):
    """The key of an input times a variable, or of the input alone."""

    name: str
    variable: Hashable = CONSTANT


Coefficient = Fraction | Range
Combination = dict[Hashable, Any]  # The coefficient of each variable in a linear formula.


def ends(value: Coefficient) -> tuple[Fraction, Fraction]:
    return (value.low, value.high) if isinstance(value, Range) else (value, value)


def unknown_name(name: str, *known: Iterable[str]) -> ModelError:
    choices = (choice for group in known for choice in group)
    return ModelError(f"the name {name!r} is not defined{suggest(name, choices)}")


def linear(
    formula: Formula, variables: Mapping[str, Hashable], parameters: Mapping[str, Coefficient]
) -> Combination:
    """Return the coefficient of each variable, under the key that ``variables`` gives it."""

    def apply(step: Instruction, terms: list[Combination]) -> Combination:
        match step.kind:
            case "number":
                return _number(step.detail)
            case "name" if step.detail in variables:
                return {variables[step.detail]: ONE}
            case "name" if step.detail in parameters:
                return _number(parameters[step.detail])
            case "name":
                raise unknown_name(step.detail, variables, parameters)
            case "negate":
                return _scaled(terms[0], -ONE)
            case "+":
                return _sum(*terms)
            case "-":
                return _sum(terms[0], _scaled(terms[1], -ONE))
            case "*":
                return _product(*terms)
            case "/":
                divisor = _value(terms[1], "divides by {}")
                if not divisor:
                    raise ModelError("it divides by 0")
                return _scaled(terms[0], ONE / divisor)
            case "^" if terms[1] == {CONSTANT: 1}:
                return terms[0]
            case "^":
                return _number(_power(*_certain(terms, "has {} in a power")))
            case "call":
                return _number(_call(step, terms))
        raise ModelError("a comparison cannot stand here")

    return formula.evaluate(apply)


def constant(formula: Formula, parameters: Mapping[str, Coefficient]) -> Any:
    return linear(formula, {}, parameters).get(CONSTANT, ZERO)


def in_order_of_use(uses: Mapping[str, Iterable[str]], place: Callable[[str], object]) -> list[str]:
    """Return the names of parameters, each after those that it ``uses``."""
    try:
        return [name for name in graphlib.TopologicalSorter(uses).static_order() if name in uses]
    except graphlib.CycleError as error:
        cycle = error.args[1]
        circle = " -> ".join(cycle[:9])
        raise ModelError(f"{place(cycle[0])}: parameters form a circle: {circle}") from None


def _number(value: Coefficient) -> Combination:
    return {CONSTANT: value} if value else {}


def _is_constant(term: Combination) -> bool:
    return len(term) == (CONSTANT in term)


def _value(term: Combination, fault: str) -> Any:
    if not _is_constant(term):
        inputs = _inputs(term)
        culprit = f"the input {inputs[0]!r}" if inputs else "a state"
        raise ModelError(f"it is not linear: it {fault.format(culprit)}")
    return term.get(CONSTANT, ZERO)


def _inputs(term: Combination) -> list[str]:
    return [key.name for key in term if isinstance(key, ByInput)]


def _has_state(term: Combination) -> bool:
    return any((key.variable if isinstance(key, ByInput) else key) is not CONSTANT for key in term)


def _product(first: Combination, second: Combination) -> Combination:
    """Multiply out. A term of the result may hold one state and one input."""
    for factor, other in ((first, second), (second, first)):
        if _is_constant(factor):
            return _scaled(other, factor.get(CONSTANT, ZERO))
    if _has_state(first) and _has_state(second):
        raise ModelError("it is not linear: it multiplies states")
    if _inputs(first) and _inputs(second):
        raise ModelError(
            f"it multiplies two inputs, {_inputs(first)[0]!r} and {_inputs(second)[0]!r}; an input "
            "may multiply only a state"
        )
    check_cells(len(first) * len(second))
    of_inputs, of_states = (first, second) if _inputs(first) else (second, first)
    return {
        key._replace(variable=state) if isinstance(key, ByInput) else state: bounded(a * b)
        for key, a in of_inputs.items()
        for state, b in of_states.items()
    }


def _certain(terms: list[Combination], fault: str) -> list[Fraction]:
    values = [_value(term, fault) for term in terms]
    if not all(isinstance(value, Fraction) for value in values):
        raise ModelError("an interval can only be added, subtracted, multiplied and divided")
    return values


def _scaled(term: Combination, factor: Coefficient) -> Combination:
    return {key: bounded(value * factor) for key, value in term.items()} if factor else {}


def _sum(total: Combination, other: Combination) -> Combination:
    # In place, and into the longer one, so that a long sum takes linear time.
    if len(other) > len(total):
        total, other = other, total
    for key, value in other.items():
        total[key] = bounded(total[key] + value) if key in total else value
        if not total[key]:
            del total[key]
    return total


def _power(base: Fraction, exponent: Fraction) -> Fraction:
    if exponent.denominator != 1 or (not base and exponent < 0):
        return _in_floats(np.power, "a power", [base, exponent])
    if (max(abs(base.numerator), base.denominator).bit_length() - 1) * abs(exponent) > MAX_BITS:
        raise ModelError(f"a power grows past the limit of {MAX_DIGITS:,} digits")
    return bounded(base**exponent.numerator)


def _call(step: Instruction, terms: list[Combination]) -> Fraction:
    implementation = function(step.detail, step.arity)
    values = _certain(terms, f"has {{}} inside {step.detail}")
    if step.detail in ("abs", "min", "max"):  # These keep a fraction exact.
        return implementation(*values)
    return _in_floats(implementation, step.detail, values)


def _in_floats(implementation: Any, name: str, values: list[Fraction]) -> Fraction:
    numbers = [rounded(value) for value in values]
    try:
        with np.errstate(all="raise"):
            return to_fraction(float(implementation(*numbers)))
    except FloatingPointError as error:
        fault = "is too small for a double" if "underflow" in str(error) else "is not finite"
        raise ModelError(f"{name} of {' and '.join(f'{x:g}' for x in numbers)} {fault}") from None
