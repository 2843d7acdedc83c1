"""A query as lookup tables, which give its inner product with a signature one nibble at a time."""

from typing import Any

import numpy as np

from ...native.jit import Array, inlined, signed
from ...native.nibbles import HIGH_TABLES, LOW_TABLES, MOST_MULTIPLIER, MOST_MULTIPLIERS, MULTIPLIERS, TABLE_BYTES
from ...native.simd import LANES, floats, load, magnitude, store_low_bytes, total, words
from ...quantization.planes import SIGNATURE_PLANES, SLOPE, Planes
from ...quantization.transform import GROUP

#: The size of a query's tables.
TABLES_BYTES = SIGNATURE_PLANES * TABLE_BYTES
# A byte's two entries are each rounded, and must still add up to less than 256.
_STEPS = 253
# Each of a signature's bytes has its multiplier rounded up.
_SHARED = MOST_MULTIPLIERS - 4 * SIGNATURE_PLANES - 1
# For each of a nibble's bits, which of the numbers from 0 to 15 have it.
_BITS = (np.arange(16) >> np.arange(4)[:, None] & 1).astype(np.float32).ravel()


@inlined
def _weight(query: Array, group: int, bit: int) -> Any:
    """The query's coordinate on the axis that a plane's bit belongs to."""
    return query[np.uint64(group * GROUP + bit // 2 + bit % 2 * LANES)]


@inlined
def _span(query: Array, group: int, byte: int) -> float:
    """How far apart the least and the greatest sum of the weights of one byte's bits are."""
    span = np.float32(1e-30)
    for bit in range(8 * byte, 8 * byte + 8):
        span += abs(_weight(query, group, bit))
    return float(span)


@inlined
def _nibble_sums(query: Array, group: int, nibble: int) -> Any:
    """The sum of the weights that each value of a nibble picks, less the lowest such sum."""
    sums = floats(0.0)
    for bit in range(4):
        weight = _weight(query, group, 4 * nibble + bit)
        sums = sums + (load(_BITS, bit * LANES) * floats(weight) - floats(min(weight, np.float32(0))))
    return sums


@inlined
def _unit(planes: Planes, query: Array, groups: int) -> float:
    """The finest step of the inner product at which the multipliers stay within their limits."""
    every = widest = 0.0
    for group in range(groups):
        slope, depth = float(planes.groups[group, SLOPE]), signed(planes.signature_depths[group])
        for byte in range(4):
            span = slope * _span(query, group, byte)
            every, widest = every + span * (2 - 2 / (1 << depth)), max(widest, span)
    return max(every / _SHARED, widest / (MOST_MULTIPLIER - 1)) / _STEPS


@inlined
def fill_tables(planes: Planes, query: Array, tables: Array) -> tuple[float, float]:
    """Fill `tables` (`TABLES_BYTES`,) of uint8 for `sum_entries`.

    Returns an offset and a unit. For a gain of 1, the inner product is the offset plus the sum times the unit.
    """
    groups, offset = min(SIGNATURE_PLANES, len(planes.depths)), 0.0
    unit = _unit(planes, query, groups)
    for group in range(groups):
        slope, depth = float(planes.groups[group, SLOPE]), signed(planes.signature_depths[group])
        low, high = load(query, group * GROUP), load(query, group * GROUP + LANES)
        # Entries count from the level that is most opposed to the query on every axis.
        offset -= slope * (1 - 1 / (1 << depth)) * total(magnitude(low) + magnitude(high))
        for byte in range(4 if depth else 0):
            span = _span(query, group, byte)
            both = (
                (LOW_TABLES, _nibble_sums(query, group, 2 * byte)),
                (HIGH_TABLES, _nibble_sums(query, group, 2 * byte + 1)),
            )
            for level in range(depth):
                at, factor = (signed(planes.places[group, level]) - 1) * TABLE_BYTES, slope / (unit * (1 << level))
                multiplier = signed(span * factor / _STEPS) + 1
                for table, sums in both:
                    entries = words(sums * floats(factor / multiplier) + floats(0.5))
                    store_low_bytes(tables, at + table + byte * LANES, entries)
                for lane in range(byte // 2, LANES, 2):
                    tables[np.uint64(at + MULTIPLIERS + byte % 2 * LANES + lane)] = multiplier
    return offset, unit
