"""A system as the solvers see it: plain numbers, already checked, and no names."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from poslump.model.arrays import row_of_entries
from poslump.model.dynamics import Dynamics
from poslump.model.frozen import Array


class InputSet(NamedTuple):
    """The geometry of U, as `ControlSet` defines it. The functions take one point per row."""

    extent: Array
    unit: Array
    lowest: Callable[[Array], Array]
    project: Callable[[Array], Array]
    distance: Callable[[Array], Array]
    vertices: Callable[[], Array | None]
    inequalities: Callable[[], tuple[Array, Array]]
    is_box: bool
    is_ball: bool


class Plant(NamedTuple):
    """y' = (A(θ) + sum_k u_k N_k) y + B u and z = O y, with u in U."""

    dynamics: Dynamics
    B: sparse.csr_array
    outputs: sparse.csr_array
    U: InputSet
    N: tuple[sparse.csr_array, ...] = ()  # Empty, or one for each input.

    @property
    def n_states(self) -> int:
        return self.B.shape[0]

    @property
    def n_inputs(self) -> int:
        return self.B.shape[1]

    @property
    def n_outputs(self) -> int:
        return self.outputs.shape[0]

    @property
    def output_signs(self) -> tuple[Array, Array]:
        """The limits, 0 or infinite, that the signs of O put on each output."""
        rows, weights = row_of_entries(self.outputs.indptr), self.outputs.data
        low, high = np.zeros((2, self.n_outputs))
        low[rows[weights < 0]] = -np.inf
        high[rows[weights > 0]] = np.inf
        return low, high

    def observe(self, y: Array) -> tuple[Array, Array]:
        """Return z and the size |O| y of its terms, as (output, time), for y as (time, state)."""
        seen = np.unique(self.outputs.indices)  # SciPy would copy all of y to transpose it.
        rows, states = self.outputs[:, seen], y[:, seen].T
        return rows @ states, abs(rows) @ states
