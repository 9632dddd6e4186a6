"""The nonlinear program on one grid: between controls and IPOPT's vectors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.model.tracing.expression import INPUT, Expression
from poslump.model.tracing.trace import Constraint
from poslump.solvers.methods.shooting.assembly import Copies, assemble
from poslump.solvers.methods.shooting.blocks import (
    Block,
    Structure,
    count_input_limits,
    end_block,
    interval_block,
)
from poslump.solvers.methods.shooting.ipopt import Ipopt
from poslump.solvers.methods.shooting.kinks import Points, smoothed
from poslump.solvers.methods.shooting.scales import Guess, Scales
from poslump.solvers.methods.shooting.schemes import RADAU_DIAGONAL, Scheme
from poslump.solvers.methods.shooting.templates import Template
from poslump.solvers.task import Controls, Task

# In the program's own units.
_OFF = 3e-7  # An interior-point method leaves an input that should be 0 about this far above.
_INTERIOR = 3e-8  # It also needs an interior, which z >= 0 at z = 0 lacks.
_BAND = 1e-8  # Half the width of an equality.
_LEAST_STRETCH = 1e-6  # At 0 the program is singular.
# The barrier has a term per bound, so the cost must weigh about as much as all of them.
_COST_WEIGHT, _CONTROLS_PER_WEIGHT = 10, 5
_KEPT_PROGRAMS = 6


@dataclass(frozen=True)
class Margins:
    """How much tighter than stated each constraint is imposed, so that it truly holds."""

    path: Array  # (step, constraint)
    terminal: Array  # And then the totals.
    attainable: Array | None = None  # (step, constraint, node): the most, where that is known.

    @classmethod
    def none(cls, task: Task, steps: int) -> "Margins":
        return cls(
            np.zeros((steps, len(task.formulas.path))),
            np.zeros(len(task.formulas.terminal + task.formulas.totals)),
        )


class Duals(NamedTuple):
    """IPOPT's own multipliers, for a warm start."""

    of_variables: Array
    of_rows: Array


