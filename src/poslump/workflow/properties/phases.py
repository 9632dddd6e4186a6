"""A linear cost on a chain that stops in some states, from the initial state or from all."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from poslump.errors import SolveError
from poslump.io.assembly import assemble
from poslump.io.formats.chains.chain import Chain
from poslump.io.formats.chains.outputs import with_counters
from poslump.io.interface import RawModel
from poslump.io.parsing.linear import ONE
from poslump.io.rates import RawReaction, RawReactions
from poslump.lumping.minimal import lump
from poslump.model.cost import Cost
from poslump.model.frozen import Array
from poslump.model.graphs import leading_to
from poslump.model.problem import Problem
from poslump.model.rational import RationalMatrix
from poslump.solvers.methods import costate
from poslump.solvers.task import Monitor, TimeLimit
from poslump.workflow.long_run import LongRun
from poslump.workflow.reduction import reduce_problem
from poslump.workflow.solving import solve

_ROUNDING = 1e-14  # Of a costate that is integrated.
# Of the largest weight: a sweep may round less than the first to 0, which is then no proof of 0.
# So a width of the second is always good enough.
_NEGLIGIBLE, _NARROW = 1e-40, 1e-39


class Effort(NamedTuple):
    rtol: float
    time_limit: float | None


class Estimate(NamedTuple):
    """A value that some rates achieve, and bounds around it and the extreme that was sought."""

    value: float
    low: float
    high: float
    zero: float = 0.0  # A width that is good enough however small the value is.

    def is_within(self, width: float) -> bool:
        return self.low == self.high or self.high - self.low <= max(width, self.zero)


class Phase(NamedTuple):
    """With an infinite horizon there is no final cost."""

    horizon: float
    stopped: Array  # The states that are not left.
    running: Array | float = 0.0
    final: Array | float = 0.0
    doubt: Array | float = 0.0  # The true final weights are between those and those plus this.
    earned: RationalMatrix | None = None  # By each transition.
    average: bool = False


def reachable(chain: Chain, starts: Array, stopped: Array) -> Array:
    """Return the states that some rates lead to."""
    used = ~stopped[chain.sources] & (chain.rates.floats.toarray()[:, 1] > 0)
    return leading_to(starts, chain.targets[used], chain.sources[used])


class PhaseSolver:
    """Lumps once, for both senses. ``starts`` marks the initial state, or all that matter."""

    def __init__(self, chain: Chain, phase: Phase, starts: Array, effort: Effort) -> None:
        self._effort, self._size = effort, chain.size
        seen = reachable(chain, starts, phase.stopped) if phase.horizon else starts
        used = np.flatnonzero((seen & ~phase.stopped)[chain.sources] & bool(phase.horizon))
        products, counts = with_counters(chain, [phase.earned] if phase.earned else [])
        reactions = RawReactions(chain.sources, products, chain.rates).selected(used)
        size = products.floats.shape[1]
        weights = np.zeros((3, size))
        weights[:, : chain.size] = [seen * w for w in (phase.running, phase.final, phase.doubt)]
        is_fed = np.bincount(reactions.products.floats.indices, minlength=size) > 0
        if phase.horizon < np.inf:
            weights[0] *= bool(phase.horizon)
            weights[1] += counts.floats.sum(axis=0) * is_fed
        else:
            # A count grows for ever. If it decays at the rate 1, its integral is the count.
            weights[0] += counts.floats.sum(axis=0) * is_fed
            decays: list[RawReaction] = [(counter, {}, ONE) for counter in range(chain.size, size)]
            reactions = RawReactions.joined([reactions, RawReactions.of(decays, size)])
        self._weights, self._is_zero = weights, not weights.any()
        self._x0 = np.append(starts / max(starts.sum(), 1), np.zeros(size - chain.size))
        if self._is_zero or not phase.horizon:
            self._problem = None
            return
        model = RawModel(reactions=reactions, vary="rates", x0=self._x0)
        system = assemble(model, {}, outputs=sparse.csr_array(weights))
        running, final = (np.eye(3)[k] if weights[k].any() else None for k in (0, 1))
        final = np.eye(3)[1] if running is None else final
        cost = Cost.linear(running=running, final=final)
        self._problem = Problem(system, cost, phase.horizon, average=phase.average)
        self._lumping = lump(system)

    def extreme(self, sense: str) -> Estimate:
        """Return the least or the most from the initial state."""
        problem, (rtol, time_limit) = self._problem, self._effort
        if problem is None:
            value, doubt = self._weights[1:] @ self._x0
            return _doubted(Estimate(value, value, value), doubt)
        scale = abs(self._weights).max()
        zero = _NARROW * scale
        if problem.horizon == np.inf:
            long_run = self._long_run(problem, sense)
            value, bounds, is_tight = long_run.optimum(problem.x0)
            if np.isnan(value):
                raise long_run.refusal(problem.x0)
            doubt = 0.0
        else:
            with warnings.catch_warnings():  # The result tells if the tolerance is missed.
                warnings.filterwarnings("ignore", "The tolerance was not reached", RuntimeWarning)
                found = solve(
                    problem, sense, reduce=self._lumping, rtol=rtol, time_limit=time_limit
                )
            value, is_tight, doubt = found.value, found.status == "optimal", found.z[-1, 2]
            bounds = found.bounds[0] - _NEGLIGIBLE * scale, found.bounds[1] + _NEGLIGIBLE * scale
        low, high = bounds
        if self._weights[:2].min() >= 0:
            value, low = max(value, 0.0), max(low, 0.0)
        elif is_tight:  # Rewards of both signs may cancel.
            zero = high - low
        return _doubted(Estimate(value, low, high, zero), doubt)

    def by_state(self, sense: str) -> Array:
        """Return bounds on the least or the most from each of the starts, as (2, state)."""
        problem = self._problem
        if problem is None:
            return self._weights[[1, 1], : self._size]
        if problem.horizon == np.inf:
            bounds = self._long_run(problem, sense).by_state()
        else:
            bounds = self._costate(problem, sense)
        return (bounds @ self._lumping.L)[:, : self._size]

    def _long_run(self, problem: Problem, sense: str) -> LongRun:
        rtol, time_limit = self._effort
        try:
            reduction = reduce_problem(problem, self._lumping)
            return LongRun(reduction, sense, rtol, Monitor(time_limit).check)
        except TimeLimit as error:
            raise SolveError(str(error)) from None

    def _costate(self, problem: Problem, sense: str) -> Array:
        """The costate is the value from every state. A rougher sweep tells its error."""
        rtol, time_limit = self._effort
        task = reduce_problem(problem, self._lumping).task(sense, rtol, None, Monitor(time_limit))
        t = np.array([0, task.horizon])
        try:
            fine = costate.sweep(task, t, min(rtol, costate.FINE_RTOL))
            rough = task.flow.backward(fine.final, t, fine.gradient.curve, fine.accuracy).end
        except TimeLimit as error:
            raise SolveError(str(error)) from None
        p = fine.sweep.end
        margin = abs(p - rough) + _ROUNDING * abs(p) + _NEGLIGIBLE
        return (p if sense == "inf" else -p) + np.array([-margin, margin])


def _doubted(found: Estimate, doubt: float) -> Estimate:
    """Move an estimate by what the doubt comes to under its own rates."""
    low, high = sorted((0.0, doubt))
    return Estimate(found.value + doubt / 2, found.low + low, found.high + high, found.zero)
