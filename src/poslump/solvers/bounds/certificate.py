"""A lower bound on the continuous-time infimum, from the tangent of the cost along any curve.

A convex cost lies above its tangent, and the costate equation minimises the tangent exactly. What
separates given controls from that bound is an integral over time, which shows where a grid must be
finer. That holds for a cost that is not convex too; only the bound does not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.model.shape import Form
from poslump.solvers.bounds import held, linearised
from poslump.solvers.bounds.narrowing import narrowed
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.evaluation import Path, Trajectory, nudged, rounding_noise
from poslump.solvers.hamiltonian import (
    Differentiable,
    best_final_input,
    tangent_minimum,
)
from poslump.solvers.integration.curves import Samples, sample
from poslump.solvers.integration.flow import Accuracy, Sweep
from poslump.solvers.task import Controls, Task

# The first sweep's tolerance is a share of rtol. Each further one checks the sweep before it.
_TOLERANCE_SHARE, _LOOSEST, _TIGHTEST = 0.02, 2e-4, 1e-13
_TIGHTENING, _LONGEST_STEPS = 40, (0.5, 0.25, 0.125)
_ERROR_SHARE = 0.1  # Of the allowed width: the checks end when the error is below it.
_QUADRATURE = 10  # Its tolerance is on a term that it integrates exactly, so it can be looser.
_ROUNDING = 1e-12
_INPUT_TOLERANCE = 1e-4  # Any curve gives a valid tangent, so the best u need not be exact.
_COSTATE_KNOTS = 8  # The most that the costate adds for each knot of the gradient.
_LARGEST = 1e280


@dataclass(frozen=True)
class Certificate:
    """The minimum of a tangent: p(0) . y0, the integral of the remainder, and a final term."""

    tangent: Tangent
    value: float
    error: float
    sweep: Sweep  # Of the costate p.
    gradient: Samples  # Of the running cost in z.
    final: Array  # The same for the final cost.
    accuracy: Accuracy  # Of the sweep that this one was checked against.
    remainder: Samples  # The least over u of: the running cost - gradient . z + p . B u.
    holds: held.BestHolds | None

    @property
    def low(self) -> float:
        return self.value - self.error

    def input_slopes(self, t: Array) -> Array:
        """Return Bᵀ p, as (input, time)."""
        return self.sweep.curve(self.tangent.t[-1] - t)

    def without_states(self) -> "Certificate":
        """Return it without the costate on each step, which takes as much memory as the states."""
        return replace(self, sweep=self.sweep._replace(integrals=np.zeros(0), ends=np.zeros(0)))

    def worth(self, shifts: Path) -> float:
        """Return how much the tangent changes if these are added to the outputs."""
        gradient, end = self.gradient.curve, self.tangent.t[-1:]
        running = sample(
            lambda t: np.sum(gradient(t) * shifts(t), axis=0)[None], self.gradient.knots, np.inf
        )
        return float(running.integrals.sum() + self.final @ shifts(end)[:, 0])

    def costates(self, task: Task, found: Trajectory) -> Array:
        """Return the integral of p over each step of the tangent's grid."""
        if task.plant.N:
            return self._adjoint(task, found.controls).integrals
        if len(self.sweep.integrals):
            return self.sweep.integrals
        slopes = self.final, self.tangent.t, self.gradient.curve
        return task.flow.backward(*slopes, self.accuracy, integrals=True).integrals

    def _adjoint(self, task: Task, controls: Controls) -> Sweep:
        slopes = self.final, self.gradient.curve
        return linearised.adjoint(task, controls.on(self.tangent.t), *slopes, self.accuracy)

    def losses(self, task: Task, found: Trajectory, at_best_theta: bool = False) -> Array:
        """Return how much each step of the tangent's grid adds to the gap of a trajectory.

        ``at_best_theta`` leaves out what a better constant θ on the step would gain.
        """
        t, dynamics = self.tangent.t, task.plant.dynamics
        gradient, remainder = self.gradient.curve, self.remainder.curve
        if task.plant.N:
            switching, magnitudes = linearised.switching(
                task, t, self._adjoint(task, found.controls)
            )
        else:
            sums = task.flow.backward(
                self.final, t, gradient, self.accuracy, integrals=True, magnitudes=True
            )
            switching, magnitudes = dynamics.switching(sums.integrals), sums.magnitudes
        theta = 1.0 * (switching < 0) if at_best_theta else found.controls.on(t).theta
        # With s the switching function, a channel loses θ s - min(s, 0) per unit of its capacity.
        per_capacity = (theta - 0.5) * switching + 0.5 * magnitudes
        y = found.y[found.controls.t.searchsorted(t)]
        of_channels = np.einsum("ij,ij->i", per_capacity, dynamics.capacity((y[:-1] + y[1:]) / 2))

        def of_cost_and_inputs(times: Array) -> Array:
            z, u = found.z(times), found.u(times)
            cost = task.formulas.running(times, z, u) + np.sum(self.input_slopes(times) * u, axis=0)
            cost += self.tangent.totals(times, z, u)
            return cost - np.sum(gradient(times) * z, axis=0) - remainder(times)

        knots = np.union1d(self.remainder.knots, found.controls.t)
        losses = of_channels + sample(of_cost_and_inputs, knots, np.inf).integrals_over(t)
        if self.holds:
            holds = task.schedule.input_pieces(t)
            losses += (self.holds.gains / np.bincount(holds))[holds]
        return losses


