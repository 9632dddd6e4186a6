"""Newton's method on the smoothed dual of one grid.

The unknowns are the program's vector x, the prices π on the outputs, and a slack and a multiplier
for each row. The states and the channels are not among them: a `Response` finds those by sweeps.
The barrier of the rows and the smoothing of the channels shrink together, along a central path.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.ndimage import maximum_filter1d

from poslump.model.frozen import Array
from poslump.solvers.bounds.lagrangian import Assessment, with_multipliers
from poslump.solvers.evaluation import Trajectory, simulate
from poslump.solvers.grid import most_steps, with_jumps
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.line_search import backtrack
from poslump.solvers.methods.dual.barrier import Iterate, Model, newton_direction
from poslump.solvers.methods.dual.program import OutputProgram
from poslump.solvers.methods.dual.response import CostateSweep, costate_lag
from poslump.solvers.methods.dual.starting import (
    BARRIER_SHARE,
    SMOOTHING_POWER,
    Start,
    from_an_answer,
    from_the_middle,
)
from poslump.solvers.program.infeasibility import RestoringSolver
from poslump.solvers.program.statement import Linearisation
from poslump.solvers.search import SOLVER_SHARE, Attempt, Gap, Review
from poslump.solvers.task import Task, Unsolved

_log = logging.getLogger("poslump")
MOST_PRICES = 3000  # Steps times outputs. The work of a Newton step grows with their cube.
_OWN_SHARE = 2.5  # Times the search's, as the answer loses less than half of the path's gap.
_ROUGH_SHARE = 4.0  # Of the allowed width, where a grid's program is corrected by true sweeps.
_RESUMED_GAP = 100  # Times the last gap, for a task that has changed in unknown ways.
_NEIGHBOURS = 0.2  # Of a step's loss after a rough solve. Switches move as the answer improves.
_MOST_ITERATIONS = 150
_PATIENCE, _LEAST_PROGRESS = 15, 0.25  # So many steps must add up to this length.
# A stage of the path ends with a step this long, whose decrement is at most this many gaps.
_CENTRED_LENGTH, _CENTRED_DECREMENT, _FINAL_DECREMENT = 0.5, 10, 3
_SHRINKING, _MOST_SHARPENING = 0.22, 0.03  # Of the gap, and of what smoothing loses, per stage.
_NEAR = 1.3  # Times the wanted gap.
_SMALLEST_GAP = 1e-60  # Of the first.
_REALISATION = 0.25  # Of the gap: what the controls may lose by not quite giving the z in x.
_ARMIJO, _NOISE = 0.05, 0.02  # Of a step's first-order gain, and of the gap.
_MOST_BACKTRACKS, _BACKTRACKING = 8, (0.5, 0.7)
_DAMPINGS, _DAMPING_FALL = (0.02, 30.0), 4  # It doubles with each backtrack.
# z <= 0 at z = 0 has no interior, so each constraint is widened by a share of its terms.
_INTERIOR, _WIDEST_INTERIOR, _LEAST_TERMS = 3e-8, 1e-3, 1e-6
# The barrier spares a constraint that would answer it with a multiplier of this many costs.
_LARGEST_MULTIPLIER, _LEAST_BARRIER = 30, 1e-3
_DIVERGED = 1e6  # Multipliers that are worth this many costs mean that there is no answer.
_PROXIMAL = 1e-3  # Of the gap, for a change of all variables by their own size.


class _Step(NamedTuple):
    length: float
    decrement: float  # Newton's, squared, without the barrier's part.


class Dual(RestoringSolver):
    """The present iterate, and the gap that the path is at."""

    program: OutputProgram
    first_share, parts = 8.0, 5

    def __init__(
        self, task: Task, t: Array, start: Callable[[OutputProgram], Start] = from_the_middle
    ) -> None:
        super().__init__(task, t)
        self._begin(t, start)

    def _begin(self, t: Array, start: Callable[[OutputProgram], Start]) -> None:
        self.t, self.program, self._damping, self._is_new = (
            t,
            OutputProgram(self.task, t),
            0.0,
            True,
        )
        self._response, self._iterate, self._gap = start(self.program)
        self._sweep_back()
        self._state = self._response.forward(self._inputs(self._iterate))

    def _continuation(self, gap: float, delay: float = 0.0) -> Callable[[OutputProgram], Start]:
        old, answer = self.program, Start(self._response, self._iterate, self._gap)
        missed = self._state.z - self._iterate.x[old.ends]
        return lambda program: from_an_answer(program, old, answer, missed, gap, delay)

    def refine(self, t: Array, gap: float) -> None:
        super().refine(t, gap)
        self.corrections.room[:] = 0  # Its margins are hard, so they wait for a violation.
        self._begin(t, self._continuation(gap))

    def resumed(self, task: Task, delay: float) -> "Dual | None":
        t = with_jumps(task, self.t)
        if self.t[-1] != task.horizon or not OutputProgram(task, t).is_like(self.program):
            return None
        other = Dual(task, t, self._continuation(_RESUMED_GAP * self._gap, delay))
        other.first_share = SOLVER_SHARE
        return other

    def for_task(self, task: Task) -> Self:
        return type(self)(task, self.t)

    def restart(self, other: Self) -> None:
        self._begin(other.t, from_the_middle)

    @property
    def most_steps(self) -> int:
        return min(most_steps(self.task), MOST_PRICES // self.task.plant.n_outputs)

    @property
    def stationary_x(self) -> Array:
        return self._iterate.x

    def optimise(self, gap: Gap) -> None:
        """On a new grid solve roughly; unless that is all, correct by true sweeps and go on."""
        self._is_rough, wanted = gap.is_rough, gap._replace(share=_OWN_SHARE * gap.share)
        if self._is_new or gap.is_rough:
            self._converge(wanted._replace(share=max(wanted.share, _ROUGH_SHARE)), is_rough=True)
        if not gap.is_rough:
            self._correct_costate()
            if self._is_new:
                self.corrections.learn(simulate(self.task, self.controls, ROUGH).z, [])
            self.correct_program(self.x)
            self._converge(wanted)
        self._is_new, self.left_undone = gap.is_rough, self._gap / 2

    def _correct_costate(self) -> None:
        program, point = self.program, self.program(self._iterate.x)
        lagrangian = with_multipliers(
            self.task, self.tangent(), program.multipliers(self.multipliers)
        )
        prices = (point.gradient + self.multipliers @ point.jacobian)[program.ends]
        with suppress(FloatingPointError):  # Then there is no bound that it could improve.
            program.lag = costate_lag(self.task, lagrangian, prices)

    def likely_optimum(self, found: Trajectory) -> float:
        """The controls of a rough solve may be far from giving the outputs that it aims at."""
        return self._point.cost if self._is_rough else found.value

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        """After a rough solve, what is left undone is not the grid's fault."""
        if not self._is_rough:
            return super().review(attempt, assessment, allowed)
        losses = assessment.losses(replace(attempt.trajectory, z=self.tangent().z), True)
        losses = (losses - self.program.slack_by_step(self._iterate.x, self.multipliers)).clip(0)
        losses = np.maximum(losses, _NEIGHBOURS * maximum_filter1d(losses, 3))
        return Review(losses, self.left_undone, self.left_undone)

    @property
    def _realised_x(self) -> Array:
        """The vector, with the outputs that the midpoint rule gives for its controls."""
        x = self._iterate.x.copy()
        x[self.program.ends] = self._state.z
        return x

    def _converge(self, wanted_gap: Gap, is_rough: bool = False) -> None:
        least, lengths = _SMALLEST_GAP * self._gap, []
        if self._response.lag is not self.program.lag:
            self._sweep_back()
        self._point = self.program(self._iterate.x)
        self._make_room()
        wanted = max(wanted_gap(self._point.cost), least)
        scale = self._point.magnitude + self._gap / self.program.task.rtol
        for _ in range(_MOST_ITERATIONS):
            length, decrement = self._step(wanted, is_rough)
            self.iterations += 1
            _log.info(
                "Newton step %d on %d steps, gap %.2g",
                self.iterations,
                len(self._state.z),
                self._gap,
            )
            lengths.append(length)
            if len(lengths) >= _PATIENCE and sum(lengths[-_PATIENCE:]) < _LEAST_PROGRESS:
                break
            if np.abs(self._iterate.multipliers) @ self._terms(self._point) > _DIVERGED * scale:
                break
            wanted = max(wanted_gap(self._point.cost), least)
            if length < _CENTRED_LENGTH or decrement > _CENTRED_DECREMENT * self._gap:
                continue
            smoothing = self._response.gap(self._costate, self._state)
            if max(self._gap, smoothing / (1 - BARRIER_SHARE)) > _NEAR * wanted:
                self._shrink(max(_SHRINKING * self._gap, min(wanted, self._gap)), smoothing)
            elif decrement <= _FINAL_DECREMENT * wanted and self._is_realised(wanted, is_rough):
                self.x, self.multipliers = self._realised_x, self._iterate.multipliers
                self.theta, self.units = self._response.theta, self.program.sizes(self.x)
                return
        raise Unsolved("Newton's method on the dual did not converge")

    def _make_room(self) -> None:
        """Where a correction of the program has moved a row by more than its slack, widen that."""
        iterate, program = self._iterate, self.program
        moved = np.abs(self._point.excess + iterate.slacks) * ~program.is_equality
        self._iterate = iterate._replace(slacks=np.maximum(iterate.slacks, moved))

    def _shrink(self, gap: float, smoothing: float) -> None:
        """Go on to the next stage of the path; ``smoothing`` is what that loses now."""
        self._gap, aim = gap, (1 - BARRIER_SHARE) * gap
        if smoothing > aim:
            factor = max(aim / smoothing, _MOST_SHARPENING) ** SMOOTHING_POWER
            self._response.smoothing = self._response.smoothing * factor
            self._sweep_back()

    def _is_realised(self, gap: float, is_rough: bool) -> bool:
        """Whether the controls' outputs keep the rows, and are as good as those in x."""
        program, iterate = self.program, self._iterate
        points = iterate.x.copy(), self._realised_x
        for x in points:
            program.clear_kinks(x)
        aimed, true = map(program, points)
        # What the prices do not pay back: the bend of the cost, and room that is left to a limit.
        missed = self._state.z - iterate.x[program.ends]
        loss = true.cost - aimed.cost - np.sum(iterate.prices * missed)
        judged, share = (aimed, _WIDEST_INTERIOR) if is_rough else (true, 2 * _INTERIOR)
        excess = np.where(program.is_equality, np.abs(judged.excess), judged.excess)
        holds = (excess <= share * self._terms(judged))[program.is_stated].all()
        is_central = iterate.slacks @ iterate.multipliers <= 2 * BARRIER_SHARE * gap
        return bool(holds and (is_rough or (is_central and abs(loss) <= _REALISATION * gap)))

    def _terms(self, point: Linearisation) -> Array:
        """Return the size of the terms in each of the user's constraints, and 0 for other rows."""
        program, x = self.program, self._iterate.x
        sizes = program.sizes(x)
        sizes[program.ends] = np.maximum(
            np.abs(x[program.ends]), _LEAST_TERMS * sizes[program.ends]
        )
        return program.is_stated * (abs(point.jacobian) @ sizes)

    def _inputs(self, iterate: Iterate) -> Array:
        return (self.program.mean_u @ iterate.x).reshape(len(iterate.prices), -1)

    def _sweep_back(self) -> None:
        self._response.set_lag(self.program.lag)
        self._costate = self._response.backward(self._iterate.prices)

    def _step(self, wanted: float, is_rough: bool) -> _Step:
        program, iterate, point = self.program, self._iterate, self._point
        sizes, terms = program.sizes(iterate.x), self._terms(point)
        z, H, J = self._response.slopes(
            self._costate, self._state, sizes[program.ends[0]], self._damping, is_rough
        )
        hessian = program.hessian(iterate.x, iterate.multipliers)
        slope = point.gradient + iterate.multipliers @ point.jacobian
        slope += self._costate.input_slopes.ravel() @ program.mean_u
        slope[program.ends] -= iterate.prices
        widening = min(_INTERIOR * max(self._gap / wanted, 1), _WIDEST_INTERIOR)
        model = Model(
            slope=slope,
            hessian=hessian + sparse.diags_array(_PROXIMAL * self._gap / len(sizes) / sizes**2),
            excess=point.excess - widening * terms * ~program.is_equality,
            jacobian=point.jacobian,
            mismatch=iterate.x[program.ends].ravel() - z,
            H=H,
            J=J,
        )
        centre, stated = BARRIER_SHARE * self._gap * program.weights, terms > 0
        most = (
            _LARGEST_MULTIPLIER
            * self._gap
            / program.task.rtol
            * iterate.slacks[stated]
            / terms[stated]
        )
        centre[stated] = np.clip(most, _LEAST_BARRIER * centre[stated], centre[stated])
        try:
            step = newton_direction(program, iterate, model, centre)
        except linalg.LinAlgError:
            raise Unsolved("the Newton system of the dual is singular") from None
        decrement = step.prices.ravel() @ H @ step.prices.ravel() + step.x @ (hessian @ step.x)
        return _Step(self._search_line(step, z, decrement), decrement)

    def _search_line(self, step: Iterate, z: Array, decrement: float) -> float:
        """Move along the step, and return how far.

        The Lagrangian is convex in x and concave in π. As in Armijo's rule, what it bends away from
        its tangent in both must stay below what the step gains to first order.
        """
        iterate, point, costate = self._iterate, self._point, self._costate
        bound, multipliers, u = iterate.slacks > 0, iterate.multipliers, self._inputs(iterate)
        barrier = step.slacks[bound] ** 2 @ (multipliers[bound] / iterate.slacks[bound])
        slope_in_x = (point.gradient + multipliers @ point.jacobian) @ step.x
        gain, lengths = decrement + barrier, list[float]()

        def trial(length: float) -> tuple[float, tuple[Iterate, Linearisation, CostateSweep]]:
            moved = iterate.moved(step, length)
            there, answer = self.program(moved.x), costate
            bend = there.cost - point.cost + multipliers @ (there.excess - point.excess)
            bend += length * (length * barrier / 2 - slope_in_x)
            lengths.append(length)
            # After many, only the error of the sweeps is left. A step lets them catch up.
            is_last = len(lengths) > _MOST_BACKTRACKS
            if is_last or bend <= (1 - _ARMIJO) * length * gain + _NOISE * self._gap:
                answer = self._response.backward(moved.prices)
                bend += length * (step.prices.ravel() @ z) + costate.of_y0 - answer.of_y0
                bend += np.sum((costate.input_slopes - answer.input_slopes) * u)
            return bend * (not is_last) - length * gain, (moved, there, answer)

        options: Any = {
            "allowance": _NOISE * self._gap,
            "share": _ARMIJO,
            "shrinking": _BACKTRACKING,
        }
        if not (found := backtrack(trial, -gain, length=iterate.longest(step), **options)):
            raise Unsolved("the cost or the costate is not finite next to Newton's iterate")
        length, (moved, there, answer) = found
        if backtracks := len(lengths) - 1:
            self._damping = min(max(self._damping, _DAMPINGS[0]) * 2**backtracks, _DAMPINGS[1])
        else:
            self._damping /= _DAMPING_FALL
        self._response.follow(costate, answer, length)
        self._iterate, self._point, self._costate = moved, there, answer
        self._state = self._response.forward(self._inputs(moved))
        return length
