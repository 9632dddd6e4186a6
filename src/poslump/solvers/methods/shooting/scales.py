"""Scales that make the program the same in any units, taken from a simulated trajectory."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.evaluation import rough_value
from poslump.solvers.integration.flow import ROUGH, SparseMap
from poslump.solvers.methods.shooting.kinks import Points
from poslump.solvers.task import Controls, Task

_SHARE_OF_PEAK = 0.03  # The least scale of a state.
_FASTEST_FALL = 0.1  # Of a state's scale over one step; the program cannot follow a faster one.
# Every control is opened a little, so that only a state that nothing can reach has scale 0.
_OPEN_THETA, _OPEN_INPUT = 0.01, 0.02
# The limits on u say nothing about its size if the cost and u stay below these shares of theirs.
# Its unit is then a multiple of the largest share used, within these ends.
_TINY_COST, _TINY_INPUT = 1e-3, 0.01
_INPUT_HEADROOM, _LEAST_INPUT_UNIT, _UNUSED_INPUT_UNIT = 10, 1e-14, 1e-5
# Near a small optimum the cost is flat, so its unit shrinks to this many allowed widths, but not
# below this share of its terms.
_WIDTHS_PER_UNIT, _LEAST_COST_UNIT = 1e5, 1e-4
_SHARE_OF_MEDIAN = 0.1  # The least scale of a path constraint.
# Scales serve for others within these ratios.
_VARIABLE_RATIO, _COST_RATIOS = 1e3, (0.1, 1e4)
_NEGLIGIBLE, _TINY = 1e-100, 1e-250


@dataclass(frozen=True)
class Guess:
    """Controls, and the state that they give at fractions of each step."""

    controls: Controls
    states: Array  # (step, fraction, state)

    @classmethod
    def simulated(cls, task: Task, controls: Controls, fractions: Array) -> "Guess":
        t, size = controls.t, task.plant.n_states
        states = SparseMap(sparse.eye_array(size))
        sweep = task.flow.forward(
            task.y0, t, controls.theta, controls.u[:-1], ROUGH, observed=states
        )
        times = t[:-1, None] + np.diff(t)[:, None] * fractions
        return cls(controls, sweep.curve(times.ravel()).T.reshape(*times.shape, size).clip(0))


@dataclass(frozen=True)
class Scales:
    """The size of each variable, of the cost and of each constraint."""

    states: Array  # (step + 1, state)
    inputs: Array
    cost: float
    path: Array  # (step, constraint)
    terminal: Array
    totals: Array
    along: Points  # Typical arguments of the running cost, and of the final one.
    at_end: Points

    @classmethod
    def around(cls, task: Task, controls: Controls) -> "Scales":
        value = abs(rough_value(task, controls))
        scales = cls._with_inputs(task, controls, 1.0)
        inputs = controls.u if task.formulas.final.used("u") else controls.u[:-1]
        used = np.max(inputs / task.U.unit, initial=0)
        if value < _TINY_COST * scales.cost and used < _TINY_INPUT and task.plant.n_inputs:
            share = max(_INPUT_HEADROOM * used, _LEAST_INPUT_UNIT) if used else _UNUSED_INPUT_UNIT
            scales = cls._with_inputs(task, controls, share)
        most = max(scales.cost, value if value < np.inf else 0)
        unit = np.clip(_WIDTHS_PER_UNIT * task.rtol * value, _LEAST_COST_UNIT * most, most)
        return replace(scales, cost=max(float(unit), _TINY))

    @classmethod
    def _with_inputs(cls, task: Task, controls: Controls, share: float) -> "Scales":
        """Return the scales if the inputs have this share of their extents as their units."""
        t, outputs, extent = controls.t, task.plant.outputs, share * task.U.extent
        theta = np.maximum(controls.theta, _OPEN_THETA / (t[-1] * task.flow.growth(t[-1])))
        u = np.maximum(controls.u, _OPEN_INPUT * share * task.middle_input)
        guess = Guess.simulated(task, Controls(t, theta, u), np.array([0.5, 1]))
        y = np.vstack([task.y0, guess.states[:, -1]])
        states = _state_scales(np.vstack([task.y0, guess.states.max(axis=1)]))
        along = (t[:-1] + t[1:]) / 2, outputs @ ((y[:-1] + y[1:]) / 2).T, u[:-1].T
        at_end = t[-1:], outputs @ y[-1:].T, u[-1:].T
        z_scales = abs(outputs) @ states[1:].T

        def size(expression: Expression, points: Points) -> Array:
            value, by_z, by_u = (
                np.nan_to_num(np.abs(a), posinf=0) for a in expression.gradient(*points)
            )
            return value + np.sum(by_z * z_scales[:, -len(value) :], axis=0) + extent @ by_u

        formulas, path = task.formulas, []
        cost = size(formulas.running, along) @ np.diff(t) + size(formulas.final, at_end)[0]
        for constraint in formulas.path:
            sizes = size(constraint.excess, along)
            # The floor leaves the excess out: a limit that is switched off may be huge.
            floor = _SHARE_OF_MEDIAN * np.median(sizes - abs(constraint.excess(*along)))
            path.append(np.fmax(sizes, floor))
        terminal = np.array(
            [size(constraint.excess, at_end)[0] for constraint in formulas.terminal]
        )
        totals = np.array([size(total.integrand, along) @ np.diff(t) for total in formulas.totals])
        constraints = (
            _positive(np.reshape(path, (-1, len(t) - 1)).T),
            _positive(terminal),
            _positive(totals),
        )
        return cls(states, share * task.U.unit, float(cost) or 1.0, *constraints, along, at_end)

    @property
    def at_last(self) -> Array:
        """Those of the terminal constraints, and then of the totals."""
        return np.append(self.terminal, self.totals)

    def serve_variables(self, other: "Scales") -> bool:
        """Whether the scales of the variables are near enough to the others to serve for them."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(other.states / self.states, nan=1.0)
        ratios = np.append(ratios, (other.inputs / self.inputs) ** 2)
        return bool(ratios.min() > 1 / _VARIABLE_RATIO and ratios.max() < _VARIABLE_RATIO)

    def serve_cost(self, other: "Scales") -> bool:
        """Whether IPOPT's tolerance, in this unit of cost, suits the other one."""
        least, most = _COST_RATIOS
        return least < other.cost / self.cost < most


def _state_scales(y: Array) -> Array:
    """Follow each state, but not below a share of its peak, as far as all of them rise and fall."""
    peaks = y.max(axis=0)
    level = (y / np.where(peaks > 0, peaks, 1)).max(axis=1, keepdims=True)
    scales = np.maximum(y, _SHARE_OF_PEAK * peaks * np.maximum(level, _NEGLIGIBLE))
    for step in range(1, len(scales)):
        np.maximum(scales[step], _FASTEST_FALL * scales[step - 1], out=scales[step])
    return scales


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, np.maximum(sizes, _NEGLIGIBLE * sizes.max(axis=0, initial=0)), 1.0)
