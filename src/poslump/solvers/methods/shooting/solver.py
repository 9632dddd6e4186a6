"""Direct multiple shooting on one grid: the program with its intervals, given to a library."""

from dataclasses import replace
from typing import Any

import numpy as np

from poslump.model.formulas import Role
from poslump.model.frozen import Array
from poslump.solvers.evaluation import FIRST_ACCURACY, Path, simulate
from poslump.solvers.grid import with_jumps
from poslump.solvers.integration.curves import step_at
from poslump.solvers.methods.shooting.choices import is_by_stages, is_linear_form, most_steps
from poslump.solvers.methods.shooting.exponential import ExponentialIntervals
from poslump.solvers.methods.shooting.scales import Scales, input_units, least_share
from poslump.solvers.methods.shooting.worst_cases import WorstCaseIntervals
from poslump.solvers.program import quadratic
from poslump.solvers.program.infeasibility import RestoringSolver
from poslump.solvers.program.library import Scaled
from poslump.solvers.program.statement import GridProgram
from poslump.solvers.program.variables import InputVariables, Variables
from poslump.solvers.search import Attempt, Gap
from poslump.solvers.task import Controls, Task, WarmStarts

_MOST_RESCALINGS = 5
# Many θ may be about as good, and the intervals are exact only at the last. So under limits a
# change is damped, and more so after each solve that broke one.
_PROXIMAL, _PROXIMAL_GROWTH = 0.1, 10
# The widths of a rounded kink, relative to its arguments: Newton steps overshoot a sharp one from
# afar. The last width is rtol, or at most this.
BLUNT_SMOOTHINGS, _FINAL_SMOOTHING = (0.2, 0.03, 0.005), 1e-3


