"""The minimal proper lumping."""

import logging

import numpy as np
from scipy import sparse

from poslump.lumping.checking import RTOL, as_tolerance
from poslump.lumping.layout import Rows
from poslump.lumping.lumping import Lumping
from poslump.lumping.partition import Partition
from poslump.model.frozen import Array
from poslump.model.system import PCS, check_system


def lump(system: PCS, *, rtol: float = RTOL, exact: bool = False) -> Lumping:
    """Return the smallest proper lumping that keeps the outputs.

    It always exists, and takes O(e log n) steps for n states and e entries. Blocks are ordered by
    their first states, and the largest weight of each is 1. A block whose weights lie more than
    1e270 apart is split, because L could not hold them.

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
        from poslump.lumping.exact import exact_lumping  # Only this needs python-flint.

        return exact_lumping(system)
    return Lumping._from_blocks(system, *_weighted_blocks(system, rtol))


def _weighted_blocks(system: PCS, rtol: float) -> tuple[Array, Array]:
    bounds, outputs = Rows.of(system._interval), Rows.of(system._outputs)
    partition = Partition(system.n_states)
    partition.search(bounds, outputs)
    if partition.size == 0:  # Nothing is asked for, but a system needs a state.
        outputs = Rows.of(sparse.eye_array(1, system.n_states, format="csr"))
        partition.search(bounds, outputs)
    while True:
        partition.refine(bounds, outputs, rtol)
        block_of, weights, bands = partition.result()
        if bands is None:
            return block_of, weights
        logging.getLogger("poslump").info("Splitting blocks whose weights do not fit in doubles.")
        kept = block_of >= 0
        pairs = block_of[kept].astype(np.int64) << 32 | bands[kept]
        block_of[kept] = np.unique(pairs, return_inverse=True)[1]
        states = partition.work.states
        partition.assign(block_of, states["weight"].copy(), states["scale"].copy())
