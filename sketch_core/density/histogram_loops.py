"""Exponential histograms, packed end to end as bytes.

A histogram is a list of buckets, oldest first. A bucket is `(time, low, high)`: for any cutoff from the
time of the bucket before it up to its own, the arrivals after the cutoff number from `low` to `high`.
In the usual terms `high` is TOTAL and `high - low + 1` is LAST, so the midpoint is TOTAL - (LAST - 1) / 2.
Neighbouring buckets join while `high - low <= tolerance * low`, which makes their sizes grow geometrically.

Bounds from two lists simply add. So late arrivals and merges take the same path as ordinary ones, and
keep the same relative error.

On disk and in memory a bucket is three varints: the first bucket's values, then each one's differences.
"""

import numpy as np

from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.varints import read, read_any_size, write, write_any_size
from .buffer_loops import Arrivals, group_two

MAX_BUCKET_BYTES = 27
_TIME, _LOW, _HIGH = 0, 1, 2
_MOST_ARRIVALS = 2**56


@inlined
def _get(buckets: Array, row: int, column: int) -> int:
    return signed(buckets[np.uint64(3 * row + column)])


@inlined
def _put(buckets: Array, row: int, column: int, value: int) -> None:
    buckets[np.uint64(3 * row + column)] = value


@inlined
def _unpack(data: Array, at: int, end: int, cutoff: int, buckets: Array) -> int:
    """Decode a cell's buckets that are later than `cutoff` into `buckets`, and return how many there are."""
    if at == end:
        return 0
    time, at = read(data, at)
    low, at = read(data, at)
    high, at = read(data, at)
    count = 0
    while True:
        _put(buckets, count, _TIME, time)
        _put(buckets, count, _LOW, low)
        _put(buckets, count, _HIGH, high)
        count += time > cutoff
        if at >= end:
            return count
        later, at = read_any_size(data, at)
        fewer_low, at = read(data, at)
        fewer_high, at = read(data, at)
        time, low, high = time + later, low - fewer_low, high - fewer_high


@inlined
def _pack(newest_first: Array, count: int, data: Array, at: int) -> int:
    if not count:
        return at
    for column in (_TIME, _LOW, _HIGH):
        at = write(data, at, _get(newest_first, count - 1, column))
    for i in range(count - 2, -1, -1):
        later = _get(newest_first, i, _TIME) - _get(newest_first, i + 1, _TIME)
        fewer_low = _get(newest_first, i + 1, _LOW) - _get(newest_first, i, _LOW)
        fewer_high = _get(newest_first, i + 1, _HIGH) - _get(newest_first, i, _HIGH)
        at = write(data, write(data, write_any_size(data, at, later), fewer_low), fewer_high)
    return at


@inlined
def _room(low: int, tolerance: float) -> int:
    """The greatest `high` that a bucket may have."""
    return signed(min(low * (1 + tolerance), 2.0**62))


@inlined
def _bucket_arrivals(ranks: Array, times: Array, left: int, tolerance: float, newest_first: Array) -> int:
    """Make buckets of the arrivals at `times[ranks[left:]]`, and return how many. Equal times always share a bucket."""
    count, total = 0, len(ranks)
    rest = total
    while rest > left:
        rest -= 1
        rank = ranks[np.uint64(rest)]
        while rest > left and ranks[np.uint64(rest - 1)] == rank:
            rest -= 1
        low = total - rest
        rest = max(total - _room(low, tolerance), left)
        while rest > left and ranks[np.uint64(rest - 1)] == ranks[np.uint64(rest)]:
            rest += 1
        _put(newest_first, count, _TIME, times[rank])
        _put(newest_first, count, _LOW, low)
        _put(newest_first, count, _HIGH, total - rest)
        count += 1
    return count


@inlined
def _set_aside(ranks: Array, times: Array, own: Array, held: int, cutoff: int, late: Array) -> tuple[int, int]:
    """Put the arrivals that are not clearly newer than every held bucket into `late`, one bucket each.

    Returns how many arrivals that takes, and how many of them have not expired.
    """
    left = count = 0
    latest = max(cutoff, _get(own, held - 1, _TIME)) if held else cutoff
    while left < len(ranks):
        time = times[ranks[left]]
        # In an empty cell, the oldest arrival keeps a bucket of its own.
        if time > latest and (held or count):
            break
        _put(late, count, _TIME, time)
        _put(late, count, _LOW, len(ranks) - left)
        _put(late, count, _HIGH, len(ranks) - left)
        count, left, latest = count + (time > cutoff), left + 1, max(latest, time)
    return left, count


