"""The minimal proper lumping in rational arithmetic: the same two steps, with no tolerance."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from poslump.errors import ModelError
from poslump.lumping.lumping import Lumping
from poslump.lumping.partition import WIDEST_BLOCK
from poslump.model.dynamics import MatrixInterval
from poslump.model.rational import Entries, ExactData, RationalMatrix
from poslump.model.system import PCS

# Row i of a pair of matrices, as (j, lower_ij, upper_ij). An output row is its own two bounds.
Row = list[tuple[int, Any, Any]]
# A row of L, as {state: weight} in ascending order of the states.
Block = dict[int, Any]

_ZERO, _ONE = fmpq(0), fmpq(1)
_WORTH_REPORTING = 200_000


class ExactSystem(NamedTuple):
    """The bounds and outputs of a system, row by row, in FLINT's rationals."""

    bounds: list[Row]
    outputs: list[Row]

    @classmethod
    def of(cls, system: PCS) -> "ExactSystem":
        """Read the rationals that the numbers of ``system`` stand for."""
        if len(system._interval.indices) > _WORTH_REPORTING:
            logging.getLogger("poslump").info(
                "Lumping %s states in exact arithmetic.", f"{system.n_states:,}"
            )
        outputs = RationalMatrix(system._outputs, system._exact.outputs).entries()
        return cls(_bounds(system), _around(outputs, _ZERO, system.n_outputs))

    def minimal_blocks(self) -> list[Block]:
        """Return the rows of the minimal proper L, in order, each with the largest weight 1."""
        return self.refined(self._layers())

    def _layers(self) -> list[Block]:
        layer: Block = defaultdict(fmpq)
        for row in self.outputs:
            for j, value, _ in row:
                layer[j] += abs(value)
        layers, met = [], set(layer)
        while layer:
            # Any factor will do for a layer, and this one keeps the numbers of a chain small.
            layers.append(_normalised(layer))
            layer = defaultdict(fmpq)
            for i, weight in layers[-1].items():
                for j, _, upper in self.bounds[i]:
                    if j not in met:
                        layer[j] += weight * upper
            met.update(layer)
        return layers

    def refined(self, start: list[Block]) -> list[Block]:
        """Return the coarsest lumping that splits the given blocks and keeps their weights."""
        weights = {j: weight for block in start for j, weight in block.items()}
        blocks = [set(block) for block in start]
        block_of = {j: index for index, block in enumerate(blocks) for j in block}
        queue = dict.fromkeys(range(len(blocks)))

        def split_by(splitter: Iterable[tuple[Row, Any]]) -> None:
            flows: dict[int, tuple[Any, Any]] = {}
            for row, weight in splitter:
                for j, lower, upper in row:
                    if len(blocks[block_of[j]]) > 1:
                        low, high = flows.get(j, (_ZERO, _ZERO))
                        flows[j] = low + weight * lower, high + weight * upper
            groups: dict[int, dict[Any, set[int]]] = defaultdict(lambda: defaultdict(set))
            for j, (low, high) in flows.items():
                if low or high:
                    groups[block_of[j]][_key(low / weights[j]), _key(high / weights[j])].add(j)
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
                if index not in queue:  # Subtraction is exact here, so the largest needs no turn.
                    numbers.remove(max(numbers, key=lambda number: len(blocks[number])))
                queue.update(dict.fromkeys(numbers))

        for row in self.outputs:
            split_by([(row, _ONE)])
        while queue:
            split_by((self.bounds[i], weights[i]) for i in blocks[queue.popitem()[0]])
        return [_normalised({j: weights[j] for j in block}) for block in sorted(blocks, key=min)]

    def reduced(self, blocks: list[Block]) -> "ExactSystem":
        """Return the system that a lumping with these rows reduces to."""
        column_of = {max(block, key=block.__getitem__): s for s, block in enumerate(blocks)}

        def combined(rows: Iterable[tuple[Row, Any]]) -> Row:
            sums: dict[int, tuple[Any, Any]] = {}
            for row, weight in rows:
                for j, lower, upper in row:
                    if j in column_of:
                        low, high = sums.get(column_of[j], (_ZERO, _ZERO))
                        sums[column_of[j]] = low + weight * lower, high + weight * upper
            return [(s, low, high) for s, (low, high) in sums.items() if low or high]

        return ExactSystem(
            [combined((self.bounds[i], w) for i, w in block.items()) for block in blocks],
            [combined([(row, _ONE)]) for row in self.outputs],
        )


