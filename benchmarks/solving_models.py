"""The tracking problem that the solver benchmarks share, on real networks."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

import poslump
from tests.large_models import square_grid

HORIZON, CAP = 4.0, 2.0
NETWORKS = {  # By reduced states: the name, the output and the scale.
    10: ("dom_Blatrix_2004c", 8, 9.473),
    17: ("moviegalaxies_905", 13, 19.71),
    55: ("plant_pol_vazquez_All_sites_pooled", 0, 1303.0),
    433: ("unicodelang", 3, 7.934),
    2718: ("openflights", 0, None),
    10962: ("arxiv_collab_cond_mat_1999", 1029, 24.43),
}
_T = TypeVar("_T")


def data(*parts: str) -> Path:
    folder = os.environ.get("POSLUMP_DATA") or sys.exit("set POSLUMP_DATA to the data folder")
    return Path(folder, *parts)


def bounds(model: str, scale: float | None = None) -> tuple[Any, Any]:
    """Return 0.5 W - 1.5 I and 1.5 W - 0.5 I for W = A / scale, by default A's spectral radius."""
    A = poslump.read(data("networks", f"{model}.ode.gz"), outputs="sum").lower
    W = A / (scale or abs(sparse.linalg.eigs(A, 1, v0=np.ones(A.shape[0]))[0][0]))
    identity = sparse.eye_array(A.shape[0], format="csr")
    return 0.5 * W - 1.5 * identity, 1.5 * W - 0.5 * identity


def running(t: Any, z: Any, u: Any, sin: Callable[[Any], Any] = np.sin) -> Any:
    return (z[0] - 1 - 0.75 * t * sin(2 * t) ** 2) ** 2 + 0.1 * u[0] ** 2


def system(lower: Any, upper: Any, output: int) -> poslump.PCS:
    size = lower.shape[0]
    row, inflow = np.arange(size) == output, np.full(size, 0.2)
    return poslump.PCS(lower, upper, row, B=inflow, U=poslump.Box([1.0]), x0=1)


def network(reduced_states: int) -> poslump.PCS:
    name, output, scale = NETWORKS[reduced_states]
    return system(*bounds(name, scale), output)


def linear(t: Any, z: Any, u: Any) -> Any:
    return (t - 2) * z[0] + 0.1 * u[0] ** 2


def tracking(plant: poslump.PCS, is_capped: bool = False) -> poslump.Problem:
    path = (lambda t, z, u: [z[0] <= CAP]) if is_capped else None
    return poslump.Problem(plant, poslump.Cost(running), HORIZON, path=path)


def timed(work: Callable[[], _T], repeats: int = 1) -> tuple[float, _T]:
    """Return the least wall time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def grid(side: int, cost: poslump.Cost) -> poslump.Problem:
    return poslump.Problem(square_grid(side), cost, HORIZON)
