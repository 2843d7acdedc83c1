"""The k least of the numbers offered so far, in a float32 array whose first entry is the greatest of them.

Up to fifteen are kept in falling order, which takes no branch. More are kept as a binary heap.
"""

import numpy as np

from .heap import sift_down_numbers
from .jit import Array, inlined, signed
from .plane_lanes import rearrangement
from .simd import LANES, floats, greatest, least, load, lowest_bit, reinterpret, store

_each_from_the_next = rearrangement(range(4, 4 * LANES))


@inlined
def start_least(kept: Array, bound: float) -> None:
    """Fill `kept` (k,) with a bound. Sixteen entries from its start must belong to it, even if k is less."""
    store(kept, 0, floats(-np.inf))
    kept[:] = bound


@inlined
def keep_least(kept: Array, numbers: Array, chosen: int) -> None:
    """Offer those of the first 63 `numbers` whose bit is set in `chosen`."""
    if len(kept) < LANES:
        falling = load(kept, 0)
        while chosen:
            lanes, chosen = floats(numbers[np.uint64(lowest_bit(chosen))]), chosen & (chosen - 1)
            falling = greatest(reinterpret(_each_from_the_next(reinterpret(falling))), least(lanes, falling))
        store(kept, 0, falling)
    while chosen:
        number, chosen = numbers[np.uint64(lowest_bit(chosen))], chosen & (chosen - 1)
        if number < kept[0]:
            sift_down_numbers(kept, len(kept), signed(0), number)
