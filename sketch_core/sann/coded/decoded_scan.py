"""The search of many queries among few points, which compares every query with every point.

Signatures say little of points that are all far away, so none are used here. The points are decoded once. They and the
queries are rounded to bytes, at a length that lets an inner product fit 16 bits. Each product gives a range for a
distance, and only the points whose ranges reach that of the k-th nearest are measured, from their decoded form.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...native.bisection import extent, select_threshold
from ...native.byte_tiles import add_short_products, has_wide_registers, short_sums
from ...native.jit import Array, aligned, allocating, compiled, inlined
from ...native.simd import (
    LANES,
    below,
    count_ones,
    floats,
    floor,
    greatest,
    largest,
    least,
    load,
    lowest_bit,
    magnitude,
    store,
    store_low_bytes,
    total,
    words,
)
from ...quantization.decoded import Decoded, measure_chosen
from ...quantization.measuring import NOTED
from ...quantization.transform import Projected
from ...sampling.scan import NO_KEYS, RANKED, keep_the_nearer
from .segment import Segment
from .signature_scan import Searched

# This many points are decoded at a time, and this many queries pass over them together.
_CHUNK, _QUERIES, _PADDED_TO = 2560, 16, 2 * LANES
# The square of this length fits a signed 16-bit number.
_LONGEST = 181
# Rounded numbers lie within this much of 0. The points' are stored plus one more, so that they are unsigned.
_PEAK = 63
# How far rounding may move an inner product, in the bytes' units. That is 1.3 standard deviations.
_DOUBT = 96


class _Rounded(NamedTuple):
    """Vectors as bytes, padded to a multiple of 32 vectors."""

    #: Four bytes to a word. Queries are (count, width / 4), and points are (count / 16, width / 4, 16).
    fours: Array
    #: For each vector: the size of a step, its true squared length, and the sum of its rounded numbers.
    steps: Array
    squares: Array
    sums: Array


class _Selection(NamedTuple):
    """What picks the points that are worth measuring."""

    #: The points are dealt into buckets. This has each query's lowest upper bound in each: (queries, buckets). Its
    #: n-th lowest entry is then an upper bound on the n-th nearest.
    minima: Array
    #: That n.
    wanted: int
    #: Scratch space for the lower bounds (16, points) of the queries in hand.
    lower: Array


@compiled
def _round(coordinates: Array, length: float, offset: int, rounded: _Rounded) -> None:
    """Fill `rounded` in the queries' layout from `coordinates` (count, at least width), adding `offset` to bytes."""
    out, width = rounded.fours.view(np.uint8), 4 * rounded.fours.shape[1]
    for i in range(len(coordinates)):
        row, squares, peak, sums = coordinates[i], floats(0.0), floats(1e-18), words(0)
        for j in range(0, width, LANES):
            squares, peak = squares + load(row, j) * load(row, j), greatest(peak, magnitude(load(row, j)))
        step = max(np.sqrt(total(squares)) / length, largest(peak) / _PEAK)
        for j in range(0, width, LANES):
            numbers = words(floor(load(row, j) * floats(1 / step) + floats(0.5)))
            store_low_bytes(out, i * width + j, numbers + words(offset))
            sums = sums + numbers
        rounded.steps[i], rounded.squares[i], rounded.sums[i] = step, total(squares), total(sums)


