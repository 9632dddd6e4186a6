"""Multiple shooting on the convex form, where that is a quadratic program.

The states at the grid points are variables, and each interval is one step of the midpoint rule. In
place of θ stands what the channels carry, 0 <= w <= F ȳ, in which the step is linear. PIQP then
eliminates one stage after the other. CasADi's own copy of PIQP is built without that backend.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import piqp
from scipy import sparse

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.model.plant import Plant
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.methods.convex.program import Program
from poslump.solvers.methods.convex.response import implicitness
from poslump.solvers.methods.shooting.blocks import as_casadi

_log = logging.getLogger("poslump")
_FIRST_GAP = 1e-5  # Of the cost's terms, while its value is unknown.
_GAP_SHARE = 0.3  # Of the wanted gap.
_ROUGH_RESIDUAL, _RESIDUAL, _MOST_ITERATIONS = 1e-5, 2e-8, 80
_MOST_RESCALINGS = 3
_LEAST_SIZE = 1e-3  # Of the largest state, and of what an input was before.


class _Rows(NamedTuple):
    """Linear functions of the variables: the program's x, y by step, w by step, and a last 1."""

    y: Any
    change: Any  # Of y over each step.
    matching: Any  # Must be 0.
    carried: Any
    capacities: Any


def interval_jacobian(plant: Plant) -> Any:
    """Return a function of (h, α) for the matrices of one interval, on (y, next y, u, w).

    They give the matching conditions, what the channels carry, and their capacities.
    """
    dynamics, size, free = plant.dynamics, plant.n_states, plant.dynamics.free_channels
    y, end, alpha = (ca.SX.sym(name, size) for name in ("y", "end", "alpha"))
    u, h = ca.SX.sym("u", plant.n_inputs), ca.SX.sym("h")
    middle = y + alpha * (end - y)
    A0 = as_casadi(dynamics.at(np.zeros(dynamics.n_channels)))
    gain = (end - y) / h - A0 @ middle - as_casadi(plant.B) @ u
    if dynamics.is_monotone:  # With a channel per row, w is that gain, and needs no variable.
        w, fixed = ca.SX(0, 1), np.setdiff1d(np.arange(size), free)
        matching, carried = gain[fixed.tolist(), 0], gain[free.tolist(), 0]
    else:
        w = carried = ca.SX.sym("w", len(free))
        matching = gain - as_casadi(dynamics.effects[:, free]) @ w
    rows = matching, carried, as_casadi(dynamics.capacities[free]) @ middle
    variables = ca.vertcat(y, end, u, w)
    return ca.Function("interval", [h, alpha], [ca.jacobian(part, variables) for part in rows])


