"""Finding the lowest few of some numbers by counting, which has none of a heap's unpredictable branches.

The numbers are float32, and their count is a multiple of sixteen.
"""

import numpy as np

from .jit import Array, inlined
from .simd import LANES, below, count_ones, floats, greatest, largest, least, load, smallest


@inlined
def extent(values: Array, count: int) -> tuple[float, float]:
    """The least of the values, and a number just above the greatest that is finite."""
    low, high = floats(np.inf), floats(-np.inf)
    for i in range(0, count, LANES):
        value = load(values, i)
        # Infinity times zero is NaN, which `greatest` passes over.
        low, high = least(value, low), greatest(value + value * floats(0.0), high)
    return float(smallest(low)), float(largest(high) + abs(largest(high)) * 1e-6 + 1e-6)


@inlined
def select_threshold(values: Array, count: int, low: float, high: float, fewest: int, most: int) -> float:
    """Bisect for a threshold with at least `fewest` values below it, and at most `most` if ties allow.

    The result does not depend on the order of the values. All of them must lie from `low` to below `high`.
    """
    for _ in range(24):
        middle, found = np.float32(low / 2 + high / 2), 0
        for i in range(0, count, LANES):
            found += count_ones(below(load(values, i), floats(middle)))
        if found < fewest:
            low = float(middle)
        else:
            high = float(middle)
            if found <= most:
                break
    return high
