"""Adaptive Runge-Kutta steps for v' = A v + G f(s), with f a polynomial on each piece.

Forwards, A has row i the fraction theta_i between its bounds. Backwards, v is the costate and the
equation is v' = Aᵀ v + G f(s), where row i of A is at its upper bound while v_i < 0 and at its
lower bound otherwise.
"""

from typing import NamedTuple

import numpy as np

from poslump._jit import kernel
from poslump.model.frozen import Array
from poslump.solvers.integration.factors import Pattern, factor, solve
from poslump.solvers.integration.tableaus import Tableau

DONE, PAUSED, OVERFLOW, STALLED = range(4)
_FLOOR = 1e-3  # An entry is followed to relative accuracy down to this share of its typical size.


class Rows(NamedTuple):
    """The controlled matrix in CSR form, unsigned so that no index is tested for wrapping."""

    indptr: Array
    indices: Array
    bounds: Array  # Lower, then upper.
    is_free: Array  # Whether a row has any width.


class Entries(NamedTuple):
    """A sparse matrix as triplets."""

    rows: Array
    columns: Array
    values: Array


class Plan(NamedTuple):
    """What to integrate, and how closely."""

    backward: bool
    stops: Array
    step_of_piece: Array  # The step of the control grid that each piece lies in.
    theta: Array
    forcing: Entries
    coefficients: Array  # (piece, power, column of G), in the piece's own time from 0 to 1.
    observed: Entries
    tolerance: float
    longest: float  # The longest step, as a share of its piece.
    quickest: float  # The time scale of the fastest decay.
    typical: Array  # The size of each entry of v, where that is known.


class Progress(NamedTuple):
    """The position and the records, so that a paused run can go on."""

    v: Array
    clock: Array  # Time into the piece, and the next step length.
    counts: Array  # Piece, steps recorded, switches recorded.
    knots: Array
    polynomials: Array  # (step, power, observed row)
    switches: Array
    peaks: Array
    per_step: (
        Array  # For each step of the grid: the integral of v, then v at its end or that of |v|.
    )


@kernel
def _add_forcing(plan: Plan, piece: int, time: float, weight: float, out: Array) -> None:
    rows, columns, values = plan.forcing
    coefficients = plan.coefficients
    column, amount = -1, 0.0
    for e in range(len(rows)):
        if columns[e] != column:
            column, amount = columns[e], 0.0
            for power in range(coefficients.shape[1] - 1, -1, -1):
                amount = amount * time + coefficients[piece, power, column]
        out[rows[e]] += weight * values[e] * amount


@kernel
def _multiply(matrix: Rows, entries: Array, backward: bool, v: Array, out: Array) -> None:
    indptr, indices, bounds, _ = matrix
    if backward:
        for i in range(len(v)):
            out[i] = 0.0
        for i in range(len(v)):
            value = v[i]
            side = np.uint32(value < 0)
            for e in range(indptr[i], indptr[i + 1]):
                out[indices[e]] += bounds[side, e] * value
    else:
        for i in range(len(v)):
            total = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                total += entries[e] * v[indices[e]]
            out[i] = total


@kernel
def _set_row(matrix: Rows, row: int, theta: float, entries: Array) -> None:
    bounds = matrix.bounds
    for e in range(matrix.indptr[row], matrix.indptr[row + 1]):
        entries[e] = (1 - theta) * bounds[0, e] + theta * bounds[1, e]


