"""A segment's inverted file: centroids on its leading axes, and the lists of the points nearest to each.

Codes do not depend on their list, so points move between lists at no loss. The file is never retrained as a whole.
Instead a few lists at a time are split, dissolved or given a step of Lloyd's algorithm, as in "SPFresh: Incremental
In-Place Update for Billion-Scale Vector Search" (Xu and others).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.base import State, stored_array, stored_counts
from ...hashing.projection import BLOCK
from ...native.jit import Array, compiled, inlined
from ...native.simd import LANES, floats, floor, greatest, least, load, store_low_bytes, words
from ...quantization.codec import Codec
from ...quantization.planes import SIGNATURE_PLANES, SIGNATURE_WORDS
from ...quantization.transform import GROUP
from ..coarse_quantizer import CoarseQuantizer, assign, means_of, train_kmeans, with_centroids
from . import regions
from .lists import UNLISTED, Lists, block_bytes
from .upkeep_loops import in_turn, split

# Centroids span the fewest groups of axes that hold this share of the variance, and at most this many groups.
_ROUTED_VARIANCE, _MOST_GROUPS = 0.8, 4
# The strongest axes are scaled to this deviation, which is far from both int8's rounding and its clipping.
_TYPICAL_COORDINATE = 30
_LEAST_LIST = 64
# The centroids and the lists' partly filled blocks may take about this share of a segment.
_LISTS_SHARE = 0.035
#: A list is split above the first multiple of the target size, and dissolved below the second.
_SPLIT, _DISSOLVE = 1.5, 0.25
#: A list is hot if it drew this many times its share of the latest points, and this many more. The stream has then
#: moved towards it.
_HOT, _HOT_BY_CHANCE = 2, 6
_NOTHING = np.empty(0, np.float32)


@inlined
def round_into(coordinates: Array, scale: float, rounded: Array) -> None:
    """Fill `rounded` (width,) of int8 from one point's leading coordinates."""
    for j in range(0, len(rounded), LANES):
        clipped = least(greatest(load(coordinates, j) * floats(scale), floats(-127.0)), floats(127.0))
        store_low_bytes(rounded, j, words(floor(clipped + floats(0.5))))


@compiled
def _round(coordinates: Array, scale: float, rounded: Array) -> None:
    """Fill `rounded` (count, width) from `coordinates` (count, at least width)."""
    for i in range(len(rounded)):
        round_into(coordinates[i], scale, rounded[i])


class _Chosen(NamedTuple):
    """The lists to dissolve, those to split, those that drew unusually many points, and all that are to be visited."""

    small: Array
    large: Array
    hot: Array
    every: Array


