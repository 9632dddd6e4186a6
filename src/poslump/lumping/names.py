"""Names for the states of a reduced system, made only when somebody asks."""

from collections.abc import Sequence
from typing import Any

from scipy import sparse

_MOST_TERMS = 3


class BlockNames(Sequence[str]):
    """The rows of L as text: "S4", "0.5*S1 + S2", or "S1 + S2 + ... (17 states)"."""

    def __init__(self, L: sparse.csr_array, names: Sequence[str] | None) -> None:
        self._L, self._names = L, names

    def __len__(self) -> int:
        return self._L.shape[0]

    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        return self._name(rows) if isinstance(rows, int) else tuple(map(self._name, rows))

    def _name(self, row: int) -> str:
        start, end = self._L.indptr[row : row + 2].tolist()
        if end - start <= _MOST_TERMS:
            return " + ".join(map(self._term, range(start, end)))
        return f"{self._term(start)} + {self._term(start + 1)} + ... ({end - start:,} states)"

    def _term(self, entry: int) -> str:
        state, factor = int(self._L.indices[entry]), f"{self._L.data[entry]:.4g}"
        name = f"x{state}" if self._names is None else self._names[state]
        if factor == "1":
            return name
        return f"{factor}*({name})" if " " in name else f"{factor}*{name}"
