"""The worst case of an output over all A(t), which is a convolution with u.

The adversary's costate depends on neither the state nor u. So the most that c . z(t) can be is

    p(t) . y0 + the integral of Bᵀ p(t - s) . u(s),      p' = max over θ of A(θ)ᵀ p,   p(0) = Oᵀ c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from poslump._jit import inlined, lean_kernel
from poslump.model.dynamics import MatrixInterval
from poslump.model.frozen import Array
from poslump.model.plant import InputSet, Plant
from poslump.solvers.integration.curves import Curve, sample
from poslump.solvers.integration.flow import Accuracy, Flow, SparseMap, Sweep
from poslump.solvers.timeline import SAME_KNOT, with_points

_ROUGH, _FINE = 1e-7, 1e-9
_SAMPLING = 30  # Times the tolerance: the last term of a quartic overstates its error.
_LAYER = 4.0 ** -np.arange(1, 16)  # Of the horizon.
_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(5))  # For two quartics.


class WorstCase(NamedTuple):
    """Curves in the time since an impulse, with the rows p . y0 and then Bᵀ p."""

    rough: Curve
    fine: Curve

    @classmethod
    def of(cls, flow: Flow, y0: Array, direction: Array, horizon: float) -> "WorstCase":
        observed = SparseMap(-sparse.vstack([sparse.csr_array(y0[None]), flow.B_transposed]))
        t = np.array([0, horizon])
        run = -direction, t, Curve(t, np.zeros((1, 1, len(direction))))
        rough = flow.backward(*run, Accuracy(_ROUGH), observed=observed)
        return cls(
            rough.curve,
            flow.backward(*run, Accuracy(_FINE, 0.5, rough.peaks), observed=observed).curve,
        )

    def curves(self, tolerance: float) -> tuple[Curve, Curve]:
        """Return the free response and the impulse responses; a check gets the finer ones."""
        curve = self.rough if tolerance >= _ROUGH else self.fine
        free, of_inputs = curve.polynomials[..., :1], curve.polynomials[..., 1:]
        return Curve(curve.knots, free), Curve(curve.knots, of_inputs)

    def under(self, u: Curve, t: Array, tolerance: float = _FINE) -> Array:
        free, of_inputs = self.curves(tolerance)
        return free(t)[0] + convolved(u, of_inputs, t).sum(axis=0)


def input_curve(t: Array, u: Array) -> Curve:
    """Return u, which has a row for each step of the grid, with equal steps joined."""
    is_new = np.append(True, (np.diff(u, axis=0) != 0).any(axis=1))
    return Curve(t[np.append(is_new, True)], u[is_new, None])


def worst_case_plant(count: int, U: InputSet) -> Plant:
    """Return a plant whose states only hold the worst cases: their two signs apart, and a 1."""
    size, identity = 2 * count + 1, sparse.eye_array(count)
    still = MatrixInterval(
        np.zeros(size + 1, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0)
    )
    outputs = sparse.hstack([identity, -identity, sparse.csr_array((count, 1))], format="csr")
    return Plant(still, sparse.csr_array((size, len(U.extent))), outputs, U)


def as_states(z: Array) -> Array:
    """Return the states of the `worst_case_plant`, for z as (time, output)."""
    return np.column_stack([z.clip(0), (-z).clip(0), np.ones(len(z))])


class ConvolutionFlow(Flow):
    """The sweeps of a `worst_case_plant`. They do not grow with the model behind it."""

    def __init__(
        self, plant: Plant, cases: tuple[WorstCase, ...], check: Callable[[], None]
    ) -> None:
        super().__init__(plant, check)
        self.cases = cases

    def first_sizes(self, y0: Array, doses: Array) -> Array:
        peaks = (np.abs(case.rough.polynomials[:, 0]).max(axis=0) for case in self.cases)
        return np.array([own @ np.append(1, doses) for own in peaks])

    def forward(
        self, y0: Array, t: Array, theta: Array, u: Array, accuracy: Accuracy, **_: Any
    ) -> Sweep:
        self._check()
        inputs = input_curve(t, u)

        def outputs(times: Array) -> Array:
            return np.array([case.under(inputs, times, accuracy.tolerance) for case in self.cases])

        knots = with_points(t, t[-1] * _LAYER, SAME_KNOT)
        ends = as_states(outputs(t).T)
        curve = sample(outputs, knots, _SAMPLING * accuracy.tolerance).curve
        return Sweep(ends[-1], curve, ends.max(axis=0), ends[:0], ends, ends[:0], None)

    def backward(
        self, final: Array, t: Array, gradient: Curve, accuracy: Accuracy, **_: Any
    ) -> Sweep:
        self._check()
        horizon, slopes = t[-1], gradient.reversed()
        curves = [case.curves(accuracy.tolerance) for case in self.cases]
        rows = [Curve(slopes.knots, slopes.polynomials[..., [i]]) for i in range(len(curves))]

        def response(kind: int, left: Array) -> Array:
            parts = zip(final, rows, (pair[kind] for pair in curves), strict=True)
            return np.sum(
                [last * own(left) + convolved(row, own, left) for last, row, own in parts], axis=0
            )

        knots = with_points(horizon - t[::-1], horizon * _LAYER, SAME_KNOT)
        curve = sample(lambda left: response(1, left), knots, _SAMPLING * accuracy.tolerance).curve
        end = np.append(np.zeros(self._size - 1), response(0, t[-1:]))
        nothing = np.zeros((len(t) - 1, self._size))
        return Sweep(end, curve, np.abs(end), nothing, nothing, nothing, None)


def convolved(signal: Curve, response: Curve, t: Array) -> Array:
    """Return the integral of signal(s) response(t - s) from 0 to t, for each row of the response.

    The signal has as many rows, or one for all.
    """
    out = np.zeros((len(t), response.polynomials.shape[2]))
    parts = signal.knots, signal.polynomials, response.knots, response.polynomials, t
    _convolve(*[*(np.array(part, float, order="C") for part in parts), out])
    return out.T


@lean_kernel
def _convolve(
    knots: Array, signal: Array, lags: Array, response: Array, t: Array, out: Array
) -> None:
    """Walk forwards through the pieces of the signal, and backwards through the response's."""
    for point in range(len(t)):
        time, s, piece, lag = t[point], 0.0, 0, len(response) - 1
        while s < time:
            while piece + 1 < len(signal) and knots[piece + 1] <= s:
                piece += 1
            while lag and time - lags[lag] <= s:
                lag -= 1
            end = min(knots[piece + 1] if piece + 1 < len(signal) else time, time - lags[lag])
            for node in range(len(_NODES)):
                at = s + (end - s) * (0.5 + _NODES[node])
                for row in range(out.shape[1]):
                    first = _value(knots, signal, piece, at, min(row, signal.shape[2] - 1))
                    second = _value(lags, response, lag, time - at, row)
                    out[point, row] += (end - s) * _WEIGHTS[node] * first * second
            s = end


@inlined
def _value(knots: Array, polynomials: Array, piece: int, time: float, row: int) -> float:
    local, value = (time - knots[piece]) / max(knots[piece + 1] - knots[piece], 1e-300), 0.0
    for power in range(polynomials.shape[1] - 1, -1, -1):
        value = value * local + polynomials[piece, power, row]
    return value
