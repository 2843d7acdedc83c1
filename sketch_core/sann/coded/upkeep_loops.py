"""Choosing the lists that a step of upkeep visits, and splitting the large ones."""

import numpy as np

from ...native.jit import Array, allocating, inlined, signed

_SPLIT_ROUNDS = 3


@allocating
def in_turn(wanted: Array, sizes: Array, cursor: int, largest: int, limit: int) -> Array:
    """The `wanted` lists of at most `largest` points, from the cursor on and round again, until they pass `limit`
    points. Each list counts as one point more than it has.
    """
    chosen, count = np.empty(len(sizes), np.int64), 0
    for step in range(cursor, cursor + len(sizes)):
        number = step - len(sizes) * (step >= len(sizes))
        if limit < 1:
            break
        if wanted[number] and sizes[number] <= largest:
            chosen[count], count, limit = number, count + 1, limit - sizes[number] - 1
    return chosen[:count]


@inlined
def _bisect(points: Array, halves: tuple[Array, Array], direction: Array, sums: Array, sides: Array) -> None:
    """Run 2-means on `points` (count, width) from two centroids, and fill `sides` (count,) with each point's half."""
    width = points.shape[1]
    for _ in range(_SPLIT_ROUNDS):
        middle = beyond = 0
        for j in range(width):
            direction[j], sums[0, j], sums[1, j] = np.int16(halves[1][j]) - halves[0][j], 0, 0
            middle += direction[j] * (signed(halves[1][j]) + halves[0][j])
        for member in range(len(points)):
            point, product = points[member], np.int32(0)
            for j in range(width):
                product = np.int32(product + np.int32(direction[j]) * np.int32(point[j]))
            sides[member] = side = 2 * product > middle
            own, beyond = sums[np.uint64(side)], beyond + signed(side)
            for j in range(width):
                own[j] += point[j]
        for half in range(2):
            count = beyond if half else len(points) - beyond
            for j in range(width if count else 0):
                halves[half][j] = (2 * sums[half, j] + count) // (2 * count)


@allocating
def _split_all(centroids: Array, large: Array, spans: Array, points: Array, rows: Array, owners: Array) -> None:
    """Each list of `large` has its points between two `spans` (2, large), and a copy of its centroid at the end."""
    width, sides = points.shape[1], np.empty(len(points), np.bool_)
    direction, sums = np.empty(width, np.int16), np.empty((2, width), np.int32)
    for i in range(len(large)):
        start, end, added = spans[0, i], spans[1, i], len(centroids) - len(large) + i
        if start == end:
            continue
        halves, earliest = (centroids[large[i]], centroids[added]), start
        for member in range(start, end):
            earliest = member if rows[member] < rows[earliest] else earliest
        # The halves start either side of the mean, towards the earliest point and away from it.
        for j in range(width):
            mean = signed(halves[0][j])
            step = (points[earliest, j] - mean) // 2
            halves[0][j], halves[1][j] = min(max(mean - step, -127), 127), min(max(mean + step, -127), 127)
        _bisect(points[start:end], halves, direction, sums, sides)
        for member in range(start, end):
            owners[member] = added if sides[member - start] else owners[member]


def split(centroids: Array, large: Array, points: Array, rows: Array, owners: Array) -> Array:
    """Split the lists `large` by 2-means. Returns the centroids with those of the new lists at the end, and changes the
    ascending `owners` of the points that go there.
    """
    centroids = np.concatenate([centroids, centroids[large]])
    _split_all(centroids, large, owners.searchsorted([large, large + 1]), points, rows, owners)
    return centroids
