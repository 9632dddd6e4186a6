"""The two pieces that the program is made of: one shooting interval, and the end.

Each is differentiated once, whatever the number of intervals. All variables are scaled to about 1,
and the scales are parameters. Variables and parameters go by name; their order is that in which
they are declared here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.plant import InputSet, Plant
from poslump.model.tracing.expression import Step
from poslump.solvers.methods.shooting.schemes import Scheme
from poslump.solvers.methods.shooting.templates import slot_count, to_casadi

# A terminal target gives way first, as it usually is the ambition and a path limit the rule.
_PATH_PENALTY = 100


class Structure(NamedTuple):
    """All that the blocks depend on besides the plant."""

    scheme: Scheme
    has_free_horizon: bool
    along: tuple[tuple[Step, ...], ...]  # The running cost, then the path constraints.
    at_end: tuple[tuple[Step, ...], ...]  # The final cost, then the terminal constraints.
    totals: tuple[tuple[Step, ...], ...]
    is_held: bool


class Symbols(dict[str, Any]):
    """Named vectors of symbols."""

    def __call__(self, name: str, count: int = 1) -> Any:
        self[name] = ca.SX.sym(name, count)
        return self[name]

    def pack(self, values: Mapping[str, Any], copies: int) -> Array:
        """Return a row for each copy of the block, from values that have one or that all share."""
        shapes = {name: (copies, symbol.numel()) for name, symbol in self.items()}
        return np.hstack([np.broadcast_to(values[name], shape) for name, shape in shapes.items()])


class Block:
    """CasADi functions of (variables, parameters); the derivatives return their non-zeros."""

    def __init__(self, variables: Symbols, parameters: Symbols, cost: Any, rows: Any) -> None:
        self.variables, self.parameters = variables, parameters
        x, p = ca.vertcat(*variables.values()), ca.vertcat(*parameters.values())
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        cost, rows = ca.densify(cost), ca.densify(rows)
        jacobian = ca.jacobian(rows, x)
        hessian = ca.triu(ca.hessian(weight * cost + ca.dot(multipliers, rows), x)[0])
        self.cost = ca.Function("cost", [x, p], [cost])
        self.rows = ca.Function("rows", [x, p], [rows])
        self.gradient = ca.Function("gradient", [x, p], [ca.densify(ca.gradient(cost, x))])
        self.jacobian = ca.Function("jacobian", [x, p], [_nonzeros(jacobian)])
        self.hessian = ca.Function("hessian", [x, p, weight, multipliers], [_nonzeros(hessian)])
        self.jacobian_pattern = np.array(jacobian.sparsity().get_triplet(), int)
        self.hessian_pattern = np.array(hessian.sparsity().get_triplet(), int)


def _nonzeros(matrix: Any) -> Any:
    if not matrix.nnz():
        return ca.SX(0, 1)
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def as_casadi(matrix: Any) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sort_indices()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data)


def input_limits(U: InputSet, u: Any) -> Any:
    """Return the limits of U besides its extent, each as a row that is <= 0."""
    inputs = u / U.unit
    if U.is_ball and inputs.numel() > 1:
        return ca.sumsqr(inputs) - 1
    G, h = U.inequalities()
    G = G * U.unit
    norms = np.maximum(np.abs(G).max(axis=1, initial=0), np.where(h > 0, h, np.finfo(float).tiny))
    return as_casadi(G / norms[:, None]) @ inputs - h / norms if len(h) else ca.SX(0, 1)


def count_input_limits(U: InputSet) -> int:
    return input_limits(U, ca.SX.sym("u", len(U.unit))).numel()


def interval_block(plant: Plant, structure: Structure) -> Block:
    """Rows: defects of states and totals, moves, limits of U, then path constraints by node."""
    dynamics, scheme, size = plant.dynamics, structure.scheme, plant.n_states
    free, variable, parameter = dynamics.free_channels, Symbols(), Symbols()
    stretch = variable("stretch") if structure.has_free_horizon else 1.0
    slacks = variable("path_slacks", len(structure.along) - 1)
    earlier_u = variable("earlier_u", plant.n_inputs * structure.is_held)
    spent = variable("spent_before", len(structure.totals))
    start = variable("start", size) * parameter("start_scale", size)
    theta = variable("theta", len(free))
    u = variable("u", plant.n_inputs) * parameter("input_scale", plant.n_inputs)
    unknowns = ca.vertsplit(variable("states", size * len(scheme.unknown_nodes)), size)
    spent = variable("spent", len(structure.totals)) - spent
    end_scale, defect_weights = parameter("end_scale", size), parameter("defect_weights", size)
    begin = parameter("fixed_begin") + stretch * parameter("moving_begin")
    h = parameter("fixed_length") + stretch * parameter("moving_length")
    weights = ca.vertcat(
        parameter("cost_weight"),
        parameter("path_weights", slacks.numel()),
        parameter("total_weights", spent.numel()),
    )

    opened = (
        as_casadi(dynamics.effects[:, free]) @ ca.diag(theta) @ as_casadi(dynamics.capacities[free])
    )
    matrix = as_casadi(dynamics.at(np.zeros(dynamics.n_channels))) + opened
    for k, N in enumerate(plant.N):
        matrix = matrix + u[k] * as_casadi(N)
    inflow = as_casadi(plant.B) @ u
    states, defects = scheme.integrate(
        lambda y: matrix @ y + inflow, start, [y * end_scale for y in unknowns], h
    )
    # A state that is 0 throughout has scale 0, and its variable is simply pinned.
    defects = [
        d * defect_weights + (end_scale == 0) * y for d, y in zip(defects, unknowns, strict=True)
    ]
    points = [
        (begin + node * h, as_casadi(plant.outputs) @ y, u)
        for node, y in zip(scheme.inner_nodes, states, strict=True)
    ]

    graphs = structure.along + structure.totals

    def at_nodes(i: int) -> list[Any]:
        count = slot_count(graphs[i])
        slots = ca.vertsplit(parameter(f"coefficients_{i}", count * len(points)), count)
        pairs = zip(points, slots, strict=True)
        return [weights[i] * to_casadi(graphs[i], *point, own) for point, own in pairs]

    def integral(i: int) -> Any:
        return h * sum(
            w * value for w, value in zip(scheme.weights[1:], at_nodes(i)[1:], strict=True)
        )

    cost = integral(0)
    path = [value - slacks[i - 1] for i in range(1, len(structure.along)) for value in at_nodes(i)]
    defects += [
        spent[j] - integral(i) for j, i in enumerate(range(len(structure.along), len(graphs)))
    ]
    moves = [variable["u"] - earlier_u] if structure.is_held else []
    return Block(
        variable, parameter, cost, ca.vertcat(*defects, *moves, input_limits(plant.U, u), *path)
    )


def end_block(plant: Plant, structure: Structure) -> Block:
    """Rows: the limits of U, then the terminal constraints.

    The slacks are held at 0, except in the search for the least violation, where they are the cost.
    """
    count, variable, parameter = len(structure.at_end) - 1, Symbols(), Symbols()
    stretch = variable("stretch") if structure.has_free_horizon else 1.0
    path_slacks = variable("path_slacks", len(structure.along) - 1)
    above, below = variable("above", count), variable("below", count)
    state = variable("end", plant.n_states) * parameter("end_scale", plant.n_states)
    u = variable("last_u", plant.n_inputs) * parameter("input_scale", plant.n_inputs)
    point = (
        parameter("fixed_time") + stretch * parameter("moving_time"),
        as_casadi(plant.outputs) @ state,
        u,
    )
    weights = ca.vertcat(parameter("cost_weight"), parameter("terminal_weights", count))
    cost, *excesses = (
        weights[i] * to_casadi(steps, *point, parameter(f"coefficients_{i}", slot_count(steps)))
        for i, steps in enumerate(structure.at_end)
    )
    cost += parameter("penalty") * (
        _PATH_PENALTY * ca.sum1(path_slacks) + ca.sum1(above) + ca.sum1(below)
    )
    terminal = [excess - above[i] + below[i] for i, excess in enumerate(excesses)]
    return Block(
        variable, parameter, cost, ca.vertcat(ca.SX(0, 1), input_limits(plant.U, u), *terminal)
    )
