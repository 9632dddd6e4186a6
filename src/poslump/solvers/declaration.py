"""Testing a declaration of convexity on sampled trajectories."""

from dataclasses import replace

import numpy as np

from poslump.errors import ModelError
from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.bracket import DECLARATION_IS_WRONG
from poslump.solvers.evaluation import floored
from poslump.solvers.integration.flow import Accuracy
from poslump.solvers.starts import several_starts
from poslump.solvers.task import Task

_SAMPLES = 4000
_MOST_NUMBERS = 20_000_000


def check_declaration(task: Task) -> None:
    """Refuse a cost that lies above one of its chords between points that can be reached."""
    random, formulas = np.random.default_rng(0), task.formulas
    count = int(
        np.clip(
            _MOST_NUMBERS / (10 * task.system.n_outputs + len(formulas.running.steps)), 50, _SAMPLES
        )
    )
    grid = np.linspace(0, task.horizon, 17)
    along, at_end = task.horizon * random.random(count), random.uniform(*task.horizons, count)
    paths = [lambda t: task.flow.outputs(task.y0)[:, None] + 0 * t]
    if task.horizon:
        starts = several_starts(replace(task, horizons=(task.horizon, task.horizon)), grid)
        sweeps = (
            task.flow.forward(task.y0, c.t, c.theta, c.u[:-1], Accuracy(1e-6)) for c in starts
        )
        paths = [floored(task, sweep.curve) for sweep in sweeps]

    def inputs() -> Array:
        corners = task.U._lowest(random.normal(size=(count, task.system.n_inputs)) / task.U._unit)
        return corners.T * random.random(count)

    for cost, t, label in ((formulas.running, along, "running"), (formulas.final, at_end, "final")):
        z = np.array([path(t) for path in paths])
        ends = [
            np.vstack([z[random.integers(len(z), size=count), :, np.arange(count)].T, inputs()])
            for _ in range(2)
        ]
        # Chords of all lengths and places, also next to one end, as the other may be far larger.
        near = np.where(random.random(count) < 0.5, 1, 10 ** random.uniform(-12, 0, count))
        first, second = (
            ends[0] + near * random.random(count) * (ends[1] - ends[0]) for _ in range(2)
        )
        _check_chords(cost, label, t, first, second, task.system.n_outputs)


def _check_chords(
    cost: Expression, label: str, t: Array, first: Array, second: Array, split: int
) -> None:
    left, right = (cost(t, end[:split], end[split:]) for end in (first, second))
    middle = (first + second) / 2
    value, by_z, by_u = cost.gradient(t, middle[:split], middle[split:])
    with np.errstate(all="ignore"):
        terms = np.abs(left) + np.abs(right) + np.abs(np.vstack([by_z, by_u]) * middle).sum(axis=0)
        bulge = np.nan_to_num(value - (left + right) / 2 - 1e-9 * (terms + np.nanmedian(terms)))
    if bulge.max() > 0:
        worst = int(bulge.argmax())
        a, b = (np.array2string(end[:, worst], precision=4, threshold=8) for end in (first, second))
        evidence = f"at t = {t[worst]:.4g} the {label} cost bends the other way "
        evidence += f"between (z, u) = {a} and {b}"
        raise ModelError(DECLARATION_IS_WRONG.format(evidence=evidence))
