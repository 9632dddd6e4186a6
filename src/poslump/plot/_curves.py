"""Curves and bands over time, on a scale that shows all of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import NullLocator, SymmetricalLogLocator

from poslump.model.frozen import Array

_LINEAR_RANGE = 100  # A curve that is smaller than another by more than this looks like zero.


def bundle(ax: Axes, t: Array, columns: Array, colour: str, label: str) -> None:
    """Draw more curves than there are colours, fainter the more they are."""
    count = columns.shape[1]
    faintness = float(np.clip(4 / np.sqrt(count), 0.04, 0.8))
    if len(t) == 1:
        ax.plot(np.repeat(t, count), columns[0], "_", color=colour, alpha=faintness)
    points = np.stack(np.broadcast_arrays(t, columns.T), axis=-1)
    lines = LineCollection(list(points), colors=colour, linewidths=0.8, alpha=faintness)
    lines.set_rasterized(count > 200)  # Keeps a PDF small.
    ax.add_collection(lines)
    ax.plot([], [], color=colour, linewidth=1, label=label)
    ax.autoscale_view()


def band(ax: Axes, t: Array, lower: Array, upper: Array, colour: str, **keywords: Any) -> None:
    """Shade from lower to upper, and off the axes where one is infinite. The limits stay put."""
    ends = np.concatenate([lower, upper[::-1]])
    far = 1e3 * min(float(np.abs(ends[np.isfinite(ends)]).max(initial=0)) or 1.0, 1e300)
    outline = np.column_stack([np.concatenate([t, t[::-1]]), ends.clip(-far, far)])
    # A band at a single time has no area, so it is drawn as a thick stroke.
    width = 8 if t[0] == t[-1] else 0
    shade = PolyCollection([outline], color=colour, alpha=0.2, linewidth=width, **keywords)
    ax.add_collection(shade, autolim=False)


def fit_scale(ax: Axes, curves: Iterable[Array]) -> None:
    """Turn to a logarithmic scale if a linear one would flatten a curve, or half of one."""
    finite = [curve[np.isfinite(curve)] for curve in curves]
    finite = [curve for curve in finite if curve.any()]
    if not finite:
        return
    starts = np.array([abs(curve[0]) or np.inf for curve in finite])
    halves = [curve[: (len(curve) + 1) // 2] if curve[0] else curve for curve in finite]
    sizes, large = [np.abs(half).max() for half in halves], np.abs(np.concatenate(finite)).max()
    # Among many curves, a few tiny ones do not decide.
    small, floor = np.quantile([sizes, np.minimum(sizes, starts)], 0.05, axis=1, method="lower")
    if large / _LINEAR_RANGE <= small:
        return
    if ax.dataLim.y0 > floor / _LINEAR_RANGE**2:
        ax.set_yscale("log")
        return
    # This scale holds zero and signs, and has no kink that could pass for a switch of a control.
    width = 10 ** np.floor(np.log10(floor))
    ax.set_yscale("asinh", linear_width=width / 10)
    ticks = SymmetricalLogLocator(linthresh=width, base=10)
    ticks.set_params(numticks=7)
    ax.yaxis.set_major_locator(ticks)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.autoscale(axis="y")


def time_axis(ax: Axes, t: Array, label: str = "time") -> None:
    """Label the horizontal axis, and make it span these times."""
    ax.set_xlabel(label)
    if t[-1] > t[0]:
        ax.set_xlim(t[0], t[-1])
    else:
        ax.set_xlim(t[0] - (t[0] or 1), t[0] + (t[0] or 1))
        ax.set_xticks(t[:1])
