"""The repair of the bound, where U is wider than what the answer uses.

Where an input lies inside U, the slope of the program's Lagrangian in it is 0. The true slope is a
little off, and the bound multiplies a negative error by all the room that U leaves. So the program
gets a *discount* on the input that takes the error out (defect correction), and a margin beyond
that. The true slope is then positive, and the bound loses only the margin times the input itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from poslump.model.frozen import Array
from poslump.solvers.bounds.certificate import Certificate
from poslump.solvers.bounds.narrowing import narrowed
from poslump.solvers.integration.curves import LOBATTO, step_at
from poslump.solvers.schedule import first_steps
from poslump.solvers.task import Task

_REACH = 2  # Times the input nearby: about the most that a finer grid would use.
_INSIDE = 1e-4  # Of the largest input: how far it must be from the edge of U.
_MOST_MARGIN = 4  # Times the steepest negative slope.
_BUDGET = 0.2  # Of the allowed width, for the margin.


class SlopeErrors(NamedTuple):
    """The first two are (step, input), and the others by step."""

    margins: Array
    corrections: Array  # To the present discounts, for the true slopes to become the margins.
    losses: Array  # What the bound loses now by these errors,
    costs: Array  # and what it would lose by margins that cover all that the corrections leave.


def slope_errors(
    task: Task, certificate: Certificate, allowed: float, is_repeated: bool
) -> SlopeErrors:
    """``is_repeated`` says that the program had its corrections on this grid already."""
    tangent, t, lengths = certificate.tangent, certificate.tangent.t, np.diff(certificate.tangent.t)
    pieces = task.schedule.input_pieces(t)
    firsts, spans = first_steps(pieces), np.bincount(pieces, lengths)
    middles = t[firsts] + lengths[firsts] / 2
    piece, weights, slopes, best = _slopes(task, certificate, pieces, spans)
    means = np.array([np.bincount(piece, weights * own, len(spans)) for own in slopes]) / spans
    u = tangent.u(middles)  # (input, piece), as are most arrays here.
    # An input that is worth less than the width in all is off, but for a barrier or for noise.
    worths = (u * (np.abs(certificate.input_slopes(middles)) + np.abs(means))) @ spans
    u = u * (worths > allowed)[:, None]
    nearby, doses = maximum_filter1d(u, 3, axis=1), (u @ spans)[:, None]
    # Where a free input is off all around, a negative slope is a gain that the grid has missed.
    reach = np.where(
        (nearby > 0) | bool(certificate.holds), _REACH * nearby + doses / t[-1], np.inf
    )
    beyond = (best - reach[:, piece]).clip(0)
    losses = np.bincount(piece, weights * np.sum((-slopes).clip(0) * beyond, axis=0), len(spans))
    if certificate.holds:
        losses = certificate.holds.gains

    is_generous = (reach < task.U.extent[:, None]) & (doses > 0)
    margins = is_generous * _BUDGET * allowed / np.where(doses > 0, len(u) * doses, 1)
    # Where hardly any of an input is used, the budget would pay for far more than any error.
    margins = np.minimum(margins, _MOST_MARGIN * (-slopes).clip(0).max(axis=1, keepdims=True))
    can_rise, can_fall = (_can_move(task, middles, u, sign) for sign in (1, -1))
    errors = means - margins
    errors = np.where(errors < 0, can_rise, can_fall & (not is_repeated)) * errors
    # What a correction has left comes from switches that move, so it gets a margin all around.
    left_over = is_repeated * maximum_filter1d((-means).clip(0) * can_rise, 3, axis=1)
    dips = np.zeros(u.shape)
    np.maximum.at(dips.T, piece, ((means[:, piece] - slopes) * (beyond > 0)).T)
    costs = np.sum((dips + left_over) * np.minimum(reach / _REACH, nearby), axis=0)
    by_step = (losses / np.bincount(pieces))[pieces], costs[pieces] * lengths
    return SlopeErrors(margins.T[pieces], (left_over - errors).T[pieces], *by_step)


def _can_move(task: Task, t: Array, u: Array, sign: int) -> Array:
    """Mark the inputs that stay admissible if they move a little this way."""
    U, moves = (
        narrowed(task, t),
        sign * _INSIDE * np.where(u.any(axis=1), u.max(axis=1), task.U.unit),
    )
    moved = [(U.project(u.T + move) - u.T)[:, i] / move[i] for i, move in enumerate(np.diag(moves))]
    return np.abs(np.array(moved) - 1) < _INSIDE


def _slopes(
    task: Task, certificate: Certificate, pieces: Array, spans: Array
) -> tuple[Array, Array, Array, Array]:
    """Return nodes, by their piece and weight, with the slopes and the best inputs there."""
    tangent, knots = certificate.tangent, certificate.remainder.knots
    if holds := certificate.holds:
        return np.arange(len(spans)), spans, holds.slopes / spans, holds.u
    times = LOBATTO.times(knots[:-1], knots[1:]).ravel()
    of_costate = certificate.input_slopes(times)
    slopes = of_costate + tangent.running.gradient(times, tangent.z(times), tangent.u(times))[2]
    best = narrowed(task, times).lowest(slopes.T).T
    if tangent.form.is_separable:
        best = tangent.best_inputs(task, times, of_costate).u
    weights = np.outer(np.diff(knots), LOBATTO.weights).ravel()
    return pieces[step_at(tangent.t, times)], weights, slopes, best
