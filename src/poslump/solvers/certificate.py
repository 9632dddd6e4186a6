"""A lower bound on the continuous-time infimum, from the tangent of the cost along any curve.

A convex cost lies above its tangent, and the costate equation minimises the tangent exactly. What
separates given controls from that bound is an integral over time, which shows where a grid must be
finer. That holds for a cost that is not convex too; only the bound does not.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.model.shape import Form
from poslump.model.tracing.expression import Expression
from poslump.solvers.evaluation import Outcome, Path, rounding_noise
from poslump.solvers.inputs import best_inputs, tangent_minimum
from poslump.solvers.integration.curves import Samples, sample
from poslump.solvers.integration.flow import Accuracy, Sweep
from poslump.solvers.task import Task


@dataclass(frozen=True)
class Tangent:
    """A running and a final cost, and the curves along which they are linearised."""

    running: Expression
    final: Expression
    t: Array
    z: Path
    u: Path
    z_end: Array
    u_end: Array
    form: Form
    knots: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def along(cls, task: Task, outcome: Outcome) -> "Tangent":
        controls, formulas = outcome.controls, task.formulas
        ends = task.flow.outputs(outcome.y[-1]), controls.u[-1]
        curves = controls.t, outcome.z, outcome.u
        return cls(formulas.running, formulas.final, *curves, *ends, task.shape.running)


@dataclass(frozen=True)
class Certificate:
    """The minimum of a tangent, and the costate behind it."""

    tangent: Tangent
    value: float
    error: float
    sweep: Sweep
    gradient: Samples
    remainder: Samples  # The least of the running cost less its terms in z, plus p . B u.

    @property
    def low(self) -> float:
        return self.value - self.error

    def input_slopes(self, t: Array) -> Array:
        """Return Bᵀ p."""
        return self.sweep.curve(self.tangent.t[-1] - t)

    def losses(self, task: Task, outcome: Outcome) -> Array:
        """Return how much each step of the tangent's grid adds to the gap of these controls."""
        return self._losses(task, outcome, outcome.controls.on(self.tangent.t).theta)

    def grid_losses(self, task: Task, outcome: Outcome) -> Array:
        """Return the losses that would remain with the best matrix control on each step."""
        return self._losses(task, outcome, self.sweep.per_step[0] < 0)

    def _losses(self, task: Task, outcome: Outcome, theta: Array) -> Array:
        t, (signed, absolute) = self.tangent.t, self.sweep.per_step
        starts = outcome.controls.t.searchsorted(t[:-1])
        room = (task.flow.width @ np.add.reduceat(outcome.integrals, starts).T).T
        by_rows = np.einsum("ij,ij->i", (theta - 0.5) * signed + 0.5 * absolute, room) / np.diff(t)
        gradient, remainder = self.gradient.curve, self.remainder.curve

        def density(times: Array) -> Array:
            z, u = outcome.z(times), outcome.u(times)
            hamiltonian = self.tangent.running(times, z, u) + np.sum(
                self.input_slopes(times) * u, axis=0
            )
            return hamiltonian - np.sum(gradient(times) * z, axis=0) - remainder(times)

        knots = np.union1d(self.remainder.knots, outcome.controls.t)
        return by_rows + sample(density, knots, np.inf).integrals_over(t)


def certify(
    task: Task, tangent: Tangent, rtol: float, allowed: float | None = None, switches: int = 0
) -> Certificate | None:
    """Minimise the tangent ever more closely, until the error is small beside ``allowed``.

    That is by default ``rtol`` of the minimum. Returns None where the tangent does not exist, as
    at the edge of a logarithm's domain.
    """
    tolerance = min(0.02 * rtol, 2e-4)
    try:
        found = _minimise(task, tangent, Accuracy(tolerance), None, switches)
        if not tangent.form.is_separable:
            tangent = _at_best_inputs(task, found)
            found = _minimise(task, tangent, Accuracy(tolerance), None, switches)
        for longest in (0.5, 0.25, 0.125):
            tolerance = max(tolerance / 40, 1e-13)
            accuracy = Accuracy(tolerance, longest, found.sweep.peaks)
            found = _minimise(task, tangent, accuracy, found, switches)
            if found.error <= 0.1 * (allowed or rtol * abs(found.value)):
                break
    except FloatingPointError:
        return None
    return found


