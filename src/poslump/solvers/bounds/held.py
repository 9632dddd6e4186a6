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

    @classmethod
    def of(cls, task: Task, multipliers: Array) -> "Moves":
        """The multipliers are by (hold, input), and positive where a rise is at its limit."""
        is_limited = np.isfinite(task.move_limits)
        multipliers = multipliers * is_limited
        room = np.abs(multipliers[is_limited]) @ task.move_limits[is_limited]
        slopes = -np.diff(multipliers, axis=0, append=0).T
        return cls(slopes, -float(room + multipliers[0] @ task.previous_input))


def gains(task: Task, tangent: "Tangent", input_slopes: Path, knots: Array) -> tuple[Array, float]:
    """Return the most that another u than the tangent's gains on each hold, and the moves' term."""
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
    return value - least, float(np.sum(moves.slopes * u) + moves.constant)
