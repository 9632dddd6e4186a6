"""Scales that make the program the same in any units, taken from a simulated trajectory."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.evaluation import rough_value
from poslump.solvers.integration.flow import Accuracy, Linear
from poslump.solvers.task import Controls, Task

_SHARE_OF_PEAK = 0.03


@dataclass(frozen=True)
class Guess:
    """Controls, and the state that they give at fractions of each step."""

    controls: Controls
    states: Array  # (step, fraction, state)

    @classmethod
    def simulated(cls, task: Task, controls: Controls, fractions: Array) -> "Guess":
        t, size = controls.t, task.system.n_states
        everything = Linear(sparse.eye_array(size))
        sweep = task.flow.forward(
            task.y0, t, controls.theta, controls.u[:-1], Accuracy(1e-6), observed=everything
        )
        times = t[:-1, None] + np.diff(t)[:, None] * fractions
        return cls(controls, sweep.curve(times.ravel()).T.reshape(*times.shape, size).clip(0))


@dataclass(frozen=True)
class Scales:
    """The size of each state at each grid point, of each input, the cost and each constraint."""

    states: Array
    inputs: Array
    cost: float
    path: Array  # (step, constraint)
    terminal: Array
    along: tuple[Array, Array, Array]  # Typical points (t, z, u).
    at_end: tuple[Array, Array, Array]

    @classmethod
    def around(cls, task: Task, controls: Controls) -> "Scales":
        value = abs(rough_value(task, controls))
        scales = cls._with_inputs(task, controls, 1.0)
        inputs = controls.u if task.formulas.final.used("u") else controls.u[:-1]
        used = np.max(inputs / task.U._unit, initial=0)
        if value < 1e-3 * scales.cost and used < 0.01 and task.system.n_inputs:
            # The limits on u are so generous that they say nothing about its size.
            scales = cls._with_inputs(task, controls, max(10 * used, 1e-14) if used else 1e-5)
        # Near a small optimum the cost is flat, so its unit must shrink for the solver to go on.
        most = max(scales.cost, value if value < np.inf else 0)
        unit = np.clip(1e5 * task.rtol * value, 1e-4 * most, most)
        return replace(scales, cost=max(float(unit), 1e-250))

    @classmethod
    def _with_inputs(cls, task: Task, controls: Controls, share: float) -> "Scales":
        t, outputs, extent = controls.t, task.system._outputs, share * task.U._extent
        # Open every control a little, so that only a state that nothing can reach has scale 0.
        opening = 0.01 / (t[-1] * task.flow.growth(t[-1]))
        theta, u = (
            np.maximum(controls.theta, opening),
            np.maximum(controls.u, 0.02 * share * task.middle_input),
        )
        guess = Guess.simulated(task, Controls(t, theta, u), np.array([0.5, 1]))
        y = np.vstack([task.y0, guess.states[:, -1]])
        states = _state_scales(np.maximum(y, np.vstack([task.y0, guess.states.max(axis=1)])))
        middle = (t[:-1] + t[1:]) / 2
        along = middle, outputs @ ((y[:-1] + y[1:]) / 2).T, u[:-1].T
        at_end = t[-1:], outputs @ y[-1:].T, u[-1:].T
        sizes = abs(outputs) @ states[1:].T

        def size(expression: Expression, point: tuple[Array, Array, Array], z: Array) -> Array:
            value, by_z, by_u = (
                np.nan_to_num(np.abs(part), posinf=0) for part in expression.gradient(*point)
            )
            return value + np.sum(by_z * z, axis=0) + extent @ by_u

        formulas = task.formulas
        cost = (
            size(formulas.running, along, sizes) @ np.diff(t)
            + size(formulas.final, at_end, sizes[:, -1:])[0]
        )
        path = []
        for constraint in formulas.path:
            values = size(constraint.excess, along, sizes)
            # The floor leaves the excess out: a limit that is switched off may be huge.
            path.append(np.fmax(values, 0.1 * np.median(values - abs(constraint.excess(*along)))))
        terminal = [size(c.excess, at_end, sizes[:, -1:])[0] for c in formulas.terminal]
        return cls(
            states,
            share * task.U._unit,
            float(cost) or 1.0,
            _positive(np.reshape(path, (-1, len(middle))).T),
            _positive(np.array(terminal)),
            along,
            at_end,
        )

    def fit(self, other: "Scales") -> bool:
        """Whether the scales of the variables are near enough to the others to serve for them."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(other.states / self.states, nan=1.0)
        ratios = np.append(ratios, (other.inputs / self.inputs) ** 2)
        return bool(ratios.min() > 1e-3 and ratios.max() < 1e3)

    def resolve(self, other: "Scales") -> bool:
        """Whether IPOPT's tolerance, in this unit of cost, is fine enough for the other one."""
        return 0.1 < other.cost / self.cost < 1e4


def _state_scales(y: Array) -> Array:
    """Follow each state, but not below a share of its peak, as far as all of them rise and fall."""
    peaks = y.max(axis=0)
    level = (y / np.where(peaks > 0, peaks, 1)).max(axis=1, keepdims=True)
    scales = np.maximum(y, _SHARE_OF_PEAK * peaks * np.maximum(level, 1e-100))
    for step in range(1, len(scales)):  # One step of the program cannot follow a faster fall.
        np.maximum(scales[step], 0.1 * scales[step - 1], out=scales[step])
    return scales


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, np.maximum(sizes, 1e-100 * sizes.max(axis=0, initial=0)), 1.0)
