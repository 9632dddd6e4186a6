"""The global minimum of a concave final cost of a few outputs, which is V_sup of a convex one.

The outputs that can be reached form a convex set, and the costate gives its support in any
direction. The points found span a polytope inside it, the supports cut one around it, and a concave
function is least at a vertex of each. Cuts go where the outer polytope's best vertex sticks out.
"""

import itertools
from dataclasses import replace

import numpy as np

from poslump.model.frozen import Array
from poslump.model.polytope import intersections
from poslump.model.problem import Formulas
from poslump.model.shape import shape_of
from poslump.model.tracing.expression import VARIABLE, Expression
from poslump.model.tracing.symbols import variables
from poslump.solvers import costate
from poslump.solvers.bracket import Bracket
from poslump.solvers.certificate import best_final_input
from poslump.solvers.evaluation import evaluate
from poslump.solvers.simplex import minimise_on_simplex
from poslump.solvers.task import Result, Task

MOST_OUTPUTS = 3
_MOST_CUTS = 250


def applies(task: Task) -> bool:
    final = task.shape.final
    return (
        not task.formulas.running.depends_on(VARIABLE)
        and task.system.n_outputs <= MOST_OUTPUTS
        and task.shape.is_of_outputs
        and final.is_separable
        and final.of_outputs.concave
        and (final.of_inputs.convex or final.at_vertices)
    )


def solve(task: Task) -> Result:
    size, final, bracket = task.system.n_outputs, task.formulas.final, Bracket(task)
    horizon = np.array([task.horizon])
    points: list[Array] = []

    def support(direction: Array) -> float:
        """Return an upper bound on direction . z, and try the controls that come closest."""
        formulas = Formulas(final=Expression.of(-direction @ variables("z", size)))
        shape = shape_of(formulas, task.horizons, task.system._output_signs(), task.U, False)
        result = costate.solve(replace(task, formulas=formulas, shape=shape, rtol=task.rtol / 100))
        points.append(z := task.flow.outputs(result.y[-1]))
        u = np.vstack(
            [
                result.controls.u[:-1],
                best_final_input(task, final, task.horizon, z, task.middle_input)[0],
            ]
        )
        bracket.offer(evaluate(task, replace(result.controls, u=u)))
        return -result.low

    top, bottom = np.array([[support(sign * axis) for axis in np.eye(size)] for sign in (1, -1)])
    bottom = np.maximum(-bottom, task.output_floor)
    # Work in the unit cube around the set, so that no output's unit matters.
    unit = np.maximum(top - bottom, 1e-9 * np.maximum(np.abs(top), 1e-200))
    normals, offsets = np.vstack([np.eye(size), -np.eye(size)]), np.repeat([1.0, 0.0], size)
    vertices = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    for _ in range(_MOST_CUTS):
        best = bracket.best
        z, u = task.flow.outputs(best.y[-1]), best.controls.u[-1]
        rest = (
            best.step_costs.sum()
            + best_final_input(task, final, task.horizon, z, u)[1]
            - final(horizon[0], z, u)
        )
        costs = np.fmax(final(horizon, (bottom + unit * vertices).T, u[:, None]), -np.inf)
        bracket.prove(float(costs.min() + rest - best.error))
        if bracket.width <= 0.5 * bracket.allowed():
            break
        worst = vertices[costs.argmin()]
        normal = _away_from((np.array(points) - bottom) / unit, worst)
        offset = support(normal / unit) - normal / unit @ bottom if normal.any() else np.inf
        if normal @ worst <= offset + 1e-10:
            break
        bases = [
            (*others, len(normals))
            for others in itertools.combinations(range(len(normals)), size - 1)
        ]
        normals, offsets = np.vstack([normals, normal]), np.append(offsets, offset)
        kept = vertices[vertices @ normal <= offset + 1e-11]
        vertices = np.vstack([kept, intersections(normals, offsets, np.array(bases))])
    return bracket.result(iterations=len(points))


def _away_from(points: Array, target: Array) -> Array:
    """Return the unit direction from the hull of the points to the target."""
    offsets = points - target
    start = np.eye(len(points))[np.linalg.norm(offsets, axis=1).argmin()]
    gram = offsets @ offsets.T
    direction = (
        -minimise_on_simplex(gram, np.zeros(len(points)), start, float(start @ gram @ start))
        @ offsets
    )
    return direction / (np.linalg.norm(direction) or 1.0)