def certify(
    task: Task,
    tangent: Tangent,
    rtol: float,
    allowed: float | None = None,
    is_draft: bool = False,
    **wanted: Any,
) -> Certificate | None:
    """Minimise the tangent ever more closely, until the error is small beside ``allowed``.

    That is by default ``rtol`` of the minimum. ``wanted`` is what the last sweep is to record.
    A draft is not checked, so it proves nothing. It records the costate's integrals.
    Returns None where the tangent does not exist, as at the edge of a logarithm's domain.
    """
    tolerance = min(_TOLERANCE_SHARE * rtol, _LOOSEST)
    try:
        found = _minimise(task, tangent, Accuracy(tolerance), integrals=is_draft)
        if task.shape.is_convex and not (tangent.form.is_separable or task.schedule.holding):
            tangent = _at_best_inputs(task, found)
            found = _minimise(task, tangent, Accuracy(tolerance), integrals=is_draft)
    except FloatingPointError:
        return None
    return replace(found, error=0.0) if is_draft else checked(task, found, rtol, allowed, **wanted)


def checked(
    task: Task, found: Certificate, rtol: float, allowed: float | None, **wanted: Any
) -> Certificate | None:
    """Go on from a draft, as `certify` does."""
    tolerance = found.accuracy.tolerance
    for longest in _LONGEST_STEPS:
        rough = Accuracy(tolerance, 1.0, found.sweep.peaks)
        tolerance = max(tolerance / _TIGHTENING, _TIGHTEST)
        accuracy = Accuracy(tolerance, longest, found.sweep.peaks)
        try:
            found = _minimise(task, found.tangent, accuracy, found.value, **wanted)
        except FloatingPointError:
            return None
        if found.error <= _ERROR_SHARE * (allowed or rtol * abs(found.value)):
            break
    return replace(found, accuracy=rough)


def _at_best_inputs(task: Task, found: Certificate) -> Tangent:
    """Move the tangent from a staircase u to the best one, which shrinks the gap from h to h²."""

    def best(t: Array) -> Array:
        return found.tangent.best_inputs(task, t, found.input_slopes(t)).u

    smooth, extent = sample(best, found.gradient.knots, _INPUT_TOLERANCE).curve, task.U.extent
    return replace(
        found.tangent, u=lambda t: np.clip(smooth(t), 0, extent[:, None]), knots=smooth.knots
    )


