"""The panels of a solution's controls, which are constant on each step of its grid."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from poslump.model.frozen import Array
from poslump.plot._style import COLOURS, as_label, counted, legend, name_ticks
from poslump.workflow.solution import Solution

_MOST_NAMES = 16
_MOST_STRIPES = 200  # About as many as a panel has pixels.
_SHARED_RANGE = 20  # Limits further apart than this would flatten an input on a common axis.
_NOISE = 1e-6  # Of its limit: an input below this is off, and must not fill the panel.
_SHADES = LinearSegmentedColormap.from_list("fraction", ["#EDF2F6", "#7DB5D8", "#0B5A8F"])


def free_rows(solution: Solution) -> Array:
    """Return the rows of the reduced matrix that have a choice."""
    interval = solution.lumping.reduced._interval
    return np.unique(interval.rows[interval.upper > interval.lower])


def panel_height(rows: int) -> float:
    """Return the inches that a chart of this many controls needs."""
    return max(0.8, 0.2 + 0.16 * rows) if rows <= _MOST_NAMES else 1.8


def draw_inputs(ax: Axes, solution: Solution) -> None:
    """Draw a few inputs as steps, and many as a chart of their shares of their limits."""
    system, t, inputs = solution.problem.system, solution.t, solution._inputs
    assert system.U is not None
    names, limits = system.input_names, system.U._unit
    if len(names) > len(COLOURS):
        shares = inputs[: max(len(t) - 1, 1)] / limits
        edges = t if len(t) > 1 else np.array([-0.05, 0.05])
        _chart(ax, edges, shares, names.__getitem__, "input", ["0", "limit"])
        return
    as_shares = limits.max() > _SHARED_RANGE * limits.min()
    if as_shares:
        inputs = inputs / limits
    # u(τ) is a decision of its own, which means something only if the final cost sees it.
    shows_last = len(t) == 1 or bool(solution.problem._formulas.final.used("u"))
    for values, name, limit, colour in zip(inputs.T, names, limits, COLOURS, strict=False):
        label = as_label(name) + (f" / {limit:.3g}" if as_shares else "")
        ax.stairs(values[:-1], t, baseline=None, color=colour, linewidth=1.5, label=label)
        if len(names) == 1:
            ax.stairs(values[:-1], t, fill=True, color=colour, alpha=0.15, linewidth=0)
        if shows_last:
            ax.plot(t[-1], values[-1], "o", color=colour, markersize=4, clip_on=False)
    top, limit = (inputs if shows_last else inputs[:-1]).max(), 1 if as_shares else limits.max()
    if top < _NOISE * limit:
        top = limit
    ax.set_ylim(-0.06 * top, 1.08 * top)
    ax.set_ylabel("input / limit" if as_shares else "input" if len(names) == 1 else "inputs")
    legend(ax)


def draw_matrix_controls(ax: Axes, solution: Solution, rows: Array) -> None:
    """Draw how far each of these rows lies from its lower to its upper bound."""
    reduced = solution.lumping.reduced
    _chart(
        ax,
        solution.t,
        solution._theta[:, rows],
        lambda i: reduced._name(int(rows[i])),
        "matrix row",
        ["lower bound", "upper bound"],
    )


def _chart(
    ax: Axes, t: Array, shares: Array, name: Callable[[int], str], noun: str, ends: list[str]
) -> None:
    """Shade a stripe for each column of ``shares``, which has a row for each step."""
    count = shares.shape[1]
    edges = np.arange(count + 1)
    if count <= _MOST_NAMES:
        name_ticks(ax.yaxis, edges[:-1] + 0.5, map(name, range(count)), fontsize="small")
        ax.hlines(edges[1:-1], t[0], t[-1], color="white", linewidth=1.5, zorder=2)
        ax.set_ylabel(f"{noun}s" if count > 1 else noun)
    else:
        # Sorting puts like controls side by side, so that a stripe can stand for several.
        steps, middles = np.diff(t), (t[1:] + t[:-1]) / (2 * t[-1])
        shares = shares[:, np.argsort(-(steps * (1 + middles)) @ shares, kind="stable")]
        edges = np.linspace(0, count, min(count, _MOST_STRIPES) + 1).round().astype(int)
        shares = np.add.reduceat(shares, edges[:-1], axis=1) / np.diff(edges)
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.set_ylabel(f"{counted(count, noun)},\nsorted")
    mesh = ax.pcolormesh(t, edges, shares.T, cmap=_SHADES, vmin=0, vmax=1, rasterized=True)
    ax.set_ylim(count, 0)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.025, 0.08, 0.025, 0.84)))
    bar.set_ticks([0, 1], labels=ends, fontsize="small")
    bar.ax.spines[:].set_visible(False)
