"""A lower bound for a problem with constraints or kinks, from estimates of its multipliers.

Adding each constraint's excess to the cost, times any non-negative function of time, cannot raise
the cost of a feasible control. So the tangent bound on that sum holds for the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import SolveError
from poslump.model.dosing.timetable import SAME_TIME
from poslump.model.formulas import Role, Term
from poslump.model.frozen import Array
from poslump.model.shape import Form, is_separable
from poslump.model.tracing.curvature import AFFINE, UNKNOWN, degrees
from poslump.model.tracing.expression import INPUT, ZERO, Expression
from poslump.solvers.bounds.certificate import Certificate, certify
from poslump.solvers.bounds.linearised import weighs_no_state_down
from poslump.solvers.bounds.multipliers import (
    Masses,
    Multipliers,
    branch_weights,
    density,
    impulses,
    step_density,
)
from poslump.solvers.bounds.narrowing import narrows
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.epigraph import Epigraph
from poslump.solvers.evaluation import Path
from poslump.solvers.task import Task


class Assessment(NamedTuple):
    """A bound, which is minus infinity unless proven, and each step's share of a gap to it."""

    low: float
    losses: Callable[..., Array]  # As `Certificate.losses`, without the task.
    certificate: Certificate | None = None
    proof: Certificate | None = None  # Of the bound. Without N it is the certificate.

    @classmethod
    def none(cls, t: Array) -> "Assessment":
        """Where there is no tangent: no bound, and every step loses by its length."""
        return cls(-np.inf, lambda *_: np.diff(t))


class _Weighted(NamedTuple):
    """The cost or a constraint's excess, with its multiplier and the weights of its kinks."""

    epigraph: Epigraph
    multiplier: Path
    weights: Path


