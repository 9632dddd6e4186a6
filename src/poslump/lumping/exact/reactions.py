"""The minimal proper lumping of reactions in rationals, by the same steps as in floats."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from poslump.lumping.data import SystemData
from poslump.lumping.exact.minimal import (
    ExactSystem,
    Row,
    Vector,
    as_fmpq,
    as_fraction,
    as_pair,
    columns_of,
    exact_N,
    exact_outputs,
    narrowed,
    reduced_matrices,
)
from poslump.lumping.reactions.directions import Directions
from poslump.lumping.reactions.quotient import merged
from poslump.model.frozen import Array
from poslump.model.rational import RationalMatrix
from poslump.model.reactions import Reactions


class _Reaction(NamedTuple):
    reagent: int
    products: Vector
    slowest: Any
    fastest: Any


class _Blocks:
    """A weighted partition, and how reactions look under it."""

    def __init__(self, blocks: list[Vector]) -> None:
        self.block_of = {j: index for index, block in enumerate(blocks) for j in block}
        self.weights = {j: weight for block in blocks for j, weight in block.items()}

    def products(self, reaction: _Reaction) -> Vector:
        """Return the yields by block, per unit of the reagent's weight."""
        yields: Vector = defaultdict(fmpq)
        for i, amount in reaction.products.items():
            if i in self.block_of:
                yields[self.block_of[i]] += (
                    amount * self.weights[i] / self.weights[reaction.reagent]
                )
        return yields

    def direction(self, reaction: _Reaction) -> tuple[Any, Any]:
        """Return a key that parallel reactions share, and the signed length along it."""
        own, change = self.block_of[reaction.reagent], self.products(reaction)
        change[own] -= 1
        length = sum(amount for block, amount in change.items() if block != own) or -change[own]
        shares = ((block, as_pair(amount / length)) for block, amount in change.items() if amount)
        return (own, *sorted(shares)), length


def exact_lumping(
    system: SystemData,
) -> tuple[Array, Array, tuple[Reactions, list[RationalMatrix]] | None]:
    """Return each state's block and weight, and the reduced reactions, O and N_k if any."""
    size, outputs, N = system.dynamics.size, exact_outputs(system), exact_N(system)
    reactions = _read(system.dynamics)
    blocks = ExactSystem(_vertices(reactions, size, None), outputs, N).layers(system)
    layers = _Blocks(blocks)
    reactions = [reaction for reaction in reactions if reaction.reagent in layers.block_of]
    vertices = _vertices(reactions, size, layers)
    blocks = ExactSystem(vertices, outputs, N).refined(blocks)
    while True:
        lengths = _lengths(reactions, _Blocks(blocks))
        finer = ExactSystem(vertices, lengths, N).refined(narrowed(blocks))
        if len(finer) == len(blocks):
            break
        blocks = finer
    if len(blocks) == size:
        return *columns_of(blocks, size), None
    matrices = reduced_matrices(ExactSystem(vertices, outputs, N), blocks)[2:]
    return *columns_of(blocks, size), (_quotient(reactions, blocks), matrices)


def _read(dynamics: Any) -> list[_Reaction]:
    slowest, fastest, yields = dynamics.exact_numbers()
    products: list[Vector] = [{} for _ in slowest]
    for (c, i), amount in yields.items():
        products[c][i] = as_fmpq(amount)
    parts = zip(
        dynamics.reagents.tolist(),
        products,
        map(as_fmpq, slowest),
        map(as_fmpq, fastest),
        strict=True,
    )
    return [reaction for reaction in map(_Reaction._make, parts) if reaction.fastest]


def _vertices(reactions: list[_Reaction], size: int, layers: _Blocks | None) -> list[Row]:
    """Return the rows of A at the slowest and the fastest rates, with possible births reversed."""
    rows: list[Row] = [[] for _ in range(size)]
    for reaction in reactions:
        j, products, first, second = reaction
        if layers and layers.direction(reaction)[1] < 0:
            first, second = second, first
        for i, amount in (*products.items(), (j, -1)):
            rows[i].append((j, amount * first, amount * second))
    return rows


def _lengths(reactions: list[_Reaction], blocks: _Blocks) -> list[Row]:
    """Return a row for each direction, with each state's weight times its length that way."""
    rows: dict[Any, Row] = defaultdict(list)
    for reaction in reactions:
        key, length = blocks.direction(reaction)
        width = (
            abs(length) * (reaction.fastest - reaction.slowest) * blocks.weights[reaction.reagent]
        )
        rows[key].append((reaction.reagent, width, width))
    return list(rows.values())


def _quotient(reactions: list[_Reaction], blocks: list[Vector]) -> Reactions:
    partition, heaviest = _Blocks(blocks), {max(block, key=block.__getitem__) for block in blocks}
    known: dict[Any, tuple[int, Any]] = {}  # The number of each direction, and its unit length.
    reagents, products, of, numbers = [], [], [], []
    for reaction in reactions:
        key, length = partition.direction(reaction)
        if reaction.reagent not in heaviest or not length:
            continue
        if key not in known:
            yields = partition.products(reaction)
            is_loss = set(yields) <= {key[0]}
            known[key] = len(known), 1 if is_loss else length
            reagents.append(key[0])
            products.append({} if is_loss else yields)
        of.append(known[key][0])
        numbers += [length / known[key][1], reaction.slowest, reaction.fastest]
    multiple, slowest, fastest = _fractions(numbers).reshape(-1, 3).T
    found = Directions(
        np.array(of, int),
        multiple,
        np.array(reagents, int),
        np.cumsum([0, *map(len, products)]),
        np.array([block for yields in products for block in yields], int),
        _fractions([amount for yields in products for amount in yields.values()]),
    )
    return merged(found, slowest, fastest, len(blocks), 0)


def _fractions(numbers: list[Any]) -> Array:
    return np.array([as_fraction(number) for number in numbers], object)
