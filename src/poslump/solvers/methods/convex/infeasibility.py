"""Proving that no controls keep the constraints, by the multipliers of the least violation.

If a sum of the excesses with non-negative weights is positive for all controls, then none is
feasible. That sum is the Lagrangian of a problem without a cost, so its bound is the proof.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from poslump.model.frozen import Array
from poslump.model.problem import Formulas
from poslump.model.shape import shape_of
from poslump.model.tracing.expression import Expression
from poslump.solvers.bounds.lagrangian import lagrangian_bound
from poslump.solvers.evaluation import simulate
from poslump.solvers.grid import refined
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.methods.convex.feasibility import GridSolver, rough_trajectory
from poslump.solvers.methods.convex.program import Program
from poslump.solvers.task import Infeasible, Task
from poslump.solvers.violations import FEASIBLE, violations

_MOST_GRIDS = 6
_GAP, _SHARP = 1e-4, 0.99  # Of the least violation: the solver's gap, and a bound that will do.
_INVOLVED = 0.02  # Of the weight of all constraints.


def feasible_grid(
    task: Task, t: Array, start: Callable[[Program], GridSolver], most_steps: int
) -> Array:
    """Return a grid on which the constraints can about be kept, or raise `Infeasible`."""
    task = _without_cost(task)
    middle = simulate(task, task.constant(t, 0.5, task.middle_input), ROUGH)[0]
    allowances = np.array([np.median(v.sizes) or 1.0 for v in violations(task, middle)])
    solver, proof = start(Program(task, t, allowances)), None
    for _ in range(_MOST_GRIDS):
        program = solver.program
        solver.converge(lambda violation: _GAP * abs(violation) + FEASIBLE / 10)
        program.correct(solver.x, rough_trajectory(solver, np.inf).z)
        solver.converge(lambda violation: _GAP * abs(violation) + FEASIBLE / 10)
        violation, closest = program(solver.x).cost, rough_trajectory(solver, np.inf)
        if violation <= FEASIBLE and not proof:
            break
        multipliers = program.multipliers(solver.multipliers)
        tangent = program.tangent(solver.stationary_x)
        bound = lagrangian_bound(task, tangent, multipliers, (1 - _SHARP) * violation)
        if bound.low > FEASIBLE:
            masses = np.array([own.sum() for own in multipliers.of_constraints.values()])
            proof = _message(task, violations(task, closest), masses, allowances, bound.low)
        finer = refined(program.t, np.abs(bound.losses(closest)), 0.0, most_steps)
        if (
            bound.low >= _SHARP * violation
            or (task.intervals and proof)
            or len(finer) == len(program.t)
        ):
            break
        solver = solver.on(Program(task, finer, allowances), violation - bound.low)
    if proof:
        raise Infeasible(proof)
    return t if task.intervals else solver.program.t


def _without_cost(task: Task) -> Task:
    """Each equality becomes two inequalities, so that all constraints can give way alike."""
    terminal = [
        constraint._replace(
            excess=Expression.of(sign * constraint.excess.symbol()), is_equality=False
        )
        for constraint in task.formulas.terminal
        for sign in ((1, -1) if constraint.is_equality else (1,))
    ]
    totals = [
        total._replace(integrand=Expression.of(sign * total.integrand.symbol()), is_equality=False)
        for total in task.formulas.totals
        for sign in ((1, -1) if total.is_equality else (1,))
    ]
    formulas = Formulas(path=task.formulas.path, terminal=tuple(terminal), totals=tuple(totals))
    shape = shape_of(formulas, task.horizons, task.plant.output_signs, task.U, False)
    return replace(task, formulas=formulas, shape=shape)


def _message(task: Task, closest: list, masses: Array, allowances: Array, low: float) -> str:
    """Moving a limit by d lowers the weighted sum by d times its mass, so d must be that large."""
    weights = masses * allowances
    first, *others = (
        i
        for i in np.argsort(-weights)
        if weights[i] >= min(_INVOLVED * weights.sum(), weights.max())
    )

    def distance(i: int) -> str:
        unit = 10.0 ** (np.floor(np.log10(low / masses[i])) - 3)
        return f"{np.floor(low / masses[i] / unit) * unit:.4g}"  # Rounded down, to stay true.

    text = f"That limit must move by at least {distance(first)}"
    text += "".join(f", or {closest[i].constraint.label} by at least {distance(i)}" for i in others)
    return (
        "the problem is infeasible, as the multipliers of its constraints prove: with the controls "
        f"that come closest, {closest[first]}. {text}; or else change the horizon or "
        "allow larger inputs"
    )
