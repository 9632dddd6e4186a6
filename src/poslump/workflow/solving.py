"""The main job: lump, solve the reduced problem, and lift."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import ModelError, SolveError
from poslump.io.wording import check_choice
from poslump.lumping.lumping import Lumping
from poslump.model.arrays import as_count, as_number
from poslump.model.cost import Cost
from poslump.model.frozen import Array
from poslump.model.problem import Problem
from poslump.model.sets import Finite
from poslump.model.simulation import as_input
from poslump.solvers.dispatch import METHOD_NAMES, run
from poslump.solvers.relaxation import points_of
from poslump.solvers.task import Monitor, Round, TimeLimit, WarmStarts, solver_clock
from poslump.workflow.coarse import coarse_of, history_of
from poslump.workflow.long_run import METHOD, LongRun
from poslump.workflow.reduction import Reduction, reduce_problem
from poslump.workflow.solution import Solution

_FINEST_RTOL = 1e-9
_MOST_INTERVALS = 1_000_000


def solve(
    problem: Problem,
    sense: str = "inf",
    *,
    method: str = "auto",
    reduce: bool | Lumping = True,
    intervals: int | None = None,
    rtol: float = 1e-3,
    time_limit: float | None = None,
    max_states: int | None = None,
) -> Solution:
    """Find V_inf or V_sup, and controls for the full model that achieve it.

    Parameters
    ----------
    problem
        The `Problem`.
    sense
        "inf" or "sup".
    method
        "auto", "shooting", "costate", "conditional-gradient", "dual" or "projected-gradient".
    reduce
        True to solve on the minimal proper lumping, or a `Lumping`; either is coarsened further
        where that pays. False to solve on the full model itself.
    intervals
        A fixed number of equal steps. By default the grid is refined until ``rtol`` is met.
    rtol
        The relative width of the bounds to aim for, or failing that the change in value. Where
        refinement cannot reach it, a RuntimeWarning and the solution's status say so.
    time_limit
        Seconds after which to give up with a `SolveError`.
    max_states
        Solve on a coarse model of at most so many blocks, even if the bounds then stay wide. A
        linear cost without limits needs none, and gets one only with ``method="shooting"``.

    Raises
    ------
    ModelError
        For bad input, or a method that does not apply.
    SolveError
        If no answer was found, or the value over an infinite horizon is unbounded.
    """
    options: dict[str, Any] = {"intervals": intervals, "rtol": rtol, "time_limit": time_limit}
    solver = Solver(problem, sense, method=method, reduce=reduce, max_states=max_states, **options)
    return warned(solver._solve(problem), intervals)


class Solver:
    """Solves one problem many times, keeping the lumping, the blocks and the last answer.

    A problem that is not convex is started from several points only the first time. A copy or a
    pickle keeps the lumping, and starts its next solve afresh.

    Parameters
    ----------
    problem, sense, method, reduce, intervals, rtol, time_limit, max_states
        As for `solve`; the time limit holds for each solve.
    """

    _max_states: int | None = None  # For a pickle from before there was one.

    def __init__(
        self,
        problem: Problem,
        sense: str = "inf",
        *,
        method: str = "auto",
        reduce: bool | Lumping = True,
        intervals: int | None = None,
        rtol: float = 1e-3,
        time_limit: float | None = None,
        max_states: int | None = None,
    ) -> None:
        self._problem, self._reduce = check_problem(problem), reduce
        self._sense = check_choice(sense, ("inf", "sup"), "sense")
        self._method = check_choice(method, METHOD_NAMES, "method")
        self._intervals = None if intervals is None else as_count(intervals, "intervals")
        if (self._intervals or 0) > _MOST_INTERVALS:
            raise ModelError(f"intervals = {intervals:,} is above the limit of {_MOST_INTERVALS:,}")
        self._rtol = as_number(rtol, "rtol", positive=True)
        if not _FINEST_RTOL <= self._rtol < 1:
            raise ModelError(f"rtol = {rtol:g} must be at least {_FINEST_RTOL:g} and below 1")
        self._limit = (
            None if time_limit is None else as_number(time_limit, "time_limit", positive=True)
        )
        problem._refuse_for_ever(
            **{f"method {method!r}": method != "auto"},
            intervals=intervals is not None,
            max_states=max_states is not None,
        )
        if max_states is not None:
            self._max_states = _checked_max_states(max_states, problem, reduce, self._method)
        self._lumping: Lumping | None = None
        self._observed: Any = None
        self._warm, self._start = WarmStarts(), 0.0

    def solve(
        self,
        *,
        x0: Any = None,
        cost: Cost | None = None,
        start: float = 0.0,
        previous: Any = None,
        spent: Any = None,
    ) -> Solution:
        """Solve the problem with these parts replaced, starting from the last solution.

        Parameters
        ----------
        x0
            Another initial state.
        cost
            Another cost. One that differs only in its numbers and functions of time, such as a new
            reference, reuses the program.
        start
            The time that the cost, the constraints, the holds and all doses see when the horizon
            begins. The solution's own clock starts at 0.
        previous
            With ``hold``, the input last applied. The first move counts from it, and it stays on
            if ``start`` is no hold time.
        spent
            For each of the ``totals``, what its integrals have come to before ``start``. Where both
            sides hold integrals, it is the side that must be smaller less the other, and for ``==``
            the left less the right.
        """
        problem = self._problem
        if cost is not None:
            if getattr(cost, "on", problem.cost.on) != problem.cost.on:
                raise ModelError(f"the new cost must be on the {problem.cost.on}, as the first is")
            problem = problem._with_cost(cost)
        start = as_number(start, "start")
        problem._refuse_in_steady_state(
            x0=x0 is not None, start=start, previous=previous is not None
        )
        if previous is not None:
            previous = as_input(problem.system, previous, "previous")
        problem = problem._with(x0=x0, start=start, previous=previous, spent=spent)
        self._warm.advance(start - self._start)
        self._start = start
        return warned(self._solve(problem), self._intervals)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_warm": None}  # CasADi's programs cannot be copied.

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _warm=WarmStarts())

    def _solve(self, problem: Problem, *, afresh: bool = False, **limits: Any) -> Solution:
        """``afresh`` forgets the last answer, and ``limits`` are further fields of the task."""
        monitor = Monitor(self._limit)
        reduction = reduce_problem(problem, self._reduce, self._lumping)
        lumping, observed = reduction.lumping, reduction.observed
        if lumping is not self._lumping or not _is_equal(observed, self._observed):
            self._warm = WarmStarts()
        elif afresh:
            self._warm.answers.clear()
        self._lumping, self._observed = lumping, observed
        lumping_seconds = solver_clock() - monitor.started
        if problem._is_infinite:
            return self._for_ever(reduction, monitor, lumping_seconds)
        task = reduction.task(self._sense, self._rtol, self._intervals, monitor)
        task = replace(task, may_coarsen=bool(self._reduce), most_blocks=self._max_states, **limits)
        try:
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                result, method = run(task, self._method, self._warm)
        except (SolveError, TimeLimit) as error:
            advice = ", or ask for less with a larger rtol or fewer intervals"
            message = str(error) + advice * isinstance(error, TimeLimit)
            raise SolveError(message, _last_iterate(monitor, problem)) from None

        controls, U = result.controls, problem.system.U
        inputs = (
            points_of(controls.u, U.points)
            if isinstance(U, Finite) and task.switched
            else controls.u.copy()
        )
        if len(inputs) > 1 and not task.formulas.final.used("u"):
            inputs[-1] = inputs[-2]
        sign = 1 if self._sense == "inf" else -1
        low, high = sorted((sign * result.low + 0.0, sign * result.high + 0.0))  # Never -0.0.
        is_local = result.is_settled and not task.is_convex
        coarse, blocks = None, controls.blocks
        if blocks:
            last = Round(blocks.n_blocks, result.low, result.value)
            coarse = coarse_of(lumping, problem.x0, blocks, history_of(monitor.rounds, last, sign))
        stats = _stats(lumping, len(controls.t) - 1, task.is_convex, lumping_seconds, monitor)
        stats |= {"coarse_states": blocks.n_blocks} if blocks else {}
        return Solution(
            problem=problem,
            lumping=lumping,
            sense=self._sense,
            method=method,
            status="optimal" if result.is_tight else "local" if is_local else "unconverged",
            value=sign * result.value + 0.0,
            bounds=(low, high),
            t=controls.t,
            y=task.flow.after_boluses(controls.t, controls.u, result.y)
            if task.schedule.dosing
            else result.y,
            theta=controls.theta,
            inputs=inputs,
            stats=stats | result.stats,
            coarse=coarse,
            groups=blocks.group_of if blocks else None,
        )

    def _for_ever(self, reduction: Reduction, monitor: Monitor, lumping_seconds: float) -> Solution:
        problem, lumping = reduction.problem, reduction.lumping
        try:
            long_run = LongRun(reduction, self._sense, self._rtol, monitor.check)
            optimum = long_run.optimum(problem.x0)
        except TimeLimit as error:
            raise SolveError(str(error)) from None
        if not np.isfinite(optimum.value):
            raise long_run.refusal(problem.x0)
        return Solution(
            problem=problem,
            lumping=lumping,
            sense=self._sense,
            method=METHOD,
            status="optimal" if optimum.is_tight else "unconverged",
            value=optimum.value,
            bounds=optimum.bounds,
            t=np.zeros(1),
            y=(lumping.L @ problem.x0)[None],
            theta=long_run.theta[None],
            inputs=long_run.u[None],
            stats=_stats(lumping, 1, True, lumping_seconds, monitor) | long_run.effort.counts,
        )


def _stats(
    lumping: Lumping, steps: int, is_convex: bool, lumping_seconds: float, monitor: Monitor
) -> dict[str, Any]:
    return {
        "states": lumping.system.n_states,
        "reduced_states": lumping.reduced.n_states,
        "intervals": steps,
        "convex": is_convex,
        "lumping_seconds": lumping_seconds,
        "seconds": solver_clock() - monitor.started,
    }


def _checked_max_states(max_states: Any, problem: Problem, reduce: Any, method: str) -> int:
    count = as_count(max_states, "max_states")
    if isinstance(reduce, bool | np.bool_) and not reduce:
        other = "reduce=False, which means the full model itself"
    elif method not in ("auto", "shooting"):
        other = f"method {method!r}, which works on the exact model"
    elif problem.robust:
        other = "robust, whose worst cases are those of the exact model"
    elif problem._has_whole_amounts:
        other = "a Finite set that is held or given as boluses, which needs no coarse model"
    else:
        return count
    raise ModelError(f"max_states cannot go with {other}; leave out one of the two")


def _is_equal(first: Any, second: Any) -> bool:
    return first.shape == second.shape and not (first != second).nnz


class LastIterate(NamedTuple):
    """Where a failed solve stood; see `SolveError`."""

    t: Array
    theta: Array
    u: Array


def _last_iterate(monitor: Monitor, problem: Problem) -> LastIterate | None:
    last, U = monitor.last_iterate, problem.system.U
    if last is None:
        return None
    u = last.u
    if isinstance(U, Finite) and not problem._has_whole_amounts:  # Then u holds shares.
        u = u @ U.points[1:]
    return LastIterate(last.t, last.fractions.astype(float), u[:-1])


def warned(solution: Solution, intervals: int | None) -> Solution:
    if solution.status == "unconverged" and intervals is None:
        warnings.warn(solution.message, RuntimeWarning, stacklevel=3)
    return solution


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ModelError(f"problem must be a poslump.Problem, not a {type(problem).__name__}")
    return problem
