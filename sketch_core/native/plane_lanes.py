"""Bit planes of sixteen codes at a time, one code to a lane.

All results are whole numbers, and so the same on every processor.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types

from .nibbles import _look_up_portably
from .simd import (
    _BYTES,
    _I32,
    _WORDS,
    LANES,
    _call,
    _has,
    _on_bytes,
    _operation,
    _piecewise,
    _shuffle,
    _words,
)

_FOUR = ir.VectorType(_I32, 4)


def rearrangement(sources: Sequence[int]) -> Callable[[Any], Any]:
    """An operation that gives the bytes at these `sources` of sixteen lanes. The bytes after those are undefined."""
    order = [*sources, *range(len(sources), 4 * LANES)]

    @_operation
    def rearrange(_typing: Any, lanes: Any) -> Any:
        return _on_bytes(_words, 1, lambda builder, value: _shuffle(builder, value, value, order))

    return rearrange


def _interleaved(builder: Any, a: Any, b: Any, run: int) -> list[Any]:
    """Within each four lanes, runs of `a` and `b` in turn: from their first halves, and from their second."""
    within = [0, LANES, 1, LANES + 1] if run == 1 else [0, 1, LANES, LANES + 1]
    return [
        _shuffle(builder, a, b, (first + half + each for first in range(0, LANES, 4) for each in within))
        for half in (0, 2)
    ]


@_operation
def four_columns(_typing: Any, array: Any, index: Any, starts: Any) -> Any:
    """Four words from `index` on, of the sixteen rows that begin at `starts` in an array: each word of all the rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        offsets = context.make_array(starts)(context, builder, values[2]).data
        addresses = (builder.gep(first, [builder.load(builder.gep(offsets, [_I32(row)]))]) for row in range(LANES))
        rows = [builder.load(builder.bitcast(address, _FOUR.as_pointer()), align=1) for address in addresses]
        # Rows that are four apart share a register, so that no later step has to cross a quarter of one.
        halves = [_shuffle(builder, rows[i], rows[i + 4], range(8)) for i in (0, 1, 2, 3, 8, 9, 10, 11)]
        a, b, c, d = (_shuffle(builder, halves[i], halves[i + 4], range(LANES)) for i in range(4))
        pairs = zip(_interleaved(builder, a, b, 1), _interleaved(builder, c, d, 1), strict=True)
        columns = [column for pair in pairs for column in _interleaved(builder, *pair, 2)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_words, 4)(array, types.intp, starts), generate


@_operation
def look_up(_typing: Any, tables: Any, numbers: Any) -> Any:
    """For each byte of `numbers`, which is below 16, that entry of a table. `tables` holds the table four times."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        both = [builder.bitcast(value, _BYTES) for value in values]
        if _has(context, "avx512bw"):
            found = _call(builder, "llvm.x86.avx512.pshuf.b.512", _BYTES, *both)
        elif _has(context, "avx2"):
            found = _piecewise(builder, 2, lambda a, b: _call(builder, "llvm.x86.avx2.pshuf.b", a.type, a, b), *both)
        else:
            found = _piecewise(builder, 4, lambda a, b: _look_up_portably(builder, a, b), *both)
        return builder.bitcast(found, _WORDS)

    return _words(_words, _words), generate


@_operation
def negated_unless(_typing: Any, bits: Any, numbers: Any) -> Any:
    """Each signed byte of `numbers`, negated where that byte of `bits` is 0."""

    def emit(builder: Any, wanted: Any, value: Any) -> Any:
        return builder.select(builder.icmp_unsigned("==", wanted, _BYTES(None)), builder.neg(value), value)

    return _on_bytes(_words, 2, emit)
