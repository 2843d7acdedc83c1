"""A query as lookup tables, which give its inner product with a signature one nibble at a time."""

from typing import Any

import numpy as np

from ...native.jit import Array, inlined, signed
from ...native.nibbles import HIGH_TABLES, LOW_TABLES, MOST_MULTIPLIER, MOST_MULTIPLIERS, MULTIPLIERS, TABLE_BYTES
from ...native.plane_lanes import rearrangement
from ...native.simd import (
    LANES,
    floats,
    greatest,
    largest,
    load,
    magnitude,
    reinterpret,
    store,
    store_low_bytes,
    total,
    words,
)
from ...quantization.planes import SIGNATURE_PLANES, SLOPE, Planes
from ...quantization.transform import GROUP

#: The size of a query's tables.
TABLES_BYTES = SIGNATURE_PLANES * TABLE_BYTES
# A byte's two entries are each rounded, and must still add up to less than 256.
_STEPS = 253
# A query at the centre still needs a unit above zero.
_LEAST_SPAN = 1e-20
# Each of a signature's bytes has its multiplier rounded up.
_SHARED = MOST_MULTIPLIERS - 4 * SIGNATURE_PLANES - 1
# For each of a nibble's bits, which of the numbers from 0 to 15 have it, less a half.
_BITS = ((np.arange(16) >> np.arange(4)[:, None] & 1) - 0.5).astype(np.float32).ravel()
_other_of_two = rearrangement([byte ^ 4 for byte in range(4 * LANES)])
_other_two = rearrangement([byte ^ 8 for byte in range(4 * LANES)])
# From four lanes for each byte of a plane, the multipliers as `sum_entries` reads them.
_in_turn = rearrangement([LANES * (first + lane % 2 * 2) for first in range(2) for lane in range(LANES)])


@inlined
def _spans(query: Array, group: int) -> tuple[Any, Any]:
    """How far apart the least and the greatest sum of the weights of some bits are: for each nibble of a plane in two
    lanes, and for each byte in four.
    """
    pairs = magnitude(load(query, group * GROUP)) + magnitude(load(query, group * GROUP + LANES))
    nibbles = pairs + reinterpret(_other_of_two(reinterpret(pairs)))
    return nibbles, nibbles + reinterpret(_other_two(reinterpret(nibbles))) + floats(_LEAST_SPAN)


@inlined
def _nibble_sums(weights: Array, nibble: int, span: float) -> Any:
    """The sum of a group's weights that each value of a nibble picks, less the lowest such sum."""
    sums = floats(span * np.float32(0.5))
    for bit in range(4):
        sums = sums + load(_BITS, bit * LANES) * floats(weights[np.uint64(2 * nibble + bit // 2 + bit % 2 * LANES)])
    return sums


@inlined
def _offset_and_unit(planes: Planes, query: Array, groups: int) -> tuple[float, float]:
    """The unit is the finest step of the inner product at which the multipliers stay within their limits."""
    every = widest = floats(0.0)
    for group in range(groups):
        spans = _spans(query, group)[1] * floats(planes.groups[group, SLOPE])
        every, widest = every + spans * floats(1 - 1 / (1 << planes.signature_depths[group])), greatest(widest, spans)
    # Entries count from the level that is most opposed to the query on every axis. Each span is in four lanes.
    farthest = float(total(every)) / 4
    return -farthest, max(2 * farthest / _SHARED, float(largest(widest)) / (MOST_MULTIPLIER - 1)) / _STEPS


@inlined
def fill_tables(planes: Planes, query: Array, space: Array, tables: Array) -> tuple[float, float]:
    """Fill `tables` (`TABLES_BYTES`,) of uint8 for `sum_entries`. `space` is scratch space for 128 float32.

    Returns an offset and a unit. For a gain of 1, the inner product is the offset plus the sum times the unit.
    """
    groups = min(SIGNATURE_PLANES, len(planes.depths))
    while not planes.signature_depths[groups - 1]:
        groups -= 1
    offset, unit = _offset_and_unit(planes, query, groups)
    for group in range(groups):
        (nibble_spans, spans), depth = _spans(query, group), signed(planes.signature_depths[group])
        factor = floats(planes.groups[group, SLOPE] / unit)
        store(space, 0, nibble_spans)
        for level in range(depth):
            multipliers, at = words(spans * factor * floats(1 / _STEPS)) + words(1), _start(planes, group, level)
            store(tables, at + MULTIPLIERS, _in_turn(multipliers))
            store(space, LANES * (1 + level), factor / floats(multipliers))
            factor = factor * floats(0.5)
        for nibble in range(8):
            sums = _nibble_sums(query[group * GROUP :], nibble, space[2 * nibble])
            own = (HIGH_TABLES if nibble % 2 else LOW_TABLES) + nibble // 2 * LANES
            for level in range(depth):
                entries = words(sums * floats(space[np.uint64(LANES * (1 + level) + 2 * nibble)]) + floats(0.5))
                store_low_bytes(tables, _start(planes, group, level) + own, entries)
    return offset, unit


@inlined
def _start(planes: Planes, group: int, level: int) -> int:
    """Where the tables of one of a group's planes start."""
    return (signed(planes.places[np.uint64(group), np.uint64(level)]) - 1) * TABLE_BYTES
