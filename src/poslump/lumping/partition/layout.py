"""The arrays that the compiled loops work on.

Weights and flows leave the range of a double, so each is a float times 2 ** scale.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from poslump.model.dynamics import MatrixInterval
from poslump.model.frozen import Array

# A whole number that kernels cast to int64, so that what they call is compiled for one type only.
Integer = Any

UNTOUCHED = np.iinfo(np.int32).min

STATE = np.dtype(
    [
        # The flow into the current splitter under each bound, and the magnitudes summed into it.
        ("lower", "f8"),
        ("upper", "f8"),
        ("lower_size", "f8"),
        ("upper_size", "f8"),
        ("flow_scale", "i4"),  # UNTOUCHED while there is no flow.
        ("position", "i4"),  # In `members`; -1 if the state is dropped or alone in its block.
        ("weight", "f8"),
        ("scale", "i4"),
        ("block", "i4"),  # -1 if the state is dropped.
    ],
    align=True,
)

# A block is members[start:end]. While a splitter is applied, `marked` of them have a flow into it,
# and `like` is a state whose flow all of those share, or -1.
BLOCK = np.dtype(
    [(name, "i4") for name in ("start", "end", "marked", "like", "status")], align=True
)

# A block's status as a splitter: it has served since it last changed, is in the queue, was skipped
# as the largest part of a split, or is there from the start. The last two wait for a sweep.
USED, QUEUED, SKIPPED, FRESH = range(4)


class Work(NamedTuple):
    """A partition and the scratch space of its refinement; each array has room for all states."""

    states: Array
    members: Array
    blocks: Array
    queue: Array  # Circular; its length is a power of two.
    touched: Array
    touched_blocks: Array


class Rows(NamedTuple):
    """Two matrices on one CSR pattern: read-only int32 and float64, so kernels compile once."""

    indptr: Array
    indices: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, source: MatrixInterval | sparse.csr_array) -> "Rows":
        """Wrap an interval, or one matrix as both bounds."""
        if isinstance(source, MatrixInterval):
            lower, upper = source.lower, source.upper
        else:
            lower = upper = source.data
        return cls(integers(source.indptr), integers(source.indices), reals(lower), reals(upper))

    def above(self, matrices: Sequence[sparse.csr_array]) -> "Rows":
        """Return these rows followed by those of each matrix, which is its own two bounds."""
        if not matrices:
            return self
        below = sparse.vstack(matrices, format="csr")
        return Rows(
            integers(np.append(self.indptr, below.indptr[1:] + self.indptr[-1])),
            integers(np.append(self.indices, below.indices)),
            reals(np.append(self.lower, below.data)),
            reals(np.append(self.upper, below.data)),
        )


def integers(values: Array) -> Array:
    """Return a read-only int32 view, or copy."""
    return _read_only(values, np.int32)


def reals(values: Array) -> Array:
    """Return a read-only float64 view, or copy."""
    return _read_only(values, np.float64)


def _read_only(values: Array, dtype: type) -> Array:
    array: Array = np.ascontiguousarray(values, dtype=dtype)
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array
