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

from .jit import Array, kernel, signed, step

MAX_BUCKET_BYTES = 27
_TIME, _LOW, _HIGH = 0, 1, 2


@step
def _read(data: Array, at: int) -> tuple[int, int]:
    value, shift = 0, 0
    while True:
        byte = data[np.uint64(at)]
        at += 1
        value |= signed(byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
        shift += 7


@step
def _write(data: Array, at: int, value: int) -> int:
    while value >= 0x80:
        data[np.uint64(at)] = (value & 0x7F) | 0x80
        at += 1
        value >>= 7
    data[np.uint64(at)] = value
    return at + 1


@step
def _unpack(data: Array, at: int, end: int, buckets: Array) -> int:
    count = time = low = high = 0
    while at < end:
        later, at = _read(data, at)
        fewer_low, at = _read(data, at)
        fewer_high, at = _read(data, at)
        time += later
        low, high = (low - fewer_low, high - fewer_high) if count else (fewer_low, fewer_high)
        row = np.uint64(count)
        buckets[row, _TIME], buckets[row, _LOW], buckets[row, _HIGH] = time, low, high
        count += 1
    return count


@step
def _pack(newest_first: Array, count: int, data: Array, at: int) -> int:
    time = low = high = 0
    for i in range(count - 1, -1, -1):
        row, sign = np.uint64(i), 1 if i == count - 1 else -1
        at = _write(data, at, newest_first[row, _TIME] - time)
        at = _write(data, at, sign * (newest_first[row, _LOW] - low))
        at = _write(data, at, sign * (newest_first[row, _HIGH] - high))
        time, low, high = newest_first[row, _TIME], newest_first[row, _LOW], newest_first[row, _HIGH]
    return at


@step
def _join(a: Array, i: int, b: Array, j: int, exact: bool, cutoff: int, tolerance: float, newest_first: Array) -> int:
    """Add the first `i` buckets of `a` to the first `j` of `b`, drop the expired, and join neighbours.

    `exact` says that `b` has one bucket for each arrival.
    """
    count = a_low = a_high = b_low = b_high = 0
    most = -1.0
    a_time = a[i - 1, _TIME] if i else cutoff
    b_time = b[j - 1, _TIME] if j else cutoff
    time = max(a_time, b_time)
    while time > cutoff:
        while a_time == time:
            i -= 1
            a_low, a_high = a[np.uint64(i), _LOW], a[np.uint64(i), _HIGH]
            a_time = a[np.uint64(i - 1), _TIME] if i else cutoff
        while b_time == time:
            j -= 1
            b_low, b_high = b[np.uint64(j), _LOW], b[np.uint64(j), _HIGH]
            b_time = b[np.uint64(j - 1), _TIME] if j else cutoff
        # The oldest bucket stays apart, so that a count is exact until something expires.
        if a_high + b_high > most or max(a_time, b_time) <= cutoff:
            row = np.uint64(count)
            newest_first[row, _TIME], newest_first[row, _LOW] = time, a_low + b_low
            most = (a_low + b_low) * (1 + tolerance)
            count += 1
        newest_first[np.uint64(count - 1), _HIGH] = a_high + b_high
        # Arrivals that this bucket has room for need no look of their own.
        rest = max(j - (signed(most) - a_high - b_high), 1)
        if exact and rest < j:
            joining, following = b[np.uint64(rest), _TIME], b[np.uint64(rest - 1), _TIME]
            if joining > a_time and joining > following > cutoff:
                j, b_time, b_low, b_high = rest, following, b[np.uint64(rest), _LOW], b[np.uint64(rest), _HIGH]
                newest_first[np.uint64(count - 1), _HIGH] = a_high + b_high
        time = max(a_time, b_time)
    return count


@step
def _group(codes: Array, order: Array, times: Array, tally: Array, ends: Array, grouped: Array) -> None:
    """Lay one row's arrivals out as exact buckets: cell after cell, each oldest first."""
    total = 0
    for cell in range(len(tally)):
        ends[cell] = total
        for left in range(tally[cell], 0, -1):
            grouped[np.uint64(total), _LOW] = grouped[np.uint64(total), _HIGH] = left
            total += 1
    for i in range(len(order)):
        cell = codes[np.uint64(order[i])]
        grouped[np.uint64(ends[cell]), _TIME] = times[i]
        ends[cell] += 1


@kernel
def rebuild(
    data: Array,
    starts: Array,
    other_data: Array,
    other_starts: Array,
    codes: Array,
    order: Array,
    times: Array,
    tally: Array,
    cutoff: int,
    tolerances: Array,
    repack_all: bool,
    scratch: Array,
    new_data: Array,
    new_starts: Array,
) -> int:
    """Add other histograms if `other_starts` holds any, or else the arrivals `codes[:, order]` at `times`.

    Returns the new length in bytes, or -1 if `new_data` is too short.
    """
    rows, cells = tally.shape
    own, grouped, joined = scratch[0], scratch[1], scratch[2]
    ends = np.zeros(cells, np.int64)
    at = 0
    for row in range(rows):
        _group(codes[row], order, times, tally[row], ends, grouped)
        for cell in range(cells):
            index = row * cells + cell
            start, end = signed(starts[index]), signed(starts[index + 1])
            new_starts[index] = at
            if len(other_starts):
                first = 0
                added = _unpack(other_data, signed(other_starts[index]), signed(other_starts[index + 1]), grouped)
            else:
                added = tally[row, cell]
                first = ends[cell] - added
            if not added and (start == end or (not repack_all and _read(data, start)[0] > cutoff)):
                if at + end - start > len(new_data):
                    return -1
                for byte in range(start, end):
                    new_data[np.uint64(at)] = data[np.uint64(byte)]
                    at += 1
                continue
            held = _unpack(data, start, end, own)
            count = _join(own, held, grouped[first:], added, not len(other_starts), cutoff, tolerances[row], joined)
            if at + count * MAX_BUCKET_BYTES > len(new_data):
                return -1
            at = _pack(joined, count, new_data, at)
    new_starts[rows * cells] = at
    return at


@step
def _bounds(data: Array, starts: Array, index: int, cutoff: int) -> tuple[int, int, int]:
    """The fewest and the most arrivals after `cutoff` that a cell allows, and the cutoff at which that changes."""
    at, end = signed(starts[np.uint64(index)]), signed(starts[np.uint64(index + 1)])
    time, low, high, sign = 0, 0, 0, 1
    while at < end:
        later, at = _read(data, at)
        low_change, at = _read(data, at)
        high_change, at = _read(data, at)
        time, low, high, sign = time + later, low + sign * low_change, high + sign * high_change, -1
        if time > cutoff:
            return low, high, time
    return 0, 0, 2**62


@kernel
def look_up(data: Array, starts: Array, recent: Array, codes: Array, cutoff: int, counts: Array) -> int:
    """Estimate the arrivals after `cutoff` in each given cell. Returns the widest gap between bounds."""
    widest = 0
    for i in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            low, high, _ = _bounds(data, starts, row * recent.shape[1] + codes[i, row], cutoff)
            counts[i, row] = recent[row, codes[i, row]] + (low + high) / 2
            widest = max(widest, high - low)
    return widest


@kernel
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
    """For each staged arrival from `first` on, add to `sums` the counts of its cells just before it came.

    `recent` counts the staged arrivals before `first`, and is used up. `expiry` lists staged arrivals and,
    in rising order, the turns before which they leave.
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


@kernel
def stage(codes: Array, staged: Array, first: int, tally: Array) -> None:
    for row in range(codes.shape[1]):
        target, row_tally = staged[row, first:], tally[row]
        for i in range(codes.shape[0]):
            target[i] = codes[i, row]
            row_tally[codes[i, row]] += 1


@kernel
def count_staged(staged: Array, chosen: Array, tally: Array) -> None:
    for row in range(staged.shape[0]):
        for i in chosen:
            tally[row, staged[row, i]] += 1
