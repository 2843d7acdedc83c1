"""A caller who uses each answer to choose the next query."""


def climb(error_of, start, points, steps, rng):
    """The greatest error found by stepping towards or away from stored points, and keeping each step that raises it."""
    query, worst = start, error_of(start)
    for _ in range(steps):
        moved = query + rng.normal() * 0.05 * (points[rng.integers(len(points))] - query)
        if (error := error_of(moved)) > worst:
            query, worst = moved, error
    return worst
