"""The multipliers that a program has at its nodes, as functions of continuous time."""

from typing import NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.held import Moves
from poslump.solvers.integration.curves import Curve, step_at
from poslump.solvers.timeline import SAME_TIME

_SPIKE = 1e-3  # Of a step: the width of what stands for a point mass.
_LEAST_SPIKE = 1e-3  # Of the whole mass. Each spike costs the sweeps a step of their own.


class Multipliers(NamedTuple):
    """Point masses of shape (step, node), by the index in `Formulas.expressions`.

    At the final time, and for a total, there is one step with one node.
    """

    nodes: Array  # Their shares of a step.
    of_constraints: dict[int, Array]
    of_kinks: dict[int, Array]  # (kink, branch, step, node), for the kinks of an `Epigraph`.
    of_moves: Moves | None = None


def density(t: Array, jumps: Array, nodes: Array, masses: Array) -> Curve:
    """Return a function >= 0 with the same integral against each hat function of the grid.

    The costate then has the same mean over each step as the program's had, which is what keeps a
    switching function near 0 on a singular arc. The function is linear on each step, and has a
    spike at a grid point where that alone would be negative: a multiplier can hold impulses.
    """
    lengths = np.diff(t)
    halves = np.stack([masses @ (1 - nodes), masses @ nodes])  # Against the two hats on each step.
    # How a grid point's mass falls to its two sides is arbitrary. Let a smooth density decide.
    level = _pooled(t, jumps, halves) * 2 / lengths
    rises = (level[1] - level[0]) / lengths
    slopes = np.pad(_minmod(rises[:-1], rises[1:]) * ~_is_jump(t, jumps), 1)
    shift = np.clip(
        slopes[1:-1] * lengths[:-1] * lengths[1:] / 6,
        -level[0, 1:] * lengths[1:] / 2,
        level[1, :-1] * lengths[:-1] / 2,
    )
    halves = level * lengths / 2 + np.stack([np.append(0, shift), np.append(-shift, 0)])

    surplus = (halves - 2 * halves[::-1]).clip(0)
    spikes = surplus * (surplus > _LEAST_SPIKE * halves.sum())
    halves -= surplus
    ends = (4 * halves - 2 * halves[::-1] + (surplus - spikes).sum(axis=0)).clip(0) / lengths
    edges = np.append(
        (t[:-1] + _SPIKE * lengths)[spikes[0] > 0], (t[1:] - _SPIKE * lengths)[spikes[1] > 0]
    )
    knots = np.union1d(t, edges)
    step = step_at(t, knots[:-1])
    start, end = ((part - t[step]) / lengths[step] for part in (knots[:-1], knots[1:]))
    rise = (ends[1] - ends[0])[step]
    heights = spikes[:, step] / (_SPIKE * lengths[step])
    first = (
        ends[0, step]
        + start * rise
        + heights[0] * (end < 2 * _SPIKE)
        + heights[1] * (start > 1 - 2 * _SPIKE)
    )
    return Curve(knots, np.column_stack([first, (end - start) * rise])[..., None])


def step_density(t: Array, masses: Array) -> Curve:
    """Return a function >= 0 with the mass of each step, as a limit on u binds all of it."""
    lengths = np.diff(t)
    means = masses.sum(axis=1) / lengths
    slopes = np.diff(means) / ((lengths[:-1] + lengths[1:]) / 2)
    slopes = np.pad(slopes, 1, mode="edge" if len(slopes) else "constant")
    before, after = slopes[:-1], slopes[1:]
    central = _minmod((before + after) / 2, 2 * _minmod(before, after))
    rises = np.clip(central * lengths, -2 * means, 2 * means)
    return Curve(t, np.column_stack([means - rises / 2, rises])[..., None])


def branch_weights(t: Array, jumps: Array, nodes: Array, masses: Array) -> Curve:
    """Return the share of each kink's first branch, from masses (kink, branch, step, node)."""
    halves = _pooled(t, jumps, np.stack([masses @ (1 - nodes), masses @ nodes]))
    total = halves.sum(axis=2)
    start, end = np.divide(halves[:, :, 0], total, np.full(total.shape, 0.5), where=total > 0)
    return Curve(t, np.stack([start.T, (end - start).T], axis=1))


def _pooled(t: Array, jumps: Array, halves: Array) -> Array:
    """Share the mass at each grid point by the lengths of its two steps, except at a jump."""
    lengths, halves = np.diff(t), halves.copy()
    before, after = halves[1, ..., :-1], halves[0, ..., 1:]
    moved = before - (before + after) * lengths[:-1] / (lengths[:-1] + lengths[1:])
    moved *= ~_is_jump(t, jumps)
    before -= moved
    after += moved
    return halves.clip(0)


def _is_jump(t: Array, jumps: Array) -> Array:
    """Mark the inner grid points that stand for a jump."""
    near = jumps.searchsorted(t[1:-1, None] + SAME_TIME * t[-1] * np.array([-1, 1]))
    return near[:, 0] < near[:, 1]


def _minmod(a: Array, b: Array) -> Array:
    return np.where(a * b > 0, np.sign(a) * np.minimum(np.abs(a), np.abs(b)), 0.0)