def exact_lumping(system: PCS) -> Lumping:
    """Return the minimal proper lumping. Its reduced system keeps its exact numbers too."""
    exact = ExactSystem.of(system)
    blocks = exact.minimal_blocks()
    while len(narrow := _narrowed(blocks)) > len(blocks):
        blocks = exact.refined(narrow)
    block_of, weights = np.full(system.n_states, -1, np.int32), np.zeros(system.n_states)
    for index, block in enumerate(blocks):
        for j, weight in block.items():
            block_of[j], weights[j] = index, float(as_fraction(weight))
    lumping = Lumping._from_blocks(system, block_of, weights)
    if lumping.reduced is not system:
        bounds, outputs = exact.reduced(blocks)
        lower, upper = (_matrix(bounds, side, len(blocks)) for side in (0, 1))
        kept = _matrix(outputs, 0, len(blocks))
        reduced = lumping.reduced._with(
            _interval=MatrixInterval.between(lower.floats, upper.floats),
            _outputs=kept.floats,
            _exact=ExactData(
                lower=lower.corrections, upper=upper.corrections, outputs=kept.corrections
            ),
        )
        lumping._set(reduced=reduced)
    return lumping


def as_fraction(value: Any) -> Fraction:
    """Return one of FLINT's rationals as Python's."""
    return Fraction(int(value.p), int(value.q))


def _as_fmpq(value: Fraction | int) -> Any:
    return fmpq(value.numerator, value.denominator)


def _around(entries: Entries, rel: Any, count: int) -> list[Row]:
    rows: list[Row] = [[] for _ in range(count)]
    for (i, j), entry in entries.items():
        value = _as_fmpq(entry)
        spread = rel * abs(value)
        rows[i].append((j, value - spread, value + spread))
    return rows


def _bounds(system: PCS) -> list[Row]:
    exact = system._exact
    if exact.nominal is not None:  # FLINT widens the entries much faster than Fraction does.
        return _around(exact.nominal.entries(), _as_fmpq(exact.rel), system.n_states)
    lower, upper, _ = system._exact_entries()
    rows: list[Row] = [[] for _ in range(system.n_states)]
    for i, j in lower.keys() | upper.keys():
        low, high = _as_fmpq(lower.get((i, j), 0)), _as_fmpq(upper.get((i, j), 0))
        if low > high or (low < 0 and i != j):
            raise ModelError(
                f"A[{system._name(i)}, {system._name(j)}] has the exact bounds {low} and {high}, "
                "which are crossed or negative by less than a double can show"
            )
        rows[i].append((j, low, high))
    return rows


def _matrix(rows: list[Row], side: int, n_columns: int) -> RationalMatrix:
    entries = (((i, j), as_fraction(ends[side])) for i, row in enumerate(rows) for j, *ends in row)
    return RationalMatrix.from_entries(entries, (len(rows), n_columns))


def _key(value: Any) -> tuple[int, int]:
    """Return a form that hashes quickly: an fmpq builds a Fraction to hash itself."""
    return int(value.p), int(value.q)


def _normalised(block: Block) -> Block:
    largest = max(block.values())
    return {j: block[j] / largest for j in sorted(block)}


def _narrowed(blocks: list[Block]) -> list[Block]:
    """Cut the blocks into bands whose weights fit in doubles."""
    bands: dict[tuple[int, int], Block] = defaultdict(dict)
    for index, block in enumerate(blocks):
        for j, weight in block.items():
            bands[index, (weight.q.bit_length() - weight.p.bit_length()) // WIDEST_BLOCK][j] = (
                weight
            )
    return list(bands.values())
