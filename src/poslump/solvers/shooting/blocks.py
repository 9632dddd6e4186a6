"""The two pieces that the program is made of: one shooting interval, and the end.

Each is differentiated once, whatever the number of intervals. All variables are scaled to about 1,
and the scales are parameters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.sets import Ball
from poslump.model.tracing.expression import Step
from poslump.solvers.shooting.formulas import slot_count, to_casadi
from poslump.solvers.shooting.schemes import Scheme
from poslump.solvers.task import Task

Steps = tuple[Step, ...]


class Structure(NamedTuple):
    """All that the blocks depend on besides the system."""

    scheme: Scheme
    is_free: bool
    along: tuple[Steps, ...]  # The running cost, then the path constraints.
    at_end: tuple[Steps, ...]  # The final cost, then the terminal constraints.


@dataclass(frozen=True)
class Block:
    """Functions of (variables, parameters); the derivatives return their non-zeros."""

    cost: Any
    rows: Any
    gradient: Any
    jacobian: Any
    hessian: Any
    jacobian_places: Array
    hessian_places: Array

    @classmethod
    def of(cls, variables: Any, parameters: Any, cost: Any, rows: Any) -> "Block":
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        cost, rows = ca.densify(cost), ca.densify(rows)
        jacobian = ca.jacobian(rows, variables)
        hessian = ca.triu(ca.hessian(weight * cost + ca.dot(multipliers, rows), variables)[0])
        inputs = [variables, parameters]

        def function(*outputs: Any, more: tuple[Any, ...] = ()) -> Any:
            return ca.Function("block", [*inputs, *more], list(outputs))

        return cls(
            function(cost),
            function(rows),
            function(ca.densify(ca.gradient(cost, variables))),
            function(_nonzeros(jacobian)),
            function(_nonzeros(hessian), more=(weight, multipliers)),
            np.array(jacobian.sparsity().get_triplet(), int),
            np.array(hessian.sparsity().get_triplet(), int),
        )


def _nonzeros(matrix: Any) -> Any:
    return (
        ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        if matrix.nnz()
        else ca.SX(0, 1)
    )


def as_casadi(matrix: Any) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sort_indices()
    return ca.DM(
        ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data
    )


class _Symbols:
    """Hands out symbols and remembers their order."""

    def __init__(self) -> None:
        self._made: list[Any] = []

    def __call__(self, count: int) -> Any:
        self._made.append(ca.SX.sym(f"s{len(self._made)}", count))
        return self._made[-1]

    @property
    def vector(self) -> Any:
        return ca.vertcat(*self._made)


def free_rows(task: Task) -> Array:
    return np.flatnonzero(np.diff(task.flow.width.indptr))


def set_rows(task: Task, u: Any) -> Any:
    """Return the limits of U besides its extent, each as a row that is <= 0."""
    inputs = u / task.U._unit
    if isinstance(task.U, Ball) and inputs.numel() > 1:
        return ca.sumsqr(inputs) - 1
    G, h = task.U._inequalities()
    G = G * task.U._unit
    norms = np.maximum(np.abs(G).max(axis=1, initial=0), np.where(h > 0, h, 1e-300))
    return as_casadi(G / norms[:, None]) @ inputs - h / norms if len(h) else ca.SX(0, 1)


def set_row_count(task: Task) -> int:
    return set_rows(task, ca.SX.sym("u", task.system.n_inputs)).numel()


def interval_block(task: Task, structure: Structure) -> Block:
    """Rows: the defects, the limits of U, then each path constraint at each node."""
    system, scheme, rows = task.system, structure.scheme, free_rows(task)
    size, count = system.n_states, len(structure.along)
    variable, parameter = _Symbols(), _Symbols()
    stretch = variable(1) if structure.is_free else 1.0
    slacks, start = variable(count - 1), variable(size)
    theta, inputs = variable(len(rows)), variable(system.n_inputs)
    unknowns = [variable(size) for _ in scheme.unknown_nodes]
    times = parameter(2) + stretch * parameter(2)
    begin, h, weights = times[0], times[1], parameter(count)
    start_scale, end_scale, defect_weights = parameter(size), parameter(size), parameter(size)

    lower, width = as_casadi(system.lower), as_casadi(task.flow.width)
    u, fractions = inputs * parameter(system.n_inputs), ca.SX(size, 1)
    fractions[rows.tolist()] = theta
    matrix, inflow = lower + ca.diag(fractions) @ width, as_casadi(system._B) @ u
    states, defects = scheme.integrate(
        lambda y: matrix @ y + inflow, start * start_scale, [y * end_scale for y in unknowns], h
    )
    # A state that is 0 throughout has scale 0, and its variable is simply pinned.
    defects = [
        d * defect_weights + (end_scale == 0) * y for d, y in zip(defects, unknowns, strict=True)
    ]
    outputs = [as_casadi(system._outputs) @ y for y in states]
    values = [
        [
            weights[i] * to_casadi(steps, begin + node * h, z, u, parameter(slot_count(steps)))
            for node, z in zip(scheme.inner_nodes, outputs, strict=True)
        ]
        for i, steps in enumerate(structure.along)
    ]
    cost = h * sum(w * value for w, value in zip(scheme.weights[1:], values[0][1:], strict=True))
    path = [value - slacks[i] for i, at_nodes in enumerate(values[1:]) for value in at_nodes]
    return Block.of(
        variable.vector, parameter.vector, cost, ca.vertcat(*defects, set_rows(task, u), *path)
    )


def end_block(task: Task, structure: Structure) -> Block:
    """Rows: the limits of U, then the terminal constraints.

    The slacks are held at 0, except in the search for the least violation, where they are the cost.
    """
    system, count = task.system, len(structure.at_end)
    variable, parameter = _Symbols(), _Symbols()
    stretch = variable(1) if structure.is_free else 1.0
    path_slacks, above, below = (
        variable(len(structure.along) - 1),
        variable(count - 1),
        variable(count - 1),
    )
    state, inputs = variable(system.n_states), variable(system.n_inputs)
    end, penalty, weights = parameter(1) + stretch * parameter(1), parameter(1), parameter(count)
    z = as_casadi(system._outputs) @ (state * parameter(system.n_states))
    u = inputs * parameter(system.n_inputs)
    cost, *excesses = (
        weights[i] * to_casadi(steps, end, z, u, parameter(slot_count(steps)))
        for i, steps in enumerate(structure.at_end)
    )
    # A terminal target gives way first, as it usually is the ambition and a path limit the rule.
    cost += penalty * (100 * ca.sum1(path_slacks) + ca.sum1(above) + ca.sum1(below))
    terminal = [excess - above[i] + below[i] for i, excess in enumerate(excesses)]
    return Block.of(
        variable.vector,
        parameter.vector,
        cost,
        ca.vertcat(ca.SX(0, 1), set_rows(task, u), *terminal),
    )
