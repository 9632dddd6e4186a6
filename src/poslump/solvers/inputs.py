"""The best input at many moments at once: minimise cost(u) + slope . u over U.

Arrays have one row per input and one column per moment.
"""

from collections.abc import Callable

import numpy as np

from poslump.model.frozen import Array
from poslump.model.sets import ControlSet
from poslump.model.shape import Form

_ROUNDING = 1e-15  # With generous limits on u, a bound is a difference of huge numbers.
InputCost = Callable[[Array], tuple[Array, Array]]  # The value, and its gradient in u.


def best_inputs(
    U: ControlSet,
    form: Form,
    cost: InputCost,
    slopes: Array,
    start: Array,
    tolerance: float = 1e-10,
) -> tuple[Array, Array]:
    """Return the best u found, and for a convex cost a lower bound on each minimum."""
    if form.at_vertices:
        return _best_vertex(U, cost, slopes)
    u = start
    value, gradient = _with_slopes(cost, slopes, u)
    corner, low = tangent_minimum(U, u, value, gradient)
    if form.is_separable and form.of_inputs.affine:
        return corner, _with_slopes(cost, slopes, corner)[0]

    # Projected gradient steps of the Barzilai-Borwein length, exact for a round quadratic.
    metric = U._unit[:, None] ** 2
    trial, length = u + 0.01 * (corner - u), np.ones(u.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(60):
            size = np.abs(value) + np.sum(np.abs(slopes * u), axis=0)
            if not (value - low > tolerance * np.nanmax(size))[(trial != u).any(axis=0)].any():
                break
            new_value, new_gradient = _with_slopes(cost, slopes, trial)
            low = np.fmax(low, tangent_minimum(U, trial, new_value, new_gradient)[1])
            move = trial - u
            bend = np.sum(move * (new_gradient - gradient), axis=0)
            # Across a kink no single tangent is level, but a mean of those on both sides is.
            share = np.nan_to_num(-np.sum(move * gradient, axis=0) / bend).clip(0, 1)
            back = np.sum(move * new_gradient, axis=0)
            mean_value = value + share * (new_value - back - value)
            mean_value -= _ROUNDING * share * (np.abs(value) + np.abs(new_value) + np.abs(back))
            mean_gradient = gradient + share * (new_gradient - gradient)
            low = np.fmax(low, tangent_minimum(U, u, mean_value, mean_gradient)[1])
            better = (new_value <= value + 1e-14 * np.abs(value)) & np.isfinite(bend)
            secant = np.where(bend > 0, np.sum(move**2 / metric, axis=0) / bend, np.inf)
            length = np.where(better, secant, np.fmin(secant, length / 4))
            u, value = np.where(better, trial, u), np.where(better, new_value, value)
            gradient = np.where(better, new_gradient, gradient)
            steepest = np.abs(gradient * U._unit[:, None]).max(axis=0)
            length = np.minimum(length, 1e3 / np.maximum(steepest, 1e-200))
            trial = U._project(np.nan_to_num(u - length * metric * gradient).T).T
    return u, low


def tangent_minimum(U: ControlSet, u: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
    """Return where over U the tangent at u is lowest, and how low it is there."""
    corner = U._lowest(gradient.T).T
    with np.errstate(invalid="ignore"):
        fall = np.sum(gradient * (corner - u), axis=0)
        return corner, np.fmax(value + fall - _ROUNDING * (np.abs(value) + np.abs(fall)), -np.inf)


def _with_slopes(cost: InputCost, slopes: Array, u: Array) -> tuple[Array, Array]:
    value, gradient = cost(u)
    return value + np.sum(slopes * u, axis=0), gradient + slopes


def _best_vertex(U: ControlSet, cost: InputCost, slopes: Array) -> tuple[Array, Array]:
    u, low = np.zeros_like(slopes), np.full(slopes.shape[1], np.inf)
    for vertex in np.asarray(U._vertices())[:, :, None]:
        value = _with_slopes(cost, slopes, vertex + np.zeros_like(slopes))[0]
        u, low = np.where(value < low, vertex, u), np.minimum(value, low)
    return u, low
