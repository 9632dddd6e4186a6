"""Immutability for the public objects, down to their arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


def freeze(value: Any) -> Any:
    """Make the arrays of ``value`` read-only, in place, and return it."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, sparse.csr_array):
        value.sum_duplicates()  # Or SciPy would try to sort it in place later.
        for part in (value.data, value.indices, value.indptr):
            part.flags.writeable = False
    return value


def view(matrix: sparse.csr_array) -> sparse.csr_array:
    """Wrap the same arrays anew, so that a caller who inserts an entry changes only the wrapper."""
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)


class Frozen:
    """A base whose attributes are set once, through ``_set``."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update({name: freeze(value) for name, value in attributes.items()})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
