"""Sparse LU factors of I - h A on a pattern that is fixed once.

For a Metzler A and a step that its growth allows, I - h A is an M-matrix, so no pivoting is needed.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from poslump._jit import inlined, lean_kernel
from poslump.model.dynamics import MatrixInterval
from poslump.model.frozen import Array


class Pattern(NamedTuple):
    """The rows of L + U in the order of elimination."""

    indptr: Array
    indices: Array
    diagonal: Array  # Where each row's pivot is stored.
    order: Array  # The state that is eliminated at each turn.
    places: Array  # Where each entry of A is stored.

    @property
    def work(self) -> float:
        """The multiplications in one factorisation."""
        return float(np.sum((self.indptr[1:] - self.diagonal) ** 2.0))


NO_PATTERN = Pattern(*(np.zeros(0, np.int64) for _ in range(5)))


_KNOWN: WeakKeyDictionary[MatrixInterval, Pattern] = WeakKeyDictionary()


def pattern_of(interval: MatrixInterval) -> Pattern:
    """Return the pattern, which repeated solves of one system share."""
    if interval not in _KNOWN:
        _KNOWN[interval] = _analyse(interval)
    return _KNOWN[interval]


def _analyse(interval: MatrixInterval) -> Pattern:
    """Order for little fill and find the pattern, by factoring a stand-in that cannot cancel."""
    size = interval.size
    links = interval.matrix(np.ones(len(interval.indices)))
    links = links + links.T
    stand_in = sparse.diags_array(links.sum(axis=1) + 1e-9) - links
    factors = splu(
        stand_in.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    filled = sparse.csr_array(abs(factors.L) + abs(factors.U))
    filled.sort_indices()
    turn = factors.perm_c.astype(np.int64)
    keys = np.repeat(np.arange(size), np.diff(filled.indptr)) * size + filled.indices
    return Pattern(
        filled.indptr.astype(np.int64),
        filled.indices.astype(np.int64),
        np.searchsorted(keys, np.arange(size) * (size + 1)),
        np.argsort(turn),
        np.searchsorted(keys, turn[interval.rows] * size + turn[interval.indices]),
    )


@lean_kernel
def factor(pattern: Pattern, entries: Array, h: float, lu: Array, work: Array) -> bool:
    """Fill ``lu``; return False if the step is too long for a positive pivot."""
    indptr, indices, diagonal, _, places = pattern
    for e in range(len(lu)):
        lu[e] = 0.0
    for e in range(len(entries)):
        lu[places[e]] = -h * entries[e]
    for i in range(len(diagonal)):
        lu[diagonal[i]] += 1.0
        for e in range(indptr[i], indptr[i + 1]):
            work[indices[e]] = lu[e]
        for e in range(indptr[i], diagonal[i]):
            j = indices[e]
            multiplier = work[j] = work[j] * lu[diagonal[j]]
            for f in range(diagonal[j] + 1, indptr[j + 1]):
                work[indices[f]] -= multiplier * lu[f]
        if not work[i] > 0:
            return False
        work[i] = 1.0 / work[i]
        for e in range(indptr[i], indptr[i + 1]):
            lu[e] = work[indices[e]]
    return True


@inlined
def solve(pattern: Pattern, lu: Array, transposed: bool, x: Array, work: Array) -> None:
    """Overwrite the right-hand side ``x`` with the solution."""
    indptr, indices, diagonal, order, _ = pattern
    size = len(order)
    for i in range(size):
        work[i] = x[order[i]]
    if transposed:
        for i in range(size):
            value = work[i] = work[i] * lu[diagonal[i]]
            for e in range(diagonal[i] + 1, indptr[i + 1]):
                work[indices[e]] -= lu[e] * value
        for i in range(size - 1, -1, -1):
            value = work[i]
            for e in range(indptr[i], diagonal[i]):
                work[indices[e]] -= lu[e] * value
    else:
        for i in range(size):
            value = work[i]
            for e in range(indptr[i], diagonal[i]):
                value -= lu[e] * work[indices[e]]
            work[i] = value
        for i in range(size - 1, -1, -1):
            value = work[i]
            for e in range(diagonal[i] + 1, indptr[i + 1]):
                value -= lu[e] * work[indices[e]]
            work[i] = value * lu[diagonal[i]]
    for i in range(size):
        x[order[i]] = work[i]
