"""The exact range of each output over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from poslump.errors import ModelError
from poslump.lumping.minimal import lump
from poslump.model.arrays import as_number
from poslump.model.frozen import Array, freeze
from poslump.model.problem import check_bounded, initial_state
from poslump.model.simulation import as_times
from poslump.model.system import PCS
from poslump.solvers.bounds.ranges import OutputRanges
from poslump.solvers.integration.convolution import WorstCase, input_curve
from poslump.solvers.integration.flow import Flow
from poslump.workflow.answer import Answer

_BAND_TIMES = 401


@dataclass(frozen=True, eq=False)
class Reach:
    """The result of `reach`.

    Attributes
    ----------
    t
        The times.
    lower, upper
        The least and the most that each output can be, with one row per time. Some control attains
        each number, but as a rule no single control attains them all.
    output_names
        The label of each column.
    """

    t: Array
    lower: Array
    upper: Array
    output_names: tuple[str, ...]


def reach(system: PCS, horizon: float, *, x0: Any = None, t: Any = None) -> Reach:
    """Return the range of each output over all admissible controls, computed on the reduced model.

    Parameters
    ----------
    system
        The `PCS`; its outputs may have mixed signs.
    horizon
        The final time.
    x0
        The initial state, in place of the system's.
    t
        The increasing times to report; by default 101 from 0 to the horizon.
    """
    check_bounded(system)
    horizon, state = as_number(horizon, "horizon"), initial_state(system, x0)
    times = np.unique(np.linspace(0, horizon, 101)) if t is None else as_times(t, horizon)
    lumping = lump(system)
    plant, y0 = lumping.reduced._plant, lumping.L @ state
    if plant.N:
        raise ModelError(
            "reach does not take inputs that multiply the state (N), for which no sweep gives the "
            "exact range; for one output and time, solve Cost.linear(final=...) for 'inf' and 'sup'"
        )
    low = high = (system.outputs @ state)[:, None]
    if times[-1] > 0:
        low, high = OutputRanges(plant, Flow(plant), y0, times[-1])(times, margin=0.0)
        limits = np.array(plant.output_signs)[..., None]
        low, high = np.minimum(low, high).clip(*limits), high.clip(*limits)
    return Reach(freeze(times), freeze(low.T), freeze(high.T), system.output_names)


def output_band(solution: Answer) -> tuple[Array, Array, Array]:
    """Return times, and the least and the most of each output over all A(t) under the plan's u."""
    plant, t = solution.lumping.reduced._plant, solution.t
    if not solution.horizon:
        return t, solution.z, solution.z
    flow, u = Flow(plant), input_curve(t, solution._inputs[:-1])
    times = np.union1d(t, np.linspace(0, t[-1], _BAND_TIMES))

    def most(direction: Array) -> Array:
        return WorstCase.of(flow, solution.y[0], direction, t[-1]).under(u, times)

    axes = np.eye(plant.n_outputs)
    return (
        times,
        -np.column_stack([most(-c) for c in axes]),
        np.column_stack([most(c) for c in axes]),
    )
