"""The `Response` of worst cases, which are linear in u and do not answer prices."""

from functools import cached_property

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.tangent import Tangent, slopes_of
from poslump.solvers.integration.flow import Accuracy
from poslump.solvers.methods.convex.response import (
    Costate,
    Response,
    Slopes,
    State,
    lag_tolerance,
)
from poslump.solvers.task import Task


class WorstResponse(Response):
    """z = free + J u, exactly. Its lag is an `input_lag`."""

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        return _free_and_slopes(self._task, self.t)

    def set_lag(self, lag: Array) -> None:
        self.lag = lag

    def backward(self, prices: Array) -> Costate:
        free, J = self._linear
        slopes = (prices.ravel() @ J).reshape(len(prices), -1) + (self.lag if len(self.lag) else 0)
        return Costate(self.tilt, slopes, float(np.sum(prices * free)))

    def forward(self, u: Array) -> State:
        free, J = self._linear
        return State(free + (J @ u.ravel()).reshape(free.shape), self.tilt, self._task.y0)

    def slopes(
        self, costate: Costate, state: State, units: Array, damping: float, is_rough: bool
    ) -> Slopes:
        return Slopes(state.z.ravel(), np.zeros((state.z.size,) * 2), self._linear[1])


def _free_and_slopes(task: Task, t: Array) -> tuple[Array, Array]:
    lags, free, columns = (t[1:, None] - t).clip(0), [], []
    for case in task.worst_cases:
        of_y0, of_inputs = case.curves(0.0)
        after_step = of_inputs.antiderivative()(lags.ravel()).T.reshape(*lags.shape, -1)
        free.append(of_y0(t[1:])[0])
        columns.append(-np.diff(after_step, axis=1))
    return np.column_stack(free), np.stack(columns, axis=1).reshape(len(lags) * len(free), -1)


def input_lag(task: Task, tangent: Tangent, prices: Array) -> Array:
    """Return by how much the tangent's slopes in each step's u miss those of the prices.

    The bound loses in proportion to that wherever u is inside U.
    """
    t, tolerance = tangent.t, lag_tolerance(task)
    final, gradient = slopes_of(task, tangent, tolerance)
    slopes = task.flow.backward(final, t, gradient.curve, Accuracy(tolerance)).curve
    true = -np.diff(slopes.antiderivative()(t[-1] - t)).T
    return true - (prices.ravel() @ _free_and_slopes(task, t)[1]).reshape(true.shape)
