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

HORIZON = 4.0
_T = TypeVar("_T")


def bounds(model: str, scale: float | None = None) -> tuple[Any, Any]:
    """Return 0.5 W - 1.5 I and 1.5 W - 0.5 I for W = A / scale, by default A's spectral radius."""
    folder = os.environ.get("POSLUMP_DATA") or sys.exit("set POSLUMP_DATA to the data folder")
    A = poslump.read(Path(folder, "networks", f"{model}.ode.gz"), outputs="sum").lower
    W = A / (scale or abs(sparse.linalg.eigs(A, 1, v0=np.ones(A.shape[0]))[0][0]))
    identity = sparse.eye_array(A.shape[0], format="csr")
    return 0.5 * W - 1.5 * identity, 1.5 * W - 0.5 * identity


def running(t: Any, z: Any, u: Any, sin: Callable[[Any], Any] = np.sin) -> Any:
    return (z[0] - 1 - 0.75 * t * sin(2 * t) ** 2) ** 2 + 0.1 * u[0] ** 2


def system(lower: Any, upper: Any, output: int) -> poslump.PCS:
    size = lower.shape[0]
    row, inflow = np.arange(size) == output, np.full(size, 0.2)
    return poslump.PCS(lower, upper, row, B=inflow, U=poslump.Box([1.0]), x0=1)


def tracking(lower: Any, upper: Any, output: int) -> poslump.Problem:
    return poslump.Problem(system(lower, upper, output), poslump.Cost(running), HORIZON)


def timed(work: Callable[[], _T], repeats: int = 1) -> tuple[float, _T]:
    """Return the least wall time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def grid(side: int, cost: poslump.Cost) -> poslump.Problem:
    """The same family on a square grid with random weights; the output is a mean of states."""
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    W = sparse.csr_array(sparse.kronsum(path, path))
    W.data = np.random.default_rng(0).uniform(1 / 8, 3 / 8, W.nnz)
    identity = sparse.eye_array(side**2, format="csr")
    observed = np.arange(side**2) % 97 == 0
    inputs = {"B": np.full(side**2, 0.2), "U": poslump.Box([1.0]), "x0": 1}
    plant = poslump.PCS(
        0.5 * W - 1.5 * identity, 1.5 * W - 0.5 * identity, observed / observed.sum(), **inputs
    )
    return poslump.Problem(plant, cost, HORIZON)
