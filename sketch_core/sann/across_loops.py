"""Choosing the nearest of several sketches' candidates.

It is one loop, because a worker that answers now and then finds all code out of the cache, and each call into NumPy or
Numba then costs more than a few hundred distances do.
"""

from typing import Any

import numpy as np

from ..common.limits import METRICS
from ..native.jit import Array, allocating, inlined
from ..sampling.rows import encode, prepare_query, squared_distance
from ..sampling.scan import as_distance, keep_if_nearer

_COSINE, _L1 = METRICS.index("cosine"), METRICS.index("l1")


@inlined
def _measure(vector: Array, rows: Array, metric: int, work: Array, out: Array) -> None:
    dim = rows.shape[1]
    encode(vector, metric == _COSINE, False, work[0], work[1][:dim])
    prepare_query(work[1][:dim], dim, False, work[2])
    for i in range(len(rows)):
        out[i] = squared_distance(rows[i], work[2], dim, False, metric == _L1)


@inlined
def _kth(distances: Array, farthest: float, heap: Any) -> float:
    for i in range(len(heap[1])):
        heap[1][i] = farthest
    for distance in distances:
        keep_if_nearer(heap, distance, 0)
    return float(heap[1][0])


@allocating
def pick_nearest(
    queries: Array, found: tuple[Array, Array], rows: Array, ends: Array, wanted: tuple[int, int, float], work: Array
) -> tuple[Array, Array]:
    """Pick each query's points that are as near as its k-th.

    Args:
        queries: The vectors (queries, dim).
        found: The squared distances and the slots (queries, columns) that some sketches have found.
        rows: Every point (count, dim) of the other sketches, as float32. They make the further columns.
        ends: Where each sketch's columns end. It is left with where each one's picks end.
        wanted: k, the metric's place in `METRICS`, and the greatest distance, which must be finite.
        work: Zeros (3, `work_words(dim)`).

    Returns:
        The query and the slot of each pick (2, picks), and its distance, sketch by sketch.
    """
    (sq_distances, slots), (k, metric, farthest) = found, wanted
    distances, limits = np.empty((len(queries), ends[-1])), np.empty(len(queries))
    heap, count = (np.empty((0, 0), np.int64), np.empty(k), np.zeros(k, np.int64)), 0
    for q in range(len(queries)):
        own = distances[q]
        _measure(queries[q], rows, metric, work, own[slots.shape[1] :])
        for column in range(len(own)):
            square = sq_distances[q, column] if column < slots.shape[1] else own[column]
            own[column] = as_distance(square, metric) if square < np.inf else np.inf
        limits[q] = _kth(own, farthest, heap)
        for distance in own:
            count += distance <= limits[q]
    picked, near, count, start = np.empty((2, count), np.int64), np.empty(count), 0, 0
    for sketch in range(len(ends)):
        for q in range(len(queries)):
            for column in range(start, ends[sketch]):
                if distances[q, column] <= limits[q]:
                    picked[0, count], near[count] = q, distances[q, column]
                    picked[1, count] = slots[q, column] if column < slots.shape[1] else column - start
                    count += 1
        start, ends[sketch] = ends[sketch], count
    return picked, near