@kernel
def _combine(start: Array, weights: Array, h: float, slopes: Array, count: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = start[i]
    for stage in range(count):
        weight = h * weights[stage]
        if weight != 0:
            for i in range(len(out)):
                out[i] += weight * slopes[stage, i]


@kernel
def _largest(v: Array) -> float:
    largest = 0.0
    for value in v:
        if not abs(value) <= largest:
            largest = abs(value) if value == value else np.inf
    return largest


@kernel
def _record(
    plan: Plan, tableau: Tableau, state: Progress, new: Array, slopes: Array, h: float
) -> None:
    """Store the step's dense output, and add it to the sums over the grid."""
    v, last = state.v, len(slopes) - 1
    polynomial = state.polynomials[state.counts[1]]
    for power in range(5):
        for row in range(polynomial.shape[1]):
            polynomial[power, row] = 0.0
    rows, columns, values = plan.observed
    for e in range(len(rows)):
        j, bulge = columns[e], 0.0
        for stage in range(last + 1):
            bulge += h * tableau.bulge[stage] * slopes[stage, j]
        change, first, final = new[j] - v[j], h * slopes[0, j], h * slopes[last, j]
        polynomial[0, rows[e]] += values[e] * v[j]
        polynomial[1, rows[e]] += values[e] * first
        polynomial[2, rows[e]] += values[e] * (3 * change - 2 * first - final + bulge)
        polynomial[3, rows[e]] += values[e] * (first + final - 2 * change - 2 * bulge)
        polynomial[4, rows[e]] += values[e] * bulge
    peaks = state.peaks
    for i in range(len(peaks)):
        peaks[i] = max(peaks[i], abs(new[i]))
    sums, step = state.per_step, plan.step_of_piece[state.counts[0]]
    if len(sums):
        for i in range(len(v)):
            middle = 2 * (v[i] + new[i]) + h * (slopes[0, i] - slopes[last, i]) / 2
            sums[0, step, i] += h / 6 * (v[i] + middle + new[i])
            if len(sums) > 1 and plan.backward:
                sums[1, step, i] += h / 6 * (abs(v[i]) + abs(middle) + abs(new[i]))
            elif len(sums) > 1:
                sums[1, step, i] = new[i]


@kernel
def advance(
    matrix: Rows, pattern: Pattern, tableau: Tableau, plan: Plan, state: Progress, budget: int
) -> int:
    """Take up to ``budget`` steps, or as many as the records hold."""
    v, clock, counts, a = state.v, state.clock, state.counts, tableau.a
    size, stages, backward = len(v), len(a), plan.backward
    gamma = a[stages - 1, stages - 1]
    slopes, vectors = np.zeros((stages, size)), np.zeros((5, size))
    known, new, work, sides, zeros = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    entries, lu = np.zeros(len(matrix.indices)), np.zeros(len(pattern.indices))
    for i in range(size if backward and gamma else 0):
        _set_row(matrix, i, 0.0, entries)
    factored, step = 0.0, -1

    while counts[0] < len(plan.stops) - 1:
        piece = counts[0]
        start, length = plan.stops[piece], plan.stops[piece + 1] - plan.stops[piece]
        if not backward and plan.step_of_piece[piece] != step:
            step, factored = plan.step_of_piece[piece], 0.0
            for i in range(size):
                _set_row(matrix, i, plan.theta[step, i], entries)
        _multiply(matrix, entries, backward, v, slopes[0])
        _add_forcing(plan, piece, clock[0] / length, 1.0, slopes[0])
        # A size for v while it is still rising from 0.
        _combine(zeros, a[0], 0.0, slopes, 0, work)
        _add_forcing(plan, piece, 0.618, min(length, plan.quickest), work)
        driven = max(_largest(work), _largest(v))

        while clock[0] < length:
            if budget == 0 or counts[1] == len(state.polynomials):
                return PAUSED
            budget -= 1
            left = length - clock[0]
            parts = np.ceil(left / min(clock[1], plan.longest * length) * (1 - 1e-9))
            h = left / parts
            solved = True
            for stage in range(1, stages):
                time = clock[0]
                for earlier in range(stage + 1):
                    time += h * a[stage, earlier]
                if gamma == 0:
                    _combine(v, a[stage], h, slopes, stage, new)
                    _multiply(matrix, entries, backward, new, slopes[stage])
                    _add_forcing(plan, piece, time / length, 1.0, slopes[stage])
                    continue
                # Policy iteration: solve, move the rows whose costate changed sign, solve again.
                _combine(v, a[stage], h, slopes, stage, known)
                solved = False
                for _ in range(12):
                    if abs(factored - h) > 1e-13 * h:
                        factored = h if factor(pattern, entries, h * gamma, lu, work) else 0.0
                    if factored == 0:
                        break
                    _combine(known, a[0], 0.0, slopes, 0, new)
                    _add_forcing(plan, piece, time / length, h * gamma, new)
                    solve(pattern, lu, backward, new, work)
                    for i in range(size if backward else 0):
                        if matrix.is_free[i] and new[i] != 0 and (new[i] < 0) != (sides[i] == 1):
                            sides[i], factored = 1 - sides[i], 0.0
                            _set_row(matrix, i, sides[i], entries)
                    solved = factored != 0
                    if solved:
                        break
                if not solved:
                    break
                for i in range(size):
                    slopes[stage, i] = (new[i] - known[i]) / (h * gamma)

            error, largest = np.inf, _largest(new)
            if solved and largest < 1e300:
                _combine(zeros, tableau.error, h, slopes, stages, work)
                level, squares = max(largest, driven), 0.0
                for i in range(size):
                    scale = max(abs(v[i]), abs(new[i])) + _FLOOR * min(level, plan.typical[i])
                    squares += (work[i] / (scale + 1e-290)) ** 2
                error = np.sqrt(squares / size) / plan.tolerance
            ratio = 0.9 * (error + 1e-12) ** (-1 / tableau.order)
            if not error <= 1:
                clock[1] = h * (ratio if ratio > 0.1 else 0.1)
                if clock[1] < 1e-15 * max(clock[0], 1e-30 * length):
                    return OVERFLOW if _largest(v) > 1e250 else STALLED
                continue
            # A step cut short by the end of its piece says nothing against the longer one.
            clock[1] = max(h * min(ratio, 5.0), clock[1] if ratio > 5 else 0.0)
            if largest > 1e280:
                return OVERFLOW

            _record(plan, tableau, state, new, slopes, h)
            for i in range(size if len(state.switches) else 0):
                if (v[i] < 0) != (new[i] < 0) and matrix.is_free[i] and v[i] != 0:
                    if counts[2] < len(state.switches):
                        state.switches[counts[2]] = start + clock[0] + h * v[i] / (v[i] - new[i])
                    counts[2] += 1
            for i in range(size):
                v[i], slopes[0, i] = new[i], slopes[stages - 1, i]
            driven = min(driven, largest) if largest > 0 and clock[0] > plan.quickest else driven
            clock[0] = length if parts == 1 else clock[0] + h
            counts[1] += 1
            state.knots[counts[1]] = plan.stops[piece + 1] if parts == 1 else start + clock[0]
        clock[0] = 0.0
        counts[0] += 1
    return DONE
