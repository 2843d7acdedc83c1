"""What the storages share that keep their books in a point log."""

from abc import ABC, abstractmethod

import numpy as np

from ..common import seeding
from ..common.fields import Tags
from ..common.ids import Ids
from ..common.window import MAX_TIME
from ..filtering.tagged import Selector
from ..native.jit import Array
from ..sampling.bottom_k import hash_key, keyed_hashes
from ..sampling.point_log import PointLog, Subset, Visibility
from .handover import Handover

NEVER = MAX_TIME + 1
#: The clock is looked at this many times in a window.
TICKS = 16
#: A sample that has fallen below this share of its capacity admits every id again.
ROOM_FOR_ALL = 0.85


def spread_slots(size: int, count: int, seed: int) -> Array:
    """One slot at random from each of `count` equal runs of `size` slots, or all slots if they are no more."""
    if count >= size:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    slots: Array = edges[:-1] + (seeding.uniforms(seed, "spread slots", count) * np.diff(edges)).astype(np.int64)
    return slots


class LogStorage(ABC):
    """The queries of S-ANN that `log` answers without the vectors."""

    log: PointLog
    _seed: int

    @property
    def newest(self) -> int:
        """The latest time that the sample has seen."""
        return self.log.newest

    def view(self, cutoff: int | None) -> Visibility:
        """What a query sees whose window starts after `cutoff`."""
        return self.log.visibility(cutoff)

    def select(self, view: Visibility, cutoff: int | None, selector: Selector) -> Subset | None:
        """The points that a query is about, or None if those are all that it sees."""
        return self.log.select(view, cutoff, selector)

    def id_of(self, slots: Array) -> list[str]:
        """The id in each of these slots."""
        return self.log.id_of(slots)

    def tags(self, slots: Array) -> Tags:
        """The tags of the points in these slots."""
        return self.log.tags(slots)

    def find(self, ids: Ids) -> Array:
        """The slot of each id, or -1. Its point may have expired."""
        return self.log.find_all(ids)

    def slot_of(self, name: Ids, cutoff: int | None) -> int | None:
        """One id's slot, or None if it is not stored or has expired."""
        slots = self.find(name)
        return None if slots[0] < 0 or (cutoff is not None and self.log.times(slots) <= cutoff) else int(slots[0])

    @abstractmethod
    def _vectors(self, slots: Array) -> Array:
        """The vectors that are stored in these slots."""

    def vector_at(self, slot: int) -> Array:
        """The vector that is stored in a slot."""
        return np.array(self._vectors(np.array([slot]))[0])

    def handover(self) -> Handover:
        """The live points, for another storage."""
        log, live = self.log, np.flatnonzero(self.log.ranks)
        slots = live[np.argsort(keyed_hashes(log.ids(live), hash_key(self._seed)))]
        return Handover(
            log.clock_state(), log.ids(slots), log.times(slots), log.tags(slots), lambda at: self._vectors(slots[at])
        )

    def visible_slots(self, view: Visibility) -> Array:
        """The ascending slots of all visible points."""
        return np.flatnonzero(self.log.sees(view, np.arange(self.log.size)))

    def sample_slots(self, view: Visibility, count: int) -> Array:
        """The slots of a uniform sample of about `count` visible points."""
        size = self.log.size
        slots = spread_slots(size, -(-count * size // view.visible), self._seed)
        visible: Array = slots[self.log.sees(view, slots)]
        return visible
