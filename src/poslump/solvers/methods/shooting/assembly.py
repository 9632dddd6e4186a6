"""Many copies of blocks joined into one sparse program with its exact derivatives."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.solvers.methods.shooting.blocks import Block, as_casadi


class Copies(NamedTuple):
    """A block, and for each copy the indices of its variables in the program."""

    block: Block
    indices: Array


def assemble(parts: list[Copies], size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the program, and its derivatives as options for ``nlpsol``.

    Parameters and rows are ordered by part and then by copy. Left to itself, CasADi would colour
    and differentiate the whole horizon, which takes longer than the solve.
    """
    x, weight = ca.MX.sym("x", size), ca.MX.sym("weight")
    parameters, multipliers, costs, rows, gradient, jacobian, hessian = ([] for _ in range(7))
    gradient_at, jacobian_at, hessian_at, first_row = [], [], [], 0
    for block, indices in parts:
        count, height = len(indices), block.rows.numel_out(0)
        parameters.append(ca.MX.sym("p", block.cost.numel_in(1) * count))
        multipliers.append(ca.MX.sym("multipliers", height * count))
        own = (
            ca.reshape(x[indices.ravel().tolist()], -1, count),
            ca.reshape(parameters[-1], -1, count),
        )
        costs.append(ca.sum2(block.cost.map(count)(*own)))
        rows.append(ca.vec(block.rows.map(count)(*own)))
        gradient.append(ca.vec(block.gradient.map(count)(*own)))
        jacobian.append(ca.vec(block.jacobian.map(count)(*own)))
        duals = ca.reshape(multipliers[-1], height, count)
        hessian.append(ca.vec(block.hessian.map(count)(*own, weight, duals)))

        offsets = first_row + height * np.arange(count)[:, None]
        first_row += height * count
        gradient_at.append([indices, 0 * indices])
        jacobian_at.append(
            [offsets + block.jacobian_pattern[0], indices[:, block.jacobian_pattern[1]]]
        )
        hessian_at.append(
            list(np.sort([indices[:, axis] for axis in block.hessian_pattern], axis=0))
        )

    p, f, g = ca.vertcat(*parameters), ca.sum1(ca.vertcat(*costs)), ca.vertcat(*rows)
    derivatives = {
        "grad_f": ca.Function(
            "grad_f", [x, p], [f, ca.densify(_scatter(gradient, gradient_at, size, 1))]
        ),
        "jac_g": ca.Function(
            "jac_g", [x, p], [g, _scatter(jacobian, jacobian_at, first_row, size)]
        ),
        "hess_lag": ca.Function(
            "hess_lag",
            [x, p, weight, ca.vertcat(*multipliers)],
            [_scatter(hessian, hessian_at, size, size)],
        ),
    }
    return {"x": x, "p": p, "f": f, "g": g}, derivatives


def _scatter(values: list[Any], indices: list[list[Array]], height: int, width: int) -> Any:
    """Return the sparse matrix in which the values add up at their (row, column) indices."""
    rows, columns = (np.concatenate([part[axis].ravel() for part in indices]) for axis in (0, 1))
    keys, first, target = np.unique(columns * height + rows, return_index=True, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(width + 1) * height)
    pattern = ca.Sparsity(height, width, starts.tolist(), (keys % max(height, 1)).tolist())
    if not len(keys):
        return ca.MX(pattern)
    stacked = ca.vertcat(*values)
    total = stacked[first.tolist()]
    repeats = np.flatnonzero(first[target] != np.arange(len(target)))
    if len(repeats):
        repeated = target[repeats], np.arange(len(repeats))
        adder = sparse.csc_array((np.ones(len(repeats)), repeated), (len(keys), len(repeats)))
        total = total + as_casadi(adder) @ stacked[repeats.tolist()]
    return ca.sparsity_cast(total, pattern)
