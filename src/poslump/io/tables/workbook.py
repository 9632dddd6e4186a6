"""The sheets of an xlsx workbook as tables."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

from poslump.errors import ModelError
from poslump.io.contents import choose_parts
from poslump.io.files import unzip
from poslump.io.limits import check_cells
from poslump.io.places import damaged
from poslump.io.tables.table import SHEET, Table
from poslump.io.text import tidy

_LAST_ROW = 2**20  # Excel's own limit.


def read_sheets(data: bytes, part: str | None) -> list[Table]:
    """Return the one sheet to read, or the two that are the bounds."""
    import openpyxl

    for content in unzip(data).values():
        # Entities can expand without bound, and no spreadsheet program writes them.
        if b"<!ENTITY" in content.replace(b"\0", b""):
            raise ModelError("the workbook declares XML entities, which are not supported")
    with damaged("xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        filled = {s.title: s for s in book.worksheets if any(any(row) for _, row in _rows(s))}
        return [
            Table.of(_rows(filled[name]), SHEET) for name in choose_parts(filled, part, "sheet")
        ]


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs declare a size that would cut rows off.
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(row)
        check_cells(count)
        if number > _LAST_ROW:
            raise ModelError(f"a sheet has more than {_LAST_ROW:,} rows")
        yield number, [as_cell(value) for value in row]


def as_cell(value: Any) -> str:
    """Return a stored value as the text that a CSV file would hold."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else tidy(str(value)).strip()