def _best_inputs(
    task: Task, tangent: Tangent, t: Array, z: Array, slopes: Array
) -> tuple[Array, Array]:
    running = tangent.running.at_times(t)
    return best_inputs(
        task.U, tangent.form, lambda u: running.gradient(t, z, u)[::2], slopes, tangent.u(t)
    )


def _at_best_inputs(task: Task, found: Certificate) -> Tangent:
    """Move the tangent from a staircase u to the best one, which shrinks the gap from h to h²."""
    old = found.tangent

    def best(t: Array) -> Array:
        return _best_inputs(task, old, t, old.z(t), found.input_slopes(t))[0]

    smooth = sample(best, found.gradient.knots, 1e-4).curve
    extent = task.U._extent[:, None]
    return replace(old, u=lambda t: np.clip(smooth(t), 0, extent), knots=smooth.knots)


def _minimise(
    task: Task, tangent: Tangent, accuracy: Accuracy, rougher: Certificate | None, switches: int
) -> Certificate:
    horizon = tangent.t[-1]

    def gradient_at(t: Array, nudge: Any = 1.0) -> Array:
        return _checked(tangent.running.gradient(t, nudge * tangent.z(t), tangent.u(t))[1])

    def remainder_at(t: Array) -> Array:
        z, u, slopes = tangent.z(t), tangent.u(t), sweep.curve(horizon - t)
        value, by_z, by_u = tangent.running.gradient(t, z, u)
        if tangent.form.is_separable:
            least = _best_inputs(task, tangent, t, z, slopes)[1]
        else:
            least = tangent_minimum(task.U, u, value + np.sum(slopes * u, axis=0), by_u + slopes)[1]
        return _checked(least - np.sum(by_z * z, axis=0))[None]

    knots = task.timeline.mesh(tangent.t, tangent.knots)
    gradient = sample(
        gradient_at, knots, 10 * accuracy.tolerance, rounding_noise(gradient_at, knots)
    )
    final, at_end = final_tangent(task, tangent.final, horizon, tangent.z_end, tangent.u_end)
    sweep = task.flow.backward(
        final, tangent.t, gradient.curve, accuracy, records=2, switches=switches
    )
    # The costate's own steps mark its fast transients, which a coarser mesh could step over.
    stride = 1 + len(sweep.curve.knots) // (8 * len(knots))
    knots = task.timeline.mesh(gradient.knots, horizon - sweep.curve.knots[::stride])
    size = float(np.abs(sweep.end) @ task.y0 + abs(at_end))
    remainder = sample(remainder_at, knots, 10 * accuracy.tolerance, 1e-12 * size / horizon)
    value = float(sweep.end @ task.y0 + remainder.integrals.sum() + at_end)
    error = accuracy.tolerance * (size + remainder.magnitude)
    error += 0.0 if rougher is None else abs(value - rougher.value)
    resolved = gradient.resolved and remainder.resolved
    return Certificate(tangent, value, error if resolved else np.inf, sweep, gradient, remainder)


def best_final_input(
    task: Task, final: Expression, horizon: float, z: Array, u: Array
) -> tuple[Array, float]:
    """Return the best u(τ) at the outputs z, and for a convex cost a bound on the cost there."""
    t, z, u = np.array([horizon]), z[:, None], u[:, None]
    best, low = best_inputs(
        task.U, task.shape.final, lambda v: final.gradient(t, z, v)[::2], 0 * u, u
    )
    return best[:, 0], float(low[0])


def final_tangent(
    task: Task, final: Expression, horizon: float, z: Array, u: Array
) -> tuple[Array, float]:
    """Return the final cost's slope in z, and the least of the rest of its tangent."""
    u, least = best_final_input(task, final, horizon, z, u)
    value, by_z, by_u = final.gradient(np.array([horizon]), z[:, None], u[:, None])
    if not task.shape.final.is_separable:
        least = tangent_minimum(task.U, u[:, None], value, by_u)[1][0]
    return _checked(by_z[:, 0]), float(_checked(least - by_z[:, 0] @ z))


def _checked(values: Array) -> Array:
    if not (np.abs(values) < 1e280).all():
        raise FloatingPointError
    return values
