"""A solution over time: its outputs on both models, its inputs and its matrix controls."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from poslump._display import bracket_text
from poslump.errors import ModelError
from poslump.io.wording import counted
from poslump.model.frozen import Array
from poslump.model.simulation import StepFunction, simulate
from poslump.plot._controls import Panel, control_panels
from poslump.plot._curves import band, bundle, fit_scale, time_axis
from poslump.plot._limits import output_limits
from poslump.plot._style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    RINGS,
    VALUE_NAMES,
    as_label,
    check_kind,
    legend,
    panels,
)
from poslump.workflow import reachability
from poslump.workflow.solution import Solution
from poslump.workflow.verification import Verification

_LONG_STEP = 0.021  # Of the horizon: a straight line across more would show corners.
_MOST_RINGS = 25
_LIMIT_TIMES = 1001
_FAR_LIMIT = 3  # Times the height of the bands: a limit further from them would flatten them.


def solution(
    solution: Solution, ax: Any = None, *, verification: Verification | None = None
) -> Array:
    """Draw the outputs, the inputs and the matrix controls of a solution over time.

    Lines are the reduced model's outputs, and rings the full model's under the lifted controls.
    The matrix controls show how far each row of R(t) lies from its lower to its upper bound; the
    rows of A(t) in that block do the same. Of more than 16 controls, those that never leave a bound
    are counted and not drawn. With reactions the controls are the rates, under the text of one
    reaction of each merged group. Of more than 16 groups the 10 busiest are named, and one more
    panel shows all.

    A robust solution also gets the band of all outputs that some A(t) can cause, and the path
    constraints that bound a single output. Its lines and matrix controls are the worst case for
    the cost.

    Parameters
    ----------
    solution
        The result of `solve`.
    ax
        Axes for the outputs, the inputs (if there are any) and the matrix controls (unless
        lower = upper), in this order. With fewer axes, the later panels are left out. By default
        a new figure.
    verification
        The result of ``solution.verify()``, to save simulating the full model again.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each panel.
    """
    check_kind(solution, Solution, "solution", "poslump.solve")
    if verification is None:
        verification = solution.verify()
    check_kind(verification, Verification, "verification", "solution.verify()")
    if verification.z.shape != solution.z.shape or not np.array_equal(verification.t, solution.t):
        raise ModelError("verification belongs to another solution: its grid or outputs differ")
    parts = {"outputs": Panel(2.3, lambda ax: _draw_outputs(ax, solution, verification))}
    parts |= control_panels(solution)
    width = 9.5 if solution.problem.system.vary == "rates" else 7.5  # Reactions have long labels.
    axes = panels(ax, {name: part.height for name, part in parts.items()}, width=width)
    for panel, part in zip(axes, parts.values(), strict=False):
        part.draw(panel)
        shares_last = panel is not axes[-1] and panel.get_shared_x_axes().joined(panel, axes[-1])
        time_axis(panel, solution.t, "" if shares_last else "time")
    return axes


def _draw_outputs(ax: Axes, solution: Solution, verification: Verification) -> None:
    system, names = solution.problem.system, solution.problem.system.output_names
    t, z = _smooth_outputs(solution)
    steps = _ringed_steps(solution, verification)
    rings = {**RINGS, "clip_on": False, "in_layout": False, "zorder": 3}
    if len(names) <= len(COLOURS):
        for i, (name, colour) in enumerate(zip(names, COLOURS, strict=False)):
            marker = "." if len(t) == 1 else ""
            ax.plot(t, z[:, i], color=colour, marker=marker, label=as_label(name))
            ax.plot(solution.t[steps], verification.z[steps, i], color=colour, **rings)
    else:
        bundle(ax, t, z, BLUE, counted(len(names), "output"))
        for i in _ringed_outputs(solution, verification):
            ax.plot(t, z[:, i], color=INK, linewidth=0.8)
            ax.plot(solution.t[steps], verification.z[steps, i], color=INK, **rings)
    fit_scale(ax, _draw_bands(ax, solution).T if solution.problem.robust else z.T)
    ax.set_ylabel("output" if len(names) == 1 else "outputs")
    ax.set_title(_headline(solution), loc="left", fontsize="medium")
    reduced = f"reduced model\n{counted(solution.lumping.reduced.n_states, 'state')}"
    full = f"full model\n{counted(system.n_states, 'state')}"
    full += "" if verification.ok else "\nVERIFICATION FAILED"
    # Empty lines, so that a legend that the caller makes anew has these entries too.
    ax.plot([], [], color=INK, label=reduced)
    ax.plot([], [], color=INK, label=full, **RINGS)
    legend(ax)


def _draw_bands(ax: Axes, solution: Solution) -> Array:
    """Draw what the outputs can be and their limits; return the larger end of each band."""
    t, lower, upper = reachability.output_band(solution)
    is_few = lower.shape[1] <= len(COLOURS)
    if is_few:
        for low, high, colour in zip(lower.T, upper.T, COLOURS, strict=False):
            band(ax, t, low, high, colour)
    else:
        band(ax, t, lower.min(axis=1), upper.max(axis=1), BLUE)
    least, most = lower.min(), upper.max()
    ax.update_datalim([(t[0], least), (t[-1], most)])
    ax.fill_between([], [], color=GREY, alpha=0.3, linewidth=0, label="under any A(t)")
    times, is_limited = np.linspace(0, solution.horizon, _LIMIT_TIMES), False
    margin = _FAR_LIMIT * (most - least)
    for output, limit in output_limits(solution.problem, times):
        is_near = (least - margin <= limit) & (limit <= most + margin)
        colour = COLOURS[output] if is_few and lower.shape[1] > 1 else INK
        ax.plot(times, np.where(is_near, limit, np.nan), "--", color=colour, linewidth=1)
        is_limited |= bool(is_near.any())
    if is_limited:
        ax.plot([], [], "--", color=INK, linewidth=1, label="limit")
    ax.autoscale_view()
    return np.maximum(np.abs(lower), np.abs(upper))


def _headline(solution: Solution) -> str:
    name, bracket = VALUE_NAMES[solution.sense], bracket_text(solution.bounds, 4)
    case = "in the worst case, " if solution.problem.robust else ""
    if solution.status == "optimal":
        return f"{case}{name} ≈ {solution.value:.4g}"
    return f"{case}best cost found {solution.value:.4g}; {name} lies in {bracket}"


def _smooth_outputs(solution: Solution) -> tuple[Array, Array]:
    """Return times and outputs: the solution's own, with its long steps filled in by simulation."""
    t, reduced = solution.t, solution.lumping.reduced
    times, outputs, longest = [t], [solution.z], _LONG_STEP * solution.horizon
    for step in np.flatnonzero(np.diff(t) > longest):
        start, length = t[step], t[step + 1] - t[step]
        inside = np.linspace(0, length, int(np.ceil(2 * length / longest)) + 1)[1:-1]
        A, u = (_held(control(start), length) for control in (solution.R, solution.u))
        run = simulate(reduced, inside[-1], A=A, u=u, x0=solution.y[step].clip(0), t=inside)
        times.append(start + inside)
        outputs.append(run.z)
    order = np.argsort(np.concatenate(times), kind="stable")
    return np.concatenate(times)[order], np.vstack(outputs)[order]


def _held(value: Any, length: float) -> StepFunction:
    return StepFunction(np.array([0, length]), lambda step: value)


def _misfit(solution: Solution, verification: Verification) -> Array:
    sizes = np.abs(solution.z).max(axis=0)
    return np.abs(verification.z - solution.z) / np.where(sizes > 0, sizes, 1)


def _ringed_steps(solution: Solution, verification: Verification) -> Array:
    """Return grid points spread evenly in time, and after a failure the worst one too."""
    t, even = solution.t, np.linspace(0, solution.horizon, _MOST_RINGS)
    steps = np.abs(t[:, None] - even).argmin(axis=0)
    if not verification.ok:
        steps = np.append(steps, _misfit(solution, verification).max(axis=1).argmax())
    return np.unique(steps)


def _ringed_outputs(solution: Solution, verification: Verification) -> Array:
    """Return the lowest, a middle and the highest output, and after a failure the worst one too."""
    order = np.argsort(solution.z.mean(axis=0))
    outputs = order[[0, len(order) // 2, -1]]
    if not verification.ok:
        outputs = np.append(outputs, _misfit(solution, verification).max(axis=0).argmax())
    return np.unique(outputs)
