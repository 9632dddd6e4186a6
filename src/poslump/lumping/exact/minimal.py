"""The minimal proper lumping in rational arithmetic: the same two steps, with no tolerance."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from poslump.errors import ModelError
from poslump.lumping.data import SystemData
from poslump.lumping.partition.partition import WIDEST_BLOCK
from poslump.lumping.weights import Links
from poslump.model.frozen import Array
from poslump.model.rational import Entries, RationalMatrix, to_fraction

# Row i of a pair of matrices, as (j, lower_ij, upper_ij). An output row is its own two bounds.
Row = list[tuple[int, Any, Any]]
# A sparse row without zeros, by column. A row of L has its states in ascending order.
Vector = dict[int, Any]

_ZERO, _ONE = fmpq(0), fmpq(1)
_WORTH_REPORTING = 200_000


class ExactSystem(NamedTuple):
    """The bounds, outputs and N_k of a system, row by row, in FLINT's rationals."""

    bounds: list[Row]
    outputs: list[Row]
    N: Sequence[list[Row]] = ()

    @classmethod
    def of(cls, system: SystemData) -> "ExactSystem":
        """Read the rationals that the numbers of ``system`` stand for."""
        if len(system.interval.indices) > _WORTH_REPORTING:
            size = system.interval.size
            logging.getLogger("poslump").info(f"Lumping {size:,} states in exact arithmetic.")
        return cls(_bounds(system), exact_outputs(system), exact_N(system))

    def minimal_blocks(self, system: SystemData) -> list[Vector]:
        """Return the rows of the minimal proper L, in order, each with the largest weight 1."""
        return self.refined(self.layers(system))

    def layers(self, system: SystemData) -> list[Vector]:
        """Return the weighted states by their distance from the outputs."""
        followed = [(self.bounds, _ONE)]
        if self.N:
            links = Links.of(system)
            followed += zip(self.N, (as_fmpq(to_fraction(u)) for u in links.u), strict=True)
            followed.append((_rows(RationalMatrix(links.idle)), _ONE))
        layer: Vector = defaultdict(fmpq)
        for row in self.outputs:
            for j, value, _ in row:
                layer[j] += abs(value)
        layers, met = [], set(layer)
        while layer:
            # Any factor will do for a layer, and this one keeps the numbers of a chain small.
            layers.append(_normalised(layer))
            layer = defaultdict(fmpq)
            for (rows, factor), (i, weight) in product(followed, layers[-1].items()):
                for j, _, upper in rows[i]:
                    if j not in met:
                        layer[j] += factor * weight * upper
            met.update(layer)
        return layers

    def refined(self, start: list[Vector]) -> list[Vector]:
        """Return the coarsest lumping that splits the given blocks and keeps their weights."""
        weights = {j: weight for block in start for j, weight in block.items()}
        blocks = [set(block) for block in start]
        block_of = {j: index for index, block in enumerate(blocks) for j in block}
        not_alone = {j for block in blocks if len(block) > 1 for j in block}
        queue = dict.fromkeys(range(len(blocks)))

        def split_by(splitter: Iterable[tuple[Row, Any]]) -> None:
            groups: dict[int, dict[Any, set[int]]] = defaultdict(lambda: defaultdict(set))
            for j, low, high in _weighted_sum(splitter, not_alone):
                groups[block_of[j]][as_pair(low / weights[j]), as_pair(high / weights[j])].add(j)
            for index, by_flow in groups.items():
                parts = list(by_flow.values())
                if sum(map(len, parts)) == len(blocks[index]):
                    parts.pop()
                numbers = [index, *range(len(blocks), len(blocks) + len(parts))]
                for part in parts:
                    for j in part:
                        blocks[index].remove(j)
                        block_of[j] = len(blocks)
                    blocks.append(part)
                not_alone.difference_update(*(blocks[k] for k in numbers if len(blocks[k]) == 1))
                if index not in queue:  # Subtraction is exact here, so the largest needs no turn.
                    numbers.remove(max(numbers, key=lambda number: len(blocks[number])))
                queue.update(dict.fromkeys(numbers))

        for row in self.outputs:
            split_by([(row, _ONE)])
        while queue:
            members = list(blocks[queue.popitem()[0]])  # The splitter may split itself.
            for rows in (self.bounds, *self.N):
                split_by((rows[i], weights[i]) for i in members)
        return [_normalised({j: weights[j] for j in block}) for block in sorted(blocks, key=min)]

    def reduced(self, blocks: list[Vector]) -> "ExactSystem":
        """Return the system that a lumping with these rows reduces to."""
        column_of = {max(block, key=block.__getitem__): s for s, block in enumerate(blocks)}

        def combined(rows: Iterable[tuple[Row, Any]]) -> Row:
            return [(column_of[j], low, high) for j, low, high in _weighted_sum(rows, column_of)]

        bounds, *N = (
            [combined((rows[i], w) for i, w in block.items()) for block in blocks]
            for rows in (self.bounds, *self.N)
        )
        return ExactSystem(bounds, [combined([(row, _ONE)]) for row in self.outputs], N)

    def sides(self) -> list[list[Vector]]:
        """Return the rows of lower, of upper, of O and of each N_k."""
        certain = [(rows, 0) for rows in (self.outputs, *self.N)]
        return [
            [{j: ends[side] for j, *ends in row if ends[side]} for row in rows]
            for rows, side in ((self.bounds, 0), (self.bounds, 1), *certain)
        ]