@inlined
def _join(a: Array, i: int, b: Array, j: int, tolerance: float, newest_first: Array, count: int) -> int:
    """Add the first `i` buckets of `a` to the first `j` of `b`, and join neighbours.

    The first `count` of `newest_first` are the part of `b` that is later than all these.
    """
    most = _room(_get(newest_first, count - 1, _LOW), tolerance) if count else -1
    a_low = a_high = 0
    b_low = b_high = _get(newest_first, count - 1, _HIGH) if count else 0
    while j:
        time = max(_get(a, i - 1, _TIME) if i else -1, _get(b, j - 1, _TIME))
        while i and _get(a, i - 1, _TIME) == time:
            i, a_low, a_high = i - 1, _get(a, i - 1, _LOW), _get(a, i - 1, _HIGH)
        while j and _get(b, j - 1, _TIME) == time:
            j, b_low, b_high = j - 1, _get(b, j - 1, _LOW), _get(b, j - 1, _HIGH)
        # The oldest bucket stays apart, so that a count is exact until something expires.
        most = most if i or j else -1
        count, most = _take(time, a_low + b_low, a_high + b_high, tolerance, newest_first, count, most)
    for row in range(i - 1, -1, -1):
        time, low, high = _get(a, row, _TIME), _get(a, row, _LOW) + b_low, _get(a, row, _HIGH) + b_high
        count, most = _take(time, low, high, tolerance, newest_first, count, most if row else -1)
    return count


@inlined
def _take(
    time: int, low: int, high: int, tolerance: float, newest_first: Array, count: int, most: int
) -> tuple[int, int]:
    """Append a bucket, or join it to the previous one if that has room. The choice is unpredictable, so it uses no
    branch.
    """
    apart = (most - high) >> 63
    _put(newest_first, count, _TIME, time)
    _put(newest_first, count, _LOW, low)
    _put(newest_first, count - apart - 1, _HIGH, high)
    return count - apart, max(most, _room(low, tolerance) & apart)


@compiled
def rebuild(
    data: Array,
    starts: Array,
    other_data: Array,
    other_starts: Array,
    codes: Array,
    arrivals: Arrivals,
    tally: Array,
    cutoff: int,
    tolerances: Array,
    repack_all: bool,
    scratch: Array,
    new_data: Array,
    new_starts: Array,
) -> int:
    """Write new histograms: the old ones plus either other histograms or the buffered arrivals.

    Cell `i` is `data[starts[i] : starts[i + 1]]`, where `starts` is (rows * cells + 1,). The `other_` and `new_` arrays
    are laid out in the same way. If `other_starts` is empty, the `arrivals` are added instead, whose cells are in
    `codes` (rows, buffer). `tally` (rows, cells) counts them, and `tolerances` is (rows,).

    Returns the new length in bytes, or -1 if `new_data` is too short.
    """
    rows, cells = tally.shape
    own, other, joined, both_ends, both = scratch[0], scratch[1], scratch[2], scratch[3:5], scratch[5:].view(np.uint16)
    at = 0
    for row in range(rows):
        if row % 2 == 0:
            group_two(codes, tally, row, arrivals, both_ends, both)
        ends, grouped = both_ends[row % 2], both[row % 2]
        for cell in range(cells):
            index = row * cells + cell
            start, end = signed(starts[index]), signed(starts[index + 1])
            new_starts[index] = at
            other_start = signed(other_starts[index]) if len(other_starts) else 0
            other_end = signed(other_starts[index + 1]) if len(other_starts) else 0
            untouched = other_start == other_end and not tally[row, cell]
            if untouched and (start == end or (not repack_all and read(data, start)[0] > cutoff)):
                if at + end - start > len(new_data):
                    return -1
                for byte in range(start, end):
                    new_data[np.uint64(at)] = data[np.uint64(byte)]
                    at += 1
                continue
            held = _unpack(data, start, end, cutoff, own)
            if len(other_starts):
                count, added = 0, _unpack(other_data, other_start, other_end, cutoff, other)
            else:
                in_cell = grouped[ends[cell] - tally[row, cell] : ends[cell]]
                left, added = _set_aside(in_cell, arrivals.times, own, held, cutoff, other)
                count = _bucket_arrivals(in_cell, arrivals.times, left, tolerances[row], joined)
            count = _join(own, held, other, added, tolerances[row], joined, count)
            if at + count * MAX_BUCKET_BYTES > len(new_data):
                return -1
            at = _pack(joined, count, new_data, at)
    new_starts[rows * cells] = at
    return at