@dataclass(frozen=True)
class _Lagrangian:
    """The sum of the parts, with their kinked terms replaced by planes along the curves z and u."""

    parts: list[_Weighted]
    z: Path
    u: Path

    def gradient(self, t: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        return self.at_times(t).gradient(t, z, u)

    def at_times(self, t: Array) -> "_AtTimes":
        terms, planes = [], []
        for epigraph, multiplier, weights in self.parts:
            factor = multiplier(t)[0]
            terms.append((factor, epigraph.plain.at_times(t)))
            if epigraph.kinks:
                z, u = self.z(t), self.u(t)
                value, by_z, by_u = epigraph.support(t, z, u, weights(t).clip(0, 1))
                planes.append((z, u, factor * value, factor * by_z, factor * by_u))
        return _AtTimes(terms, planes)


class _AtTimes(NamedTuple):
    terms: list[tuple[Array, Expression]]
    planes: list[tuple[Array, Array, Array, Array, Array]]  # Where each touches; value and slopes.

    def gradient(self, t: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        found = [[factor * part for part in term.gradient(t, z, u)] for factor, term in self.terms]
        for at_z, at_u, value, by_z, by_u in self.planes:
            rise = np.sum(by_z * (z - at_z), axis=0) + np.sum(by_u * (u - at_u), axis=0)
            found.append([value + rise, by_z, by_u])
        value, by_z, by_u = (reduce(np.add, parts) for parts in zip(*found, strict=True))
        return value, by_z, by_u


def lagrangian_bound(
    task: Task,
    tangent: Tangent,
    multipliers: Multipliers,
    allowed: float,
    looseness: float = 1,
    is_draft: bool = False,
) -> Assessment:
    """Return the bound, integrated to within a small share of ``looseness`` times ``allowed``."""
    tangent = with_multipliers(task, tangent, multipliers)
    tolerances = looseness * task.rtol, looseness * allowed, is_draft
    certificate = proof = certify(task, tangent, *tolerances)
    if certificate is None:
        return Assessment.none(tangent.t)
    is_convex = _is_convex(task, multipliers)
    slopes = certificate.final, certificate.gradient
    if (
        is_convex
        and tangent.around
        and not (task.is_convex and weighs_no_state_down(task, *slopes))
    ):
        try:
            proof = certify(task, replace(tangent, around=None), *tolerances)
        except SolveError:  # With an input of its own for each state, the plant may overflow.
            proof = None
    proof = proof if is_convex else None
    low = proof.low if proof else -np.inf
    return Assessment(low, partial(certificate.losses, task), certificate, proof)


def with_multipliers(task: Task, tangent: Tangent, multipliers: Multipliers) -> Tangent:
    """Return the tangent of the Lagrangian, along the same curves."""
    t, jumps = tangent.t, task.timeline.jumps
    along, at_end, knots, totals = [], [], [tangent.knots], ZERO.symbol()
    for term, (epigraph, nodes, masses, kinks, averaged) in _active(task, multipliers):
        multiplier, weights = _constant(1.0 if masses is None else masses.sum()), _constant(0.0)
        if term.is_final:
            if kinks is not None:
                total = kinks.sum(axis=(1, 2, 3))
                weights = _constant(kinks[:, 0, 0, 0] / np.where(total > 0, total, 1))
            at_end.append(_Weighted(epigraph, multiplier, weights))
            continue
        if masses is not None and term.role is Role.PATH:
            if kinks is None and not averaged[-1] and _holds_to_the_end(task, term):
                # A mass at the very end needs no width, in which the controls could dodge it.
                masses, last = masses.copy(), masses[-1, -1]
                masses[-1, -1] = 0
                at_end.append(_Weighted(epigraph, _constant(last), weights))
            multiplier, kinked = _in_time(task, term, t, nodes, masses, averaged)
            knots.append(kinked)
        elif masses is not None:
            totals = totals + float(masses.sum()) * term.expression.symbol()
        if kinks is not None:
            weights = branch_weights(t, jumps, nodes, kinks, averaged)
        along.append(_Weighted(epigraph, multiplier, weights))

    return replace(
        tangent,
        running=_Lagrangian(along, tangent.z, tangent.u),
        final=_Lagrangian(at_end, _constant(tangent.z_end), _constant(tangent.u_end)),
        form=_form_of_sum(tangent.form, along),
        final_form=_form_of_sum(tangent.final_form, at_end),
        knots=np.concatenate(knots),
        moves=multipliers.of_moves,
        totals=Expression.of(totals),
    )


def _holds_to_the_end(task: Task, term: Term) -> bool:
    """Whether a path constraint is on the state alone, and does not jump at the final time."""
    jumps_there = task.timeline.jumps.max(initial=0) > task.horizon * (1 - SAME_TIME)
    return not (jumps_there or term.expression.used("u"))


def _in_time(
    task: Task, term: Term, t: Array, nodes: Array, masses: Array, averaged: Array
) -> tuple[Path, Array]:
    """Return the multiplier of a path constraint as a function of time, and its knots."""
    even = step_density(t, masses * averaged[:, None])
    masses, is_on_u = masses * ~averaged[:, None], term.expression.depends_on(INPUT)
    if task.schedule.holding and (is_on_u or not len(task.plant.dynamics.free_channels)):
        curve = impulses(t, nodes, masses)
    else:  # u jumps at every grid point.
        curve = density(t, t if is_on_u else task.timeline.jumps, nodes, masses)
    return lambda times: curve(times) + even(times), curve.knots


def _active(task: Task, multipliers: Multipliers) -> list[tuple[Term, Masses]]:
    """Return the costs, and the limits that have a multiplier."""
    pairs = zip(task.formulas.terms, multipliers.of_terms, strict=True)
    active = ((term, own) for term, own in pairs if own.of_limit is None or own.of_limit.any())
    return [(term, own) for term, own in active if not narrows(task, term)]


def _form_of_sum(form: Form, parts: list[_Weighted]) -> Form:
    """Return what is still known about the form of a cost, which is the first of the parts."""
    if form.is_separable and not any(part.epigraph.whole.depends_on(INPUT) for part in parts[1:]):
        return form
    is_apart = all(is_separable(part.epigraph.plain) for part in parts)
    is_affine = all(degrees(part.epigraph.plain)[-1] <= 1 for part in parts)
    return Form(UNKNOWN, UNKNOWN, AFFINE if is_affine else UNKNOWN, is_apart, False, False)


def _constant(values: Any) -> Path:
    return lambda t: np.reshape(values, (-1, 1)) + np.zeros(len(t))


def _is_convex(task: Task, multipliers: Multipliers) -> bool:
    """Whether the Lagrangian lies above its tangents, so that their minimum is a proof."""
    shape, active = task.shape, _active(task, multipliers)
    curvatures = dict(zip(task.formulas.terms, shape.of_terms, strict=True))
    limits = [(term, own.of_limit.sum()) for term, own in active if own.of_limit is not None]
    checks = [curvatures[t].convex if mass >= 0 else curvatures[t].concave for t, mass in limits]
    if any(term.expression.depends_on(INPUT) for term, _ in limits):
        checks.append(shape.is_convex)  # The best u no longer lies at a vertex.
    if task.schedule.holding and task.formulas.final.depends_on(INPUT):
        checks.append(shape.final.whole.convex)
    return all(checks) and shape.is_bounded_by_tangents and not task.ends.is_free
