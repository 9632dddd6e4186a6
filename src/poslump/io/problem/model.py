"""The [model] table: a file with the options of `read`, or matrices and equations in place."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from poslump.errors import ModelError
from poslump.io.assembly import assemble
from poslump.io.contents import BOUNDS, Contents, Options, constant_name
from poslump.io.control_sets import from_table
from poslump.io.exact import MatrixSum
from poslump.io.formula import parse
from poslump.io.linear import CONSTANT, Coefficient, Linear, ends, linear
from poslump.io.places import located, shown
from poslump.io.problem.document import coefficient, numbers, relative_path
from poslump.io.reading import read_bounds
from poslump.io.sources import oriented
from poslump.model.system import PCS

Parameters = Mapping[str, Coefficient]


def read_model(table: dict[str, Any], parameters: Parameters, folder: Path) -> PCS:
    keywords = {"names": table.get("names")}
    for key in ("rel", "scale", "diagonal", "x0", "outputs", "B", "U"):
        if key in table:
            with located(f"model.{key}"):
                keywords[key] = _keyword(key, table[key], parameters)
    with located("[model]"):
        options = Options.among(table)
        given = {key for key in ("file", "A", *BOUNDS) if key in table}
        if given not in ({"file"}, {"file", "upper"}, {"A"}, {*BOUNDS}):
            raise ModelError("give either file (perhaps with upper), or A, or lower and upper")
        if "file" not in table:
            options.refuse("a model without a file", "format", "part", "weight")
    if "file" in table:
        with located("[model]"):
            upper = relative_path(table["upper"], folder) if "upper" in table else None
            contents = read_bounds(relative_path(table["file"], folder), upper, options)
    else:
        contents = _inline({key: table[key] for key in sorted(given)}, parameters)
        if contents.names is not None:
            options.refuse("equations", "direction")
        contents = oriented(contents, options)
    with located("[model]"):
        return assemble(contents, parameters, **keywords)


def _keyword(key: str, value: Any, parameters: Parameters) -> Any:
    if key == "U":
        if isinstance(value, dict):
            value = {k: v if k == "set" else numbers(v, parameters) for k, v in value.items()}
        return from_table(value)
    if key not in ("outputs", "B"):
        return numbers(value, parameters, exact=key != "x0")
    if isinstance(value, dict):
        return {
            name: numbers(entry, parameters, exact=True) if isinstance(entry, dict) else entry
            for name, entry in value.items()
        }
    by_name = isinstance(value, str) or (
        isinstance(value, list) and all(isinstance(entry, str) for entry in value)
    )
    return value if by_name else numbers(value, parameters, exact=True)


def _inline(matrices: dict[str, Any], parameters: Parameters) -> Contents:
    """Return the model given as A, or as lower and upper."""
    first = next(iter(matrices.values()))
    names = list(first) if isinstance(first, dict) else None
    bounds = []
    for key, value in matrices.items():
        if not isinstance(value, list | dict) or not value:
            raise ModelError(f"model.{key} must be a list of rows or a table of equations")
        same = type(value) is type(first) and len(value) == len(first)
        if not same or (names and set(value) != set(names)):
            raise ModelError("model.lower and model.upper must have the same form and states")
        label = f"model.{key}"
        if isinstance(value, dict):
            bounds.append(_equations(value, list(first), parameters, label))
        else:
            bounds.append(_rows(value, parameters, label))
    has_constant = any(CONSTANT in row for rows in bounds for row in rows)
    size = len(first) + has_constant
    lower, upper = (_bound(bounds[-side], side, size) for side in (0, 1))
    certain = len(bounds) == 1 and lower.entries() == upper.entries()
    if names and has_constant:
        names.append(constant_name(names))
    return Contents(lower, None if certain else upper, names, has_constant=has_constant)


def _bound(rows: list[Linear], side: int, size: int) -> Any:
    total = MatrixSum()
    for row, terms in enumerate(rows):
        columns = [size - 1 if key is CONSTANT else key for key in terms]
        total.add(row, columns, [ends(value)[side] for value in terms.values()])
    return total.matrix((size, size))


def _rows(rows: list[Any], parameters: Parameters, label: str) -> list[Linear]:
    result: list[Linear] = []
    for i, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(rows):
            raise ModelError(f"{label}[{i}] must be a row of {len(rows)} entries, not {shown(row)}")
        result.append({})
        for j, entry in enumerate(row):
            with located(f"{label}[{i}][{j}]"):
                result[i][j] = coefficient(entry, parameters)
    return result


def _equations(
    equations: dict[str, Any], names: list[str], parameters: Parameters, label: str
) -> list[Linear]:
    index = {name: state for state, name in enumerate(names)}
    result = []
    for name in names:
        with located(f"{label}.{name}"):
            if name in parameters:
                raise ModelError("this is the name of a parameter too")
            if isinstance(text := equations[name], str):
                result.append(linear(parse(text), index, parameters))
            else:
                value = coefficient(text, parameters)
                result.append({CONSTANT: value} if value else {})
    return result