@inlined
def _bounds(data: Array, starts: Array, index: int, cutoff: int) -> tuple[int, int, int]:
    """The fewest and the most arrivals after `cutoff` that a cell allows, and the cutoff at which that changes."""
    at, end = signed(starts[np.uint64(index)]), signed(starts[np.uint64(index + 1)])
    time, low, high, sign = 0, 0, 0, 1
    while at < end:
        later, at = read(data, at)
        low_change, at = read(data, at)
        high_change, at = read(data, at)
        time, low, high, sign = time + later, low + sign * low_change, high + sign * high_change, -1
        if time > cutoff:
            return low, high, time
    return 0, 0, 2**62


@compiled
def look_up(data: Array, starts: Array, recent: Array, codes: Array, cutoff: int, counts: Array) -> int:
    """Estimate the arrivals after `cutoff` in the cells `codes` (queries, rows), into `counts` of the same shape.

    `recent` (rows, cells) counts the buffered arrivals. Returns the widest difference between any cell's bounds.
    """
    widest = 0
    for i in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            low, high, _ = _bounds(data, starts, row * recent.shape[1] + codes[i, row], cutoff)
            counts[i, row] = recent[row, codes[i, row]] + (low + high) / 2
            widest = max(widest, high - low)
    return widest


@allocating
def look_up_in_turn(
    data: Array,
    starts: Array,
    staged: Array,
    first: int,
    recent: Array,
    cutoffs: Array,
    expiry: tuple[Array, Array],
    sums: Array,
) -> None:
    """For each buffered arrival from `first` on, add to `sums` (count,) the counts of its cells just before it came.

    `staged` (rows, buffer) holds the arrivals' cells, and `cutoffs` (count,) the window's start for each. `recent`
    (rows, cells) counts the arrivals before `first`, and is overwritten. `expiry` lists the buffered arrivals that
    expire meanwhile and, in rising order, the arrival before which each one leaves.
    """
    leavers, turns = expiry
    for row in range(len(staged)):
        codes, own, left = staged[row], recent[row], 0
        # Cutoffs only rise, so a cell's estimate stands for as long as its bucket does.
        estimates, valid_until = np.zeros(len(own)), np.full(len(own), -(2**62))
        for i in range(len(sums)):
            while left < len(turns) and turns[left] <= i:
                own[codes[leavers[left]]] -= 1
                left += 1
            cell = codes[np.uint64(first + i)]
            if cutoffs[i] >= valid_until[cell]:
                low, high, valid_until[cell] = _bounds(data, starts, row * len(own) + cell, cutoffs[i])
                estimates[cell] = (low + high) / 2
            sums[i] += own[cell] + estimates[cell]
            own[cell] += 1


@compiled
def holds_counts(data: Array, starts: Array, newest: int) -> bool:
    """Whether every bucket could have come from a stream whose latest time is `newest`.

    Each cell of `data` (bytes,), which `starts` (cells + 1,) divides, must be a whole number of buckets.
    """
    for cell in range(len(starts) - 1):
        at, time, low, high, sign = signed(starts[cell]), 0, 0, 0, 1
        while at < starts[cell + 1]:
            later, at = read(data, at)
            low_step, at = read(data, at)
            high_step, at = read(data, at)
            time, low, high, sign = time + later, low + sign * low_step, high + sign * high_step, -1
            if not (0 <= time <= newest and 0 <= low <= high <= _MOST_ARRIVALS):
                return False
    return True
