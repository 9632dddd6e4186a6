"""Simulation of the full model with SciPy's integrators, which no solver uses."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from poslump.errors import ModelError, SolveError
from poslump.model.arguments import as_admissible
from poslump.model.arrays import as_finite, as_number
from poslump.model.bilinear import combined
from poslump.model.dynamics import SLACK, Dynamics
from poslump.model.frozen import Array, Frozen
from poslump.model.jumps import abrupt_times
from poslump.model.labelled import labelled
from poslump.model.problem import initial_state
from poslump.model.system import PCS, check_system

_RTOL = 1e-10
_FLOOR = 1e-22  # States this far below the largest are not followed to relative accuracy.
_DENSE_STATES, _AVERAGED_STATES = 400, 20_000
_STIFF, _STIFF_IF_SPARSE = 200, 10_000  # Sparse factors are slow, and fill in.
_LSODA_PATIENCE = 5000


class _Stuck(Exception):
    """Started near rest, LSODA may never notice stiffness, and crawls on with explicit steps."""


class StepFunction(Frozen):
    """A control that is constant on each step of the grid ``t``; call it with a time."""

    t: Array
    _on_step: Callable[[int], Any]

    def __init__(self, t: Array, on_step: Callable[[int], Any]) -> None:
        """``on_step(i)`` is the value from t[i] on; the last one holds at the final time only."""
        self._set(t=t, _on_step=on_step)

    def __call__(self, t: float) -> Any:
        if np.ndim(t):
            return np.array([self(time) for time in t])  # type: ignore[attr-defined]
        t = float(as_finite(t, "t"))
        if not 0 <= t <= self.t[-1] * (1 + 1e-12):
            raise ModelError(f"t = {t:g} is outside the horizon [0, {self.t[-1]:g}]")
        return self._on_step(int(np.searchsorted(self.t, t, side="right")) - 1)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A trajectory.

    Attributes
    ----------
    t, x, z
        The times, and for each a row of states and of outputs.
    """

    t: Array
    x: Array
    z: Array


def simulate(
    system: PCS, horizon: float, *, A: Any = None, u: Any = None, x0: Any = None, t: Any = None
) -> Simulation:
    """Integrate x' = (A + sum_k u_k N_k) x + B u, refusing controls that are not admissible.

    The integrator stops at the jumps and narrow peaks of a function of time. These are found from
    the comparisons that the function makes with t, and from its values at 8,193 even times. A
    pulse that lies between two of those times is missed if the function computes it from a plain
    number, as after ``float(t)``, ``math.sin(t)`` or in a SciPy interpolator. Put a time within
    such a pulse into ``t``.

    Parameters
    ----------
    system
        The `PCS`.
    horizon
        The final time.
    A
        A matrix or a function of time, such as ``solution.A``; by default the midpoint of the
        bounds. A system with reactions also takes their rates, such as ``solution.rates``.
    u
        A vector or a function of time, such as ``solution.u``; by default 0.
    x0
        The initial state, in place of the system's.
    t
        The increasing times to report. By default the grid of a solution's controls, or 101 times.
    """
    check_system(system)
    horizon, state = as_number(horizon, "horizon"), initial_state(system, x0)
    A = midpoint(system._dynamics) if A is None else A
    u = np.zeros(system.n_inputs) if u is None else u
    grids = [control.t for control in (A, u) if isinstance(control, StepFunction)]
    for grid in grids:
        if horizon > grid[-1] * (1 + 1e-12):
            raise ModelError(
                f"the controls end at t = {grid[-1]:g}, before the horizon {horizon:g}"
            )
    functions = {
        label: control
        for label, control in (("A", A), ("u", u))
        if callable(control) and not isinstance(control, StepFunction)
    }
    # Even stops renew the tolerance as x decays.
    even = 101 if functions or (t is None and not grids) else 2 if grids else 11
    stops = np.concatenate([*grids, np.linspace(0, horizon, even)])
    stops = np.unique(stops[stops <= horizon])
    times = stops if t is None else as_times(t, horizon)
    stops = np.union1d(stops, times)
    for label, function in functions.items() if horizon else ():
        stops = np.union1d(stops, abrupt_times(function, horizon, label))
    wanted = np.isin(stops, times)
    matrix, inputs = _checked(A, system, _matrix), _checked(u, system, _inputs)
    states = [state] if wanted[0] else []
    for keep, piece in zip(wanted[1:], pieces(system, stops, matrix, inputs, state), strict=True):
        if keep:
            states.append(np.maximum(piece.y[:, -1], 0))
    x = np.array(states)
    return Simulation(times, x, (system._outputs @ x.T).T)


def as_times(t: Any, horizon: float) -> Array:
    """Return increasing times within the horizon."""
    times = np.atleast_1d(as_finite(t, "t", signed=False))
    if times.ndim != 1 or not times.size or (np.diff(times) <= 0).any() or times[-1] > horizon:
        raise ModelError(f"t must be a list of increasing times from 0 to {horizon:g}")
    return times


def pieces(
    system: PCS,
    stops: Array,
    A: Any,
    u: Any,
    state: Array,
    sizes: Callable[[int], Array] | None = None,
    dense: bool = False,
) -> Iterator[Any]:
    """Yield SciPy's solution between each two stops, with its time counted from the first.

    ``sizes(i)`` gives the states' sizes on piece i, NaN where unknown. ``dense`` asks for
    dense output.
    """
    for i, (start, end) in enumerate(itertools.pairwise(stops)):
        controls = _on_piece(A, start), _on_piece(u, start)
        piece = _integrate(
            system, start, end, *controls, state, None if sizes is None else sizes(i), dense
        )
        state = piece.y[:, -1].copy()
        yield piece


