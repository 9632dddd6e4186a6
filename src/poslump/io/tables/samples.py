"""A reference trajectory in a table: a column of times, and one for each output."""

from collections.abc import Sequence

import numpy as np

from poslump.errors import ModelError, suggest
from poslump.io.decimals import read_numbers
from poslump.io.places import shown
from poslump.io.tables.table import Table, begins_as_data
from poslump.model.frozen import Array


def read_samples(table: Table, outputs: Sequence[str], decimal: str | None) -> tuple[Array, Array]:
    """Return the times, and a row of values for each."""
    rows, width = table.rows, table.width
    first = next((i for i, row in enumerate(rows) if begins_as_data(row)), len(rows))
    if first == len(rows) or width < 2:
        raise ModelError("it needs a column of times and a column of values, all numbers")
    above = [rows[first - 1]] if first else table.commented_headers()[:1]
    header = above[0] if above and len(above[0]) == width else None
    table.check_widths(first)
    columns = _columns(header, width, outputs)
    numbers, codes = read_numbers(
        [row[column] for row in rows[first:] for column in columns],
        table.delimiter,
        decimal,
        lambda cell: table.place(first + cell // len(columns)),
    )
    values = np.array(numbers, dtype=float)[codes].reshape(-1, len(columns))
    if (late := np.diff(values[:, 0]) <= 0).any():
        raise ModelError(f"{table.place(first + 1 + int(late.argmax()))}: the times must increase")
    return values[:, 0], values[:, 1] if len(columns) == 2 else values[:, 1:]


def _columns(header: list[str] | None, width: int, outputs: Sequence[str]) -> list[int]:
    words = [cell.casefold() for cell in header or ()]
    time = next((words.index(word) for word in ("t", "time") if word in words), 0)
    others = [column for column in range(width) if column != time]
    if header is None or (width == 2 and header[others[0]] not in outputs):
        if len(others) not in (1, len(outputs)):
            raise ModelError(f"it has {len(others)} columns of values for {len(outputs)} outputs")
        return [time, *others]
    for name in outputs:
        if header.count(name) != 1:
            raise ModelError(
                f"it needs one column {shown(name)}{suggest(name, set(header) - {name})}"
            )
    return [time, *map(header.index, outputs)]