def _minimise(
    task: Task,
    tangent: Tangent,
    accuracy: Accuracy,
    rougher: float | None = None,
    **wanted: Any,
) -> Certificate:
    """One sweep of the costate. ``rougher`` is the value that a less accurate one gave."""
    horizon, tolerance = tangent.t[-1], _QUADRATURE * accuracy.tolerance

    def remainder_at(t: Array) -> Array:
        z, u, slopes = tangent.z(t), tangent.u(t), sweep.curve(horizon - t)
        value, by_z, by_u = tangent.running.gradient(t, z, u)
        if task.schedule.holding:  # What another u would gain is found for each hold as a whole.
            least = value + np.sum(slopes * u, axis=0)
        elif tangent.form.is_separable:  # Then the cost of u need not be linearised.
            least = tangent.best_inputs(task, t, slopes).low
        else:
            least = tangent_minimum(
                narrowed(task, t), u, value + np.sum(slopes * u, axis=0), by_u + slopes
            ).low
        return _finite(least - np.sum(by_z * z, axis=0))[None]

    gradient = _gradient(task, tangent, tolerance)
    final, at_end = _final_tangent_of(task, tangent)
    if tangent.around:
        sweep, of_inputs = linearised.sweep(task, tangent.around, final, gradient, accuracy)
        at_end -= of_inputs
    else:
        sweep = task.flow.backward(final, tangent.t, gradient.curve, accuracy, **wanted)
    # The costate's own steps mark its fast transients, which a coarser mesh could step over.
    stride = 1 + len(sweep.curve.knots) // (_COSTATE_KNOTS * len(gradient.knots))
    knots = task.timeline.mesh(gradient.knots, horizon - sweep.curve.knots[::stride])
    size = float(np.abs(sweep.end) @ task.y0 + abs(sweep.of_given) + abs(at_end))
    remainder = sample(remainder_at, knots, tolerance, _ROUNDING * size / horizon)
    holds = None
    if task.schedule.holding:
        holds = held.best_holds(task, tangent, lambda t: sweep.curve(horizon - t), remainder.knots)
        at_end += holds.of_moves - holds.gains.sum()
    value = float(sweep.worth(task.y0) + remainder.integrals.sum() + at_end)
    error = accuracy.tolerance * (size + remainder.magnitude)
    error += 0.0 if rougher is None else abs(value - rougher)
    resolved = gradient.resolved and remainder.resolved
    error = error if resolved else np.inf
    return Certificate(tangent, value, error, sweep, gradient, final, accuracy, remainder, holds)


def slopes_of(task: Task, tangent: Tangent, tolerance: float) -> tuple[Array, Samples]:
    """Return the slopes in z of the final and of the running cost, which drive the costate."""
    return _final_tangent_of(task, tangent)[0], _gradient(task, tangent, _QUADRATURE * tolerance)


def _gradient(task: Task, tangent: Tangent, tolerance: float) -> Samples:
    def gradient_at(t: Array, nudge: Any = 0) -> Array:
        return _finite(tangent.running.gradient(t, nudged(tangent.z(t), nudge), tangent.u(t))[1])

    knots = task.timeline.mesh(tangent.t, tangent.knots)
    return sample(gradient_at, knots, tolerance, rounding_noise(gradient_at, knots))


def _final_tangent_of(task: Task, tangent: Tangent) -> tuple[Array, float]:
    end = tangent.t[-1], tangent.z_end, tangent.u_end
    return final_tangent(task, tangent.final, tangent.final_form, *end)


def final_tangent(
    task: Task, final: Differentiable, form: Form, horizon: float, z: Array, u: Array
) -> tuple[Array, float]:
    """Return the final cost's slope in z, and the least of the rest of its tangent."""
    if task.schedule.holding:  # The last hold decides u.
        value, by_z, _ = final.gradient(np.array([horizon]), z[:, None], u[:, None])
        return _finite(by_z[:, 0]), float(_finite(value[0] - by_z[:, 0] @ z))
    u, least = best_final_input(task, final, horizon, z, u, form)
    value, by_z, by_u = final.gradient(np.array([horizon]), z[:, None], u[:, None])
    if not form.is_separable:
        least = tangent_minimum(task.U, u[:, None], value, by_u).low[0]
    return _finite(by_z[:, 0]), float(_finite(least - by_z[:, 0] @ z))


def _finite(values: Array) -> Array:
    if not (np.abs(values) < _LARGEST).all():
        raise FloatingPointError
    return values
