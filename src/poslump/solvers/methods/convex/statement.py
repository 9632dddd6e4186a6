"""The variables and the rows of a convex task on one grid, without its dynamics.

The vector x holds z at the end of each step, then u, then a variable for each kink at each node.
Each step has three nodes, at its ends and its middle, between which z is linear.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.tracing.expression import INPUT, OUTPUT, Expression
from poslump.model.tracing.symbols import variables
from poslump.solvers.epigraph import Epigraph
from poslump.solvers.integration.curves import Rule
from poslump.solvers.methods.convex.response import implicitness
from poslump.solvers.methods.convex.terms import Nodes, Term, Terms
from poslump.solvers.task import Task
from poslump.solvers.timeline import EDGE

SIMPSON = Rule([0, 0.5, 1])
_FINAL_WEIGHT = 0.1  # Of a row at the final time, in the barrier. All steps together have 1.
_LEAST_INPUT, _LEAST_OUTPUT = 1e-6, 1e-9  # Of its extent, and of what could flow in at most.
_LEAST_WEIGHT = 0.1  # Of an even step's.


class _Lifted(NamedTuple):
    """One of the task's expressions, with the indices of its variables and rows."""

    epigraph: Epigraph
    nodes: Nodes
    kinks: Array  # (kink, step, node)
    branches: Array  # (kink, branch, step, node)
    rows: Array  # (step, node), for a constraint.


