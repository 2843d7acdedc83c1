"""How good a set of neighbours is, against the whole stream."""

import faiss
import numpy as np


class Truth:
    def __init__(self, stream, queries, k):
        self.stream, self.queries, self.k = stream, queries, k
        squares, self.ids = faiss.knn(queries, stream, k)
        self.distances = np.sqrt(np.maximum(squares, 0))

    def _true_distances(self, found):
        for query, ids in zip(self.queries, found, strict=True):
            yield np.linalg.norm(self.stream[[i for i in ids if i >= 0]] - query, axis=1)

    def within(self, found, c):
        """The share of k answers within c times the true k-th distance. With c = 1 it is plain recall."""
        pairs = zip(self._true_distances(found), self.distances[:, -1], strict=True)
        return float(np.mean([(distances <= c * limit + 1e-6).sum() / self.k for distances, limit in pairs]))

    def accuracy(self, found, radius, c):
        """Of the queries with a neighbour within the radius, the share answered within c times it."""
        hits = np.array([distances.min(initial=np.inf) <= c * radius for distances in self._true_distances(found)])
        return float(hits[self.distances[:, 0] <= radius].mean())


def as_numbers(neighbors):
    return [list(map(int, ids)) for ids in neighbors.ids]


def overlap(found, exact):
    return float(
        np.mean([len(set(ours) & set(theirs)) / len(theirs) for ours, theirs in zip(found, exact, strict=True)])
    )
