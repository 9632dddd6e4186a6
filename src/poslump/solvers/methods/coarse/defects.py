"""The coarse task as its program sees it: corrected to agree with the exact one at the last answer.

Its outputs are *shifted* to the true ones. With N, the slopes in the inputs are as well, since all
the gap of the bound lies in those; the program takes that as a discount on the inputs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds import linearised
from poslump.solvers.bounds.certificate import Certificate, certify
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.evaluation import Path, Trajectory, simulate
from poslump.solvers.hamiltonian import Differentiable
from poslump.solvers.integration.curves import GAUSS, RADAU, step_at
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.program.repair import Solved, repair_costs
from poslump.solvers.search import Attempt
from poslump.solvers.task import Controls, Task
from poslump.solvers.violations import violations


class Outlook(NamedTuple):
    lag: float  # What the error of the shifts does to the cost, or to the limits as well.
    value: float  # About what further solves will achieve, once they have removed it.


class Promise(NamedTuple):
    """What an answer achieves in the coarse task."""

    attempt: Attempt
    shifts: Path
    repair_costs: Array  # By step, of the limits that it breaks there.

    @classmethod
    def of(cls, answer: Solved, controls: Controls) -> "Promise":
        program = answer.program
        shifts = RADAU.curve(answer.t, np.moveaxis(program.defects[program.z[:, 1:]], -1, 0))
        found = simulate(program.task, controls, ROUGH, shifts=shifts)
        broken = violations(program.task, found)
        return cls(Attempt(found, broken), shifts, repair_costs(answer, broken))

    def outlook(self, true: Trajectory, exact: Certificate) -> Outlook:
        """Compare it with what the answer truly does, at the ``exact`` certificate's prices."""
        found = self.attempt.trajectory
        worth = exact.worth(lambda t: true.z(t) - found.z(t))
        lag = max(abs(true.value - found.value), abs(worth))
        return Outlook(lag, found.value + self.repair_costs.sum() + worth)


class CoarseAnswer(NamedTuple):
    """What separates a `Promise` from the bound in the coarse task."""

    losses: Array  # By step.
    low: float
    certificate: Certificate | None


def in_coarse_task(promise: Promise, tangent: Tangent, discounts: Array) -> CoarseAnswer:
    """Judge it at the prices of the Lagrangian's ``tangent``."""
    found = promise.attempt.trajectory
    coarse, controls, t = found.task, found.controls, tangent.t
    if tangent.around:
        around = replace(controls, theta=controls.theta * (not coarse.is_convex))
        running = _Discounted(tangent.running, t, discounts)
        tangent = replace(tangent, around=around, running=running)
    if (own := certify(coarse, tangent, coarse.rtol, is_draft=True)) is None:
        return CoarseAnswer(np.diff(t), -np.inf, None)
    saved = np.diff(t) * np.sum(discounts * controls.on(t).u[:-1], axis=1)
    low = own.value + own.worth(promise.shifts) + saved.sum()
    return CoarseAnswer(own.losses(coarse, found) - saved, low, own)


def slope_shifts(coarse: Task, controls: Controls, exact: Certificate) -> Array:
    """Return by how much the coarse plant overrates the slope in each input, as (step, input)."""
    t = controls.t
    own = linearised.sweep(coarse, controls, exact.final, exact.gradient, ROUGH)[0].curve
    times = GAUSS.times(t[:-1], t[1:]).ravel()
    return GAUSS.means(own(t[-1] - times) - exact.input_slopes(times)).T


@dataclass(frozen=True)
class _Discounted:
    """A running cost, less the inputs times their discounts on each step."""

    cost: Differentiable
    t: Array
    discounts: Array

    def gradient(self, t: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        value, by_z, by_u = self.cost.gradient(t, z, u)
        off = self.discounts[step_at(self.t, t)].T
        return value - np.sum(off * u, axis=0), by_z, by_u - off

    def at_times(self, t: Array) -> "_Discounted":
        return replace(self, cost=self.cost.at_times(t))
