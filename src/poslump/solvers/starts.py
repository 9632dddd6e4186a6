"""Controls to start a search from."""

from dataclasses import replace

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.evaluation import evaluate, rough_value
from poslump.solvers.final_time import best_final_time
from poslump.solvers.task import Controls, Task

_RANDOM_STARTS = 3
_RANDOM_PHASES = 4


def first_start(task: Task, t: Array) -> Controls:
    """Return the middle of the controls, or other constant ones if they are far cheaper."""
    middle, whole = task.middle_input, t[[0, -1]]
    options = [(0.5, middle), (0.1, middle), (0.9, middle), (0.0, 0.01 * middle)]
    values = [rough_value(task, task.constant(whole, *option)) for option in options]
    best = int(np.argmin(values))
    if values[best] == np.inf:
        evaluate(task, task.constant(whole, *options[-1]))  # Raises, and names the cause.
    is_near = values[0] - values[best] <= 10 * min(abs(values[0]), abs(values[best]))
    return task.constant(t, *options[0 if is_near else best])


def several_starts(task: Task, t: Array) -> list[Controls]:
    """Return the two extreme systems, a middle one and random switching, where the cost exists."""
    random, system = np.random.default_rng(0), task.system
    starts = [task.constant(t, 0, 0), task.constant(t, 1, task.most_input)]
    for _ in range(_RANDOM_STARTS):
        phases = np.concatenate([[0], np.sort(random.random(_RANDOM_PHASES - 1)), [1]]) * t[-1]
        theta = random.random((_RANDOM_PHASES, 1)) + random.normal(
            0, 0.3, (_RANDOM_PHASES, system.n_states)
        )
        u = task.U._lowest(random.normal(size=(_RANDOM_PHASES + 1, system.n_inputs)) / task.U._unit)
        starts.append(Controls(phases, theta.clip(0, 1), u).on(t))
    middle = t
    if task.is_free:
        constants = (0.0, 0 * task.most_input), (1.0, task.most_input), (0.5, task.middle_input)
        lower, upper, halfway = (best_final_time(task, *constant) for constant in constants)
        ends = lower, upper, 2 * max(upper, halfway), sum(task.horizons) / 2, task.horizon
        starts = [replace(c, t=task.stretched(t, end)) for c, end in zip(starts, ends, strict=True)]
        middle = task.stretched(t, halfway)
    usable = (start for start in starts if rough_value(task, start) < np.inf)
    return [first_start(task, middle), *usable]
