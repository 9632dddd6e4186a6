"""The `Response` of worst cases, which are linear in u and do not answer prices."""

from functools import cached_property

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.methods.convex.response import Costate, Response, Slopes, State


class WorstResponse(Response):
    """z = free + J u, exactly."""

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        lags, free, columns = (self.t[1:, None] - self.t).clip(0), [], []
        for case in self._task.worst_cases:
            of_y0, of_inputs = case.curves(0.0)
            after_step = of_inputs.antiderivative()(lags.ravel()).T.reshape(*lags.shape, -1)
            free.append(of_y0(self.t[1:])[0])
            columns.append(-np.diff(after_step, axis=1))
        return np.column_stack(free), np.stack(columns, axis=1).reshape(len(lags) * len(free), -1)

    def set_lag(self, lag: Array) -> None:
        self.lag = lag

    def backward(self, prices: Array) -> Costate:
        free, J = self._linear
        return Costate(
            self.tilt, (prices.ravel() @ J).reshape(len(prices), -1), float(np.sum(prices * free))
        )

    def forward(self, u: Array) -> State:
        free, J = self._linear
        return State(free + (J @ u.ravel()).reshape(free.shape), self.tilt, self._task.y0)

    def slopes(self, costate: Costate, state: State, *_: object) -> Slopes:  # type: ignore[override]
        return Slopes(state.z.ravel(), np.zeros((state.z.size,) * 2), self._linear[1])
