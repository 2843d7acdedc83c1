"""A point log: the ids and times of a uniform sample, in order of arrival, in about six bytes more than those take.

It is the bookkeeping for points whose vectors are held elsewhere, under the same slot numbers. A removed point is only
marked dead, and keeps its slot until `resize` closes the gaps.

Over half of those bytes are a hash table, which finds an id for a delete or a replacement. It is built at the first
change whose id does not come after all the stored ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.base import State, stored_array
from ..common.fields import MAX_FIELDS, NO_TAGS, Tags
from ..common.ids import MAX_ID_BYTES, Ids, split_ids
from ..filtering.tagged import Selector
from ..native.column import COLUMN_PADDING, Column
from ..native.jit import Array, frozen
from . import log_lookup, slot_table
from . import point_log_loops as loops
from .ascending_ids import ascend
from .bottom_k import hash_key, keyed_hashes
from .drops import HASH_RANGE, absorb_drops, lowest_drop, no_drops, slice_length
from .log_layout import ADMIT, DEAD, ID_RUN, NEWEST, RANKS, SIZE, TEXT_BYTES, THRESHOLDS, TIME_RUN, Batch, Log
from .short_ids import checked_ids, shortened, spelt_out

_ASCENDING = THRESHOLDS[RANKS - 1 : 0 : -1].copy()
_NO_HASHES, _NO_REFUSALS = np.empty(0, np.int64), np.empty(0, np.uint8)


class Visibility(NamedTuple):
    """Which points a query sees: those of at least `rank` that are younger than `age_limit`."""

    ranks: Array
    times: Array
    #: It is 0 if no live point is too old.
    time_bytes: int
    newest: int
    age_limit: int
    rank: int
    #: How many points that is, and the hash below which they are all the ids of the window.
    visible: int
    theta: int


def rank_below(theta: int) -> int:
    """The lowest rank whose hashes are all below theta."""
    return RANKS - int(_ASCENDING.searchsorted(theta, "right"))


class Reserve(NamedTuple):
    """What a log provides: slots, bytes for their ids and their fields, and a hash table for `table_room` slots, if
    that is not 0.
    """

    room: int
    text_bytes: int
    table_room: int
    field_bytes: int = 0


@dataclass
class Arrivals:
    """Changes that are being applied to a log."""

    batch: Batch
    tags: Tags
    #: The groups' rates from which `batch.refusals` was worked out.
    judged_by: object = None


class Subset(NamedTuple):
    """The slots of the points that a query is about, and the rate at which each was sampled."""

    slots: Array
    #: One for all, or one each.
    rates: Array | float

    @property
    def population(self) -> float:
        """How many live ids these points stand for."""
        return float(np.broadcast_to(1 / self.rates, len(self.slots)).sum())

    @property
    def rate(self) -> float:
        """The share of those ids that are stored."""
        return self.rates if isinstance(self.rates, float) else len(self.slots) / self.population


class PointLog:
    """Keeps the ids with the lowest hashes, as `BottomKSample` does, but lowers its rate in steps of 4%."""

    def __init__(self, window: int, seed: int) -> None:
        self._window, self._key = window, hash_key(seed)
        # A live point is at most a window and one step of the clock old.
        self._time_bytes = -(-(2 * window).bit_length() // 8)
        self._columns = [Column(width) for width in (1, 1, 1, self._time_bytes, 8, 8)]
        self._table, self._counts = slot_table.empty_table(0), np.zeros(RANKS, np.int64)
        self._dropped, self._scalars = no_drops(window), np.array([0, 0, 0, HASH_RANGE], np.int64)
        #: Whether the ids have ceased to ascend, so that the next `resize` must provide the table.
        self._needs_table = False
        self.resize(Reserve(0, 0, 0))

    @property
    def size(self) -> int:
        """How many slots are taken, by live points and dead ones."""
        return int(self._scalars[SIZE])

    @property
    def live(self) -> int:
        """How many points are not dead."""
        return self.size - int(self._counts[DEAD])

    @property
    def room(self) -> int:
        """How many slots there are."""
        return len(self._log.ranks)

    @property
    def full(self) -> bool:
        """Whether the next change might not fit."""
        if self._needs_table and not self._table.buckets:
            return True
        return self.size == self.room or len(self._log.text) - int(self._scalars[TEXT_BYTES]) < MAX_ID_BYTES

    @property
    def newest(self) -> int:
        """The latest time that the log has seen."""
        return int(self._scalars[NEWEST])

    @property
    def admit(self) -> int:
        """Only ids with a lower hash are stored."""
        return int(self._scalars[ADMIT])

    @property
    def is_sampling(self) -> bool:
        """Whether some arriving ids are passed over."""
        return self.admit < HASH_RANGE

    @property
    def ranks(self) -> Array:
        """Each slot's rank, which is 0 if its point is dead."""
        return self._log.ranks[: self.size]

    def reserves(self) -> Callable[[int], Reserve]:
        """A function from a number of free slots to the reserve that has those beside the live points."""
        lengths, live, used = self._log.lengths[: self.size], self.live, int(self._scalars[TEXT_BYTES])
        dead = lengths[self.ranks == DEAD] if self._counts[DEAD] else lengths[:0]
        text_bytes, latest = used - int(dead.sum(dtype=np.int64)) - len(dead), lengths[-64:]
        # The next id is expected to be as long as the mean of all, or of the latest if that is more.
        each = max(used / max(self.size, 1), 1 + int(latest.sum()) / max(len(latest), 1))
        return lambda spare: Reserve(
            live + spare, text_bytes + math.ceil(spare * each) + 2 * MAX_ID_BYTES, (live + spare) * self._needs_table
        )

    def nbytes_for(self, reserve: Reserve) -> int:
        """The size after `resize` to this reserve."""
        room, text_bytes, table_room, _ = reserve
        by_slot = (2 + self._time_bytes) * room + 8 * (room // ID_RUN + room // TIME_RUN + 2)
        fixed = self._counts.nbytes + self._dropped.nbytes + self._scalars.nbytes + len(self._columns) * COLUMN_PADDING
        return by_slot + slot_table.nbytes_for(table_room) + text_bytes + fixed

    @property
    def nbytes(self) -> int:
        """The bytes that are allocated."""
        return self.nbytes_for(self.reserve)

    def resize(self, reserve: Reserve, drop_dead: bool = False) -> None:
        """Provide exactly this reserve. If asked, first close the dead points' gaps."""
        room, text_bytes, table_room, _ = self.reserve = reserve
        rebuild = self._table[1:] != slot_table.shape_for(table_room) or (drop_dead and bool(self._counts[DEAD]))
        if rebuild:
            self._table = slot_table.empty_table(table_room)
            self._reindex(drop_dead)
        # The columns are resized in place only while nothing views them.
        vars(self).pop("_log", None)
        sizes = room, room, text_bytes, room, room // ID_RUN + 1, room // TIME_RUN + 1
        for column, size in zip(self._columns, sizes, strict=True):
            column.resize(size)
        self._log = self._arrays()

    def _reindex(self, drop_dead: bool) -> None:
        self._counts[:] = 0
        loops.reindex(self._arrays(), self._key, drop_dead)

    def _arrays(self) -> Log:
        views = [column.view(np.uint8 if i < 4 else np.int64) for i, column in enumerate(self._columns)]
        others = self._table, self._counts, self._dropped, self._scalars
        return Log._make([*views, *others, self._time_bytes, self._window, slice_length(self._window)])

    def _batch(self, ids: Ids, rows: Array, times: Array) -> Batch:
        short = shortened(ids)
        return Batch(
            short.text, short.starts, keyed_hashes(ids, self._key), _NO_HASHES, rows, frozen(times), _NO_REFUSALS
        )

    def _for_the_table(self, batch: Batch) -> Batch:
        if len(batch.table_hashes) or not self._table.buckets:
            return batch
        return batch._replace(table_hashes=keyed_hashes(Ids(batch.text, batch.starts), self._key))

    def arrivals(self, ids: Ids, rows: Array, times: Array, tags: Tags) -> Arrivals:
        """Hash the ids of some changes, and pack them for `plan` and `commit`."""
        return Arrivals(self._batch(ids, rows, times), tags)

    def plan(
        self, arrivals: Arrivals, first: int, most_stored: int, most_changes: int, until: int
    ) -> tuple[int, Array]:
        """Where the next run of changes ends, and the positions of its inserts that will be stored. The run stops when
        the log is full, at either limit, and before a time of `until` or later. If it is empty, the log is full.
        """
        stored = np.empty(min(most_stored, len(arrivals.batch.rows) - first), np.int64)
        end, count, needs_table = loops.plan(self._log, arrivals.batch, first, stored, most_changes, until)
        self._needs_table |= needs_table
        return end, stored[:count]

    def commit(self, arrivals: Arrivals, first: int, end: int, stored: Array) -> int:
        """Apply a run that `plan` allowed, or the start of one, which stores the inserts at `stored`. Returns how many
        of its ids were admitted.
        """
        arrivals.batch = self._for_the_table(arrivals.batch)
        return loops.commit(self._log, arrivals.batch, first, end, False)

    def advance(self, time: int) -> None:
        """Move the clock on to `time` if that is later, and mark dead what has expired."""
        newest = max(self.newest, time)
        if self._window:
            loops.expire(self._log, newest - self._window, DEAD + 1, True)
        self._scalars[NEWEST] = newest

    def evict(self) -> None:
        """Lower the sampling rate by one step, or by as many as it takes to drop a point."""
        lowest = 1 + int(np.flatnonzero(self._counts[1:])[0])
        loops.evict(self._log, np.flatnonzero(self.ranks == lowest), True)
        self._scalars[ADMIT] = THRESHOLDS[lowest + 1]

    def admit_more(self, everything: bool) -> None:
        """Under a window, admit one more step of hashes, or all. Queries see them once older drops have expired."""
        if self._window:
            self._scalars[ADMIT] = HASH_RANGE if everything else THRESHOLDS[max(rank_below(self.admit) - 1, 0)]

    def forget_expired_groups(self) -> None:
        """Let go of what is known of groups that no longer need a rate of their own."""

    def visibility(self, cutoff: int | None) -> Visibility:
        """What a query sees whose window starts after `cutoff`. Without one it sees every live point."""
        log, theta, rank, expired, newest = self._log, self.admit, DEAD + 1, 0, self.newest
        if cutoff is not None:
            if (theta := lowest_drop(self._dropped, self._window, cutoff)) < HASH_RANGE:
                rank = rank_below(theta)
                theta = int(THRESHOLDS[rank])
            expired = loops.expire(log, cutoff, rank, False) if cutoff > newest - self._window else 0
        visible = (self.live if rank == DEAD + 1 else int(self._counts[rank:].sum())) - expired
        time_bytes, age_limit = (self._time_bytes, newest - (cutoff or 0)) if expired else (0, 1)
        return Visibility(log.ranks, log.times, time_bytes, newest, age_limit, rank, visible, theta)

    def sees(self, visibility: Visibility, slots: Array) -> Array:
        """For each of these slots, whether a query sees its point."""
        seen: Array = visibility.ranks[slots] >= visibility.rank
        return seen & (self.newest - self.times(slots) < visibility.age_limit) if visibility.time_bytes else seen

    def select(self, visibility: Visibility, cutoff: int | None, selector: Selector) -> Subset | None:
        """The points that a query is about, or None if those are all that it sees."""
        return None

    def tags(self, slots: Array) -> Tags:
        """The tags of the points in these slots."""
        return NO_TAGS

    def find_all(self, ids: Ids) -> Array:
        """The slot of each id's live point, or -1."""
        slots, short = np.empty(len(ids), np.int64), shortened(ids)
        log_lookup.find(self._log, keyed_hashes(short, self._key), short.text, short.starts, slots)
        return slots

    def id_of(self, slots: Array) -> list[str]:
        """The id in each of these slots."""
        return split_ids(*spelt_out(*log_lookup.gather_ids(self._log, slots), spacing=1))

    def ids(self, slots: Array) -> Ids:
        """The ids in these slots, packed."""
        text, lengths = spelt_out(*log_lookup.gather_ids(self._log, slots))
        return Ids.from_lengths(text.tobytes(), lengths)

    def times(self, slots: Array) -> Array:
        """The time of the live point in each of these slots."""
        wide = np.zeros((len(slots), 8), np.uint8)
        wide[:, : self._time_bytes] = self._log.times.reshape(self.room, self._time_bytes)[slots]
        times: Array = self.newest - ((self.newest - wide.view("<i8")[:, 0]) & (2 ** min(8 * self._time_bytes, 63) - 1))
        return times

    def state(self) -> dict[str, Array]:
        """The log as named arrays. Of a dead point, only the length of its id remains."""
        log, size = self._log, self.size
        text, dead = log.text[: self._scalars[TEXT_BYTES]].copy(), np.flatnonzero(self.ranks == DEAD)
        times = log.times[: size * self._time_bytes].reshape(size, self._time_bytes).copy()
        times[dead] = 0
        loops.blank_ids(log, dead, text)
        return {
            "live": np.packbits(self.ranks),
            "id_lengths": log.lengths[:size].copy(),
            "id_text": text,
            "times": times,
        } | self.clock_state()

    def describe_slots(self, count: int, live: Array, times: Array, tags: Tags) -> dict[str, Array]:
        """The parts of a `state()` of `count` slots that depend on the window and the fields, given the live slots with
        their times and tags.
        """
        alive, wide = np.zeros(count, np.bool_), np.zeros(count, "<i8")
        alive[live], wide[live] = True, times
        state = {"live": np.packbits(alive), "times": wide.view(np.uint8).reshape(-1, 8)[:, : self._time_bytes]}
        if tags.fields is not None:
            # Filters read the dead points' rows too, which must have a byte for each field.
            lengths = np.full(count, MAX_FIELDS + 1, np.uint16)
            lengths[live] = np.diff(tags.fields.starts)
            state |= {"field_lengths": lengths, "field_text": tags.fields.text, "field_room": np.zeros(1, np.int64)}
        return state

    def clock_state(self) -> dict[str, Array]:
        """The part of `state()` that holds the newest time and the drops."""
        return {"dropped": self._dropped.copy(), "scalars": self._scalars[[NEWEST, ADMIT]]}

    def absorb_clock(self, state: State) -> None:
        """Take in the clock and the drops of a sample's or a log's `state()`. Raises `ValueError` if they are unfit."""
        newest, admit = absorb_drops(self._dropped, state)
        self.advance(newest)
        if self._window:
            self._scalars[ADMIT] = max(self.admit, admit) if self.size else admit
        elif admit < self.admit:
            slots = np.flatnonzero(self.ranks)
            loops.evict(self._log, slots[keyed_hashes(self.ids(slots), self._key) >= admit], True)
            self._scalars[ADMIT] = admit

    def absorb(self, state: State, least: Reserve) -> None:
        """Append every slot of another log's `state()`. For an id in both, the newer point wins, and on a tie the
        other log's. The log grows to at least the reserve `least`. Raises `ValueError` if the state does not fit.
        """
        lengths = stored_array(state, "id_lengths", np.uint8, None).astype(np.int64) + 1
        text = stored_array(state, "id_text", np.uint8, int(lengths.sum()))
        live = np.unpackbits(stored_array(state, "live", np.uint8, -(-len(lengths) // 8)), count=len(lengths))
        wide = np.zeros((len(lengths), 8), np.uint8)
        wide[:, : self._time_bytes] = stored_array(state, "times", np.uint8, len(lengths), self._time_bytes)
        ids = checked_ids(text, lengths)
        self.absorb_clock(state)
        newest = int(state["scalars"][0])
        times = (newest - ((newest - wide.view("<i8")[:, 0]) & (2 ** min(8 * self._time_bytes, 63) - 1))) * live
        if times.min(initial=0) < 0:
            raise ValueError("the log's times do not fit its clock")
        batch = self._batch(ids, np.arange(len(ids)), times)
        # A hash that is never admitted keeps a dead point dead.
        batch.hashes[live == 0] = HASH_RANGE
        room, text_bytes = max(least.room, self.size + len(ids)), int(self._scalars[TEXT_BYTES]) + len(batch.text)
        in_order = not self.size and ascend(batch.text, batch.starts, np.flatnonzero(live))
        self._needs_table = least.table_room > 0 or not in_order
        table_room = max(least.table_room, room) * self._needs_table
        self.resize(Reserve(room, max(least.text_bytes, text_bytes), table_room, least.field_bytes))
        loops.commit(self._log, self._for_the_table(batch), 0, len(ids), True)