class Statement:
    """The arrays of indices into x, or into the rows, have the step on their first axis.

    With ``allowances``, the cost is replaced by the least σ such that each constraint holds to σ
    times its allowance.
    """

    def __init__(self, task: Task, t: Array, allowances: Array | None = None) -> None:
        self.task, self.t, self.allowances = task, t, allowances
        plant, formulas, steps = task.plant, task.formulas, len(t) - 1
        self.times = t[:-1, None] + np.diff(t)[:, None] * SIMPSON.nodes.clip(EDGE, 1 - EDGE)
        self.size = self._n_rows = 0
        self.variables: list[Array] = []  # Each holds those that have a unit in common.
        self.rows: list[Array] = []
        self._inputs = np.flatnonzero(task.U.extent > 0)
        self.z = self._new_variables(plant.n_outputs, (steps,)).T
        self.has_ramps = self._needs_ramps()
        self._new_inputs()
        at_end = list(map(formulas.is_final, range(len(formulas.expressions))))
        shapes = [(1, 1) if is_final else self.times.shape for is_final in at_end]
        epigraphs = [Epigraph.of(e, plant.n_inputs) for e in formulas.expressions]
        kinks = [
            self._new_variables(len(e.kinks), s) for e, s in zip(epigraphs, shapes, strict=True)
        ]
        self._sigma = self._new_variables(int(allowances is not None), (1,)).ravel()

        self._least_u = task.U.extent * (1 if task.switched else _LEAST_INPUT)
        self._least_z = _LEAST_OUTPUT * task.flow.first_sizes(task.y0, t[-1] * task.middle_input)
        self._interpolation = self._z_weights()
        along, final = self._nodes()
        self._terms: list[Term] = []
        self._row_of_piece: list[Array] = []
        self._lifted = [
            self._lift(epigraph, final if is_final else along, own, i)
            for i, (epigraph, is_final, own) in enumerate(
                zip(epigraphs, at_end, kinks, strict=True)
            )
        ]
        linear = self._limit_inputs(along, final)
        self._assemble(linear)
        self.mean_u = self._rows_of(self.u, np.full(self.u.shape[-1], 1 / self.u.shape[-1]))
        self.minus_z = self._matrix(self.z[..., None], -1.0)

    def _new_variables(self, count: int, shape: tuple[int, ...]) -> Array:
        indices = self.size + np.arange(count * np.prod(shape, dtype=int)).reshape(count, *shape)
        self.size += indices.size
        self.variables += list(indices)
        return indices

    def _new_inputs(self) -> None:
        """Set ``u``, as (input, step, end of a ramp). The steps of a hold share their variables."""
        count, holds = len(self._inputs), self.task.hold_of_step(self.t)
        self._held = self._new_variables(count, (holds[-1] + 1, 1 + self.has_ramps))
        self.u = self._held[:, holds]
        self.variables[len(self.variables) - count :] = self.u
        if self.task.holding:
            self._last_u = self.u[:, -1:]
        else:
            is_used = bool(self.task.formulas.final.used("u"))
            self._last_u = self._new_variables(count, (1, int(is_used)))

    def _new_rows(self, shape: tuple[int, ...]) -> Array:
        indices = self._n_rows + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._n_rows += indices.size
        self.rows.append(indices)
        return indices

    def is_like(self, other: "Statement") -> bool:
        """Whether the two have the same variables and rows for each step."""

        def layout(program: Statement) -> list[Any]:
            return [(len(own) > 1, own.shape[1:]) for own in program.variables + program.rows]

        return len(self.variables) == len(other.variables) and layout(self) == layout(other)

    def _needs_ramps(self) -> bool:
        """Whether a limit on u moves within a step, so that u needs a value at each end of it.

        A constant u would lose in proportion to the length of the step, and not to its square.
        """
        task, probe = self.task, self.task.middle_input[:, None, None]
        for excess in (c.excess for c in task.formulas.path if c.excess.depends_on(INPUT)):
            if (
                excess.depends_on(OUTPUT)
                or np.ptp(excess(self.times, 0 * probe, probe), axis=1).any()
            ):
                return not (task.switched or task.intervals or task.holding)
        return False

    def _z_weights(self) -> Array:
        """Return the weight of a step's end in z, as (step, node, output).

        An output that settles at once is near its final value for most of the step.
        """
        terms, lengths = abs(self.task.plant.outputs), np.diff(self.t)[:, None]
        seen = np.unique(terms.indices)
        lead = 2 * implicitness(lengths, self.task.flow.decays[seen]) - 1
        lead = lead @ terms[:, seen].T / np.maximum(terms.sum(axis=1), np.finfo(float).tiny)
        return SIMPSON.nodes[:, None] + (1 - SIMPSON.nodes[:, None]) * lead[:, None]

    def _matrix(self, columns: Array, weights: Any) -> Any:
        """Return a row for each entry of the leading axes, which sums over the last one."""
        columns, weights = np.broadcast_arrays(columns, weights)
        count = int(np.prod(columns.shape[:-1]))
        indptr = np.arange(count + 1) * columns.shape[-1]
        matrix = sparse.csr_array(
            (weights.flatten() * 1.0, columns.flatten(), indptr), (count, self.size)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _rows_of(self, u: Array, weights: Array) -> Any:
        """Return the matrix that gives all inputs by step, as this mean of their variables."""
        columns = np.zeros((u.shape[1], self.task.plant.n_inputs, u.shape[2]), int)
        columns[:, self._inputs] = u.swapaxes(0, 1)
        return self._matrix(columns, (self.task.U.extent > 0)[:, None] * weights)

    def _nodes(self) -> tuple[Nodes, Nodes]:
        later, inputs = self._interpolation, self.task.plant.n_inputs
        earlier = 1 - later
        earlier[0] = 0  # The initial outputs are among the offsets.
        ends = np.stack([np.roll(self.z, 1, axis=0), self.z], axis=-1)[:, None]
        weights = np.stack([earlier, later], axis=-1)
        z = [self._matrix(ends[:, :, i], weights[:, :, i]) for i in range(self.z.shape[1])]
        ramp = (
            np.column_stack([1 - SIMPSON.nodes, SIMPSON.nodes])
            if self.has_ramps
            else np.ones((3, 1))
        )
        u, last_u = (
            [sparse.csr_array((self.times.size, self.size))] * inputs,
            [sparse.csr_array((1, self.size))] * inputs,
        )
        for own, last, i in zip(self.u, self._last_u, self._inputs, strict=True):
            u[i], last_u[i] = self._matrix(own[:, None], ramp), self._matrix(last, 1.0)
        last_z = [self._matrix(self.z[-1:, i, None], 1.0) for i in range(len(z))]
        return Nodes(self.times.ravel(), z, u, 0), Nodes(
            self.t[-1:], last_z, last_u, later.size - len(z)
        )

    def _lift(self, epigraph: Epigraph, nodes: Nodes, kinks: Array, index: int) -> _Lifted:
        nodes = nodes._replace(u=nodes.u + [self._matrix(own[..., None], 1.0) for own in kinks])
        shape, inputs = kinks.shape[1:], variables("u", len(nodes.u))
        is_total = index >= len(self.task.formulas.expressions) - len(self.task.formulas.totals)
        rows = np.full(shape, -1) if index < 2 else self._new_rows((1, 1) if is_total else shape)
        self._add_term(epigraph.whole, nodes, np.broadcast_to(rows, shape))
        branches = [
            self._add_term(
                Expression.of(sign * (branch.symbol() - inputs[j])), nodes, self._new_rows(shape)
            )
            for j, (sign, both) in enumerate(epigraph.kinks, self.task.plant.n_inputs)
            for branch in both
        ]
        return _Lifted(epigraph, nodes, kinks, np.array(branches, int).reshape(-1, 2, *shape), rows)

    def _add_term(self, expression: Expression, nodes: Nodes, rows: Array) -> Array:
        self._terms.append(Term(expression, nodes, self.task.output_floor))
        self._row_of_piece.append(rows.ravel())
        return rows

    def _limit_inputs(self, along: Nodes, final: Nodes) -> list[tuple[Array, Any, Any]]:
        """Add the rows that keep u in U; return the linear ones as (rows, matrix, limits)."""
        U, count = self.task.U, len(self._inputs)
        G, h = U.inequalities()
        G = np.vstack([-np.eye(count), np.eye(count), G[:, self._inputs]])
        h = np.concatenate([np.zeros(count), U.extent[self._inputs], h])
        linear = []
        for u, nodes, shape in ((self.u, along, self.times.shape), (self._last_u, final, (1, 1))):
            if not u.size:
                continue
            rows = self._new_rows((*u.shape[1:], len(h)))
            slots = self._matrix(np.moveaxis(u, 0, -1)[..., None], 1.0)
            by_slot = sparse.kron(sparse.eye_array(u[0].size), sparse.csr_array(G), format="csr")
            linear.append((rows, by_slot @ slots, np.broadcast_to(h, rows.shape)))
            if U.is_ball and count > 1:
                ball = np.sum((variables("u", count) / U.unit) ** 2) - 1
                self._add_term(Expression.of(ball), nodes, self._new_rows(shape))
        self._moves = self._limit_moves()
        linear.append(self._moves)
        if self.allowances is not None:  # No room beyond the allowances is of interest.
            linear.append((self._new_rows((1,)), self._matrix(self._sigma[None], -1.0), np.ones(1)))
        return linear

    def _limit_moves(self) -> tuple[Array, Any, Array]:
        """Return the rows that bound each move from above and from below."""
        task, held = self.task, self._held[..., 0]
        limits = task.move_limits.T[self._inputs] if task.holding else np.full(held.shape, np.inf)
        is_limited, previous = np.isfinite(limits), np.zeros(held.shape)
        previous[:, 0] = task.previous_input[self._inputs]
        signs = np.tile([1.0, -1.0], (*held.shape, 1))
        signs[:, 0, 1] = 0
        moves = self._matrix(
            np.stack([held, np.roll(held, 1, axis=1)], axis=-1)[is_limited], signs[is_limited]
        )
        limits = np.append((limits + previous)[is_limited], (limits - previous)[is_limited])
        return self._new_rows((1, len(limits))), sparse.vstack([moves, -moves]), limits

    def _assemble(self, linear: list[tuple[Array, Any, Any]]) -> None:
        formulas, lengths, count = self.task.formulas, np.diff(self.t), self._n_rows
        self.terms, rows = Terms(self._terms, self.size), np.concatenate(self._row_of_piece)
        self.constraints = [lifted.rows for lifted in self._lifted[2:]]
        # No control acts on the initial state, which has been checked.
        paths = zip(formulas.path, self.constraints, strict=False)
        self._idle = np.array(
            [own[0, 0] for c, own in paths if not c.excess.depends_on(INPUT)], int
        )
        pieces = np.flatnonzero((rows >= 0) & ~np.isin(rows, self._idle))
        quadrature, weights = np.outer(lengths, SIMPSON.weights).ravel(), np.ones(len(rows))
        for total in self.constraints[len(self.constraints) - len(formulas.totals) :]:
            weights[rows == total.item()] = quadrature
        self._sums = sparse.csr_array((weights[pieces], (rows[pieces], pieces)), (count, len(rows)))
        self._cost_weights = np.zeros(len(rows))
        self._cost_weights[rows < 0] = np.append(quadrature, 1.0)
        self._limits, self._linear = np.zeros(count), sparse.csr_array((count, self.size))
        if self.allowances is not None:
            for own, allowance in zip(self.constraints, self.allowances, strict=True):
                column = self._matrix(
                    self._sigma + 0 * own[..., None],
                    -allowance * ~np.isin(own, self._idle)[..., None],
                )
                linear.append((own, column, 0 * own))
        for own, matrix, limits in linear:
            place = sparse.csr_array(
                (np.ones(own.size), (own.ravel(), np.arange(own.size))), (count, own.size)
            )
            self._linear, self._limits[own] = self._linear + place @ matrix, limits
        self._limits[self._idle] = 1.0
        self._jacobian = None
        self.has_linear_rows = all(
            t.degree <= 1 or own[0] < 0
            for t, own in zip(self._terms, self._row_of_piece, strict=True)
        )

        self.is_stated, self.is_equality, self.is_wide = np.zeros((3, count), bool)
        for constraint, own in zip(formulas.limits, self.constraints, strict=True):
            self.is_stated[own], self.is_equality[own] = True, constraint.is_equality
            self.is_wide[own] = own.size == 1
        self.is_stated[self._moves[0]] = True
        self.weights = np.zeros(count)  # Of each row in the barrier.
        shares = np.maximum(lengths / self.t[-1], _LEAST_WEIGHT / len(lengths))
        for own in self.rows:
            self.weights[own.T] = (shares if len(own) > 1 else _FINAL_WEIGHT) / max(own[0].size, 1)
        self.weights[self.is_equality] = 0
        self.weights /= self.weights.sum() or 1.0

    @property
    def kinks(self) -> list[tuple[Array, Array]]:
        """For each kink, the outermost first: its variables and its branches' rows."""
        return [
            (own.kinks[j], own.branches[j])
            for own in self._lifted
            for j in reversed(range(len(own.kinks)))
        ]
