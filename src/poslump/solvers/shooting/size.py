"""How large a problem shooting can take. Loading this module does not load CasADi.

Eliminating an interval couples all of its states and inputs, so the work grows with their cube.
"""

import numpy as np

from poslump.errors import SolveError
from poslump.solvers.task import Task

_EASY_SIZE = 40


def is_easy(task: Task) -> bool:
    return task.system.n_states + task.system.n_inputs < _EASY_SIZE


def check_size(task: Task) -> None:
    most = task.watch.most_shooting_states
    if task.system.n_states > most:
        raise SolveError(
            f"{task.system.n_states:,} states are too many for shooting, which is given up to "
            f"{most}; only constraints and a free horizon need that method"
        )


def most_steps(task: Task) -> int:
    return int(np.clip(30_000 / task.system.n_states, 100, 2000))
