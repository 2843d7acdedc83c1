"""A copy of the points of several nearly empty S-ANN sketches, which is searched as one and without any of them."""

import sys
from bisect import bisect_left
from collections.abc import Sequence
from itertools import chain

import numpy as np

from ..common.limits import METRICS
from ..native.jit import Array
from ..sampling.rows import OVERREAD, work_words
from .across import NOTHING_FOUND, Nearest, Neighbor, best_of
from .across_loops import pick_nearest
from .sann import Excerpt


class Pool:
    """It gives what `search_across` gave for the sketches when their `excerpts` were made. It serves one thread."""

    def __init__(self, excerpts: Sequence[Excerpt], metric: str) -> None:
        dim, expiries = excerpts[0].rows.shape[1], np.concatenate([each.expiries for each in excerpts])
        # The points that expire last come first, so each query sees a run of them from the start.
        order = np.argsort(-expiries, kind="stable")
        self._rows = np.zeros(len(order) * dim + OVERREAD, np.float32)[:-OVERREAD].reshape(-1, dim)
        np.take(np.concatenate([each.rows for each in excerpts]), order, axis=0, out=self._rows)
        self._negated_expiries, labels = (-expiries[order]).tolist(), list(chain(*(each.labels for each in excerpts)))
        self._labels = [labels[n] for n in order.tolist()]
        #: How many of the points have the id of another.
        self._repeats = len(labels) - len({name for name, _ in labels})
        self._metric, self._work = METRICS.index(metric), np.zeros((3, work_words(dim)), np.float32)
        self._ends = np.zeros(1, np.int64)

    def __len__(self) -> int:
        return len(self._labels)

    def search(self, queries: Array, k: int, radius: float, at: int) -> Nearest:
        """The arguments are as for `SANN.query`, but must have been checked."""
        self._ends[0] = size = bisect_left(self._negated_expiries, -at)
        wanted = max(1, min(k + self._repeats, size)), self._metric, float(min(radius, sys.float_info.max))
        picked, distances = pick_nearest(queries, NOTHING_FOUND, self._rows[:size], self._ends, wanted, self._work)
        lists: list[list[Neighbor]] = [[] for _ in range(len(queries))]
        for query, place, distance in zip(*picked.tolist(), distances.tolist(), strict=True):
            lists[query].append((distance, *self._labels[place]))
        return Nearest([best_of(each, k) for each in lists], [(size, 1.0)], [0.0] * len(lists))