def _on_piece(control: Any, start: float) -> Any:
    return control(start) if isinstance(control, StepFunction) else control


def _integrate(
    system: PCS,
    start: float,
    end: float,
    A: Any,
    u: Any,
    x: Array,
    sizes: Array | None,
    dense: bool,
) -> Any:
    length, small = end - start, system.n_states <= _DENSE_STATES
    last = np.nextafter(end, start)  # A control that jumps at the end belongs to the next piece.
    N, samples = system._N, (0, length / 2, length)
    push = None if callable(u) else system._B @ u
    # Adding sparse matrices costs far more than a product, so it is done only once for a piece.
    is_summed = bool(N) and not callable(A) and not callable(u)
    fixed = None if callable(A) else A + combined(N, u) if is_summed else A
    if fixed is not None and system.n_states <= 64:
        fixed = fixed.toarray()
    apart = () if is_summed else N

    calls = itertools.count()  # Since the last Jacobian.

    def matrix(s: float) -> Any:
        return A(min(start + s, last)) if fixed is None else fixed

    def inputs(s: float) -> Array:
        return u(min(start + s, last)) if callable(u) else u

    def inflow(s: float) -> Array:
        return system._B @ inputs(s) if push is None else push

    def slope(s: float, state: Array) -> Array:
        if options["method"] == "LSODA" and next(calls) > _LSODA_PATIENCE:
            raise _Stuck
        result = matrix(s) @ state + inflow(s)
        if apart:
            result += inputs(s) @ np.array([N_k @ state for N_k in apart])
        if not np.abs(result).max() < 1e300:
            raise overflow(start + s)
        return result

    def jacobian(s: float, state: Array) -> Any:
        nonlocal calls
        value, calls = matrix(s), itertools.count()
        if apart:
            value = value + combined(apart, inputs(s))
        return (value.toarray() if small else value.tocsc()) if sparse.issparse(value) else value

    decay = -system._dynamics.envelope.lower.min(initial=0)
    if N:
        diagonals = np.array([N_k.diagonal() for N_k in N])
        decay -= min((inputs(s) @ diagonals).min(initial=0) for s in samples)
    options: dict[str, Any] = {"method": "DOP853"}
    if decay * length > stiffness_limit(system.n_states):
        options = {"method": "LSODA" if small else "BDF", "jac": jacobian}
    elif callable(A) or callable(u):
        options = {"method": "RK45"}  # High order gains nothing on a control that may jump.
    # SciPy bounds the mean square of the errors, which lets single states of a large model stray.
    rtol = _RTOL * np.clip(_AVERAGED_STATES / system.n_states, 1e-3, 1)
    size = max(x.max(), length * max(inflow(s).max() for s in samples))
    if not size and callable(u):
        size = length * system._B.max()
    atol = (1e-14 if callable(u) and not x.any() else _FLOOR) * size
    if sizes is not None:
        atol = np.where(np.isnan(sizes), atol, rtol * sizes)
    options |= {"atol": np.clip(atol, 1e-300, 1e300), "dense_output": dense}
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            piece = solve_ivp(slope, (0, length), x, rtol=rtol, **options)
        except _Stuck:
            options["method"] = "Radau"
            piece = solve_ivp(slope, (0, length), x, rtol=rtol, **options)
    if not piece.success:
        raise SolveError(f"the simulation stopped at t = {start + piece.t[-1]:g}: {piece.message}")
    return piece


def stiffness_limit(size: int) -> float:
    """Return the fastest rate times the length of a piece from which implicit steps pay."""
    return _STIFF if size <= _DENSE_STATES else max(_STIFF_IF_SPARSE, size / 2)


def overflow(time: float) -> SolveError:
    """Return the error for growth beyond floating point."""
    return SolveError(
        f"the growth of the system overflows a double near t = {time:.4g}; "
        "shorten the horizon or narrow the bounds"
    )


def _checked(control: Any, system: PCS, check: Callable[[Any, PCS, str], Any]) -> Any:
    """Return the control with each of its values passed through ``check``."""
    if isinstance(control, StepFunction):
        grid = control.t
        return StepFunction(grid, lambda i: check(control(grid[i]), system, f"({grid[i]:g})"))
    if callable(control):
        return lambda t: check(control(t), system, f"({t:g})")
    return check(control, system, "")


def midpoint(dynamics: Dynamics) -> sparse.csr_array:
    return dynamics.at(np.full(dynamics.n_channels, 0.5))


def _matrix(value: Any, system: PCS, when: str) -> sparse.csr_array:
    return as_admissible(system, value, f"A{when}")


def _inputs(value: Any, system: PCS, when: str) -> Array:
    return as_input(system, value, f"u{when}")


def as_input(system: PCS, value: Any, label: str) -> Array:
    """Return a value that u(t) may have, up to rounding."""
    if found := labelled(value, label):
        value = found.along(-1, system.input_names, label, "input", fill=0)
    inputs = np.atleast_1d(as_finite(value, label))
    if inputs.shape != (system.n_inputs,):
        raise ModelError(
            f"{label} has shape {inputs.shape}, but there are {system.n_inputs} inputs"
        )
    if system.U is None:
        as_finite(inputs, label, signed=False)
    elif system.U._distance(inputs[None])[0] > SLACK:
        raise ModelError(f"{label} = {inputs} is outside U = {system.U}")
    return inputs
