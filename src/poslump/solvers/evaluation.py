"""What controls really achieve: their trajectory and their cost, integrated accurately."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from poslump.errors import PoslumpError, SolveError
from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.model.tracing.trace import not_finite
from poslump.solvers.integration.curves import LOBATTO, Samples, sample, step_at
from poslump.solvers.integration.flow import ROUGH, Accuracy
from poslump.solvers.task import Controls, Task

Path = Callable[[Array], Array]  # From times to values of shape (row, time).
ROUNDING = 1e-13  # Of the terms of a cost, after thousands of additions.
# Each simulation checks the one before it, with a finer tolerance and shorter steps.
FIRST_ACCURACY = Accuracy(1e-7)
_CHECKS = (1e-9, 0.5), (1e-11, 0.25), (1e-13, 0.125)
_ERROR_OF_VALUE, _ERROR_OF_WIDTH = 1e-5, 0.02  # The checks end when the error is below both.
_QUADRATURE = 100  # Its tolerance is on a term that it integrates exactly, so it can be looser.
_NUDGE = 1e-14
_NOISE_SAMPLES = 32


@dataclass(frozen=True)
class Trajectory:
    """A simulation of controls, and their cost."""

    task: Task
    controls: Controls
    y: Array  # (steps + 1, state)
    z: Path
    knots: Array  # Between two of these, z is one polynomial.
    value: float
    error: float  # Of the value.
    running_cost: float
    magnitude: float  # The cost with the integrand and the final cost taken positive.
    peaks: Array | None = None  # Of each state, also between the grid points.

    @classmethod
    def on_grid(
        cls, task: Task, controls: Controls, y: Array, value: float, error: float, magnitude: float
    ) -> "Trajectory":
        """Return one that is known only at its grid points, and whose cost was found otherwise."""
        t, z = controls.t, task.plant.outputs @ y.T
        running = value - final_cost(task, t[-1], z[:, -1], controls.u[-1])
        return cls(
            task, controls, y, lambda s: z[:, step_at(t, s)], t, value, error, running, magnitude
        )

    def u(self, t: Array) -> Array:
        return self.controls.u[step_at(self.controls.t, t)].T

    @cached_property
    def rounding(self) -> float:
        """What rounding can do to the value. Its terms in the states may cancel."""
        terms = self._total(
            lambda cost, t, z, u, sizes: np.abs(cost.gradient(t, z, u)[1] * sizes).sum(axis=0)
        )
        return ROUNDING * (self.magnitude + terms)

    @cached_property
    def drift(self) -> float:
        """What rounding in A can do to the value: a little of all that flows is lost or gained."""
        if self.task.plant.dynamics.is_monotone:  # Its entries are the data, and not sums.
            return 0.0
        flux = np.trapezoid(self.y @ self.task.flow.decays, self.controls.t)
        mass = self.y.sum(axis=1).max()
        return float(np.finfo(float).eps * flux / mass * self.magnitude) if mass else 0.0

    @cached_property
    def sensitivity(self) -> float:
        """How much the cost moves if each output moves by its own size."""

        def change(cost: Expression, t: Array, z: Array, u: Array, sizes: Array) -> Array:
            moved = cost(t, np.stack([z - sizes, z + sizes], 1), u[:, None])
            return np.nan_to_num(np.abs(moved - cost(t, z, u)), posinf=0).max(axis=0)

        return self._total(change)

    def _total(self, measure: Callable[..., Array]) -> float:
        """Integrate a measure of the running cost over the grid, and add that of the final cost."""
        t, formulas = self.controls.t, self.task.formulas
        z, sizes = self.task.plant.observe(self.y)
        running, final = (
            np.nan_to_num(measure(cost, t, z, self.controls.u.T, sizes), posinf=0)
            for cost in (formulas.running, formulas.final)
        )
        return float(np.trapezoid(running, t) + final[-1])


def evaluate(task: Task, controls: Controls, draft: Trajectory | None = None) -> Trajectory:
    """Simulate twice, the second time more closely; the difference is the error that is claimed.

    A ``draft`` is the first simulation, if that has been made.
    """
    task.monitor.last_iterate = controls
    found = draft or simulate(task, controls, FIRST_ACCURACY)
    for tolerance, longest in _CHECKS:
        rougher, peaks = found.value, found.peaks
        del found  # It holds the state at every grid point.
        found = simulate(task, controls, Accuracy(tolerance, longest, peaks), rougher)
        wanted = min(_ERROR_OF_VALUE, _ERROR_OF_WIDTH * task.rtol) * abs(found.value)
        if found.error <= wanted:
            break
    return found


def rough_value(task: Task, controls: Controls) -> float:
    """Return the cost to a few digits, or infinity where it does not exist."""
    try:
        return simulate(task, controls, ROUGH).value
    except PoslumpError:
        return np.inf


def simulate(
    task: Task,
    controls: Controls,
    accuracy: Accuracy,
    rougher: float | None = None,
    shifts: Path | None = None,
) -> Trajectory:
    """Return the trajectory, with ``shifts`` added to its outputs."""
    t, u, groups = controls.t, controls.u, controls.blocks.group_of if controls.blocks else None
    sweep = task.flow.forward(
        task.y0, t, controls.theta, u[:-1], accuracy, groups=groups, ends=True
    )
    curve = sweep.curve
    z = output_path(task, (lambda times: curve(times) + shifts(times)) if shifts else curve)
    knots = task.timeline.mesh(t, sweep.curve.knots)
    tolerance = _QUADRATURE * accuracy.tolerance
    samples = sample_along(task.formulas.running, "the running cost", z, controls, knots, tolerance)
    running = float(samples.integrals_over(t).sum())
    y = np.maximum(sweep.ends, 0, out=sweep.ends)
    z_end = task.flow.outputs(y[-1])
    if shifts:
        z_end = np.maximum(z_end + shifts(t[-1:])[:, 0], task.output_floor)
    final = final_cost(task, t[-1], z_end, u[-1])
    value, magnitude = running + final, samples.magnitude + abs(final)
    error = accuracy.tolerance * magnitude + (0.0 if rougher is None else abs(value - rougher))
    return Trajectory(task, controls, y, z, knots, value, error, running, magnitude, sweep.peaks)


def output_path(task: Task, curve: Path) -> Path:
    """Keep interpolation from taking a non-negative output below 0, where a cost may not exist."""
    floor = task.output_floor[:, None]
    return lambda t: np.maximum(curve(t), floor)


def final_cost(task: Task, horizon: float, z: Array, u: Array) -> float:
    point = np.array([horizon]), z[:, None], u[:, None]
    return float(finite(task.formulas.final, "the final cost", *point)[0])


def finite(expression: Expression, label: str, t: Array, z: Array, u: Array) -> Array:
    """Return the values of an expression, or raise an error that names the term at fault."""
    values = expression(t, z, u)
    if not np.isfinite(values).all():
        raise not_finite(expression, label, t, z, u)
    return values


def sample_along(
    expression: Expression, label: str, z: Path, controls: Controls, knots: Array, tolerance: float
) -> Samples:
    """Sample an expression along a trajectory, closely enough to integrate it."""
    if expression.is_zero:
        return Samples(controls.t, np.zeros((1, len(controls.t) - 1, len(LOBATTO.nodes))))

    def values(t: Array, nudge: Any = 0) -> Array:
        u = controls.u[step_at(controls.t, t)].T
        return finite(expression, label, t, nudged(z(t), nudge), u)[None]

    samples = sample(values, knots, tolerance, rounding_noise(values, knots))
    if not samples.resolved:
        raise SolveError(
            f"{label} cannot be integrated along the trajectory: it has a pole or oscillates "
            "too fast; smooth that term"
        )
    return samples


def nudged(z: Array, where: Any) -> Array:
    """Move each output by a few times its rounding, and each by another share so none cancel."""
    return z * (1 - where * np.linspace(_NUDGE, _NUDGE / 2, len(z))[:, None])


def rounding_noise(function: Callable[[Array, Any], Array], knots: Array) -> Array:
    """Return the median change in each row of ``function(t, nudge)`` when z is `nudged`."""
    t = ((knots[:-1] + knots[1:]) / 2)[:: 1 + len(knots) // _NOISE_SAMPLES]
    both = function(np.tile(t, 2), np.repeat([0, 1], len(t)))
    return np.sort(np.abs(both[:, : len(t)] - both[:, len(t) :]), axis=1)[:, len(t) // 2]
