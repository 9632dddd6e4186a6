"""What a solver is given and what it returns. Every task is a minimisation."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from poslump._jit import compile_seconds
from poslump.errors import ModelError, SolveError
from poslump.model.frozen import Array
from poslump.model.holding import Holding
from poslump.model.plant import InputSet, Plant
from poslump.model.problem import Formulas
from poslump.model.shape import Shape, never_falls
from poslump.solvers.integration.bilinear import flow_of
from poslump.solvers.integration.convolution import ConvolutionFlow, WorstCase
from poslump.solvers.integration.flow import Flow
from poslump.solvers.timeline import SAME_TIME, Timeline

MOST_SHOOTING_STATES = 300  # Its work grows with their cube.
# An earlier plan was exact only to a tolerance, and may have left just one way to go on.
_FIRST_MOVE = 1 + 2e-7


@dataclass(frozen=True)
class Controls:
    """Controls that are constant on each step of a grid."""

    t: Array  # (steps + 1,)
    theta: Array  # (steps, channel), each from 0 to 1.
    u: Array  # (steps + 1, input); the last row is the decision at the final time.

    def on(self, t: Array) -> "Controls":
        """Return the controls at the middle of each step of another grid."""
        steps = self.t[1:-1].searchsorted((t[:-1] + t[1:]) / 2)
        return Controls(t, self.theta[steps], self.u[np.append(steps, -1)])

    def later(self, time: float) -> "Controls":
        """Return what is left after ``time`` on the same grid, the last step filling the end."""
        return replace(self.on(self.t + time), t=self.t)


def solver_clock() -> float:
    """Return seconds on a clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - compile_seconds()


class NotApplicable(ModelError):
    """The method that was asked for cannot take this problem."""


class Infeasible(SolveError):
    """Proven so, which leaves nothing for another method to try."""


class TimeLimit(Exception):
    """Not a `SolveError`, so that no search takes it for a failed start and tries the next."""


@dataclass
class Monitor:
    """Keeps the time limit of one solve, and the iterate to show if the solve fails."""

    time_limit: float | None = None
    started: float = field(default_factory=solver_clock)
    last_iterate: Controls | None = None

    @property
    def is_out_of_time(self) -> bool:
        return self.time_limit is not None and solver_clock() - self.started >= self.time_limit

    def check(self) -> None:
        if self.is_out_of_time:
            raise TimeLimit(
                f"the time limit of {self.time_limit:g} s ran out; raise time_limit, "
                "or ask for less with a larger rtol or fewer intervals"
            )


