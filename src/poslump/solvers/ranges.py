"""The exact range of each output over time, and the bounds on a cost that follow from it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.model.sets import Box, ControlSet
from poslump.model.shape import Form
from poslump.model.tracing.expression import TIME, Expression
from poslump.model.tracing.intervals import Interval, enclose
from poslump.solvers.final_time import final_times
from poslump.solvers.integration.curves import Curve, sample
from poslump.solvers.integration.flow import Accuracy, Flow, Linear
from poslump.solvers.task import Task

_MOST_CORNERS = 256
_MOST_CELLS = 64


@dataclass(frozen=True)
class Estimate:
    """A function of time from two sweeps; their difference is the error that is claimed."""

    rough: Callable[[Array], Array]
    fine: Callable[[Array], Array]

    def __call__(self, t: Array) -> tuple[Array, Array]:
        value = self.fine(t)
        return value, np.abs(value - self.rough(t)) + 1e-8 * np.abs(value)


def _twice(run: Callable[[Accuracy], tuple[Callable[[Array], Array], Array]]) -> Estimate:
    rough, peaks = run(Accuracy(1e-7))
    return Estimate(rough, run(Accuracy(1e-9, 0.5, peaks))[0])


def linear_values(
    flow: Flow,
    states: Array,
    horizon: float,
    running: Array,
    final: Array,
    least_input_cost: Callable[[Array], Array],
) -> Estimate:
    """Return the infimum of a time-invariant linear cost by horizon, with a row per initial state.

    The costate depends only on the time left, so one sweep serves all. ``least_input_cost`` maps
    Bᵀ p to the minimum over u of p . B u plus the running cost of u.
    """
    observed = Linear(sparse.vstack([sparse.csr_array(states), flow.inputs_transposed]))
    t, count = np.array([0, horizon]), len(states)

    def run(accuracy: Accuracy) -> tuple[Callable[[Array], Array], Array]:
        sweep = flow.backward(final, t, Curve(t, running[None, None]), accuracy, observed=observed)
        knots, polynomials = sweep.curve.knots, sweep.curve.polynomials
        own, slopes = Curve(knots, polynomials[..., :count]), Curve(knots, polynomials[..., count:])
        rates = sample(lambda left: least_input_cost(slopes(left))[None], knots, accuracy.tolerance)
        inputs = rates.curve.antiderivative()
        return lambda left: own(left) + inputs(left), sweep.peaks

    return _twice(run)


class OutputRanges:
    """The least and the most that each output can be at each time."""

    def __init__(
        self, flow: Flow, outputs: sparse.csr_array, U: ControlSet, y0: Array, horizon: float
    ) -> None:
        size, t = len(y0), np.array([0, horizon])
        self._count = outputs.shape[0]
        # With independent inputs, the two extreme systems bound every state at once.
        is_plain = np.asarray((outputs < 0).sum(axis=1) == 0) & (
            isinstance(U, Box) or len(U._extent) < 2
        )

        def extreme(theta: float) -> Estimate:
            def run(accuracy: Accuracy) -> tuple[Curve, Array]:
                controls = np.full((1, size), theta), theta * U._extent[None]
                sweep = flow.forward(y0, t, *controls, accuracy, observed=Linear(outputs[is_plain]))
                return sweep.curve, sweep.peaks

            return _twice(run)

        def support(row: int, sign: float) -> Estimate:
            final = sign * (np.arange(self._count) == row)
            least = lambda slopes: np.sum(slopes * U._lowest(slopes.T).T, axis=0)  # noqa: E731
            return linear_values(flow, y0[None], horizon, 0 * final, final, least)

        self._parts = [(is_plain, extreme(0.0), extreme(1.0), 1.0)] if is_plain.any() else []
        for row in np.flatnonzero(~is_plain).tolist():
            self._parts.append((np.array([row]), support(row, 1.0), support(row, -1.0), -1.0))

    def __call__(self, t: Array, margin: float = 1.0) -> Interval:
        """Return the two ends, widened by ``margin`` times their error."""
        low, high = np.empty((2, self._count, len(t)))
        for rows, least, most, sign in self._parts:
            (bottom, bottom_error), (top, top_error) = least(t), most(t)
            low[rows], high[rows] = bottom - margin * bottom_error, sign * top + margin * top_error
        return low, high


def sign_bound(task: Task) -> float:
    """Return the bound that needs only the signs of the outputs, such as 0 for a sum of squares."""
    t, z, u = (
        np.linspace(0, task.horizon, 2049),
        task.system._output_signs(),
        (0 * task.U._extent, task.U._extent),
    )
    running, final = (
        enclose(cost, times, z, u, over_all_times=True)[-1][0]
        for cost, times in ((task.formulas.running, t), (task.formulas.final, t[-1:]))
    )
    # A sampled minimum over time is only trusted as a sign.
    return 0.0 if running >= 0 and final >= 0 and not task.is_free else -np.inf


def range_bound(task: Task, reached: float) -> float:
    """Return the cost if each output could be anywhere in its range at every moment.

    With a free horizon, final times at which the ranges rule out a terminal constraint are left
    out; ``reached`` is one that is known to be feasible.
    """
    try:
        ranges = OutputRanges(task.flow, task.system._outputs, task.U, task.y0, task.horizon)
    except SolveError:  # A range that overflows gives no bound.
        task.watch.check()
        return -np.inf
    formulas, floor = task.formulas, task.output_floor[:, None]

    def limits(t: Array) -> Interval:
        low, high = ranges(t)
        return np.maximum(low, floor), high

    def integrand(t: Array) -> Array:
        return _least(task, formulas.running, task.shape.running, t, limits(t))[None]

    # The ranges change fastest at first, in a layer that even steps could pass over.
    knots = task.timeline.mesh(np.array([0, task.horizon]), task.horizon / 4.0 ** np.arange(20))
    with np.errstate(all="ignore"):
        running = sample(integrand, knots, 1e-6)
        if not (running.resolved and np.isfinite(running.values).all()):
            return -np.inf
        safe = replace(running, values=running.values - 1e-6 * np.abs(running.values))
        so_far = safe.curve.antiderivative()

        def totals(ends: Array) -> Array:
            z = limits(ends)
            total = so_far(ends)[0] + _least(task, formulas.final, task.shape.final, ends, z)
            possible = _may_end(task, ends, z) | (ends == reached)
            possible = np.convolve(possible, np.ones(3))[1:-1] > 0  # The edge lies between samples.
            return np.where(possible, np.fmax(total, -np.inf), np.inf)

        ends = np.union1d(final_times(task, 2049), [reached])
        best = int(totals(ends).argmin())
        near = np.linspace(ends[max(best - 1, 0)], ends[min(best + 1, len(ends) - 1)], 1025)
        low = totals(np.union1d(ends, near)).min()
    return float(low) if np.isfinite(low) else -np.inf


def _may_end(task: Task, t: Array, z: Interval) -> Array:
    possible = np.ones(len(t), bool)
    for constraint in task.formulas.terminal:
        low, high = enclose(constraint.excess, t, z, z)[-1]
        possible &= (low <= 0) & ((high >= 0) | (not constraint.is_equality))
    return possible


def _least(task: Task, cost: Expression, form: Form, t: Array, z: Interval) -> Array:
    """Return a lower bound on the cost over the box z and all of U, at each time."""
    outputs, inputs, extent = cost.used("z"), cost.used("u"), task.U._extent
    low = np.vstack([z[0], np.zeros((len(extent), len(t)))])
    high = np.vstack([z[1], extent[:, None] + 0 * t])
    split, used = len(z[0]), [*outputs, *(len(z[0]) + i for i in inputs)]
    cost = cost.at_times(t) if cost.depends_on(TIME) else cost
    least = np.full(len(t), np.inf)
    if form.whole.concave and task.shape.is_of_outputs and 2 ** len(used) <= _MOST_CORNERS:
        for corner in itertools.product((False, True), repeat=len(used)):
            point = low.copy()
            point[used] = np.where(np.array(corner, bool)[:, None], high[used], low[used])
            least = np.minimum(least, cost(t, point[:split], point[split:]))
        return least
    cuts = int(_MOST_CELLS ** (1 / max(len(used), 1)) + 1e-9) if used else 1
    width = (high - low)[used] / cuts
    for cell in itertools.product(range(cuts), repeat=len(used)):
        bottom, top = low.copy(), high.copy()
        bottom[used] += np.array(cell)[:, None] * width
        top[used] = bottom[used] + width
        ends = (bottom[:split], top[:split]), (bottom[split:], top[split:])
        least = np.minimum(least, enclose(cost, t, *ends)[-1][0])
    return least
