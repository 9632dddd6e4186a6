"""The exact numbers behind a float matrix.

A float stands for the shortest decimal that rounds to it, so 0.1 is 1/10. Only the entries for
which that is not the whole truth (1/3, a 20-digit decimal, a huge integer) are stored exactly.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy import sparse

Entries = dict[tuple[int, int], Fraction]


def to_fraction(number: object) -> Fraction:
    """Return the rational that ``number`` stands for."""
    if isinstance(number, Fraction | Decimal):
        return Fraction(number)
    if isinstance(number, int | np.integer):
        return Fraction(int(number))
    return Fraction(Decimal(repr(float(number))))  # type: ignore[arg-type]


@dataclass(frozen=True)
class RationalMatrix:
    """A canonical float matrix, and the exact values that its floats do not tell."""

    floats: sparse.csr_array
    corrections: Mapping[tuple[int, int], Fraction] = field(default_factory=dict)

    @classmethod
    def from_entries(
        cls, entries: Iterable[tuple[tuple[int, int], Fraction]], shape: tuple[int, int]
    ) -> "RationalMatrix":
        """Build from ((row, column), value) pairs, each place at most once."""
        exact = {place: value for place, value in entries if value}
        values = [float(value) for value in exact.values()]
        indices = np.array(list(exact), dtype=np.int32).reshape(-1, 2)
        floats = sparse.csr_array(
            (values, (indices[:, 0], indices[:, 1])), shape=shape, dtype=float
        )
        corrections = {
            place: value
            for (place, value), rounded in zip(exact.items(), values, strict=True)
            if to_fraction(rounded) != value
        }
        return cls(floats, corrections)

    def entries(self) -> Entries:
        """Return every non-zero entry exactly."""
        coo = self.floats.tocoo()
        values = coo.data.tolist()
        known = {value: to_fraction(value) for value in set(values)}
        indices = zip(coo.row.tolist(), coo.col.tolist(), strict=True)
        exact = {place: known[value] for place, value in zip(indices, values, strict=True) if value}
        exact.update(self.corrections)
        return exact


@dataclass(frozen=True)
class ExactData:
    """What the floats of a system do not tell about its exact matrices.

    Either ``nominal`` and ``rel`` give the bounds, or ``lower`` and ``upper`` correct them.
    """

    nominal: RationalMatrix | None = None
    rel: Fraction = Fraction(0)
    lower: Mapping[tuple[int, int], Fraction] = field(default_factory=dict)
    upper: Mapping[tuple[int, int], Fraction] = field(default_factory=dict)
    outputs: Mapping[tuple[int, int], Fraction] = field(default_factory=dict)
    N: tuple[Mapping[tuple[int, int], Fraction], ...] = ()  # Empty, or one for each N_k.