@dataclass(frozen=True)
class Task:
    """Minimise ``formulas`` on ``plant`` from ``y0``, with a final time within ``horizons``.

    The limit of each total has been moved into its integrand, unless the horizon is 0.
    """

    plant: Plant
    y0: Array
    formulas: Formulas
    horizons: tuple[float, float]
    shape: Shape
    rtol: float
    intervals: int | None
    monitor: Monitor
    switched: bool = False  # Whether u must end at the vertices of U, as for a relaxed finite set.
    most_shooting_states: int = MOST_SHOOTING_STATES
    holding: Holding | None = None
    is_robust: bool = False  # Whether θ is an adversary's. `robust` poses another task for that,
    worst_cases: tuple[WorstCase, ...] = ()  # whose outputs are these.

    @property
    def U(self) -> InputSet:
        return self.plant.U

    @property
    def horizon(self) -> float:
        return self.horizons[1]

    @property
    def has_free_horizon(self) -> bool:
        return self.horizons[0] < self.horizons[1]

    @property
    def is_constrained(self) -> bool:
        return bool(self.formulas.limits) or self.has_limited_moves

    @property
    def has_limited_moves(self) -> bool:
        held = self.holding
        return bool(held and (held.is_first_fixed or np.isfinite(held.max_change).any()))

    @property
    def previous_input(self) -> Array:
        """What the first move counts from; it is unlimited if no input was applied before."""
        previous = self.holding.previous if self.holding else None
        return np.zeros(self.plant.n_inputs) if previous is None else previous

    def hold_of_step(self, t: Array) -> Array:
        """Number the steps of a grid, with one number for those that must have the same u."""
        middles = (t[:-1] + t[1:]) / 2
        return (
            self.holding.times[1:].searchsorted(middles)
            if self.holding
            else np.arange(len(middles))
        )

    @property
    def move_limits(self) -> Array:
        """How far u may move as each hold begins, as (hold, input)."""
        held = self.holding
        assert held
        limits = np.tile(held.max_change, (len(held.times), 1))
        limits[0] = np.inf if held.previous is None else 0 if held.is_first_fixed else limits[0]
        limits[0] *= _FIRST_MOVE
        return limits

    def keeping_holds(self, t: Array, u: Array) -> Array:
        """Remove what a solver's tolerance has left of changes within a hold, and of long moves."""
        if not self.holding:
            return u
        holds, last = self.hold_of_step(t), self.holding.previous
        held = u[holds.searchsorted(np.arange(holds[-1] + 1))]
        for own, limit in zip(held, self.move_limits, strict=True):
            last = own[:] = own if last is None else np.clip(own, last - limit, last + limit)
        return self.U.project(held)[np.append(holds, -1)]

    @property
    def is_plain(self) -> bool:
        """Whether there is no constraint, no hold and no free horizon."""
        return not (self.is_constrained or self.holding or self.has_free_horizon)

    @property
    def is_smooth(self) -> bool:
        return self.formulas.running.is_smooth and self.formulas.final.is_smooth

    @cached_property
    def is_convex(self) -> bool:
        """Whether every local optimum is known to be global."""
        pairs = zip(self.shape.of_limits, self.formulas.limits, strict=True)
        limits = all(found.affine if c.is_equality else found.convex for found, c in pairs)
        is_convex = self.shape.is_convex and limits and not self.has_free_horizon
        return is_convex and (not self.plant.N or self._is_convex_in_u)

    @property
    def _is_convex_in_u(self) -> bool:
        """With N: whether the state is convex in u, and less of it is never worse.

        For diagonal N_k and no B, each state is a sum of exponentials of integrals of u. If nothing
        falls as a state rises, A is best at its lower bound.
        """
        plant, dynamics = self.plant, self.plant.dynamics
        is_diagonal = all(N.nnz == np.count_nonzero(N.diagonal()) for N in plant.N)
        has_least = dynamics.is_monotone or not len(dynamics.free_channels)
        pairs = zip(self.formulas.limits, self.formulas.expressions[2:], strict=True)
        pins_state = any(limit.is_equality and expression.used("z") for limit, expression in pairs)
        if not (is_diagonal and has_least) or plant.B.count_nonzero() or pins_state:
            return False
        domain = self.horizon, plant.output_signs, plant.U
        return all(never_falls(expression, *domain) for expression in self.formulas.expressions)

    @cached_property
    def flow(self) -> Flow:
        if self.worst_cases:
            return ConvolutionFlow(self.plant, self.worst_cases, self.monitor.check)
        return flow_of(self.plant, self.monitor.check)

    @cached_property
    def timeline(self) -> Timeline:
        along = [
            e for i, e in enumerate(self.formulas.expressions) if not self.formulas.is_final(i)
        ]
        return Timeline(along, self.horizon)

    @cached_property
    def anchor(self) -> float:
        """The last jump before a free horizon. When that moves, the grid up to here stays."""
        if not self.has_free_horizon or self.intervals:
            return 0.0
        jumps = self.timeline.jumps
        return float(jumps[jumps <= self.horizons[0] * (1 + SAME_TIME)].max(initial=0.0))

    @property
    def final_time_range(self) -> tuple[float, float]:
        """The horizons, kept off the anchor, where the last steps would vanish."""
        after_anchor = self.anchor + SAME_TIME * (self.horizon - self.anchor)
        return max(self.horizons[0], after_anchor), self.horizon

    def stretched(self, t: Array, end: float) -> Array:
        """Scale the grid after the anchor, so that it ends as near ``end`` as is allowed."""
        end, anchor = float(np.clip(end, *self.final_time_range)), self.anchor
        moved = np.where(t > anchor, anchor + (t - anchor) * ((end - anchor) / (t[-1] - anchor)), t)
        return np.append(moved[:-1], end)

    @cached_property
    def output_floor(self) -> Array:
        """0 for an output that cannot be negative, and minus infinity for the others."""
        return self.plant.output_signs[0]

    @cached_property
    def most_input(self) -> Array:
        """A point of U at which all inputs together are large."""
        return self.U.lowest(-1 / self.U.unit[None])[0]

    @cached_property
    def middle_input(self) -> Array:
        """A point well inside U."""
        corners = self.U.lowest(-np.eye(self.plant.n_inputs))
        return (self.most_input + corners.sum(axis=0) / max(len(corners), 1)) / 4

    def random_corners(self, random: np.random.Generator, count: int) -> Array:
        """Return extreme points of U in random directions, one per row."""
        return self.U.lowest(random.normal(size=(count, self.plant.n_inputs)) / self.U.unit)

    def constant(self, t: Array, theta: Any, u: Any) -> Controls:
        theta = np.full((len(t) - 1, self.plant.dynamics.n_channels), theta, float)
        return Controls(t, theta, np.full((len(t), self.plant.n_inputs), u, float))


@dataclass(frozen=True)
class Result:
    """Controls, what they achieve, and the bracket (low, high) around the infimum."""

    controls: Controls
    y: Array  # (steps + 1, state)
    value: float
    low: float
    high: float
    stats: dict[str, Any]
    is_tight: bool  # Whether the bracket meets rtol.
    is_settled: bool  # Whether a finer grid changed the value by less than rtol.


@dataclass
class WarmStarts:
    """What the methods keep from one solve of a plant to the next, each under its own name."""

    answers: dict[str, Any] = field(default_factory=dict)  # Each has ``later``, as controls do.
    programs: Any = None  # The nonlinear programs that shooting has built.

    def advance(self, time: float) -> None:
        """Move the answers, for a horizon that begins this much later."""
        if time:
            self.answers = {name: kept.later(time) for name, kept in self.answers.items()}
