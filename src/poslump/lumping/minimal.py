"""The minimal proper lumping."""

import logging

import numpy as np
from scipy import sparse

from poslump.lumping.checking import RTOL, as_tolerance
from poslump.lumping.data import SystemData
from poslump.lumping.lumping import Lumping
from poslump.lumping.partition.layout import Rows
from poslump.lumping.partition.partition import Partition
from poslump.lumping.quotient import aggregation
from poslump.lumping.reactions.directions import lengths
from poslump.lumping.reactions.vertices import opposite_vertices, slowest_and_fastest
from poslump.lumping.weights import Links
from poslump.model.bilinear import combined
from poslump.model.dynamics import MatrixInterval
from poslump.model.frozen import Array
from poslump.model.rational import ExactData
from poslump.model.reactions import Reactions
from poslump.model.system import PCS, check_system


def lump(system: PCS, *, rtol: float = RTOL, exact: bool = False) -> Lumping:
    """Return the smallest proper lumping that keeps the outputs.

    It lumps every N_k too. It always exists, and takes O(e log n) steps for n states and e entries
    or transitions. Blocks are ordered by their first states, and the largest weight of each is 1. A
    block whose weights lie more than 1e270 apart is split, because L could not hold them.

    Parameters
    ----------
    system
        The `PCS` to reduce.
    rtol
        Two sums count as equal if they differ by at most ``rtol`` times the sum of the
        magnitudes of their terms.
    exact
        Decide in rational arithmetic, with no tolerance. A float stands for the shortest decimal
        that rounds to it; integers, fractions and the text of a file stand for themselves.
    """
    check_system(system)
    rtol = as_tolerance(rtol)
    if exact:
        return _exact_lumping(system)
    return Lumping._from_blocks(system, *_weighted_blocks(SystemData.of(system), rtol), rtol)


def _exact_lumping(system: PCS) -> Lumping:
    """Return the lumping whose reduced system keeps its exact numbers too."""
    from poslump.lumping.exact import minimal, reactions  # Only these need python-flint.

    data = SystemData.of(system)
    if isinstance(data.dynamics, Reactions):
        block_of, weights, reduced = reactions.exact_lumping(data)
        lumping = Lumping._from_blocks(system, block_of, weights)
        if reduced:
            dynamics, (outputs, *N) = reduced
            lumping._replace_reduced(dynamics, outputs, N, ExactData())
        return lumping
    block_of, weights, matrices = minimal.exact_lumping(data)
    lumping = Lumping._from_blocks(system, block_of, weights)
    if matrices:
        lower, upper, outputs, *N = matrices
        interval = MatrixInterval.between(lower.floats, upper.floats)
        exact = ExactData(lower=lower.corrections, upper=upper.corrections)
        lumping._replace_reduced(interval, outputs, N, exact)
    return lumping


def _weighted_blocks(system: SystemData, rtol: float) -> tuple[Array, Array]:
    """Return each state's block (-1 for none) and weight."""
    reactions = system.dynamics if isinstance(system.dynamics, Reactions) else None
    bounds = slowest_and_fastest(reactions) if reactions else Rows.of(system.interval)
    partition, splitters = Partition(system.dynamics.size), Rows.of(system.outputs)
    links = _with_inputs(system) if system.N else bounds
    partition.search(links, splitters)
    if partition.size == 0:  # Nothing is asked for, but a system needs a state.
        splitters = Rows.of(sparse.eye_array(1, system.dynamics.size, format="csr"))
        partition.search(links, splitters)
    if reactions:
        bounds = opposite_vertices(reactions, partition.states, rtol)
    bounds = bounds.above(system.N)
    compared = 0  # The number of blocks for which the lengths of the zonotopes were compared.
    while True:
        partition.refine(bounds, splitters, rtol)
        block_of, weights, bands = partition.result()
        if bands is not None:
            _split_into_bands(partition, block_of, bands)
        elif (
            not reactions
            or partition.count in (compared, partition.size)
            or _is_chain(reactions, weights, rtol)
        ):
            return block_of, weights
        else:
            compared, splitters = (
                partition.count,
                Rows.of(lengths(reactions, block_of, weights, rtol)[0]),
            )


def _with_inputs(system: SystemData) -> Rows:
    """Return the matrix to search. Its diagonal plays no part, so the envelope serves for rates."""
    links, interval = Links.of(system), system.interval
    return Rows.of(interval.matrix(interval.upper) + combined(system.N, links.u) + links.idle)


def _is_chain(reactions: Reactions, weights: Array, rtol: float) -> bool:
    """Whether there is one direction from block to block, so that the vertices tell its length."""
    return reactions.are_transitions and bool(((weights == 0) | (weights >= 1 - rtol / 2)).all())


def _split_into_bands(partition: Partition, block_of: Array, bands: Array) -> None:
    logging.getLogger("poslump").info("Splitting blocks whose weights do not fit in doubles.")
    kept = block_of >= 0
    pairs = block_of[kept].astype(np.int64) << 32 | bands[kept]
    block_of[kept] = np.unique(pairs, return_inverse=True)[1]
    L = aggregation(block_of, partition.states["weight"])
    partition.assign(Rows.of(L), partition.states["scale"].copy())
