"""Partition refinement: the coarsest ordinary lumping of D lower D^-1 and D upper D^-1.

Two states j and j' may share a block only if, for every block S (the splitter) and both bounds,
sum_{i in S} weight_i A_ij / weight_j is the same for both. Each row of O is a splitter too.
"""

from typing import NamedTuple

from poslump._jit import lean_kernel
from poslump.lumping.flows import add_flow
from poslump.lumping.grouping import group
from poslump.lumping.layout import QUEUED, SKIPPED, UNTOUCHED, USED, Rows
from poslump.model.frozen import Array


class Work(NamedTuple):
    """A partition and the scratch space of its refinement; each array has one item per state."""

    states: Array
    members: Array
    blocks: Array
    queue: Array
    touched: Array
    touched_blocks: Array


@lean_kernel
def _mark(work: Work, n_touched: int) -> int:
    """Move the touched states to the front of their blocks; return how many blocks that is."""
    states, members = work.states, work.members
    n_blocks = 0
    for index in range(n_touched):
        j = work.touched[index]
        state = states[j]
        block = work.blocks[state.block]
        if block.marked == 0:
            work.touched_blocks[n_blocks] = state.block
            n_blocks += 1
        front = block.start + block.marked
        block.marked += 1
        other = members[front]
        members[state.position], states[other].position = other, state.position
        members[front], state.position = j, front
        per_weight = 1 / state.weight
        state.lower *= per_weight
        state.upper *= per_weight
        state.lower_size *= per_weight
        state.upper_size *= per_weight
        state.flow_scale -= state.scale
    return n_blocks


@lean_kernel
def _split(work: Work, index: int, count: int, queued: int, rtol: float) -> tuple[int, int]:
    """Split a block by the flows of its marked states; return the new ``count`` and ``queued``."""
    states, members, blocks, ends = work.states, work.members, work.blocks, work.touched
    block = blocks[index]
    start, end, marked_end = block.start + 0, block.end + 0, block.start + block.marked
    block.marked = 0
    rest = marked_end
    if rest < end:  # A sum that cancels to noise belongs with the states that have no flow.
        for position in range(marked_end - 1, start - 1, -1):
            j = members[position]
            state = states[j]
            if (
                abs(state.lower) <= rtol * state.lower_size
                and abs(state.upper) <= rtol * state.upper_size
            ):
                rest -= 1
                members[position], members[rest] = members[rest], j
    if start < rest:
        group(states, members, ends, start, rest, rtol)
    for position in range(start, marked_end):
        state = states[members[position]]
        state.position, state.flow_scale = position, UNTOUCHED
    if rest < end:
        ends[rest] = end
    if ends[start] == end:
        return count, queued

    largest = first = start
    while first < end:
        if ends[first] - first > ends[largest] - largest:
            largest = first
        first = ends[first]
    # The states without a flow keep the block's number, so that nobody has to visit them.
    keeper = rest if rest < end else largest
    was_queued = block.status == QUEUED
    first = start
    while first < end:
        last = ends[first]
        number = index
        if first != keeper:
            number = count
            count += 1
            for position in range(first, last):
                states[members[position]].block = number
        part = blocks[number]
        part.start, part.end, part.marked = first, last, 0
        part.status = QUEUED if was_queued or first != largest else SKIPPED
        if part.status == QUEUED and not (was_queued and first == keeper):
            work.queue[queued] = number
            queued += 1
        if last - first == 1:
            states[members[first]].position = -1
        first = last
    return count, queued


@lean_kernel
def _enqueue_unused(work: Work, count: int) -> int:
    queued = 0
    for index in range(count - 1, -1, -1):
        if work.blocks[index].status != USED:
            work.blocks[index].status = QUEUED
            work.queue[queued] = index
            queued += 1
    return queued


@lean_kernel
def refine(
    bounds: Rows, outputs: Rows, work: Work, count: int, enough: int, rtol: float
) -> tuple[int, int]:
    """Split the first ``count`` blocks until they are a lumping, or there are ``enough``.

    Return the number of blocks and the last splitter: a block, or ~r for row r of the outputs.

    The largest part of a split is skipped, because the flow into it follows by subtraction. That
    bounds the work by e log n, but would hide a rate of 1e-12 beside one of 1e3. So the skipped
    blocks get a turn at the end, and no pair of blocks is left unchecked.
    """
    states = work.states
    queued = _enqueue_unused(work, count)
    output = splitter = 0
    while count < enough:
        is_output = output < len(outputs.indptr) - 1
        if is_output:
            splitter, rows, start, end = ~output, outputs, output, output + 1
            output += 1
        else:
            queued = queued or _enqueue_unused(work, count)
            if queued == 0:
                break
            queued -= 1
            splitter = work.queue[queued]
            block = work.blocks[splitter]
            block.status = USED
            rows, start, end = bounds, block.start, block.end
        n_touched = 0
        for position in range(start, end):
            i, weight, scale = position, 1.0, 0
            if not is_output:
                i = work.members[position]
                weight, scale = states[i].weight, states[i].scale
            for entry in range(rows.indptr[i], rows.indptr[i + 1]):
                j = rows.indices[entry]
                if states[j].position >= 0 and add_flow(
                    states[j], rows.lower[entry], rows.upper[entry], weight, scale
                ):
                    work.touched[n_touched] = j
                    n_touched += 1
        for index in range(_mark(work, n_touched)):
            count, queued = _split(work, work.touched_blocks[index], count, queued, rtol)
    return count, splitter
