"""What a solver is given and what it returns. Every task is a minimisation."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from poslump._jit import compile_seconds
from poslump.errors import ModelError, SolveError
from poslump.model.coarsening import Coarsening
from poslump.model.dosing.timetable import SAME_TIME
from poslump.model.formulas import Formulas
from poslump.model.frozen import Array
from poslump.model.plant import Plant
from poslump.model.sets import InputSet
from poslump.model.shape import Shape, never_falls, shape_of
from poslump.model.tracing.operations import KINKS
from poslump.solvers.ends import Ends
from poslump.solvers.epigraph import Epigraph
from poslump.solvers.integration.bilinear import flow_of
from poslump.solvers.integration.convolution import ConvolutionFlow, WorstCase
from poslump.solvers.integration.flow import Flow
from poslump.solvers.schedule import Schedule
from poslump.solvers.timeline import Timeline

MOST_SHOOTING_STATES = 300  # Its work grows with their cube.


@dataclass(frozen=True)
class Controls:
    """Controls that are constant on each step of a grid."""

    t: Array  # (steps + 1,)
    theta: Array  # (steps, channel), each from 0 to 1.
    u: Array  # (steps + 1, input); the last row is the decision at the final time.
    blocks: Coarsening | None = None  # With these, theta has a column for each group of channels.

    @property
    def fractions(self) -> Array:
        """θ with a column for each channel."""
        return self.theta[:, self.blocks.group_of] if self.blocks else self.theta

    def on(self, t: Array) -> "Controls":
        """Return the controls at the middle of each step of another grid."""
        steps = self.t[1:-1].searchsorted((t[:-1] + t[1:]) / 2)
        return Controls(t, self.theta[steps], self.u[np.append(steps, -1)], self.blocks)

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


class Unsolved(SolveError):
    """A program on one grid has no answer, perhaps because the limits cannot be kept on it."""


class TimeLimit(Exception):
    """Not a `SolveError`, so that no search takes it for a failed start and tries the next."""


class Round(NamedTuple):
    """What one solve on a coarse plant has found: a bound, and a value if it keeps the limits."""

    blocks: int
    low: float
    high: float


@dataclass
class Monitor:
    """Keeps the time limit of one solve, its course, and the iterate to show if it fails."""

    time_limit: float | None = None
    started: float = field(default_factory=solver_clock)
    last_iterate: Controls | None = None
    rounds: list[Round] = field(default_factory=list)

    @property
    def seconds_left(self) -> float:
        return max((self.time_limit or np.inf) - (solver_clock() - self.started), 0.0)

    @property
    def is_out_of_time(self) -> bool:
        return not self.seconds_left

    def check(self) -> None:
        if self.is_out_of_time:
            raise TimeLimit(f"the time limit of {self.time_limit:g} s ran out; raise time_limit")


@dataclass(frozen=True)
class Task:
    """Minimise ``formulas`` on ``plant`` from ``y0``, with a final time within ``horizons``.

    The limit of each total has been moved into its integrand, unless the horizon is 0.
    """

    plant: Plant
    y0: Array
    horizons: tuple[float, float]
    schedule: Schedule
    formulas: Formulas
    shape: Shape
    rtol: float
    monitor: Monitor
    switched: bool = False  # Whether u must end at the vertices of U, as for a relaxed finite set.
    points: Array | None = None  # Of a finite set that is held, and so cannot be relaxed.
    most_shooting_states: int = MOST_SHOOTING_STATES
    may_coarsen: bool = False  # Whether adaptive lumping is allowed,
    most_blocks: int | None = None  # and to how many states it must bring the plant.
    is_robust: bool = False  # Whether θ is an adversary's. `robust` poses another task for that,
    worst_cases: tuple[WorstCase, ...] = ()  # whose outputs are these.
    # One for each limit. The cost is then the least σ such that each holds to σ times its own.
    allowances: Array | None = None

    def restated(self, formulas: Formulas, **changes: Any) -> "Task":
        """Return the task with other formulas on the same plant."""
        shape = shape_of(formulas, self.horizons, self.plant.output_signs, self.U, False)
        task = replace(self, formulas=formulas, shape=shape, **changes)
        vars(task)["flow"] = self.flow  # Spares compiling its matrices again.
        return task

    def coarsened(self, blocks: Coarsening) -> "Task":
        """Return the task on a coarse plant. Its outputs will be shifted to the true ones."""
        monitor = replace(self.monitor)  # Its iterates are no controls of this plant.
        task = replace(self, plant=blocks.plant, y0=blocks.L @ self.y0, monitor=monitor)
        for name in ("output_signs", "timeline", "epigraphs", "is_convex"):
            vars(task)[name] = getattr(self, name)
        return task

    @property
    def U(self) -> InputSet:
        return self.plant.U

    @property
    def horizon(self) -> float:
        return self.horizons[1]

    @cached_property
    def ends(self) -> Ends:
        """The grid of a free horizon is fixed up to the last jump before the shortest one."""
        dosing = self.schedule.dosing
        is_moved = dosing.is_periodic or 0 in dosing.bolus_times[:1]
        ends = Ends(*self.horizons, dosing.is_periodic, not is_moved)
        if not ends.is_free or self.schedule.intervals:
            return ends
        jumps = self.timeline.jumps
        before = jumps[jumps <= ends.shortest * (1 + SAME_TIME)]
        return ends._replace(fixed_until=float(before.max(initial=0.0)))

    @property
    def is_constrained(self) -> bool:
        return bool(self.formulas.limits) or self.schedule.has_limited_moves

    @property
    def is_plain(self) -> bool:
        """Whether there is no constraint, no hold, no bolus to decide, and neither end is free."""
        schedule, ends = self.schedule, self.ends
        is_held = schedule.holding or schedule.dosing.dose_times
        return not (self.is_constrained or is_held or ends.is_free or ends.is_periodic)

    @property
    def is_smooth(self) -> bool:
        return self.formulas.running.is_smooth and self.formulas.final.is_smooth

    @cached_property
    def epigraphs(self) -> list[Epigraph]:
        """For each term. Its kinks are lifted if the rules of composition show it to be convex."""
        shape, found = self.shape, []
        for term, curvature in zip(self.formulas.terms, shape.of_terms, strict=True):
            is_by_rules = shape.is_of_outputs and not (term.is_cost and shape.is_declared)
            can_lift = is_by_rules and curvature.convex and not term.is_equality
            found.append(Epigraph.of(term.expression, self.plant.n_inputs, can_lift))
        return found

    @cached_property
    def has_rounded_kinks(self) -> bool:
        return any(part.applies(KINKS) for own in self.epigraphs for part in own.parts)

    @cached_property
    def is_convex(self) -> bool:
        """Whether every local optimum is known to be global."""
        pairs = zip(self.shape.of_terms, self.formulas.terms, strict=True)
        is_convex = all(found.affine if term.is_equality else found.convex for found, term in pairs)
        is_convex = is_convex and not self.ends.is_free
        return is_convex and (not self.plant.N or self._is_convex_in_u)

    @property
    def is_convex_program(self) -> bool:
        """Whether it is convex in z and u as free variables, with kinks that can be lifted."""
        is_convex = self.is_convex and not self.plant.N and self.shape.is_of_outputs
        return is_convex and (self.is_smooth or not self.shape.is_declared)

    @property
    def _is_convex_in_u(self) -> bool:
        """With N: whether the state is convex in u, and less of it is never worse.

        For diagonal N_k and no B, each state is a sum of exponentials of integrals of u. If nothing
        falls as a state rises, A is best at its lower bound.
        """
        plant, dynamics = self.plant, self.plant.dynamics
        is_diagonal = all(N.nnz == np.count_nonzero(N.diagonal()) for N in plant.N)
        has_least = dynamics.is_monotone or not len(dynamics.free_channels)
        pins_state = any(c.is_equality and c.expression.used("z") for c in self.formulas.limits)
        if not (is_diagonal and has_least) or plant.B.count_nonzero() or pins_state:
            return False
        domain = self.horizon, plant.output_signs, plant.U
        return all(never_falls(expression, *domain) for expression in self.formulas.expressions)

    @cached_property
    def flow(self) -> Flow:
        given = self.plant, self.monitor.check, self.schedule.dosing
        if self.worst_cases:
            holds = self.schedule.holding and self.schedule.holding.times
            return ConvolutionFlow(*given, self.worst_cases, holds)
        return flow_of(*given)

    @cached_property
    def timeline(self) -> Timeline:
        along = [term.expression for term in self.formulas.terms if not term.is_final]
        dosing = self.schedule.dosing
        return Timeline([*along, *dosing.timetable.rates], self.horizon, dosing.bolus_times)

    @cached_property
    def output_signs(self) -> tuple[Array, Array]:
        return self.plant.output_signs

    @property
    def output_floor(self) -> Array:
        """0 for an output that cannot be negative, and minus infinity for the others."""
        return self.output_signs[0]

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


class Kept(NamedTuple):
    """A solver with its last answer."""

    solver: Any
    fresh_steps: int  # Of the last answer that was found from nothing.
    delay: float = 0.0  # How much later the next horizon begins.


@dataclass
class WarmStarts:
    """What is kept from one solve of a plant to the next."""

    answers: dict[str, Kept] = field(default_factory=dict)  # By the kind of solver.
    programs: Any = None  # The functions that CasADi has differentiated.

    def advance(self, time: float) -> None:
        """Take note that the next horizon begins this much later."""
        self.answers = {name: k._replace(delay=k.delay + time) for name, k in self.answers.items()}
