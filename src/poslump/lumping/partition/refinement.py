"""Partition refinement: the coarsest ordinary lumping of D lower D^-1 and D upper D^-1.

Two states j and j' may share a block only if, for every block S (the splitter) and both bounds,
sum_{i in S} weight_i A_ij / weight_j is the same for both. Each row of O is a splitter too.
Further square matrices, the N_k, may stand below the bounds; each splitter serves them in turn.
"""

from typing import Any

import numpy as np

from poslump._jit import inlined, lean_kernel
from poslump.lumping.partition.flows import add_flow, divide_by_weight
from poslump.lumping.partition.grouping import group, same_flow
from poslump.lumping.partition.layout import QUEUED, SKIPPED, UNTOUCHED, USED, Rows, Work
from poslump.lumping.partition.prefetch import AHEAD, fetch_ahead, fetch_row


@inlined
def _compare(work: Work, n_touched: int, rtol: float) -> int:
    """Turn flows into flows per unit of weight; list and count the blocks in which they differ."""
    states, blocks = work.states, work.blocks
    n_blocks = 0
    for index in range(n_touched):
        state = states[work.touched[index]]
        divide_by_weight(state)
        block = blocks[state.block]
        if block.marked == 0:
            block.like, work.touched_blocks[n_blocks] = work.touched[index], state.block
            n_blocks += 1
        elif block.like >= 0 and not same_flow(state, states[block.like], rtol):
            block.like = -1
        block.marked += 1
    n_uneven = 0
    for index in range(n_blocks):
        block = blocks[work.touched_blocks[index]]
        if block.like < 0 or block.marked < block.end - block.start:
            block.like, work.touched_blocks[n_uneven] = -1, work.touched_blocks[index]
            n_uneven += 1
        block.marked = 0
    return n_uneven


@inlined
def _mark(work: Work, n_touched: int) -> None:
    """Move the touched states of uneven blocks to the front of them, and release the others."""
    states, members = work.states, work.members
    for index in range(n_touched):
        j = work.touched[index]
        state = states[j]
        block = work.blocks[state.block]
        if block.like >= 0:
            state.flow_scale = UNTOUCHED
            continue
        front = block.start + block.marked
        block.marked += 1
        other = members[front]
        members[state.position], states[other].position = other, state.position
        members[front], state.position = j, front


@inlined
def _find_parts(work: Work, block: Any, rtol: float) -> int:
    """Order a block by flow, and return the position from which its states have none.

    The part that begins at position p ends at ``work.touched[p]``, which is free by now.
    """
    states, members, ends = work.states, work.members, work.touched
    start, end, marked_end = block.start, block.end, block.start + block.marked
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
    return rest


@inlined
def _split(work: Work, index: int, count: int, queued: int, rtol: float) -> tuple[int, int]:
    """Split a block by the flows of its marked states; return the new ``count`` and ``queued``."""
    states, members, blocks, ends = work.states, work.members, work.blocks, work.touched
    block = blocks[index]
    start, end = block.start, block.end
    rest = _find_parts(work, block, rtol)
    if ends[start] == end:
        return count, queued

    largest = first = start
    while first < end:
        if ends[first] - first > ends[largest] - largest:
            largest = first
        first = ends[first]
    # The states without a flow keep the block's number, so that nobody has to visit them.
    keeper = rest if rest < end else largest
    status = block.status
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
        if first == largest and status in (USED, SKIPPED):
            part.status = SKIPPED
        elif first != keeper or not (status == QUEUED or first == largest):
            part.status = QUEUED
            work.queue[queued & (len(work.queue) - 1)] = number
            queued += 1
        if last - first == 1:
            states[members[first]].position = -1
        first = last
    return count, queued


@lean_kernel
def refine(
    bounds: Rows, outputs: Rows, work: Work, count: int, enough: int, rtol: float
) -> tuple[int, int]:
    """Split the first ``count`` blocks until they are a lumping, or there are ``enough``.

    Return the number of blocks and the last splitter: a block, or ~r for row r of the outputs.

    The largest part of a split is skipped, because the flow into it follows by subtraction. That
    bounds the work by e log n, but would hide a rate of 1e-12 beside one of 1e3. So whenever the
    queue is empty, a sweep gives the other blocks their turn, until every pair is checked.
    """
    states, queue = work.states, work.queue
    output = splitter = served = queued = swept = sweep_end = start = end = 0
    height = len(bounds.indptr) - 1
    first_row = height  # Of the matrix that the splitter serves next.
    while count < enough:
        is_output = output < len(outputs.indptr) - 1
        if is_output:
            splitter, rows, start, end = ~output, outputs, output, output + 1
            output += 1
        elif first_row < height:
            # The splitter may have split itself, but members[start:end] still holds all of it.
            rows = Rows(bounds.indptr[first_row:], bounds.indices, bounds.lower, bounds.upper)
            first_row += len(states)
        else:
            if served < queued:
                if served + AHEAD < queued:
                    later = work.blocks[queue[(served + AHEAD) & (len(queue) - 1)]]
                    fetch_row(bounds, work.members[later.start])
                    fetch_row(bounds, work.members[later.end - 1])
                splitter = queue[served & (len(queue) - 1)]
                served += 1
            else:
                served = queued = 0
                while swept < sweep_end and work.blocks[swept].status == USED:
                    swept += 1
                if swept == sweep_end:
                    if sweep_end == count:  # A whole sweep has split nothing.
                        break
                    swept, sweep_end = 0, count
                    continue
                splitter = swept
                swept += 1
            block = work.blocks[splitter]
            block.status = USED
            rows, start, end = bounds, block.start, block.end
            first_row = len(states)
        n_touched = 0
        for position in range(start, end):
            i, weight, scale = position, 1.0, np.int64(0)
            if not is_output:
                fetch_ahead(rows, states, work.members, position, end)
                i = work.members[position]
                weight, scale = states[i].weight, states[i].scale
            for entry in range(rows.indptr[i], rows.indptr[i + 1]):
                j = rows.indices[entry]
                if states[j].position >= 0 and add_flow(
                    states[j], rows.lower[entry], rows.upper[entry], weight, scale
                ):
                    work.touched[n_touched] = j
                    n_touched += 1
        n_uneven = _compare(work, n_touched, rtol)
        _mark(work, n_touched)
        for index in range(n_uneven):
            count, queued = _split(work, work.touched_blocks[index], count, queued, rtol)
    return count, splitter
