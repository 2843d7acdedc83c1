"""The order in which a query probes lists: lowest score first, worked out a few dozen lists at a time.

Picking each list by itself would take longer, since every pick has to wait for the one before.
"""

import numpy as np

from ...native.jit import Array, inlined, signed
from ...native.set_bits import append_bits
from ...native.simd import LANES, below, largest, least, load, store, words

#: Every list's score lies between this number's negative and itself. The padding after the lists has higher ones.
SCORE_LIMIT = 2**29
#: How many rows the space for `order_next` has.
ORDER_ROWS = 5
_ORDERED, _NUMBERS, _SCORES, _RANKS, _TIES = range(ORDER_ROWS)


@inlined
def _pick(scores: Array, above: int, numbers: Array) -> int:
    """List the lowest scores that are `above` a bound, up to the highest of the sixteen lanes' lowest."""
    # With this added, the scores up to the bound wrap round and become the highest.
    shift, lowest = words(2**31 - 1 - above), words(SCORE_LIMIT - 1 - above - 2**31)
    for at in range(0, len(scores), LANES):
        lowest = least(lowest, load(scores, at) + shift)
    end, count = words(largest(lowest) + 1), signed(0)
    for at in range(0, len(scores), LANES):
        count = append_bits(numbers, count, at, below(load(scores, at) + shift, end))
    return count


@inlined
def order_next(scores: Array, above: int, space: Array) -> int:
    """Put some of the lists whose `scores` are `above` a bound in the first row of `space`, and return how many.

    They are in order of score and then of number, and the others have higher scores. `space` is int32, and its rows are
    sixteen longer than `scores`.
    """
    numbers, own, ranks, ties = space[_NUMBERS], space[_SCORES], space[_RANKS], space[_TIES]
    count = _pick(scores, above, numbers)
    for i in range(count):
        own[i] = scores[np.uint64(numbers[i])]
    for first in range(0, count, LANES):
        sixteen, lower = load(own, first), words(0)
        for i in range(count):
            lower = lower + ((words(own[i]) - sixteen) >> words(31))
        store(ranks, first, lower)
        store(ties, first, words(0))
    for i in range(count):
        rank = np.uint64(ranks[i])
        space[_ORDERED, np.uint64(ranks[i] + ties[rank])] = numbers[i]
        ties[rank] += 1
    return count
