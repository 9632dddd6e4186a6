"""Weighted column sums with an unbounded exponent, and the search that finds the weights."""

import math
from typing import Any

from poslump._jit import lean_kernel
from poslump.lumping.layout import QUEUED, UNTOUCHED, Rows
from poslump.model.frozen import Array

# Scales move in steps, so that neighbours nearly always share one and add without a shift.
_STEP = 96
_SMALL, _LARGE = 2.0**-_STEP, 2.0**_STEP


@lean_kernel
def excess(size: float) -> int:
    """Return the power of two, a whole number of steps, that brings ``size`` near to 1."""
    if _SMALL < size < _LARGE:
        return 0
    return (math.frexp(size)[1] + _STEP // 2) // _STEP * _STEP


@lean_kernel
def _add_shifted(state: Any, lower: float, upper: float, scale: int) -> None:
    shift = state.flow_scale - scale
    if shift > 0:
        lower, upper = math.ldexp(lower, -shift), math.ldexp(upper, -shift)
    else:
        state.lower = math.ldexp(state.lower, shift)
        state.upper = math.ldexp(state.upper, shift)
        state.lower_size = math.ldexp(state.lower_size, shift)
        state.upper_size = math.ldexp(state.upper_size, shift)
        state.flow_scale = scale
    state.lower += lower
    state.upper += upper
    state.lower_size += abs(lower)
    state.upper_size += abs(upper)


@lean_kernel
def add_flow(state: Any, lower: float, upper: float, weight: float, scale: int) -> bool:
    """Add one weighted entry to the flow of ``state``; return whether it is the first."""
    size = max(abs(lower), abs(upper))
    if not _SMALL < size < _LARGE:
        if size == 0:
            return False
        shift = excess(size)
        lower, upper, scale = math.ldexp(lower, -shift), math.ldexp(upper, -shift), scale + shift
    lower, upper = weight * lower, weight * upper
    if state.flow_scale == UNTOUCHED:
        state.lower, state.upper = lower, upper
        state.lower_size, state.upper_size = abs(lower), abs(upper)
        state.flow_scale = scale
        return True
    if state.flow_scale == scale:
        state.lower += lower
        state.upper += upper
        state.lower_size += abs(lower)
        state.upper_size += abs(upper)
    else:
        _add_shifted(state, lower, upper, scale)
    return False


@lean_kernel
def find_layers(
    bounds: Rows, outputs: Rows, states: Array, members: Array, blocks: Array, budget: int
) -> tuple[int, int]:
    """Search breadth first from the outputs, making each layer a block and weighing its states.

    Layer 0 has the weights sum_r |O_rj|, and a state j first met from layer d has
    sum_{i in layer d} weight_i upper_ij. Return the numbers of states met and of layers. The
    search ends early, on a whole layer, once it has read more than ``budget`` entries.
    """
    met = layers = start = 0
    for entry in range(len(outputs.indices)):
        j, value = outputs.indices[entry], outputs.upper[entry]
        if add_flow(states[j], value, value, 1.0, layers):
            members[met] = j
            met += 1
    while start < met:
        end = met
        block = blocks[layers]
        block.start, block.end, block.marked, block.status = start, end, 0, QUEUED
        for position in range(start, end):
            state = states[members[position]]
            shift = excess(state.upper_size)
            state.weight = math.ldexp(state.upper_size, -shift) if shift else state.upper_size
            state.scale, state.flow_scale = state.flow_scale + shift, UNTOUCHED
            state.block, state.position = layers, position if end - start > 1 else -1
        layers += 1
        if budget < 0 or met == len(states):
            break
        for position in range(start, end):
            i = members[position]
            weight, scale = states[i].weight, states[i].scale
            budget -= bounds.indptr[i + 1] - bounds.indptr[i]
            for entry in range(bounds.indptr[i], bounds.indptr[i + 1]):
                j = bounds.indices[entry]
                if states[j].block < 0:
                    value = bounds.upper[entry]
                    if add_flow(states[j], value, value, weight, scale):
                        members[met] = j
                        met += 1
        start = end
    return met, layers
