"""Listing the set bits of a number without a branch, which the processor would often mispredict."""

import numpy as np

from .jit import Array, inlined
from .simd import LANES, count_ones, load_bytes, store, words

# For each byte, eight entries that start with the positions of its set bits. One more byte's follow, as padding.
_POSITIONS = np.argsort(~np.arange(257)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.uint8).ravel()


@inlined
def append_bits(listed: Array, count: int, first: int, bits: int) -> int:
    """After `count` entries of `listed` (int32), add `first` plus the position of each set one of sixteen `bits`.
    Returns the new count. The sixteen entries after those may be overwritten.
    """
    for half in range(0, LANES, 8):
        byte = bits >> half & 255
        store(listed, count, load_bytes(_POSITIONS, 8 * byte) + words(first + half))
        count += count_ones(byte)
    return count
