"""How the matrix control enters the dynamics: each entry moves freely between two bounds."""

import numpy as np
from scipy import sparse

from poslump.model.arrays import row_of_entries
from poslump.model.frozen import Array, Frozen


class MatrixInterval(Frozen):
    """Two square matrices on one sorted CSR pattern (int32), with ``lower <= upper``."""

    indptr: Array
    indices: Array
    lower: Array
    upper: Array

    def __init__(self, indptr: Array, indices: Array, lower: Array, upper: Array) -> None:
        self._set(indptr=indptr, indices=indices, lower=lower, upper=upper)

    @classmethod
    def between(cls, lower: sparse.csr_array, upper: sparse.csr_array) -> "MatrixInterval":
        """Put two canonical matrices on the union of their patterns."""
        if np.array_equal(lower.indptr, upper.indptr) and np.array_equal(
            lower.indices, upper.indices
        ):
            return cls(lower.indptr, lower.indices, lower.data, upper.data)
        both = sparse.csr_array(lower + 1j * upper)
        both.sort_indices()
        indptr, indices = both.indptr.astype(np.int32), both.indices.astype(np.int32)
        return cls(indptr, indices, both.data.real.copy(), both.data.imag.copy())

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return row_of_entries(self.indptr)

    def matrix(self, values: Array) -> sparse.csr_array:
        """Return the matrix that has ``values`` on the pattern, without its zeros."""
        has_zeros = not values.all()
        shape = (self.size, self.size)
        matrix = sparse.csr_array((values, self.indices, self.indptr), shape=shape, copy=has_zeros)
        if has_zeros:
            matrix.eliminate_zeros()
        return matrix

    def holds(self, matrix: sparse.csr_array) -> bool:
        """Whether the matrix lies between the bounds, exactly."""
        if np.array_equal(matrix.indptr, self.indptr) and np.array_equal(
            matrix.indices, self.indices
        ):
            return bool(((self.lower <= matrix.data) & (matrix.data <= self.upper)).all())
        below, above = self.matrix(self.lower) - matrix, matrix - self.matrix(self.upper)
        return bool((below.data <= 0).all() and (above.data <= 0).all())

    def width(self) -> sparse.csr_array:
        """Return upper - lower."""
        return self.matrix(self.upper - self.lower)

    def at(self, fractions: Array) -> sparse.csr_array:
        """Return the matrix whose entries lie these fractions of the way from lower to upper."""
        values = (1 - fractions) * self.lower + fractions * self.upper
        # Rounding may step one unit outside, and an admissible matrix must be exactly inside.
        return self.matrix(np.clip(values, self.lower, self.upper))

    def at_rows(self, theta: Array) -> sparse.csr_array:
        """Return lower + diag(theta) (upper - lower): one control per row."""
        return self.at(np.repeat(theta, np.diff(self.indptr)))
