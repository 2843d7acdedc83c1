"""A sample of groups of near-duplicates, each known by its last point."""

from typing import NamedTuple

import numpy as np

from . import seeding
from .base import DELETE
from .copies import Matcher
from .ids import Ids
from .jit import Array, frozen, kernel, signed
from .prints import CHUNK
from .sample import Sample, Shape, Stops
from .sample_kernels import BY_RANK, scramble
from .simd import add_byte_products, eight_bytes, load, total, words, wrapped_gaps

# Ids that are longer on average leave room for fewer groups.
_ID_BYTES = 64
_SCORED_BYTES = 2 * CHUNK
# A score is below 2^21, and a hash breaks its ties.
_TIE_BITS = 41


class Groups(NamedTuple):
    """What a query can see of a pool, lowest rank first."""

    ranks: Array
    prints: Array
    ids: list[str]
    #: Every group of lower rank is among them.
    threshold: int


class GroupPool(Sample):
    """Each arrival removes the points within the radius of it, and then competes for a place by its rank.

    So a group is here just when its last point's rank is below the threshold, however many points it has.
    Ranks come from a hash of the point, or if `aligned` from a smooth function that repeats every few radii. The
    pools of different streams then keep much the same groups, which shows how far the streams overlap.
    """

    def __init__(self, width: int, window: int, size: int, aligned: bool, seed: int) -> None:
        super().__init__(Shape(width // 4, "l2", window, False, size, size * (width + _ID_BYTES) + 1024), seed)
        self._aligned = aligned
        self._print_key = seeding.random_words(seed, "aligned" if aligned else "uniform", 1)[0]

    @property
    def max_nbytes(self) -> int:
        return self.shape.pool_bytes + self.shape.bookkeeping_nbytes

    def _stored_ranks(self, ids: Ids, rows: Array) -> Array:
        ranks = np.empty(len(rows), np.int64)
        _rank(frozen(rows.view(np.uint8)), self._print_key, self._aligned, ranks)
        return ranks

    def add(self, ids: Ids, arrivals: Matcher, times: Array) -> None:
        """None of the arrivals may have expired on arrival."""
        rows, points = arrivals.prints.view(np.float32), self.points()
        ranks = self._stored_ranks(ids, rows)
        known = np.concatenate([-points.keys[BY_RANK, : self.size], ranks])
        enders = np.concatenate([arrivals.first_matches(points.rows.view(np.uint8)), arrivals.successors])
        turns, changed, sources = changes = np.empty((3, len(known) + len(ranks)), np.int64)
        count = _in_order(known, enders, np.zeros(len(ranks) + 1, np.int64), changes)
        spaced = Ids(ids.text, np.append(ids.starts[turns[:count]], ids.starts[-1]))
        self.apply(spaced, changed[:count], sources[:count], rows, times, 0, Stops())

    def groups(self, cutoff: int | None, print_bytes: int, named: bool) -> Groups:
        points = self.points(cutoff)
        slots = self.visible_slots(points)
        prints = points.rows.view(np.uint8)[slots, :print_bytes]
        return Groups(-points.keys[BY_RANK, slots], prints, self.id_of(slots) if named else [], points.threshold)


@kernel
def _in_order(ranks: Array, enders: Array, places: Array, changes: Array) -> int:
    """Each arrival's insert, after a delete for each point that it ends: the arrival, the rank and the row."""
    arrivals = len(places) - 1
    for ender in enders:
        places[ender + 1] += 1
    places[0] = 0
    for turn in range(arrivals):
        places[turn + 1] += places[turn] + 1
    for entry in range(len(enders)):
        i = enders[entry]
        if i >= 0:
            changes[0, places[i]], changes[1, places[i]], changes[2, places[i]] = i, ranks[entry], DELETE
            places[i] += 1
    for turn in range(arrivals):
        at = places[turn]
        changes[0, at], changes[1, at], changes[2, at] = turn, ranks[turn - arrivals], turn
    return int(places[arrivals])


@kernel
def _rank(prints: Array, key: np.uint64, aligned: bool, ranks: Array) -> None:
    for i in range(len(prints)):
        own, mixed = prints[i], key
        for at in range(0, CHUNK, 16):
            mixed = scramble(mixed ^ np.uint64(eight_bytes(own, at))) + np.uint64(eight_bytes(own, at + 8))
        ranks[i] = signed(scramble(mixed) >> np.uint64(2))
        if aligned:
            # The squared distance to the nearest point of a lattice. Doubling each byte halves the lattice's period.
            squares = words(0)
            for at in range(0, _SCORED_BYTES, CHUNK):
                halves = load(own, at) & words(0x7F7F7F7F)
                gaps = wrapped_gaps(halves + halves, words(0))
                squares = add_byte_products(squares, gaps, gaps)
            ranks[i] = (signed(total(squares)) << _TIE_BITS) + (ranks[i] & (2**_TIE_BITS - 1))