def _rounded(coordinates: Array, width: int, offset: int) -> _Rounded:
    count = len(coordinates) + -len(coordinates) % _PADDED_TO
    figures = np.zeros(count, np.float32), np.full(count, np.inf, np.float32), np.zeros(count, np.int32)
    rounded = _Rounded(np.zeros((count, width // 4), np.int32), *figures)
    # Rounding lengthens a vector by at most half a step in each number.
    _round(coordinates, _LONGEST - math.sqrt(width) / 2, offset, rounded)
    return rounded


def _as_columns(coordinates: Array) -> _Rounded:
    rounded = _rounded(coordinates, coordinates.shape[1], _PEAK + 1)
    columns = aligned(rounded.fours.size, np.int32).reshape(-1, rounded.fours.shape[1], LANES)
    columns[:] = rounded.fours.reshape(len(columns), LANES, -1).transpose(0, 2, 1)
    return rounded._replace(fours=columns)


@inlined
def _bounds(points: _Rounded, first: int, queries: _Rounded, q: int, sums: Any) -> tuple[Any, Any]:
    """The bounds on one query's squared distances to sixteen points, less its own squared length."""
    # The true product fits 16 bits, so whatever has wrapped round on the way drops out.
    shifted = short_sums(sums) + words(2**15 - (_PEAK + 1) * queries.sums[np.uint64(q)])
    products = floats(shifted & words(0xFFFF)) - floats(float(2**15 - _DOUBT))
    unit = load(points.steps, first) * floats(queries.steps[np.uint64(q)] * np.float32(2))
    lower = load(points.squares, first) - unit * products
    return lower, lower + unit * floats(2.0 * _DOUBT)


@inlined
def _products(points: _Rounded, first: int, queries: Array) -> tuple[Any, ...]:
    """The sums of four `queries` with the sixteen points from `first`, and then with the next sixteen."""
    depth, w, x, y, z = queries.shape[1], queries[0], queries[1], queries[2], queries[3]
    a = b = c = d = e = f = g = h = words(0)
    # Eight sums keep the multipliers busy, but only AVX-512 has the registers for them.
    for j in range(depth):
        column = load(points.fours, first * depth + j * LANES)
        a, b = add_short_products(a, column, words(w[j])), add_short_products(b, column, words(x[j]))
        c, d = add_short_products(c, column, words(y[j])), add_short_products(d, column, words(z[j]))
        if has_wide_registers():
            column = load(points.fours, (first + LANES) * depth + j * LANES)
            e, f = add_short_products(e, column, words(w[j])), add_short_products(f, column, words(x[j]))
            g, h = add_short_products(g, column, words(y[j])), add_short_products(h, column, words(z[j]))
    return a, b, c, d, e, f, g, h


@inlined
def _note(points: _Rounded, first: int, queries: _Rounded, q: int, sums: Any, bucket: int, into: _Selection) -> None:
    """Note the bounds of the four queries from `q` on the sixteen points from `first`."""
    for own, own_sums in ((q, sums[0]), (q + 1, sums[1]), (q + 2, sums[2]), (q + 3, sums[3])):
        (lower, upper), at = _bounds(points, first, queries, own, own_sums), own * into.minima.shape[1] + bucket
        store(into.lower, own % _QUERIES * into.lower.shape[1] + first, lower)
        store(into.minima, at, least(upper, load(into.minima, at)))


@inlined
def _bound_all(points: _Rounded, queries: _Rounded, start: int, selection: _Selection) -> None:
    """Note the bounds of the sixteen queries from `start`."""
    buckets, step = selection.minima.shape[1], 2 * LANES if has_wide_registers() else LANES
    for first in range(0, len(points.steps), step):
        bucket, second = first % buckets, (first + LANES) % buckets
        for q in range(start, start + _QUERIES, 4):
            sums = _products(points, first, queries.fours[q : q + 4])
            _note(points, first, queries, q, sums[:4], bucket, selection)
            if has_wide_registers():
                _note(points, first + LANES, queries, q, sums[4:], second, selection)


@inlined
def _choose(lower: Array, count: int, limit: float, chosen: Array) -> int:
    """List the points whose `lower` bound is within the limit, and return how many they are."""
    size = 0
    for first in range(0, count, 2 * LANES):
        beyond = below(floats(limit), load(lower, first)) | below(floats(limit), load(lower, first + LANES)) << LANES
        passing = beyond ^ 0xFFFFFFFF
        end = size + count_ones(passing)
        # Writing two at a time, whether or not there are as many, leaves few branches to mispredict.
        while True:
            for at in (size, size + 1):
                chosen[np.uint64(at)], passing = first + lowest_bit(passing), passing & (passing - 1)
            size += 2
            if not passing:
                break
        size = end
    return size


@allocating
def _search(
    segment: Searched,
    points: tuple[Decoded, _Rounded, Array],
    queries: tuple[Projected, _Rounded],
    selection: _Selection,
    heaps: tuple[Array, Array, Array],
) -> None:
    """Offer some `points`, given both their forms and their rows, to heaps like those of `search_loops.search`."""
    (decoded, columns, rows), (projected, rounded), wanted = points, queries, selection.wanted
    space, planes, size = (
        np.empty(NOTED + projected.coordinates.shape[1], np.float32),
        segment.planes,
        len(columns.steps),
    )
    chosen, measured, slots = np.empty(size + 2, np.int32), np.empty(size + RANKED), np.empty(size, np.int64)
    ranks = np.empty((2, RANKED), np.int64)
    for q in range(len(projected.tails)):
        if q % _QUERIES == 0:
            _bound_all(columns, rounded, q, selection)
        minima = selection.minima[q]
        low, high = extent(minima, len(minima))
        limit = select_threshold(minima, len(minima), low, high, wanted, wanted)
        count = _choose(selection.lower[q % _QUERIES], size, limit, chosen)
        query, tail = projected.coordinates[q], float(projected.tails[q])
        measure_chosen(planes, decoded, chosen[:count], query, tail, space, measured)
        for i in range(count):
            measured[i], slots[i] = measured[i] * segment.to_own_units, segment.first_slot + rows[np.uint64(chosen[i])]
        keep_the_nearer((heaps[0], heaps[1][q], heaps[2][q]), measured, slots[:count], ranks)


def scan_decoded(segment: Segment, rows: Array, queries: Projected, sq_distances: Array, slots: Array) -> None:
    """Offer some ascending rows to the top-k heaps `sq_distances` and `slots`, both (queries, k)."""
    width, k, places = segment.codec.width, slots.shape[1], segment.places_of(rows)
    # The shorter the codes, the more their decoded form differs from their measured distance.
    coarseness = width / (8 * segment.codec.length)
    wanted = k + int((k + 6) * min(coarseness, coarseness * coarseness / 2))
    rounded, buckets = _rounded(queries.coordinates, width, 0), min(5 * wanted, len(rows))
    # Each chunk starts at the first bucket, so there are enough points for all of them.
    chunk = -(-len(rows) // -(-len(rows) // max(_CHUNK, buckets)))
    selection = _Selection(
        np.full((len(rounded.steps), buckets + -buckets % LANES), np.inf, np.float32),
        wanted,
        np.empty((_QUERIES, chunk + _PADDED_TO), np.float32),
    )
    for start in range(0, len(rows), chunk):
        decoded = segment.decoded(places[start : start + chunk])
        points = decoded, _as_columns(decoded.coordinates), rows[start : start + chunk]
        _search(segment.searched, points, (queries, rounded), selection, (NO_KEYS, sq_distances, slots))
