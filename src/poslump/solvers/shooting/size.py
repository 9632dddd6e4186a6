"""How large a problem shooting can take. Loading this module does not load CasADi."""

import numpy as np

from poslump.solvers.task import Task

MOST_STATES = 300
_EASY_WORK = 60_000


def _work(task: Task) -> float:
    """Return about the operations per interval in one factorisation of the KKT matrix.

    Eliminating an interval couples all of its states, so this grows with their cube.
    """
    return float(task.system.n_states + task.system.n_inputs) ** 3


def is_easy(task: Task) -> bool:
    return _work(task) <= _EASY_WORK


def is_possible(task: Task) -> bool:
    return _work(task) <= MOST_STATES**3


def most_steps(task: Task) -> int:
    return int(np.clip(30_000 / task.system.n_states, 100, 2000))
