"""Finding out whether an expression is linear, convex or concave in (z, u)."""

from typing import Any, NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.model.tracing.expression import TIME, VARIABLE, Expression
from poslump.model.tracing.intervals import Interval, enclose
from poslump.model.tracing.terms import split_terms

_HESSIAN_BUDGET = 30_000_000  # Numbers held at once while a quadratic is examined.
_BEYOND_QUADRATIC = 3


class Curvature(NamedTuple):
    """What is known. Both flags together mean affine; neither means that nothing is known."""

    convex: bool
    concave: bool

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def flipped(self) -> "Curvature":
        return Curvature(self.concave, self.convex)

    def plus(self, other: "Curvature") -> "Curvature":
        return Curvature(self.convex and other.convex, self.concave and other.concave)


AFFINE, UNKNOWN = Curvature(True, True), Curvature(False, False)
CONVEX, CONCAVE = Curvature(True, False), Curvature(False, True)


def curvature(expression: Expression, times: Array, z: Interval, u: Interval) -> Curvature:
    """Return the curvature over a box of z and u, with coefficients sampled at ``times``.

    The rules of composition decide first, and the Hessian decides the quadratic terms they miss.
    """
    degree = degrees(expression)
    if degree[-1] <= 1:
        return AFFINE
    found = _by_rules(expression, times, z, u)
    if found != UNKNOWN:
        return found
    parts = split_terms(expression, lambda place: degree[place] <= 2)
    if True not in parts:
        return UNKNOWN
    found = _by_rules(parts[False], times, z, u) if False in parts else AFFINE
    return found if found == UNKNOWN else found.plus(_by_hessian(parts[True], times))


def degrees(expression: Expression) -> list[int]:
    """Return each step's degree as a polynomial in (z, u), with 3 for anything beyond 2."""
    result: list[int] = []
    for (operation, arguments, datum), bits in zip(
        expression.steps, expression.dependence, strict=True
    ):
        own = [result[i] for i in arguments]
        if not bits & VARIABLE or not arguments:
            degree = int(bool(bits & VARIABLE))
        elif operation in ("add", "subtract", "negative") or (operation == "where" and not own[0]):
            degree = max(own)
        elif operation == "multiply" or (operation == "divide" and not own[1]):
            degree = sum(own)
        else:
            degree = 2 * own[0] if (operation, datum) == ("raise", 2) else _BEYOND_QUADRATIC
        result.append(min(degree, _BEYOND_QUADRATIC))
    return result


def _by_rules(expression: Expression, times: Array, z: Interval, u: Interval) -> Curvature:
    signs = enclose(expression, times, z, u, over_all_times=True)
    bits = expression.dependence
    found: list[Curvature] = []
    squares: set[int] = set()  # Sums of squares of affine terms, whose root is a norm.
    for place, (operation, arguments, datum) in enumerate(expression.steps):
        if not bits[place] & VARIABLE or not arguments:
            found.append(AFFINE)
            if not bits[place] & VARIABLE and signs[place][0] >= 0:
                squares.add(place)
            continue
        operands = [(found[i], signs[i], not bits[i] & VARIABLE) for i in arguments]
        of_squares = squares.issuperset(arguments)
        is_norm = operation == "sqrt" and of_squares
        found.append(CONVEX if is_norm else _compose(operation, operands, datum))
        is_scaling = operation == "multiply" and any(fixed for *_, fixed in operands)
        is_square = (operation, datum) == ("raise", 2) and operands[0][0].affine
        if is_square or (of_squares and (operation == "add" or is_scaling)):
            squares.add(place)
    return found[-1]


def _compose(operation: str, operands: list[Any], datum: Any) -> Curvature:
    if operation == "multiply" and operands[0][2]:
        operands = operands[::-1]
    (inner, (low, high), inner_is_fixed), *others = operands
    match operation:
        case "add":
            return inner.plus(others[0][0])
        case "subtract":
            return inner.plus(others[0][0].flipped())
        case "negative":
            return inner.flipped()
        case "multiply" | "divide" if others[0][2]:
            return _scaled(inner, others[0][1])
        case "divide" if inner_is_fixed and others[0][1][0] > 0:
            return _scaled(_outer(CONVEX, -1, others[0][0]), (low, high))
        case "where" if inner_is_fixed:
            return others[0][0].plus(others[1][0])
        case "maximum" | "minimum":
            return _outer(
                CONVEX if operation == "maximum" else CONCAVE, 1, inner.plus(others[0][0])
            )
        case "exp" | "expm1":
            return _outer(CONVEX, 1, inner)
        case "sqrt" | "log" | "log1p" if low >= 0:
            return _outer(CONCAVE, 1, inner)
        case "raise" if low >= 0:
            return _outer(CONCAVE if 0 < datum < 1 else CONVEX, np.sign(datum), inner)
        case "absolute" | "cosh" | "raise" if datum is None or (datum > 0 and datum % 2 == 0):
            return _outer(CONVEX, 1 if low >= 0 else -1 if high <= 0 else 0, inner)
    return UNKNOWN


def _scaled(inner: Curvature, factor: Interval) -> Curvature:
    if inner.affine or factor[0] >= 0:
        return inner
    return inner.flipped() if factor[1] <= 0 else UNKNOWN


def _outer(outer: Curvature, slope: float, inner: Curvature) -> Curvature:
    """Compose with a function whose slope has this sign, where 0 means either."""
    if inner.affine:
        return outer
    return outer.plus(inner if slope > 0 else inner.flipped()) if slope else UNKNOWN


def _by_hessian(quadratic: Expression, times: Array) -> Curvature:
    outputs, inputs = quadratic.used("z"), quadratic.used("u")
    size = len(outputs) + len(inputs)
    if not size:
        return AFFINE
    times = times if quadratic.depends_on(TIME) else times[:1]
    batch = _HESSIAN_BUDGET // (size * (len(quadratic.steps) + size))
    if batch * 16 < len(times) or size > 2000:
        return UNKNOWN
    z, u = ({index: i for i, index in enumerate(used)} for used in (outputs, inputs))
    packed = Expression(
        step._replace(datum=(z if step.operation == "z" else u)[step.datum])
        if step.operation in ("z", "u")
        else step
        for step in quadratic.steps
    )
    # The gradient of a quadratic at i e_j has column j of the Hessian as its imaginary part,
    # free of the cancellation that a difference of gradients has.
    probes = 1j * np.eye(size)[:, None, :]
    found = AFFINE
    for start in range(0, len(times), batch):
        t = times[start : start + batch, None]
        _, by_z, by_u = packed.gradient(t, probes[: len(z)], probes[len(z) :])
        hessians = np.concatenate([by_z, by_u]).imag.transpose(1, 0, 2)
        found = found.plus(Curvature(_semidefinite(hessians), _semidefinite(-hessians)))
    return found


def _semidefinite(matrices: Array) -> bool:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    if not np.isfinite(matrices).all() or (diagonal < 0).any() or matrices[diagonal == 0].any():
        return False
    unit = np.sqrt(np.where(diagonal > 0, diagonal, 1))  # So that no variable's unit matters.
    eigenvalues = np.linalg.eigvalsh(matrices / unit[:, :, None] / unit[:, None, :])
    return bool(eigenvalues.min() >= -1e-14 * matrices.shape[1])