class Routing:
    """It starts as one list."""

    def __init__(self, codec: Codec) -> None:
        shares = np.cumsum(codec.variances.astype(np.float64))
        needed = 1 + int(np.searchsorted(shares, _ROUTED_VARIANCE * shares[-1]))
        #: How many coordinates a centroid has. Every precision keeps these.
        self.width = GROUP * min(max(needed, 2), _MOST_GROUPS, codec.groups_at(SIGNATURE_PLANES))
        scale = float(np.float32(_TYPICAL_COORDINATE / math.sqrt(codec.variances[0])))
        origin = np.zeros((1, self.width), np.int8)
        self.quantizer = with_centroids(CoarseQuantizer(_NOTHING, scale, _NOTHING, origin, origin, origin), origin)
        self.lists = Lists(1)
        self._regions: regions.Regions | None = None
        #: How many planes the segment's codes have.
        self.length = codec.length
        #: The list at which the next step of upkeep starts.
        self._cursor = 0
        #: How many points each list has drawn since the last.
        self._arrivals = np.zeros(1, np.uint16)

    @property
    def count(self) -> int:
        """How many lists there are."""
        return len(self.quantizer.centroids)

    def _target_size(self, points: int, length: int = 0) -> int:
        """Lists grow with the square root of a segment, as does their number. They are longer where memory is tight."""
        affordable = (block_bytes(0) + 2 * self.width) / (_LISTS_SHARE * (4 * (length or self.length) + 20))
        return max(_LEAST_LIST, math.isqrt(points) * 2 // 5, int(affordable))

    def most_lists(self, rows: int, length: int) -> int:
        """How many lists to make room for in a growing segment of this many rows and planes."""
        return max(self.count, rows * 9 // 8 // self._target_size(rows, length) + 2)

    def nbytes_for(self, rows: int, count: int) -> int:
        """The size with this many rows in this many lists."""
        padded = count + -count % BLOCK
        centroids = count * (self.width + 2) + padded * (self.width + 4) + regions.nbytes_for(count, self.width)
        return Lists.nbytes_for(rows, count) + centroids

    def rounded(self, coordinates: Array) -> Array:
        """Projected points in the centroids' space."""
        rounded = np.empty((len(coordinates), self.width), np.int8)
        _round(coordinates, self.quantizer.scale, rounded)
        return rounded

    def seed(self, coordinates: Array, points: int) -> None:
        """While the lists are empty, train centroids for a segment of `points` on a sample in random order."""
        count = max(1, min(points // self._target_size(points), len(coordinates)))
        self._take_centroids(train_kmeans(self.quantizer, self.rounded(coordinates), count).centroids)
        self.lists = Lists(count)

    def _assign(self, rounded: Array) -> Array:
        if self.count < regions.LEAST_LISTS:
            return assign(self.quantizer, rounded)
        self._regions = self._regions or regions.regions_of(self.quantizer)
        return regions.assign_within(self._regions, rounded)

    def add(self, first: int, coordinates: Array, signatures: Array) -> None:
        """List consecutive rows from `first`."""
        numbers = self._assign(self.rounded(coordinates))
        self._arrivals += np.bincount(numbers, minlength=self.count).astype(np.uint16)
        self.lists.add(np.arange(first, first + len(coordinates)), numbers, signatures)

    def nearby_together(self, coordinates: Array) -> Array:
        """An order in which nearby queries follow each other, and so find their lists still in the cache."""
        if len(coordinates) < BLOCK:
            return np.arange(len(coordinates))
        first_few = self.quantizer._replace(lengths=self.quantizer.lengths[:BLOCK])
        return np.argsort(assign(first_few, self.rounded(coordinates)))

    def lie_far(self, coordinates: Array, counts: Array) -> Array:
        """For each of some points, whether a subset is under half as common in its nearest list as in all the lists.
        The subset has these `counts` in the lists.
        """
        numbers, sizes = assign(self.quantizer, self.rounded(coordinates)), self.lists.sizes
        far: Array = counts[numbers] <= sizes[numbers] * (counts.sum() / sizes.sum() / 2)
        return far

    def is_sparse(self, rows: int) -> bool:
        """Whether a segment has shrunk so far that it has too many lists."""
        return rows < _DISSOLVE * self._target_size(rows) * (self.count - 1)

    def _choose(self, rows: int, work: int, most_lists: int) -> _Chosen:
        sizes, target, every = self.lists.sizes, self._target_size(rows), np.zeros(self.count, np.bool_)

        def within(wanted: Array, limit: int) -> Array:
            # A list far beyond the limit consists of copies of one vector, which no split can part.
            return in_turn(wanted, sizes, self._cursor, 2 * work + 8 * target, limit)

        small = within(sizes < _DISSOLVE * target, work)[: self.count - 1]
        large = within(sizes > _SPLIT * target, 2 * work)[: most_lists - self.count + len(small)]
        expected = sizes * (int(self._arrivals.sum()) / max(rows, 1))
        hot = within(self._arrivals > _HOT * expected + _HOT_BY_CHANCE, 3 * work)
        stale = within(np.ones(self.count, np.bool_), work // 4)
        self._cursor += max(len(stale), 1)
        every[np.concatenate([small, large, hot, stale])] = True
        return _Chosen(small, large, hot, np.flatnonzero(every))

    def upkeep(self, ranks: Array, decode: Callable[[Array], Array], work: int, most_lists: int) -> None:
        """Dissolve small lists, split large ones, and give some others a step of Lloyd's algorithm.

        Args:
            ranks: For each row, 0 if its point is dead.
            decode: Gives the leading coordinates of the points in some places.
            work: How many changes there are between two calls. At most a few times as many points are moved.
            most_lists: How many lists there is room for.
        """
        chosen = self._choose(len(ranks), work, most_lists)
        places, owners = self.lists.take_out(chosen.every)
        live = np.flatnonzero(ranks[self.lists.rows_at(places)])
        places, owners = places[live], owners[live]
        rows, signatures = self.lists.rows_at(places), self.lists.signatures_at(places)
        points = self.rounded(decode(places))
        # The points of a list that merely grew with all the others stay in its halves. The rest look for a centroid.
        calm = np.zeros(self.count, np.bool_)
        calm[chosen.large], calm[chosen.hot] = True, False
        moving = np.flatnonzero(~calm[owners])
        centroids = split(means_of(self.quantizer.centroids, points, owners), chosen.large, points, rows, owners)
        kept = np.ones(len(centroids), np.bool_)
        kept[chosen.small] = False
        self.lists.rearrange(kept[: self.count], len(chosen.large))
        self._take_centroids(centroids[kept])
        owners = (np.cumsum(kept) - 1)[owners]
        owners[moving] = self._assign(points[moving])
        self.lists.add(rows, owners, signatures)

    def _take_centroids(self, centroids: Array) -> None:
        self.quantizer, self._regions = with_centroids(self.quantizer, centroids), None
        self._arrivals, self._cursor = np.zeros(len(centroids), np.uint16), self._cursor % len(centroids)

    def state(self, ranks: Array) -> dict[str, Array]:
        """The centroids, and each row's list and signature. A row whose entry in `ranks` is 0 has a blank signature."""
        numbers, signatures = self.lists.by_row(len(ranks))
        signatures[np.flatnonzero(ranks == 0)] = 0
        upkeep: dict[str, Array] = {"cursor": np.array([self._cursor], np.int64), "arrivals": self._arrivals.copy()}
        return {"centroids": self.quantizer.centroids, "lists": numbers, "signatures": signatures} | upkeep

    def restore(self, state: State, ranks: Array) -> None:
        """Load `state()` for rows of these `ranks`. Raises `ValueError` if it does not fit."""
        rows = len(ranks)
        signatures = stored_array(state, "signatures", np.uint32, rows, SIGNATURE_WORDS)
        centroids = stored_array(state, "centroids", np.int8, None, self.width)
        numbers, (self._cursor,) = stored_array(state, "lists", np.uint16, rows), stored_counts(state, "cursor", 1)
        if (
            not self._cursor < len(centroids) < UNLISTED
            or ((numbers >= len(centroids)) & ((numbers != UNLISTED) | (ranks != 0))).any()
        ):
            raise ValueError("the lists do not fit their centroids")
        self._take_centroids(centroids)
        self._arrivals[:] = stored_array(state, "arrivals", np.uint16, self.count)
        self.lists = Lists(self.count)
        self.lists.resize(rows, self.count)
        self.lists.add(np.arange(rows), np.array(numbers), np.array(signatures))
