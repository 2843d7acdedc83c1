"""Codes that are decoded once, and then measured from many queries.

Decoding is most of the work of `measuring.measure`. The sums here are added in the same order as there, so a query
gets the same distances in a batch as alone.
"""

from typing import NamedTuple

import numpy as np

from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.simd import LANES, floats, load, total
from .code_loops import Codes
from .measuring import NOTED, note_sums, stretch
from .planes import Planes
from .signature_blocks import header_at
from .transform import GROUP, Projected


class Decoded(NamedTuple):
    """Points as `measuring.measure` would decode them for each query anew."""

    coordinates: Array
    #: For each point: its code's header, and the squared length of its coordinates.
    headers: Array
    squares: Array


@compiled
def _describe(signatures: Array, places: Array, points: Decoded) -> None:
    for i in range(len(places)):
        row, squares = points.coordinates[i], floats(0.0)
        for j in range(0, len(row), GROUP):
            low, high = load(row, j), load(row, j + LANES)
            squares = squares + (low * low + high * high)
        points.headers[i], points.squares[i] = header_at(signatures, signed(places[i])), total(squares)


def described(codes: Codes, places: Array, coordinates: Array) -> Decoded:
    """The points at `places` (count,), whose codes stand for `coordinates` (count, axes)."""
    points = Decoded(coordinates, np.empty(len(places), np.int64), np.empty(len(places), np.float32))
    _describe(codes.signatures, places, points)
    return points


@inlined
def _apart(row: Array, query: Array) -> float:
    squares = floats(0.0)
    for j in range(0, len(row), GROUP):
        a, b = load(query, j) - load(row, j), load(query, j + LANES) - load(row, j + LANES)
        squares = squares + (a * a + b * b)
    return float(total(squares))


@inlined
def measure_chosen(
    planes: Planes, points: Decoded, chosen: Array, query: Array, tail: float, space: Array, out: Array
) -> None:
    """Fill the start of `out` with the squared distance from a projected query to each of the `chosen` points.
    `space` is float32 scratch space, longer than the query by `NOTED`.
    """
    stretched, own = space[NOTED:], out[: len(chosen)]
    asked = stretch(planes, query, tail, stretched)
    for i in range(len(chosen)):
        point = np.uint64(chosen[i])
        sums = points.headers[point], _apart(points.coordinates[point], stretched), points.squares[point]
        note_sums(planes, space, i, sums, asked, own)


@allocating
def measure_all(planes: Planes, points: Decoded, queries: Projected, out: Array) -> None:
    """Fill `out` (queries, points) with squared distances."""
    every, space = np.empty(out.shape[1], np.int32), np.empty(NOTED + queries.coordinates.shape[1], np.float32)
    for i in range(len(every)):
        every[i] = i
    for q in range(len(out)):
        measure_chosen(planes, points, every, queries.coordinates[q], float(queries.tails[q]), space, out[q])