class Shooting(RestoringSolver):
    """Each solve starts from the last answer, which also gives the units and the linearisation."""

    parts = 3

    def __init__(
        self, task: Task, guess: Controls, warm: WarmStarts, is_near: bool = False
    ) -> None:
        super().__init__(task, guess.t)
        self.posed = task  # The task that the program states.
        self.guess, self._warm, self._is_near = guess, warm, is_near
        self._input_units, self._least_share = task.U.unit, least_share(task, guess.t)
        self._largest_multiplier, self._has_built = 0.0, False
        self._library = self._scheme = ""
        self._intervals: Any = None  # Those of the last answer, while the grid stays.

    def optimise(self, gap: Gap) -> None:
        if not self.corrections.knows_truth and (true := self.outputs_of_guess()):
            self.corrections.learn(true, [])
        for smoothing in BLUNT_SMOOTHINGS[self._is_near :] if self._intervals is None else ():
            if self.posed.has_rounded_kinks:
                self.run(gap, smoothing)
        self.run(gap, min(self.posed.rtol, _FINAL_SMOOTHING))

    def outputs_of_guess(self) -> Path | None:
        """Return the true ones, if a new program would be off there and is worth correcting.

        The intervals take the given rates at their means. That error is not the fault of the step
        in which it breaks a limit, so refining that step would never remove it.
        """
        is_off = self.task.schedule.dosing.timetable.varies and not self.task.worst_cases
        if not (is_off and self._is_near):
            return None
        return simulate(self.task, self.guess, FIRST_ACCURACY).z

    def run(self, gap: Gap, smoothing: float) -> None:
        """Solve until the answer has about the sizes that its program assumed."""
        task = self.posed
        scales = Scales.around(task, self.guess, self._input_units)
        for _ in range(_MOST_RESCALINGS):
            self._solve_once(scales, gap, smoothing)
            self._input_units = input_units(task, self.guess, scales.inputs, self._least_share)
            assumed, scales = scales, Scales.around(task, self.guess, self._input_units)
            if assumed.serve_for(scales):
                break

    def _solve_once(self, scales: Scales, gap: Gap, smoothing: float) -> None:
        task, variables = self.posed, Variables()
        task.monitor.last_iterate = self.guess
        task.monitor.check()
        inputs = InputVariables(task, self.guess, scales.inputs, variables)
        intervals = self._transcribe(scales, inputs, variables)
        program = GridProgram(task, variables, inputs, intervals.outputs, smoothing)
        intervals.add_rows(program)
        program.assemble()
        self.program, self.units = program, variables.units
        self.correct_program(variables.start)

        scaled = Scaled(program, self._largest_multiplier)
        wanted = gap(scaled.point.cost)
        if self._is_near and self.damping and intervals.changes is not None:
            scaled.damp(intervals.changes, self.damping * gap.allowed(scaled.point.cost))
        if program.is_quadratic and task.is_convex and not intervals.equations:
            self._library, found = "piqp", quadratic.solve(scaled, wanted, is_by_stages(task))
        else:
            from poslump.solvers.program import nonlinear  # CasADi is slow to load.

            self._library, blocks = "ipopt", self._blocks
            found = nonlinear.solve(scaled, intervals.equations, blocks, wanted, self._is_near)
        self.x, self.multipliers, iterations = found
        self.iterations += iterations
        if not program.margins.any():
            worths = np.abs(self.multipliers) * program.row_units(scaled.point, self.units)
            limits = (worths[own.rows].max() for own in program.limits)
            self._largest_multiplier = max(limits, default=0.0) / scaled.cost_unit
        self.t, self.theta = intervals.read(self.x)
        self._intervals, self._scheme, self._is_near = intervals, intervals.scheme, True
        self.guess = task.monitor.last_iterate = Controls(self.t, self.theta, inputs.read(self.x))

    @property
    def damping(self) -> float:
        """The allowed widths that it costs to change every θ by its whole range."""
        return self.task.is_constrained * _PROXIMAL * _PROXIMAL_GROWTH**self.corrections.failures

    def _transcribe(self, scales: Scales, inputs: InputVariables, variables: Variables) -> Any:
        given = self.posed, self.guess, scales, inputs, variables
        if self.posed.worst_cases:
            return WorstCaseIntervals(*given)
        if is_linear_form(self.posed):
            return ExponentialIntervals(*given)
        from poslump.solvers.methods.shooting.collocation import CollocatedIntervals

        earlier = self.x[self._intervals.unknowns] if self._intervals else None
        return CollocatedIntervals(*given, self._blocks, earlier)

    @property
    def _blocks(self) -> Any:
        from poslump.solvers.program.nonlinear import Blocks

        if self._warm.programs is None:
            self._warm.programs, self._has_built = Blocks(), True
        return self._warm.programs

    def own_errors(self, attempt: Attempt) -> Array:
        """The error of the quadrature, and the room that the rows leave to the true trajectory."""
        task, program, t = self.task, self.program, self.t
        if task.switched or (is_linear_form(task) and len(task.plant.dynamics.free_channels)):
            return np.zeros(len(t) - 1)  # Its θ cannot be held over several steps.
        error = 0.0 if task.ends.is_free else abs(attempt.trajectory.value - program(self.x).cost)
        errors = error * np.diff(t) / t[-1]
        for own, found in zip(program.limits, attempt.violations, strict=True):
            if own.term.role is Role.PATH:
                piece = step_at(attempt.trajectory.controls.t, (t[:-1] + t[1:]) / 2)
                room = -found.excess[piece] - program.margins[own.rows].max(axis=1)
                errors += self.multipliers[own.rows].sum(axis=1).clip(0) * np.abs(room)
        return errors

    def refine(self, t: Array, gap: float) -> None:
        super().refine(t, gap)
        self.guess, self._intervals = self.guess.on(t), None

    def _like(self, task: Task, guess: Controls, is_near: bool) -> "Shooting":
        return Shooting(task, guess, self._warm, is_near)

    def for_task(self, task: Task) -> "Shooting":
        other = self._like(task, self.guess, is_near=False)
        other._input_units = self._input_units
        return other

    def restart(self, other: "Shooting") -> None:
        self.guess, self._input_units = other.guess, other._input_units
        self._intervals, self._is_near = None, False
        self.iterations += other.iterations

    def resumed(self, task: Task, delay: float) -> "Shooting | None":
        t = task.ends.stretched(self.t, self.t[-1])
        if task.ends.fixed_until or (t[-1] != self.t[-1] and task.schedule.holding):
            return None  # The jumps need not lie where they did.
        guess = replace(self.guess.later(delay), t=t).on(with_jumps(task, t))
        other = self._like(task, guess, is_near=True)
        other._input_units, other._largest_multiplier = self._input_units, self._largest_multiplier
        if len(task.formulas.limits) == len(self.corrections.room):
            other.corrections.room = self.corrections.room.copy()
        return other

    @property
    def most_steps(self) -> int:
        return most_steps(self.posed)

    @property
    def stats(self) -> dict[str, Any]:
        facts = {
            "library": self._library,
            "scheme": self._scheme,
            "programs_built": int(self._has_built),
        }
        return super().stats | facts
