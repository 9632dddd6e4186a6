"""The exact optimum of a cost that is linear in the state, from one backward sweep.

The sweep gives the bound. The controls that minimise its Hamiltonian on a grid give the value, and
the grid is refined until the two meet.
"""

from dataclasses import replace

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.bounds.tangent import Certificate, Tangent, certify
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import evaluate
from poslump.solvers.grid import first_grid, most_steps, refined
from poslump.solvers.hamiltonian import best_final_input, best_step_inputs
from poslump.solvers.integration.curves import GAUSS
from poslump.solvers.methods.descent import descend_on_grid
from poslump.solvers.task import Controls, Task, WarmStarts
from poslump.solvers.timeline import SAME_TIME, with_points

FINE_RTOL = 1e-6  # Sought beyond the user's rtol for as long as it is cheap.
_CHEAP_STEPS, _CHEAP_ENTRIES = 1000, 20_000
_FIRST_STEPS, _MOST_GRIDS, _PARTS = 40, 20, 8
_NOISE = 3  # Times the integration errors: no grid can make the bracket much narrower.
_INPUT_JUMP = 0.01  # Of its extent.
_BISECTIONS = 20


def applies(task: Task) -> bool:
    return task.is_plain and task.shape.is_linear


def solve(task: Task, bracket: Bracket, _: WarmStarts | None = None) -> None:
    rtol = min(task.rtol, FINE_RTOL) if task.flow.n_entries <= _CHEAP_ENTRIES else task.rtol
    limit = most_steps(task)
    t = first_grid(task, _FIRST_STEPS)
    certificate = sweep(task, t, rtol, 0 if task.intervals else min(_CHEAP_STEPS, limit // 2))
    if not task.intervals and len(with_switches := _with_switches(task, certificate)) > len(t):
        t = with_switches
        certificate = sweep(task, t, rtol)
    for _grid in range(_MOST_GRIDS):
        controls = _best_controls(task, certificate)
        # The costate's integrals take as much memory as the states will.
        certificate = replace(certificate, sweep=certificate.sweep._replace(integrals=np.zeros(0)))
        found = evaluate(task, controls)
        bracket.offer(found)
        bracket.prove(certificate.low)
        wanted = rtol / task.rtol * bracket.allowed()
        noise = max(_NOISE * (found.error + found.drift + certificate.error), found.rounding)
        if task.intervals or bracket.width <= max(wanted, noise):
            break
        most = min(limit, _CHEAP_STEPS) if bracket.is_tight else limit
        finer = refined(t, certificate.losses(task, found), wanted / 2, most, _PARTS)
        if len(finer) == len(t):
            break
        t = finer
        certificate = sweep(task, t, rtol)
    if task.intervals and not bracket.is_tight:
        descend_on_grid(task, found.controls, bracket)


def sweep(task: Task, t: Array, rtol: float, switches: int = 0) -> Certificate:
    """Minimise the tangent at z = 0, which for a linear cost is the same as anywhere else."""
    z, u = np.zeros(task.plant.n_outputs), task.middle_input
    paths = (lambda times: z[:, None] + 0 * times), (lambda times: u[:, None] + 0 * times)
    found = certify(
        task, Tangent.of(task, t, *paths, z, u), rtol, integrals=True, switches=switches
    )
    if found is None:
        evaluate(task, task.constant(t, 0, u))  # Names the term at fault.
        raise SolveError("the slope of the cost is not finite; smooth or shift that term")
    return found


def _best_controls(task: Task, certificate: Certificate) -> Controls:
    """Return the controls on the certificate's grid that minimise its Hamiltonian."""
    tangent, costate, t = certificate.tangent, certificate.sweep.integrals, certificate.tangent.t
    nodes = GAUSS.times(t[:-1], t[1:]).ravel()
    running = tangent.running.at_times(nodes)
    u = best_step_inputs(task, running, t, tangent.z(nodes), costate, tangent.u(t[:-1]).T)
    last = best_final_input(task, tangent.final, t[-1], tangent.z_end, tangent.u_end)[0]
    return Controls(t, 1.0 * (task.plant.dynamics.switching(costate) < 0), np.vstack([u, last]))


def _with_switches(task: Task, certificate: Certificate) -> Array:
    """Return the grid with the times at which a channel or an input switches."""
    t, time_left = certificate.tangent.t, certificate.sweep.switches
    of_channels = np.zeros(0) if time_left is None else t[-1] - time_left
    return with_points(t, np.append(of_channels, _input_switches(task, certificate)), SAME_TIME)


def _input_switches(task: Task, certificate: Certificate) -> Array:
    tangent, knots = certificate.tangent, certificate.remainder.knots
    if not (task.plant.n_inputs and tangent.form.of_inputs.concave):  # Otherwise u does not jump.
        return np.zeros(0)

    def best(t: Array) -> Array:
        return tangent.best_inputs(task, t, certificate.input_slopes(t)).u / task.U.unit[:, None]

    u = best(knots)
    cells = np.flatnonzero(np.abs(np.diff(u)).max(axis=0) > _INPUT_JUMP)[:_CHEAP_STEPS]
    early, late = knots[cells], knots[cells + 1]
    before, after = u[:, cells], u[:, cells + 1]
    for _ in range(_BISECTIONS if len(cells) else 0):
        middle = (early + late) / 2
        u = best(middle)
        is_later = np.abs(u - before).max(axis=0) < np.abs(u - after).max(axis=0)
        early, late = np.where(is_later, middle, early), np.where(is_later, late, middle)
    return late
