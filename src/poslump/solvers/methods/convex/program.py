"""A `Statement` at a point: its cost and rows, their derivatives, and the answer that it means.

The true outputs differ from the statement's, and from what a solver's scheme gives; `correct` adds
the difference.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.held import Moves
from poslump.solvers.bounds.lagrangian import with_multipliers
from poslump.solvers.bounds.multipliers import Multipliers
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.evaluation import Path, output_path
from poslump.solvers.integration.curves import step_at
from poslump.solvers.methods.convex.response import costate_lag
from poslump.solvers.methods.convex.statement import SIMPSON, Statement
from poslump.solvers.methods.convex.terms import Nodes
from poslump.solvers.methods.convex.worst_response import input_lag
from poslump.solvers.task import Task

_OFF = 3e-7  # Of its size: an interior-point method leaves an input this far above 0.


class Linearisation(NamedTuple):
    """The program at a point. Each row's excess must be <= 0, or 0 for an equality."""

    cost: float
    magnitude: float  # The cost with all its terms taken positive.
    gradient: Array
    excess: Array  # With the margins.
    jacobian: Any


class Program(Statement):
    """A statement, with the corrections that true sweeps have found for it."""

    def __init__(self, task: Task, t: Array, allowances: Array | None = None) -> None:
        super().__init__(task, t, allowances)
        self.margins = np.zeros(self._n_rows)
        self.lag = np.zeros((0, task.plant.n_states))
        self.correct(None, None)

    def correct(self, x: Array | None, true: Path | None) -> None:
        """Set the offsets so that at x the nodes have the true outputs; at first there are none."""
        later, first = self._interpolation, self.task.flow.outputs(self.task.y0)
        ends, middle = np.zeros((2, *self.z.shape))
        if x is not None and true is not None:
            at_ends = true(self.t[1:]).T
            ends, starts = at_ends - x[self.z], np.vstack([first, at_ends[:-1]])
            middle = true(self.times[:, 1]).T - (starts + later[:, 1] * (at_ends - starts))
        starts = np.vstack([first, ends[:-1]])[:, None]
        offsets = starts + later * (ends[:, None] - starts)
        offsets[:, 1] += middle
        self.defects, self._offsets = ends, np.append(offsets, 0.0)

    def slack_by_step(self, x: Array, multipliers: Array) -> Array:
        """Return what each step loses by staying inside its rows."""
        worth = (-multipliers * (self(x).excess - self.margins)).clip(0)
        by_step = (
            worth[own].reshape(len(own), -1).sum(axis=1) for own in self.rows if len(own) > 1
        )
        return sum(by_step, np.zeros(len(self.z)))

    def prices(self, x: Array, multipliers: Array) -> Array:
        """Return the slope of the Lagrangian in z, as (step, output)."""
        point = self(x)
        return (point.gradient + multipliers @ point.jacobian)[self.z]

    def correct_costate(self, x: Array, multipliers: Array) -> None:
        """Take the `costate_lag` from an answer."""
        lag_of = input_lag if self.task.worst_cases else costate_lag
        lagrangian = with_multipliers(self.task, self.tangent(x), self.multipliers(multipliers))
        with suppress(FloatingPointError):  # Then there is no bound that it could improve.
            self.lag = lag_of(self.task, lagrangian, self.prices(x, multipliers))

    def __call__(self, x: Array) -> Linearisation:
        values, slopes = self.terms(x, self._offsets)
        if self._jacobian is None or not self.has_linear_rows:
            self._jacobian = self._sums @ self.terms.jacobian(slopes) + self._linear
        excess = self._sums @ values + self._linear @ x - self._limits + self.margins
        costs = np.where(self._cost_weights > 0, self._cost_weights * values, 0)
        gradient = self.terms.gradient(np.nan_to_num(slopes), self._cost_weights)
        gradient[self._sigma] = 1
        cost = float(costs.sum() + x[self._sigma].sum())
        return Linearisation(cost, float(np.abs(costs).sum()), gradient, excess, self._jacobian)

    def hessian(self, x: Array, multipliers: Array) -> Any:
        """Return that of the Lagrangian."""
        return self.terms.hessian(x, self._offsets, self._cost_weights + multipliers @ self._sums)

    def sizes(self, x: Array) -> Array:
        """Return for each variable the largest of its kind."""
        sizes = np.ones(self.size)
        for own in self.variables:
            sizes[own] = np.abs(x[own]).max(initial=0)
        # Constraints may force u and z to 0, but their units must stay.
        sizes[self.u.T] = np.maximum(sizes[self.u.T], self._least_u[self._inputs])
        sizes[self.z] = np.maximum(sizes[self.z], self._least_z)
        sizes[self._sigma] = 1
        return np.where(sizes > 0, sizes, 1.0)

    def start(self, z: Array, u: Array) -> Array:
        """Return a vector for z by step and one u, well inside the allowances."""
        x = np.zeros(self.size)
        x[self.z] = z
        x[self.u], x[self._last_u] = (u[self._inputs, None, None],) * 2
        self.clear_kinks(x)
        if self.allowances is not None:
            pairs = zip(self.constraints, self.allowances, strict=True)
            x[self._sigma] = 1 + max(0, *(self(x).excess[own].max() / unit for own, unit in pairs))
        return x

    def draw_inputs_in(self, x: Array, share: float) -> None:
        """Move u towards the middle of U, by up to this share of its present size."""
        middle = self.task.middle_input[self._inputs, None, None]
        for u in (self.u, self._last_u):
            if u.size:
                x[u] += share * min(np.max(x[u] / middle), 1.0) * (middle - x[u])

    def clear_kinks(self, x: Array, clearance: Array | None = None) -> None:
        """Put each kink's variable this far beyond its branches."""
        for epigraph, nodes, kinks, _, _ in (own for own in self._lifted if own.kinks.size):
            count, own = self.task.plant.n_inputs, kinks.reshape(len(kinks), -1)
            z, u = self._at(x, nodes)
            x[own] = epigraph.lifted(
                nodes.t, z, u[:count], 0.0 if clearance is None else clearance[own]
            )[count:]

    def _at(self, x: Array, nodes: Nodes) -> tuple[Array, Array]:
        """Return z and u as (row, node)."""
        z, u = (
            np.array([row @ x for row in rows]).reshape(-1, len(nodes.t))
            for rows in (nodes.z, nodes.u)
        )
        return z + self._offsets[nodes.first_offset :][: z.size].reshape(-1, len(z)).T, u

    def inputs(self, x: Array, t: Array) -> Array:
        """Return admissible u for each step of this grid or a finer one, and for the end."""
        middles = (t[:-1] + t[1:]) / 2
        step = step_at(self.t, middles)
        share = (middles - self.t[step]) / np.diff(self.t)[step]
        early, late = x[self.u[:, step, 0]], x[self.u[:, step, -1]]
        u = np.zeros((len(t), self.task.plant.n_inputs))
        u[:-1, self._inputs] = (early + share * (late - early)).T
        u[-1, self._inputs] = x[self._last_u].sum(axis=(1, 2))
        u[u < _OFF * np.maximum(u.max(axis=0), self._least_u)] = 0
        return self.task.keeping_holds(t, self.task.U.project(u))

    def tangent(self, x: Array) -> Tangent:
        count = self.task.plant.n_inputs
        (z, u), (z_end, u_end) = (self._at(x, lifted.nodes) for lifted in self._lifted[:2])
        outputs = output_path(self.task, SIMPSON.curve(self.t, z))
        z_end, u_end = np.maximum(z_end[:, 0], self.task.output_floor), u_end[:count, 0]
        return Tangent.of(
            self.task, self.t, outputs, SIMPSON.curve(self.t, u[:count].clip(0)), z_end, u_end
        )

    def multipliers(self, of_rows: Array) -> Multipliers:
        masses = np.where(self.is_equality, of_rows, of_rows.clip(0))
        masses[self._idle] = 0
        rows, moves, limits = self._moves
        slopes = np.zeros((self.task.plant.n_inputs, self._held.shape[1]))
        slopes[self._inputs] = (masses[rows[0]] @ moves)[self._held[..., 0]]
        return Multipliers(
            SIMPSON.nodes,
            {i: masses[own] for i, own in enumerate(self.constraints, 2)},
            {i: masses[own.branches] for i, own in enumerate(self._lifted) if own.kinks.size},
            Moves(slopes, -float(masses[rows[0]] @ limits)),
        )
