"""The inputs' part of a tangent bound, where they are held: one best u for each whole hold."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.evaluation import Path
from poslump.solvers.hamiltonian import best_inputs, tangent_minimum
from poslump.solvers.integration.curves import LOBATTO
from poslump.solvers.task import Task

if TYPE_CHECKING:
    from poslump.solvers.bounds.tangent import Tangent


class Moves(NamedTuple):
    """The limits on the moves, times their multipliers: an affine function of the held inputs."""

    slopes: Array  # (input, hold)
    constant: float


def least_change(task: Task, tangent: "Tangent", input_slopes: Path, knots: Array) -> float:
    """Return a bound on what other held inputs than the tangent's own can add to the cost."""
    t = LOBATTO.times(knots[:-1], knots[1:]).ravel()
    weights, holds = (
        np.outer(np.diff(knots), LOBATTO.weights).ravel(),
        LOBATTO.held(task.hold_of_step(knots)),
    )
    firsts = holds.searchsorted(np.arange(holds[-1] + 1))
    running, z, u = (
        tangent.running.at_times(t),
        tangent.z(t),
        tangent.u(t[firsts + len(LOBATTO.nodes) // 2]),
    )

    def over_holds(values: Array) -> Array:
        return np.add.reduceat(values * weights, firsts, axis=-1)

    def cost(held: Array) -> tuple[Array, Array]:
        value, _, by_u = running.gradient(t, z, held[:, holds])
        return over_holds(value), over_holds(by_u)

    moves = tangent.moves or Moves(0 * u, 0.0)
    slopes, (value, by_u) = over_holds(input_slopes(t)) + moves.slopes, cost(u)
    slopes[:, -1:] += tangent.final.gradient(knots[-1:], tangent.z_end[:, None], u[:, -1:])[2]
    value += np.sum(slopes * u, axis=0)
    if tangent.form.is_separable:
        least = best_inputs(task.U, tangent.form, cost, slopes, u).low
    else:
        least = tangent_minimum(task.U, u, value, by_u + slopes).low
    return float(np.sum(least - value) + np.sum(moves.slopes * u) + moves.constant)