class QuadraticProgram:
    """A `GridSolver`."""

    x: Array
    multipliers: Array
    theta: Array

    def __init__(self, program: Program, earlier: "QuadraticProgram | None" = None) -> None:
        self.program, task = program, program.task
        self.iterations: int = earlier.iterations if earlier else 0
        self._value: float | None = earlier._value if earlier else None
        self._interval: Any = earlier._interval if earlier else interval_jacobian(task.plant)
        self._typical_u: Array = earlier._typical_u if earlier else task.middle_input
        self._peaks: Array = earlier._peaks if earlier else _middle_peaks(program)
        self._rows, self._stages = self._transcribe()

    @property
    def stationary_x(self) -> Array:
        return self.x

    def on(self, program: Program, gap: float) -> "QuadraticProgram":
        return QuadraticProgram(program, self)

    def _transcribe(self) -> tuple[_Rows, Array]:
        """Return the rows of all intervals, and the stage of each variable."""
        program, task, lengths = self.program, self.program.task, np.diff(self.program.t)
        steps, size, width = len(lengths), len(task.y0), self._interval.size2_out(0)
        ends = np.cumsum([program.size, steps * size, steps * (width - 2 * size - task.plant.n_inputs)])
        every = sparse.eye_array(ends[-1] + 1, format="csr")
        x, y, w = every[: ends[0]], every[ends[0] : ends[1]], every[ends[1] : -1]
        before = sparse.vstack([sparse.csr_array(task.y0[:, None]) @ every[-1:], y[:-size]])
        arguments = before, y, program.mean_u @ x, w
        step_of = [np.repeat(np.arange(steps), part.shape[0] // steps) for part in arguments]
        by_step = sparse.vstack(arguments, format="csr")[np.argsort(np.concatenate(step_of), kind="stable")]

        def diagonal(side_by_side: Any) -> Any:
            blocks, height = sparse.coo_array(side_by_side.sparse()), side_by_side.size1()
            rows = blocks.row + blocks.col // width * height
            return sparse.csr_array((blocks.data, (rows, blocks.col)), (steps * height, steps * width))

        alpha = implicitness(lengths, task.flow.decays[:, None])
        matching, *channels = (diagonal(part) @ by_step for part in self._interval.map(steps)(lengths, alpha))
        outputs = sparse.kron(sparse.eye_array(steps), task.plant.outputs) @ y + program.minus_z @ x
        stages = np.full(program.size, steps + 0.0)
        for own in program.variables:
            if len(own) == steps:
                stages[own.T] = np.arange(steps)
        rows = _Rows(y, y - before, sparse.vstack([matching, outputs]), *channels)
        return rows, np.concatenate([stages, step_of[1] + 0.5, step_of[3]])

    def converge(self, wanted_gap: Callable[[float], float], is_rough: bool = False) -> None:
        """Solve from nothing; again if the answer is far smaller than was assumed."""
        for _ in range(_MOST_RESCALINGS):
            gap = self._solve(None if self._value is None else wanted_gap(self._value), is_rough)
            self._value = self.program(self.x).cost
            if gap <= wanted_gap(self._value):
                return
        raise SolveError("PIQP did not reach the tolerance")

    def _solve(self, wanted: float | None, is_rough: bool) -> float:
        """Run PIQP once, in units of the last answer; return the gap that it was asked for."""
        program, task, steps = self.program, self.program.task, len(self.program.z)
        own, dynamics = self._rows, task.plant.dynamics
        task.monitor.check()
        peaks = np.maximum(self._peaks, _LEAST_SIZE * self._peaks.max()) + (not self._peaks.any())
        typical = program.start(np.tile(abs(task.plant.outputs) @ peaks, (steps, 1)), self._typical_u)
        x_units, point = program.sizes(typical), program(typical)
        cost_unit = float(np.abs(point.gradient) @ x_units + point.magnitude) or 1.0
        gap = _FIRST_GAP * cost_unit if wanted is None else _GAP_SHARE * wanted
        w_units = np.tile(dynamics.capacities[dynamics.free_channels] @ peaks, steps)
        order, count = np.argsort(self._stages, kind="stable"), len(self._stages)
        units = np.concatenate([x_units, np.tile(peaks, steps), w_units])[order]
        # From PIQP's variables, which are scaled and ordered by stage, to those of the rows.
        scaling = sparse.csr_array((units, (order, np.arange(count))), (count + 1, count))
        to_x = scaling[: program.size]

        hessian = program.hessian(typical, 0 * point.excess)
        slopes = (point.gradient - hessian @ typical) @ to_x
        if len(program.lag):
            slopes += program.lag.ravel() @ own.change @ scaling
        of_plant = sparse.vstack([own.matching, -own.carried, own.carried - own.capacities], format="csr")
        rows = sparse.vstack([point.jacobian @ to_x, of_plant @ scaling], format="csr")
        limits = np.append(point.jacobian @ typical - point.excess, -of_plant[:, [-1]].toarray())
        is_equality = np.append(program.is_equality, np.arange(of_plant.shape[0]) < own.matching.shape[0])
        weight = steps / cost_unit  # So that each stage weighs about 1.
        cost = weight * to_x.T @ hessian @ to_x, weight * slopes
        residual = _ROUGH_RESIDUAL if is_rough else _RESIDUAL
        found, multipliers = self._run(*cost, rows, limits, is_equality, weight * gap, residual)

        answer = np.append((scaling @ found)[:-1], 1.0)
        self.x, self.multipliers = answer[: program.size], multipliers[: len(point.excess)] / weight
        carried, capacities = own.carried @ answer, own.capacities @ answer
        fractions = np.divide(carried, capacities, np.zeros(len(carried)), where=capacities > 0)
        self.theta = np.zeros((steps, dynamics.n_channels))
        self.theta[:, dynamics.free_channels] = fractions.clip(0, 1).reshape(steps, -1)
        self._peaks = np.maximum(np.abs(own.y @ answer).reshape(steps, -1).max(axis=0), task.y0)
        used = program.inputs(self.x, program.t).max(axis=0)
        self._typical_u = np.maximum(used, _LEAST_SIZE * self._typical_u)
        return gap

    def _run(
        self, hessian: Any, slopes: Array, rows: Any, limits: Array, is_equality: Array, gap: float, residual: float
    ) -> tuple[Array, Array]:
        """Return the minimiser under rows <= limits, and the multipliers of the rows."""
        units = abs(rows).max(axis=1).toarray().ravel()
        units[units == 0] = 1
        rows, limits = sparse.diags_array(1 / units) @ rows, limits / units
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        solver.settings.eps_abs, solver.settings.eps_rel = residual, residual / 10
        solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = gap, 0.0
        solver.settings.max_iter = _MOST_ITERATIONS
        P, A, G = map(sparse.csc_matrix, (hessian, rows[is_equality], rows[~is_equality]))
        for matrix in (P, A, G):
            matrix.sort_indices()
        solver.setup(P, slopes, A, limits[is_equality], G, None, limits[~is_equality])
        status = solver.solve()
        self.iterations += solver.result.info.iter
        _log.info("shooting, iteration %d", self.iterations)
        if status != piqp.PIQP_SOLVED:
            raise SolveError(f"PIQP stopped with {status.name}")
        multipliers = np.empty(len(limits))
        multipliers[is_equality], multipliers[~is_equality] = solver.result.y, solver.result.z_u
        return solver.result.x.copy(), multipliers / units


def _middle_peaks(program: Program) -> Array:
    task = program.task
    middle = task.constant(program.t[[0, -1]], 0.5, task.middle_input)
    return task.flow.forward(task.y0, middle.t, middle.theta, middle.u[:1], ROUGH).peaks
