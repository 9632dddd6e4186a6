"""Asking the processor early for the rows that a loop is about to read.

The states of a block lie anywhere in memory, so on a large system the loops would otherwise spend
most of their time waiting for it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from poslump._jit import inlined
from poslump.lumping.layout import Rows
from poslump.model.frozen import Array

AHEAD = 4  # Rows.
_FIRST = 32  # Entries.


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Hint that array[index] will be read. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_near, is_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [address, for_reading, keep_near, is_data])

    return types.void(array, index), generate


@inlined
def fetch_row(rows: Rows, i: int) -> None:
    """Prefetch the start of row i. The processor finds the rest of a long row by itself."""
    for entry in range(rows.indptr[i], min(rows.indptr[i + 1], rows.indptr[i] + _FIRST), 8):
        _prefetch(rows.indices, entry)
        _prefetch(rows.lower, entry)
        _prefetch(rows.upper, entry)


@inlined
def fetch_ahead(rows: Rows, states: Array, members: Array, position: int, end: int) -> None:
    """Prefetch for a loop that reads the rows members[position:end], and their states, in turn."""
    if position + 2 * AHEAD < end:
        _prefetch(rows.indptr, members[position + 2 * AHEAD])
        _prefetch(states, members[position + AHEAD])
        fetch_row(rows, members[position + AHEAD])
        i = members[position + 1]
        for entry in range(rows.indptr[i], min(rows.indptr[i + 1], rows.indptr[i] + _FIRST)):
            _prefetch(states, rows.indices[entry])