def exact_lumping(system: SystemData) -> tuple[Array, Array, list[RationalMatrix]]:
    """Return each state's block (-1 for none) and weight, and the reduced `ExactSystem.sides`."""
    exact = ExactSystem.of(system)
    blocks = exact.minimal_blocks(system)
    while len(narrow := narrowed(blocks)) > len(blocks):
        blocks = exact.refined(narrow)
    size = len(exact.bounds)
    return *columns_of(blocks, size), [] if len(blocks) == size else reduced_matrices(exact, blocks)


def exact_outputs(system: SystemData) -> list[Row]:
    return _rows(RationalMatrix(system.outputs, system.exact.outputs))


def exact_N(system: SystemData) -> list[list[Row]]:
    return list(map(_rows, system.exact_N()))


def _rows(matrix: RationalMatrix) -> list[Row]:
    return _around(matrix.entries(), _ZERO, matrix.floats.shape[0])


def columns_of(blocks: list[Vector], size: int) -> tuple[Array, Array]:
    """Return each state's block (-1 for none) and weight."""
    block_of, weights = np.full(size, -1, np.int32), np.zeros(size)
    for index, block in enumerate(blocks):
        for j, weight in block.items():
            block_of[j], weights[j] = index, int(weight.p) / int(weight.q)
    return block_of, weights


def reduced_matrices(exact: ExactSystem, blocks: list[Vector]) -> list[RationalMatrix]:
    return [_matrix(rows, len(blocks)) for rows in exact.reduced(blocks).sides()]


def as_pair(value: Any) -> tuple[int, int]:
    """Return numerator and denominator. They hash quickly, while an fmpq builds a Fraction."""
    return int(value.p), int(value.q)


def as_fraction(value: Any) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def _weighted_sum(rows: Iterable[tuple[Row, Any]], columns: Container[int]) -> Row:
    """Return these columns of the sum of the rows, each of which comes with its weight."""
    sums: dict[int, tuple[Any, Any]] = {}
    for row, weight in rows:
        for j, lower, upper in row:
            if j in columns:
                low, high = sums.get(j, (_ZERO, _ZERO))
                sums[j] = low + weight * lower, high + weight * upper
    return [(j, low, high) for j, (low, high) in sums.items() if low or high]


def as_fmpq(value: Fraction | int) -> Any:
    return fmpq(value.numerator, value.denominator)


def _around(entries: Entries, rel: Any, count: int) -> list[Row]:
    rows: list[Row] = [[] for _ in range(count)]
    for (i, j), entry in entries.items():
        value = as_fmpq(entry)
        spread = rel * abs(value)
        rows[i].append((j, value - spread, value + spread))
    return rows


def _bounds(system: SystemData) -> list[Row]:
    exact, size = system.exact, system.interval.size
    if exact.nominal is not None:  # FLINT widens the entries much faster than Fraction does.
        return _around(exact.nominal.entries(), as_fmpq(exact.rel), size)
    lower, upper = (bound.entries() for bound in system.exact_bounds())
    rows: list[Row] = [[] for _ in range(size)]
    for i, j in lower.keys() | upper.keys():
        low, high = as_fmpq(lower.get((i, j), 0)), as_fmpq(upper.get((i, j), 0))
        if low > high or (low < 0 and i != j):
            raise ModelError(
                f"A[{system.name(i)}, {system.name(j)}] has the exact bounds {low} and {high}, "
                "which are crossed or negative by less than a double can show"
            )
        rows[i].append((j, low, high))
    return rows


def _matrix(rows: list[Vector], n_columns: int) -> RationalMatrix:
    entries = (((i, j), as_fraction(a)) for i, row in enumerate(rows) for j, a in row.items())
    return RationalMatrix.from_entries(entries, (len(rows), n_columns))


def _normalised(block: Vector) -> Vector:
    largest = max(block.values())
    return {j: block[j] / largest for j in sorted(block)}


def narrowed(blocks: list[Vector]) -> list[Vector]:
    """Cut the blocks into bands whose weights fit in doubles."""
    bands: dict[tuple[int, int], Vector] = defaultdict(dict)
    for index, block in enumerate(blocks):
        for j, weight in block.items():
            band = (weight.q.bit_length() - weight.p.bit_length()) // WIDEST_BLOCK
            bands[index, band][j] = weight
    return list(bands.values())
