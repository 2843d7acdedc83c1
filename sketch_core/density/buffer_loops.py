"""The buffer in which arrivals wait before they are added to the histograms: filling it, and sorting it by cell."""

from typing import NamedTuple

import numpy as np

from ..native.jit import Array, compiled, inlined

# The codes of this many arrivals stay in the cache while they are read column by column.
_TILE = 64


@compiled
def stage(codes: Array, staged: Array, first: int, tally: Array) -> None:
    """Transpose `codes` (count, rows) into `staged` (rows, buffer) from column `first`, and count them in `tally`
    (rows, cells).
    """
    for start in range(0, len(codes), _TILE):
        tile = codes[start : start + _TILE]
        for row in range(codes.shape[1]):
            target, column = staged[row][first + start :], tile[:, row]
            for i in range(len(tile)):
                target[i] = column[i]
    for row in range(codes.shape[1]):
        row_tally, own = tally[row], staged[row][first:]
        for i in range(len(codes)):
            row_tally[own[i]] += 1


@compiled
def count_staged(staged: Array, chosen: Array, tally: Array) -> None:
    """Count the columns `chosen` (count,) of `staged` (rows, buffer) in `tally` (rows, cells)."""
    for row in range(staged.shape[0]):
        for i in chosen:
            tally[row, staged[row, i]] += 1


class Arrivals(NamedTuple):
    """The buffered arrivals in order of time. Each row reads them all, and in 16 bits they stay in the cache."""

    #: Each one's place in the buffer, and the place of its time among `times`, as uint16.
    order: Array
    ranks: Array
    #: The distinct times, ascending.
    times: Array


def in_order(times: Array) -> Arrivals:
    """Sort fewer than 65,536 arrivals."""
    order = np.argsort(times, kind="stable")
    ascending, is_new = times[order], np.ones(len(times), np.bool_)
    is_new[1:] = ascending[1:] != ascending[:-1]
    return Arrivals(order.astype(np.uint16), np.cumsum(is_new, dtype=np.uint16) - np.uint16(1), ascending[is_new])


@inlined
def group_two(codes: Array, tally: Array, first: int, arrivals: Arrivals, ends: Array, grouped: Array) -> None:
    """For a row and the next, lay out the arrivals' ranks cell after cell, in the two rows of `ends` and `grouped`.

    Each step has to wait for the one before it in the same row, so two rows take hardly longer than one.
    """
    second = min(first + 1, len(codes) - 1)
    for own, row in enumerate((first, second)):
        total = 0
        for cell in range(tally.shape[1]):
            ends[own, cell], total = total, total + tally[row, cell]
    upper_codes, upper_ends, upper = codes[first], ends[0], grouped[0]
    lower_codes, lower_ends, lower = codes[second], ends[1], grouped[1]
    for i in range(len(arrivals.order)):
        place, rank = arrivals.order[i], arrivals.ranks[i]
        a, b = upper_codes[place], lower_codes[place]
        at_a, at_b = upper_ends[a], lower_ends[b]
        upper_ends[a], lower_ends[b] = at_a + 1, at_b + 1
        upper[np.uint64(at_a)], lower[np.uint64(at_b)] = rank, rank
