"""A control set given by linear inequalities."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls

from poslump.errors import ModelError, SolveError
from poslump.model.arrays import as_finite
from poslump.model.frozen import Array
from poslump.model.sets import MAX_VERTICES, ControlSet

_MAX_BASES = 50_000


class Polytope(ControlSet):
    """The inputs with u >= 0 and G u <= h.

    Parameters
    ----------
    G
        One row per inequality. Together they must bound every input.
    h
        The right-hand sides, all >= 0 so that the set holds the origin.
    """

    G: Array
    h: Array

    def __init__(self, G: Any, h: Any) -> None:
        G = np.atleast_2d(as_finite(G, "Polytope: G"))
        h = np.atleast_1d(as_finite(h, "Polytope: h"))
        if G.ndim != 2 or not G.size or h.shape != G.shape[:1]:
            raise ModelError(f"Polytope: G has shape {G.shape} but h {h.shape}; give one h per row")
        if (h < 0).any():
            row = int(np.argmin(h))
            raise ModelError(
                f"Polytope: h[{row}] = {h[row]:g} < 0 leaves the origin out of the set"
            )
        self._set(G=G, h=h, _extent=_extents(G, h))

    def _arguments(self) -> dict[str, Any]:
        return {"G": self.G.tolist(), "h": self.h.tolist()}

    def _inequalities(self) -> tuple[Array, Array]:
        return self.G, self.h

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        """Unit normals and offsets of all faces, with each input in units of its extent."""
        normals, offsets = _unit_rows(self.G * self._unit, self.h)
        size = len(self._extent)
        return np.vstack([normals, -np.eye(size)]), np.concatenate([offsets, np.zeros(size)])

    @cached_property
    def _corners(self) -> Array | None:
        normals, offsets = self._faces
        count, size = normals.shape
        if math.comb(count, size) * size**2 > 25 * _MAX_BASES:
            return None
        bases = np.array(list(itertools.combinations(range(count), size)))
        corners = intersections(normals, offsets, bases)
        corners = corners[np.unique(corners.round(11), axis=0, return_index=True)[1]]
        return np.maximum(corners, 0) * self._unit if len(corners) <= MAX_VERTICES else None

    def _vertices(self) -> Array | None:
        return self._corners

    def _lowest(self, slopes: Array) -> Array:
        if self._corners is not None:
            return self._corners[np.argmin(slopes @ self._corners.T, axis=1)]
        normals, offsets = self._faces
        scaled = slopes * self._unit
        scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), np.finfo(float).tiny)
        blocks = sparse.kron(sparse.eye_array(len(slopes)), normals, format="csr")
        tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
        result = linprog(scaled.ravel(), blocks, np.tile(offsets, len(slopes)), options=tight)
        if not result.success:
            raise SolveError(f"the linear program over the Polytope failed: {result.message}")
        return np.maximum(result.x.reshape(slopes.shape), 0) * self._unit

    def _project(self, points: Array) -> Array:
        normals, offsets = self._faces
        result = points / self._unit
        excess = result @ normals.T - offsets
        target = np.append(np.zeros(normals.shape[1]), 1.0)
        pending = np.flatnonzero(excess.max(axis=1) > 1e-14)
        while len(pending):
            # The least-distance problem as non-negative least squares (Lawson and Hanson).
            row, pending = pending[0], pending[1:]
            size = excess[row].max()
            system = np.vstack([-normals.T, excess[row] / size])
            weights = nnls(system, target, maxiter=50 * len(offsets))[0]
            residual = system @ weights - target
            result[row] -= size * residual[:-1] / residual[-1]
            # Most of the other points land on the same faces, which one product settles.
            faces = normals[weights > 0]
            multipliers = excess[pending][:, weights > 0] @ np.linalg.pinv(faces @ faces.T)
            landed = result[pending] - multipliers @ faces
            outside = landed @ normals.T - offsets
            outside[:, weights > 0] = np.abs(outside[:, weights > 0])
            fits = (multipliers >= 0).all(axis=1) & (outside <= 1e-12).all(axis=1)
            result[pending[fits]], pending = landed[fits], pending[~fits]
        return np.clip(result * self._unit, 0, self._extent)


def intersections(normals: Array, offsets: Array, bases: Array) -> Array:
    """Return the points where the faces of each basis meet and no other face cuts them off."""
    bases = bases[np.abs(np.linalg.det(normals[bases])) > 1e-13]
    points = np.linalg.solve(normals[bases], offsets[bases][..., None])[..., 0]
    return points[(points @ normals.T - offsets).max(axis=1, initial=0) <= 1e-11]


def _unit_rows(G: Array, h: Array) -> tuple[Array, Array]:
    norms = np.hypot.reduce(G, axis=1, initial=0)
    used = norms > 0
    return G[used] / norms[used, None], h[used] / norms[used]


def _extents(G: Array, h: Array) -> Array:
    """Return the largest value of each input, refusing an unbounded one."""
    # The tolerances of the LP solver are absolute, so bring the inputs near 1 first.
    reach = np.abs(G[h > 0] / h[h > 0, None]).max(axis=0, initial=0)
    unit = 1 / np.where(reach > 0, reach, reach.max() or 1.0)
    normals, offsets = _unit_rows(G * unit, h)
    extents = np.empty(len(unit))
    for j, direction in enumerate(np.eye(len(unit))):
        result = linprog(-direction, normals, offsets) if len(normals) else None
        if result is None or not result.success:
            raise ModelError(f"Polytope: input {j} is unbounded; add a row that limits it")
        extents[j] = max(result.x[j], 0.0)
    return extents * unit
