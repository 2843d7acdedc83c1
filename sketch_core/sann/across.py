"""One search over several S-ANN sketches, which names only the points that are among the nearest of all."""

import sys
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..common.fields import Fields
from ..common.limits import METRICS
from ..native.jit import Array
from ..sampling.rows import OVERREAD, work_words
from .across_loops import pick_nearest
from .sann import SANN

_FINITE = sys.float_info.max
_PADDING = bytes(4 * OVERREAD)
NOTHING_FOUND = np.empty((0, 0)), np.empty((0, 0), np.int64)
_DISTANCE_AND_ID = itemgetter(0, 1)
#: A neighbour's distance, id and fields.
Neighbor = tuple[float, str, Fields | None]


class Nearest(NamedTuple):
    """Each query's neighbours, nearest first, and how they were searched for."""

    neighbors: list[list[Neighbor]]
    #: How many points were searched at each sampling rate.
    sizes: list[tuple[int, float]]
    #: For each query, the largest of the sketches' typical errors of an L2 distance.
    errors: list[float]


def best_of(neighbors: list[Any], k: int) -> list[Any]:
    """The k nearest of some `Neighbor`s, with each id once."""
    nearest: dict[str, Any] = {}
    for neighbor in sorted(neighbors, key=_DISTANCE_AND_ID):
        nearest.setdefault(neighbor[1], neighbor)
        if len(nearest) == k:
            break
    return list(nearest.values())


def search_across(sketches: Sequence[SANN], queries: Array, k: int, radius: float, **options: Any) -> Nearest:
    """Search sketches that have one metric. The `queries` must have been checked, and the `options` are those of
    `SANN.candidates`.
    """
    first, at, selects = sketches[0], options.get("at"), "filter" in options or "group" in options
    large, small, rows = [], [], []
    for sketch in sketches:
        if selects or (few := sketch.few(at)) is None:
            large.append(sketch)
        else:
            small.append(sketch)
            rows.append(few)
    found, errors, shared = NOTHING_FOUND, [0.0] * len(queries), dict[Any, Any]()
    if parts := [sketch.candidates(queries, k, shared=shared, **options) for sketch in large]:
        found = np.concatenate([p.sq_distances for p in parts], 1), np.concatenate([p.slots for p in parts], 1)
        errors = np.maximum.reduce([part.errors for part in parts]).tolist()
    ends = list(accumulate([*(part.slots.shape[1] for part in parts), *map(len, rows)]))
    joined = np.ndarray((ends[-1] - found[1].shape[1], first.dim), np.float32, bytearray().join([*rows, _PADDING]))
    sizes = [(part.searched, part.sample_rate) for part in parts] + [(len(joined), 1.0)] * bool(small)

    def named(most: int) -> list[list[Neighbor]]:
        """For each query, the points that are as near as this many are, in no order."""
        wanted = max(1, min(most, ends[-1])), METRICS.index(first.metric), float(min(radius, first.farthest, _FINITE))
        own_ends, work = np.array(ends), np.zeros((3, work_words(first.dim)), np.float32)
        picked, distances = pick_nearest(queries, found, joined, own_ends, wanted, work)
        askers, slots, near = picked[0].tolist(), picked[1], distances.tolist()
        lists: list[list[Neighbor]] = [[] for _ in errors]
        for sketch, (start, end) in zip(large + small, pairwise([0, *own_ends.tolist()]), strict=True):
            if end > start:
                own = zip(near[start:end], *sketch.describe(slots[start:end]), strict=True)
                for query, neighbor in zip(askers[start:end], own, strict=True):
                    lists[query].append(neighbor)
        return lists

    likely = named(k)
    neighbors = [best_of(each, k) for each in likely]
    # Only an id that several sketches hold can leave a query short of neighbours.
    if any(len(kept) < k <= len(given) for kept, given in zip(neighbors, likely, strict=True)):
        neighbors = [best_of(each, k) for each in named(ends[-1])]
    return Nearest(neighbors, sizes, errors)
