"""Matrix Market files.

SciPy's reader gives floats only, and exact lumping needs the decimal text.
"""

import re
from itertools import islice

import numpy as np

from poslump.errors import ModelError
from poslump.io.contents import Contents, Options, check_choice
from poslump.io.decimals import read_numbers
from poslump.io.exact import MatrixSum, coded, fraction
from poslump.io.limits import check_dimension
from poslump.io.notes import from_notes, map_notes, to_notes
from poslump.io.places import line_at, located, shown
from poslump.io.variables import Variables, from_variables
from poslump.model.frozen import Array
from poslump.model.rational import RationalMatrix

BANNER = re.compile(r"^[ \t]*+%%?[ \t]*+MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r"%.*")
_FILLED = re.compile(r"\S.*")
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def read_market(text: str, options: Options) -> Contents:
    options.refuse("a Matrix Market file", "weight", "part")
    variables = from_notes(text, "%")
    variables["lower" if "upper" in variables else "A"] = _Body(text).matrix(options.decimal)
    return from_variables(variables, variables.__getitem__, None)


def market_text(variables: Variables, blocks: Variables) -> str:
    """Return a file whose matrix is the lower bound, with all the rest in comments."""
    rest = dict(variables)
    lower = rest.pop("lower").tocoo()
    if not (lower != rest["upper"]).nnz:
        del rest["upper"]
    entries = zip(lower.row.tolist(), lower.col.tolist(), lower.data.tolist(), strict=True)
    what = "the lower bound of A" if "upper" in rest else "A"
    lines = [
        "%%MatrixMarket matrix coordinate real general",
        f"% The matrix is {what} in x' = A x + B u. The comments hold the rest of the system.",
        *to_notes(rest, "%"),
        *map_notes(blocks, rest["names"], "%"),
        f"{lower.shape[0]} {lower.shape[1]} {lower.nnz}",
        *(f"{row + 1} {column + 1} {value!r}" for row, column, value in entries),
    ]
    return "\n".join(lines) + "\n"


class _Body:
    def __init__(self, text: str) -> None:
        banner = BANNER.search(text)
        if not banner:
            raise ModelError("the banner '%%MatrixMarket matrix ...' is missing")
        with located(line_at(text, banner.start())):
            words = [*banner[1].lower().split(), "", "", "", ""]
            check_choice(words[0], ["matrix"], "the object")
            self.dense = check_choice(words[1], ["coordinate", "array"], "the format") == "array"
            fields = ["real", "double", "integer", "unsigned-integer"] + ["pattern"] * (
                not self.dense
            )
            field = check_choice(words[2], fields, "the field")
            self.symmetry = check_choice(words[3], _SYMMETRIES, "the symmetry")
        self.width = 1 if self.dense else 2 if field == "pattern" else 3
        self.text = "\n" * text.count("\n", 0, banner.end()) + _COMMENT.sub(
            "", text[banner.end() :]
        )
        self._read_sizes()

    def _read_sizes(self) -> None:
        line = _FILLED.search(self.text)
        if not line:
            raise ModelError("the line that gives the size is missing")
        self.start = line.end()
        with located(line_at(self.text, line.start())):
            words, wanted = line[0].split(), "rows, columns" + ", entries" * (not self.dense)
            if len(words) != 3 - self.dense or not all(map(_is_count, words)):
                raise ModelError(f"expected the size ({wanted}), but found {shown(line[0])}")
            size, columns = (check_dimension(int(word)) for word in words[:2])
            if size != columns:
                raise ModelError(f"the matrix must be square, but is {size:,} x {columns:,}")
        self.size = size
        triangle = size * (size + (-1 if self.symmetry == "skew-symmetric" else 1)) // 2
        full = size**2 if self.symmetry == "general" else triangle
        self.count = full if self.dense else int(words[2])

    def _place(self, entry: int) -> str:
        line = next(islice(_FILLED.finditer(self.text, self.start), entry, None))
        return line_at(self.text, line.start())

    def _words(self) -> list[str]:
        row = r"[^\S\n]++".join([r"\S++"] * self.width)
        rows = re.compile(rf"(?:\s*+{row}[^\S\n]*+(?:\n|\Z))*+\s*+").match(self.text, self.start)
        if rows and (fault := _FILLED.match(self.text, rows.end())):
            raise ModelError(
                f"{line_at(self.text, fault.start())}: expected {self.width} numbers, but found "
                f"{shown(fault[0])}"
            )
        words = self.text[self.start :].split()
        if len(words) != self.count * self.width:
            raise ModelError(
                f"it declares {self.count:,} entries, but lists {len(words) // self.width:,}"
            )
        return words

    def _indices(self, words: list[str]) -> Array:
        distinct, codes = coded(words)
        for word in distinct:
            if not (_is_count(word) and 1 <= int(word) <= self.size):
                raise ModelError(
                    f"{self._place(words.index(word))}: the index {shown(word)} is no number from "
                    f"1 to {self.size:,}"
                )
        return np.array(list(map(int, distinct)), dtype=np.int64)[codes] - 1

    def matrix(self, decimal: str | None) -> RationalMatrix:
        words, size, skew = self._words(), self.size, self.symmetry == "skew-symmetric"
        if not self.dense:
            rows, columns = (self._indices(words[axis :: self.width]) for axis in (0, 1))
        elif self.symmetry == "general":
            columns, rows = np.divmod(np.arange(self.count), size)
        else:
            columns, rows = np.triu_indices(size, int(skew))
        cells = ["1"] * self.count if self.width == 2 else words[self.width - 1 :: self.width]
        values, codes = read_numbers(cells, " ", decimal, self._place)
        total = MatrixSum()
        total.add(rows, columns, values, codes)
        if self.symmetry != "general":
            off = rows != columns
            twice = np.isin(rows * size + columns, (columns * size + rows)[rows > columns])
            if twice.any():
                raise ModelError(
                    f"{self._place(int(twice.argmax()))}: a {self.symmetry} file lists one "
                    "triangle, but this entry's mirror image is listed too"
                )
            mirrored = [-fraction(value) for value in values] if skew else values
            total.add(columns[off], rows[off], mirrored, codes[off])
        return total.matrix((size, size))


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 40