@dataclass(frozen=True)
class Iterate:
    """Where IPOPT ended, in the problem's own units, and the program that it was given."""

    controls: Controls
    status: str
    objective: float
    y: Array  # (step, state): the program's own states at the ends of the steps.
    path_excess: Array  # (step, constraint, node)
    path_multipliers: Array  # Likewise.
    terminal_multipliers: Array  # And then those of the totals.
    move_multipliers: Array  # (step, input), if the inputs are held.
    slacks: Array  # By how much of its scale each constraint was let go; path, then terminal.
    duals: Duals
    scheme: Scheme
    scales: Scales
    margins: Margins
    smoothing: float

    @property
    def succeeded(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class Layout:
    """The indices of the program's variables, under their names in the blocks."""

    def __init__(self, task: Task, scheme: Scheme, steps: int) -> None:
        size, inputs, formulas = task.plant.n_states, task.plant.n_inputs, task.formulas
        self.free_channels = task.plant.dynamics.free_channels
        self.size = 0
        self.stretch = self._take(int(task.has_free_horizon))
        self.path_slacks = self._take(len(formulas.path))
        self.above = self._take(len(formulas.terminal))
        self.below = self._take(len(formulas.terminal))
        initial = self._take(size)
        widths = len(self.free_channels), inputs, len(scheme.unknown_nodes) * size
        by_step = self._take(steps * sum(widths)).reshape(steps, -1)
        self.theta, self.u, self.states = np.split(by_step, np.cumsum(widths[:2]), axis=1)
        self.last_u = self.u[-1] if task.holding else self._take(inputs)
        self.previous_u = self._take(inputs * bool(task.holding))
        self.earlier_u = np.vstack([self.previous_u, self.u[:-1, : len(self.previous_u)]])
        so_far = self._take((steps + 1) * len(formulas.totals)).reshape(steps + 1, -1)
        self.spent_before, self.spent = so_far[:-1], so_far[1:]
        self.ends = self.states[:, -size:]
        self.start, self.end = np.vstack([initial, self.ends[:-1]]), self.ends[-1]

    def _take(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)


class Programs:
    """Builds the programs of one plant, and keeps them for the next solve."""

    def __init__(self) -> None:
        self.built = self.iterations = 0
        self._blocks: dict[Structure, tuple[Block, Block]] = {}
        self._solvers: dict[tuple[Structure, int], tuple[Ipopt, Block, Block]] = {}

    def _solver(
        self, task: Task, structure: Structure, layout: Layout
    ) -> tuple[Ipopt, Block, Block]:
        steps = len(layout.u)
        if (structure, steps) not in self._solvers:
            if structure not in self._blocks:
                blocks = interval_block(task.plant, structure), end_block(task.plant, structure)
                self._blocks = {structure: blocks}
            interval, end = self._blocks[structure]
            parts = [
                Copies(interval, interval.variables.pack(vars(layout), steps)),
                Copies(end, end.variables.pack(vars(layout), 1)),
            ]
            self._solvers = dict(list(self._solvers.items())[1 - _KEPT_PROGRAMS :])
            self._solvers[structure, steps] = Ipopt(*assemble(parts, layout.size)), interval, end
            self.built += 1
        return self._solvers[structure, steps]

    def solve(
        self,
        task: Task,
        scheme: Scheme,
        guess: Guess,
        scales: Scales,
        margins: Margins,
        *,
        smoothing: float,
        is_near: bool = False,
        duals: Duals | None = None,
        least_violation: bool = False,
    ) -> Iterate:
        """Run IPOPT once. With ``least_violation`` it minimises the slacks in place of the cost."""
        task.monitor.last_iterate = guess.controls
        task.monitor.check()
        t, formulas, steps = guess.controls.t, task.formulas, len(guess.states)
        along = _templates(task, formulas.running, formulas.path, scales.along, smoothing)
        at_end = _templates(task, formulas.final, formulas.terminal, scales.at_end, smoothing)
        totals = [
            Template(smoothed(total.integrand, scales.along, smoothing), keep_time=False)
            for total in formulas.totals
        ]
        along_steps, end_steps, total_steps = (
            tuple(template.steps for template in group) for group in (along, at_end, totals)
        )
        layout = Layout(task, scheme, steps)
        solver, interval, end = self._solver(
            task,
            Structure(
                scheme,
                task.has_free_horizon,
                along_steps,
                end_steps,
                total_steps,
                bool(task.holding),
            ),
            layout,
        )

        weight = _COST_WEIGHT + (layout.theta.size + layout.u.size) / _CONTROLS_PER_WEIGHT
        shared = {
            "cost_weight": 0.0 if least_violation else weight / scales.cost,
            "penalty": weight if least_violation else 0.0,
            "input_scale": scales.inputs,
        }
        parameters = np.append(
            interval.parameters.pack(
                shared | _of_intervals(task, scheme, t, scales, along + totals), steps
            ),
            end.parameters.pack(shared | _of_end(task, t, scales, at_end), 1),
        )
        arguments = _variables(task, layout, guess, scales, margins, least_violation)
        arguments |= _row_bounds(task, scheme, t, scales, margins)
        if duals:
            arguments |= {"lam_x0": duals.of_variables, "lam_g0": duals.of_rows}
        result, status, iterations = solver.run(task.monitor, is_near, p=parameters, **arguments)
        self.iterations += iterations

        x, cost_unit = np.nan_to_num(result["x"]), 0.0 if least_violation else scales.cost / weight
        task.monitor.last_iterate = controls = _controls(task, layout, t, x, scales)
        task.monitor.check()
        excess, _ = _constraint_rows(task, result["g"], steps, len(scheme.nodes))
        path_duals, terminal_duals = _constraint_rows(
            task, result["lam_g"], steps, len(scheme.nodes)
        )
        return Iterate(
            controls=controls,
            status=status,
            objective=float(result["f"][0]) * cost_unit,
            y=x[layout.ends] * scales.states[1:],
            path_excess=(excess + x[layout.path_slacks, None]) * scales.path[..., None],
            path_multipliers=path_duals.clip(0) * cost_unit / scales.path[..., None],
            terminal_multipliers=np.append(terminal_duals, result["lam_x"][layout.spent[-1]])
            * cost_unit
            / scales.at_last,
            move_multipliers=_move_rows(task, scheme, result["lam_g"], steps)
            * cost_unit
            / scales.inputs,
            slacks=np.append(x[layout.path_slacks], x[layout.above] + x[layout.below]),
            duals=Duals(result["lam_x"], result["lam_g"]),
            scheme=scheme,
            scales=scales,
            margins=margins,
            smoothing=smoothing,
        )


def _templates(
    task: Task, cost: Expression, constraints: tuple[Constraint, ...], typical: Points, share: float
) -> list[Template]:
    expressions = cost, *(constraint.excess for constraint in constraints)
    return [
        Template(smoothed(e, typical, share), keep_time=task.has_free_horizon) for e in expressions
    ]


def _of_intervals(
    task: Task, scheme: Scheme, t: Array, scales: Scales, along: list[Template]
) -> dict[str, Any]:
    """Return the parameters of the intervals, each with a row per step."""
    starts, ends = scales.states[:-1], scales.states[1:]
    defect_weights = np.divide(1, ends, out=np.zeros_like(ends), where=ends > 0)
    if scheme.is_implicit:  # Divide each defect by about its slope in its own state.
        decays = task.flow.decays
        defect_weights /= RADAU_DIAGONAL + np.outer(np.diff(t) / scheme.substeps, decays)
    fixed = np.minimum(t, task.anchor)[:, None]
    moving = t[:, None] - fixed
    coefficients = (
        template.coefficients(scheme.times(t)).reshape(len(ends), -1) for template in along
    )
    return {
        "fixed_begin": fixed[:-1],
        "moving_begin": moving[:-1],
        "fixed_length": np.diff(fixed, axis=0),
        "moving_length": np.diff(moving, axis=0),
        "start_scale": starts,
        "end_scale": ends,
        "defect_weights": defect_weights,
        "path_weights": 1 / scales.path,
        "total_weights": 1 / scales.totals,
        **{f"coefficients_{i}": values for i, values in enumerate(coefficients)},
    }


def _of_end(task: Task, t: Array, scales: Scales, at_end: list[Template]) -> dict[str, Any]:
    return {
        "fixed_time": task.anchor,
        "moving_time": t[-1] - task.anchor,
        "end_scale": scales.states[-1],
        "terminal_weights": 1 / scales.terminal,
        **{f"coefficients_{i}": template.coefficients(t[-1:]) for i, template in enumerate(at_end)},
    }


def _variables(
    task: Task, layout: Layout, guess: Guess, scales: Scales, margins: Margins, has_slacks: bool
) -> dict[str, Array]:
    """Return where the variables start, and their bounds."""
    controls, unit = guess.controls, scales.inputs
    start, low, high = np.zeros(layout.size), np.zeros(layout.size), np.ones(layout.size)
    divisors, initial = np.where(scales.states > 0, scales.states, 1), layout.start[0]
    start[initial] = low[initial] = high[initial] = task.y0 / divisors[0]
    start[layout.states] = (guess.states / divisors[1:, None]).reshape(layout.states.shape)
    low[layout.states], high[layout.states] = -np.inf, np.inf
    start[layout.theta] = controls.theta[:, layout.free_channels]
    start[layout.u], high[layout.u] = controls.u[:-1] / unit, task.U.extent / unit
    if not task.holding:
        is_used = bool(task.formulas.final.used("u"))
        start[layout.last_u] = is_used * controls.u[-1] / unit
        high[layout.last_u] = is_used * task.U.extent / unit
    else:
        previous = layout.previous_u
        start[previous] = low[previous] = high[previous] = task.previous_input / unit
    most_spent = -margins.terminal[len(task.formulas.terminal) :] / scales.totals
    is_equality = [total.is_equality for total in task.formulas.totals]
    low[layout.spent], high[layout.spent], high[layout.spent_before[0]] = -np.inf, np.inf, 0
    low[layout.spent[-1]] = np.where(is_equality, most_spent - _BAND, -np.inf)
    high[layout.spent[-1]] = most_spent + _BAND
    # The part of the horizon that moves is a multiple of the guess's, which makes it about 1 too.
    least, most = (np.array(task.final_time_range) - task.anchor) / (controls.t[-1] - task.anchor)
    start[layout.stretch] = 1
    low[layout.stretch], high[layout.stretch] = min(max(least, _LEAST_STRETCH), most), most
    slacks = np.concatenate([layout.path_slacks, layout.above, layout.below])
    start[slacks], high[slacks] = (1.0, np.inf) if has_slacks else (0.0, 0.0)
    return {"x0": start, "lbx": low, "ubx": high}


def _row_bounds(
    task: Task, scheme: Scheme, t: Array, scales: Scales, margins: Margins
) -> dict[str, Array]:
    steps, formulas = len(margins.path), task.formulas
    wanted = np.repeat(margins.path[..., None], len(scheme.nodes), axis=2)
    if margins.attainable is not None:
        wanted = np.minimum(wanted, margins.attainable)
    path = _INTERIOR - wanted / scales.path[..., None]
    # The start of a step is the end of the one before, unless u changes there.
    path[:, np.array([not c.excess.depends_on(INPUT) for c in formulas.path], bool), 0] = np.inf
    equations = np.zeros((steps, _count_defects(task, scheme)))
    if task.holding:  # The moves go with the defects, as their bounds are symmetric too.
        holds = task.hold_of_step(t)
        moves = np.where(np.diff(holds, prepend=-1)[:, None], task.move_limits[holds], 0)
        equations = np.hstack([equations, moves / scales.inputs])
    limits = np.zeros(count_input_limits(task.U))
    high = np.hstack([equations, np.tile(limits, (steps, 1)), path.reshape(steps, -1)])
    low = np.hstack([-equations, np.full((steps, high.shape[1] - equations.shape[1]), -np.inf)])
    # An equality is a narrow band. IPOPT cannot take more equations than free variables, nor
    # dependent ones, and users state both.
    terminal = -margins.terminal[: len(formulas.terminal)] / scales.terminal
    band = _BAND * np.array([c.is_equality for c in formulas.terminal])
    return {
        "lbg": np.concatenate(
            [low.ravel(), limits - np.inf, np.where(band, terminal - band, -np.inf)]
        ),
        "ubg": np.concatenate([high.ravel(), limits, terminal + band]),
    }


def _count_defects(task: Task, scheme: Scheme) -> int:
    return len(scheme.unknown_nodes) * task.plant.n_states + len(task.formulas.totals)


def _by_step(task: Task, rows: Array, steps: int) -> Array:
    at_end = len(task.formulas.terminal) + count_input_limits(task.U)
    return rows[: len(rows) - at_end].reshape(steps, -1)


def _move_rows(task: Task, scheme: Scheme, rows: Array, steps: int) -> Array:
    if not task.holding:
        return np.zeros((steps, task.plant.n_inputs))
    return _by_step(task, rows, steps)[:, _count_defects(task, scheme) :][:, : task.plant.n_inputs]


def _constraint_rows(task: Task, rows: Array, steps: int, nodes: int) -> tuple[Array, Array]:
    """Return the rows of the path constraints, as (step, constraint, node), and of the terminal."""
    paths, first_terminal = len(task.formulas.path), len(rows) - len(task.formulas.terminal)
    by_step = _by_step(task, rows, steps)
    path = by_step[:, by_step.shape[1] - paths * nodes :]
    return path.reshape(steps, paths, nodes), rows[first_terminal:]


def _controls(task: Task, layout: Layout, t: Array, x: Array, scales: Scales) -> Controls:
    theta = np.zeros((len(t) - 1, task.plant.dynamics.n_channels))
    theta[:, layout.free_channels] = x[layout.theta].clip(0, 1)
    u = np.vstack([x[layout.u], x[layout.last_u]])
    u = task.keeping_holds(t, task.U.project(np.where(u < _OFF, 0, u) * scales.inputs))
    if task.has_free_horizon:
        t = task.stretched(t, task.anchor + (t[-1] - task.anchor) * x[layout.stretch][0])
    return Controls(t, theta, u)
