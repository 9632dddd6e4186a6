"""Names of states, and square matrices whose errors use them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from poslump.errors import ModelError
from poslump.model.arrays import as_matrix, refuse_entries
from poslump.model.rational import RationalMatrix

_NOT_METZLER = "is negative; off-diagonal entries must be >= 0"


def are_names(labels: Any) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def default_names(given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{i}" for i in range(count)) if given is None else tuple(given)


def as_names(names: Iterable[str] | None, count: int, label: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"{label} must be a list of names, not {names!r}")
    result = tuple(map(str, names))
    if len(result) != count:
        raise ModelError(f"{label} has {len(result):,} entries, but {count:,} are needed")
    if len(set(result)) != count:
        raise ModelError(f"{label} holds {Counter(result).most_common(1)[0][0]!r} more than once")
    return result


def as_square(value: Any, label: str, names: Any) -> tuple[RationalMatrix, Any]:
    """Return a square matrix and the state names, which a labelled frame supplies or must match."""
    if hasattr(value, "columns") and are_names(value.columns):
        labels = list(value.columns)
        names = labels if names is None else list(names)
        rows = list(value.index) if are_names(value.index) else labels
        if sorted(rows) != sorted(labels) or len(value) != len(labels):
            raise ModelError(f"the row and column labels of {label} are not the same states")
        if sorted(labels) != sorted(map(str, names)):
            raise ModelError(f"the labels of {label} are not the names of the states")
        value = value.set_axis(rows, axis=0).loc[names, names]
    matrix = as_matrix(value, label)
    shape = matrix.floats.shape
    if shape[0] != shape[1] or shape[0] == 0:
        raise ModelError(f"{label} must be square and not empty, but has shape {shape}")
    return matrix, names


def check_metzler(matrix: sparse.csr_array, label: str, names: Sequence[str] | None) -> None:
    name = str if names is None else names.__getitem__
    refuse_entries(matrix, ~np.isfinite(matrix.data), label, "is not finite", name, name)
    negative = (matrix.data < 0) & (matrix.tocoo(copy=False).row != matrix.indices)
    refuse_entries(matrix, negative, label, _NOT_METZLER, name, name)
