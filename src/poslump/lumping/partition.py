"""A weighted partition of the states, and the steps that make it a lumping."""

import math

import numpy as np

from poslump._jit import lean_kernel
from poslump.lumping.flows import excess, find_layers, shifted
from poslump.lumping.layout import BLOCK, FRESH, STATE, UNTOUCHED, Rows, integers, reals
from poslump.lumping.refinement import Work, refine
from poslump.model.frozen import Array

# A weight this many powers of two below the largest of its block leaves no room in a double.
WIDEST_BLOCK = 900
_UNLIMITED = 2**62


class Partition:
    """Blocks of weighted states. It can be filled again and again at the cost of what it held.

    Attributes
    ----------
    size, count
        The numbers of states that are not dropped, and of blocks.
    """

    def __init__(self, n_states: int) -> None:
        members, queue, touched, touched_blocks = np.empty((4, n_states), np.int32)
        states, blocks = np.empty(n_states, STATE), np.empty(n_states, BLOCK)
        self.work = Work(states, members, blocks, queue, touched, touched_blocks)
        members[:] = np.arange(n_states, dtype=np.int32)
        _drop(states, members, n_states)
        self.size = self.count = 0

    def search(self, bounds: Rows, outputs: Rows, budget: int = _UNLIMITED) -> None:
        """Start from the layers around the outputs, reading about ``budget`` entries at most."""
        states, members, blocks = self.work[:3]
        _drop(states, members, self.size)
        self.size, self.count = find_layers(bounds, outputs, states, members, blocks, budget)

    def assign(self, block_of: Array, weights: Array, scales: Array) -> None:
        """Start from the given blocks, with the weights ``weights * 2 ** scales``."""
        states, members, blocks = self.work[:3]
        _drop(states, members, self.size)
        kept = np.flatnonzero(block_of >= 0)
        sizes = np.bincount(block_of[kept])
        self.size, self.count = len(kept), len(sizes)
        members[: self.size] = kept[np.argsort(block_of[kept], kind="stable")]
        used = blocks[: self.count]
        used["end"] = np.cumsum(sizes)
        used["start"], used["marked"], used["status"] = used["end"] - sizes, 0, FRESH
        _place(states, members, used, reals(weights), integers(scales))

    def refine(self, bounds: Rows, outputs: Rows, rtol: float, enough: int | None = None) -> int:
        """Split the blocks until they are a lumping or ``enough``; return the last splitter."""
        enough = self.size if enough is None else enough
        self.count, splitter = refine(bounds, outputs, self.work, self.count, enough, rtol)
        return splitter

    def result(self) -> tuple[Array, Array, Array | None]:
        """Return the block of each state and its weight, the largest of each block being 1.

        Blocks are numbered by their first states. The third item is None if the weights fit in
        doubles; otherwise it says for each state how often `WIDEST_BLOCK` it falls short.
        """
        states, members, blocks, numbers, bands = self.work[:5]
        block_of, weights = np.empty(len(states), np.int32), np.empty(len(states))
        fits = _read(states, members, blocks[: self.count], numbers, block_of, weights, bands)
        return block_of, weights, None if fits else bands.copy()


@lean_kernel
def _drop(states: Array, members: Array, size: int) -> None:
    for position in range(size):
        state = states[members[position]]
        state.block, state.position, state.flow_scale = -1, -1, UNTOUCHED


@lean_kernel
def _place(states: Array, members: Array, blocks: Array, weights: Array, scales: Array) -> None:
    for index in range(len(blocks)):
        start, end = blocks[index].start, blocks[index].end
        for position in range(start, end):
            j = members[position]
            state, shift = states[j], excess(weights[j])
            state.weight, state.scale = shifted(weights[j], -shift), scales[j] + shift
            state.block, state.position = index, position if end - start > 1 else -1


@lean_kernel
def _read(
    states: Array,
    members: Array,
    blocks: Array,
    numbers: Array,
    block_of: Array,
    weights: Array,
    bands: Array,
) -> bool:
    for index in range(len(blocks)):
        numbers[index] = -1
    count, fits = 0, True
    for j in range(len(states)):
        block_of[j], weights[j], bands[j] = -1, 0.0, 0
        if states[j].block >= 0:
            if numbers[states[j].block] < 0:
                numbers[states[j].block] = count
                count += 1
            block_of[j], weights[j] = numbers[states[j].block], 1.0
    for index in range(len(blocks)):
        start, end = blocks[index].start, blocks[index].end
        if end - start == 1:
            continue
        top = states[members[start]]
        for position in range(start + 1, end):
            state = states[members[position]]
            shift = state.scale - top.scale
            if shifted(state.weight, shift) > top.weight:
                top = state
        for position in range(start, end):
            j = members[position]
            ratio, shift = states[j].weight / top.weight, states[j].scale - top.scale
            weights[j] = shifted(ratio, shift)
            if weights[j] < 2.0**-WIDEST_BLOCK:
                bands[j] = max(-(math.frexp(ratio)[1] + shift) // WIDEST_BLOCK, 1)
                fits = False
    return fits
