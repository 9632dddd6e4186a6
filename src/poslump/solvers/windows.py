"""Good controls for a system that can grow by many orders of magnitude, one window at a time.

Over such a horizon the trajectory that the costate proposes is one enormous spike, of which a
convex combination can use almost nothing. Over a short window it is not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from poslump.errors import SolveError
from poslump.model.tracing.expression import ZERO
from poslump.model.tracing.symbols import Symbol
from poslump.solvers.integration.flow import Accuracy
from poslump.solvers.task import Controls, Task

_GROWTH = 1e4  # The most that a window may multiply the state by.
_MOST_HALVINGS = 8
_STEPS = 32  # Of a window; the first half is kept.


def window_count(task: Task) -> int:
    """Return how many windows the horizon needs, which is 1 where growth is no obstacle."""
    size = task.system.n_states
    upper, rest = np.ones((1, size)), np.zeros((1, task.system.n_inputs))
    for count in 2 ** np.arange(_MOST_HALVINGS + 1):
        t = np.array([0, task.horizon / count])
        try:
            # The second run starts from the dominant mode, so that no state's unit matters.
            first = task.flow.forward(upper[0], t, upper, rest, Accuracy(1e-3)).end
            second = task.flow.forward(first, t, upper, rest, Accuracy(1e-3)).end
        except SolveError:
            task.watch.check()
            continue
        if second.sum() <= _GROWTH * first.sum():
            break
    return int(count)


def by_windows(task: Task, count: int, optimise: Callable[[Task], Controls]) -> Controls:
    """Join the first halves of overlapping windows; ``optimise`` solves one on a fixed grid."""
    length, y, kept = task.horizon / count, task.y0, []
    clock: Any = Symbol("t")
    for index in range(2 * count - 1):
        is_last = index == 2 * count - 2
        formulas = task.formulas.substitute(t=clock + index * length / 2)
        formulas = formulas if is_last else replace(formulas, final=ZERO)
        window = replace(task, y0=y, formulas=formulas, horizons=(length, length), intervals=_STEPS)
        controls, steps = optimise(window), _STEPS if is_last else _STEPS // 2
        kept.append((controls.theta[:steps], controls.u[:steps]))
        y = task.flow.forward(y, controls.t[: steps + 1], *kept[-1], Accuracy(1e-9)).end.clip(0)
    theta, u = (np.concatenate(part) for part in zip(*kept, strict=True))
    return Controls(
        np.linspace(0, task.horizon, len(theta) + 1), theta, np.vstack([u, controls.u[-1:]])
    )
