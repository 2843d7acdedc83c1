"""A point log that also keeps each point's fields and group, and shares its room fairly between the groups."""

import math
from collections.abc import Callable

import numpy as np

from ..common.base import State, stored_array, stored_counts
from ..common.fields import MAX_ROW_BYTES, Tags
from ..common.ids import Ids
from ..filtering.tagged import EVERYTHING, Selector
from ..native.column import COLUMN_PADDING, Column
from ..native.jit import Array
from . import point_log_loops as loops
from .drops import HASH_RANGE
from .field_column import FieldColumn
from .group_rates import WHOLE, GroupRates, fair_share, positions_in
from .log_layout import DROPPED, RANKS, REFUSED, THRESHOLDS
from .point_log import Arrivals, PointLog, Reserve, Subset, Visibility, rank_below

#: No group is sampled below this many points by itself. Where even those do not fit, all groups are sampled alike.
LEAST_SHARE = 8
# One eviction frees this share of the points, and the groups' rates may take this share of the memory.
_EVICTED, _RATES_SHARE = 1 / 32, 1 / 8
# A sampled group that has fallen below this part of the fair share admits more again.
_ROOM_TO_GROW = 0.9


class TaggedLog(PointLog):
    """It keeps a row of `fields` values with each point, or a group, or both."""

    def __init__(self, window: int, seed: int, fields: int, grouped: bool, memory: int) -> None:
        self._fields = FieldColumn(fields) if fields else None
        self._groups, self._rates = Column(8) if grouped else None, GroupRates(window)
        self._memory = memory
        super().__init__(window, seed)

    @property
    def groups(self) -> Array:
        """The key of each slot's group."""
        assert self._groups is not None
        return self._groups.view(np.int64)[: self.size]

    @property
    def full(self) -> bool:
        return super().full or bool(self._fields and self.reserve.field_bytes - self._fields.used < MAX_ROW_BYTES)

    @property
    def is_sampling(self) -> bool:
        return super().is_sampling or bool((self._rates.admits > WHOLE).any())

    def reserves(self) -> Callable[[int], Reserve]:
        plain = super().reserves()
        if not self._fields:
            return plain
        lengths = self._fields.lengths
        used, latest = int(lengths.sum(where=self.ranks > 0)), lengths[-64:]
        each = max(self._fields.used / max(self.size, 1), int(latest.sum()) / max(len(latest), 1), 16 * (not used))
        return lambda spare: plain(spare)._replace(field_bytes=used + math.ceil(spare * each) + 2 * MAX_ROW_BYTES)

    def nbytes_for(self, reserve: Reserve) -> int:
        fields = self._fields.nbytes_for(reserve.room, reserve.field_bytes) if self._fields else 0
        groups = 8 * reserve.room + COLUMN_PADDING + self._rates.nbytes if self._groups else 0
        return super().nbytes_for(reserve) + fields + groups

    def resize(self, reserve: Reserve, drop_dead: bool = False) -> None:
        kept = self.ranks.copy() if drop_dead and self.live < self.size else None
        if self._fields:
            self._fields.resize(reserve.room, reserve.field_bytes, kept)
        if self._groups:
            if kept is not None:
                self._groups.compact(kept)
            self._groups.resize(reserve.room)
        super().resize(reserve, drop_dead)

    def forget_expired_groups(self) -> None:
        self._rates.prune(rank_below(self.admit))

    def plan(
        self, arrivals: Arrivals, first: int, most_stored: int, most_changes: int, until: int
    ) -> tuple[int, Array]:
        if self._groups and arrivals.judged_by is not self._rates.admits:
            self._judge(arrivals)
        end, stored = super().plan(arrivals, first, most_stored, most_changes, until)
        if self._fields and (rows := arrivals.tags.fields) is not None:
            places = arrivals.batch.rows[stored]
            room = self.reserve.field_bytes - self._fields.used - MAX_ROW_BYTES
            filling = int(np.cumsum(rows.starts[places + 1] - rows.starts[places]).searchsorted(room, "right"))
            if filling < len(stored):
                return int(stored[filling]) + 1, stored[: filling + 1]
        return end, stored

    def _judge(self, arrivals: Arrivals) -> None:
        """Mark the inserts whose hashes are beyond their groups' rates."""
        batch, groups = arrivals.batch, arrivals.tags.groups
        refusals, inserts = np.zeros(len(batch.rows), np.uint8), np.flatnonzero(batch.rows >= 0)
        if groups is not None and len(self._rates.keys):
            ranks = self._rates.admitted_from(groups[batch.rows[inserts]])
            refusals[inserts] = REFUSED * (batch.hashes[inserts] >= THRESHOLDS[ranks])
        arrivals.batch, arrivals.judged_by = batch._replace(refusals=refusals), self._rates.admits

    def commit(self, arrivals: Arrivals, first: int, end: int, stored: Array) -> int:
        batch, tags = arrivals.batch, arrivals.tags
        self._append(tags, batch.rows[stored], self.size)
        admitted = super().commit(arrivals, first, end, stored)
        if tags.groups is not None and self._window and len(self._rates.keys):
            self._rates.advance(self.newest)
            dropped = batch.rows[first:end][batch.refusals[first:end] == DROPPED]
            self._rates.note_drops(tags.groups[dropped], batch.times[dropped])
        return admitted

    def _append(self, tags: Tags, places: Array, first_slot: int) -> None:
        if self._fields and tags.fields is not None:
            self._fields.append(tags.fields, places)
        if self._groups and tags.groups is not None:
            self._groups.view(np.int64)[first_slot:][: len(places)] = tags.groups[places]

    def advance(self, time: int) -> None:
        super().advance(time)
        self._rates.advance(self.newest)

    def evict(self) -> None:
        """Cut the largest groups down to a common size, or sample all groups alike once none is large."""
        if not (self._groups and self._rates.nbytes < _RATES_SHARE * self._memory and self._sample_largest()):
            super().evict()
            self.forget_expired_groups()

    def _sample_largest(self) -> bool:
        slots = np.flatnonzero(self.ranks)
        keys, counts = np.unique(self.groups[slots], return_counts=True)
        share = max(fair_share(counts, math.ceil(_EVICTED * len(slots))), LEAST_SHARE)
        if not (large := counts > share).any():
            return False
        held = np.append(counts, 0)[positions_in(keys, self._rates.keys)]
        self._rates.relax(held < _ROOM_TO_GROW * share)
        numbers = positions_in(keys[large], self.groups[slots])
        slots, numbers = slots[numbers >= 0], numbers[numbers >= 0]
        # In order of group and then of rank, each group's last `share` points are those that may stay.
        ordered = np.sort(numbers * RANKS + self.ranks[slots])
        ranks = np.minimum(ordered[np.cumsum(counts[large]) - share - 1] % RANKS + 1, RANKS - 1)
        self._rates.tighten(keys[large], ranks)
        gone = slots[self.ranks[slots] < ranks[numbers]]
        self._rates.note_drops(self.groups[gone], self.times(gone))
        loops.evict(self._log, gone, False)
        return len(gone) > 0

    def admit_more(self, everything: bool) -> None:
        super().admit_more(everything)
        self._rates.relax(RANKS if everything else 0)

    def select(self, visibility: Visibility, cutoff: int | None, selector: Selector) -> Subset | None:
        (filter, group), rates = selector, self._rates
        if selector == EVERYTHING and not len(rates.keys):
            return None
        among = None if group is None else np.flatnonzero(self.groups == group)
        if filter and self._fields:
            passing = np.flatnonzero(self._fields.matches(filter, among))
            slots = passing if among is None else among.take(passing)
        else:
            slots = np.flatnonzero(self.ranks > 0) if among is None else among
        slots, rate = slots[self.sees(visibility, slots)], visibility.theta / HASH_RANGE
        if not len(rates.keys) or (group is None and not len(slots)):
            return Subset(slots, rate)
        least = rates.seen_from(self.groups[slots] if group is None else np.array([group]), cutoff)
        seen, own = self.ranks[slots] >= least, np.minimum(THRESHOLDS[least] / HASH_RANGE, rate)
        return Subset(slots[seen], own[seen] if group is None and seen.any() else float(own.min()))

    def rates_of(self, groups: Array) -> Array:
        """For each of these groups, the share of its arriving ids that are stored."""
        rates: Array = np.clip(THRESHOLDS[self._rates.admitted_from(groups)], 1, max(self.admit, 1)) / HASH_RANGE
        return rates

    def tags(self, slots: Array) -> Tags:
        return Tags(self._fields.rows(slots) if self._fields else None, self.groups[slots] if self._groups else None)

    def state(self) -> dict[str, Array]:
        state = super().state()
        if self._fields:
            state |= self._fields.state(self.ranks) | {"field_room": np.array([self.reserve.field_bytes], np.int64)}
        return state | ({"groups": self.groups * (self.ranks > 0)} if self._groups else {})

    def clock_state(self) -> dict[str, Array]:
        return super().clock_state() | (self._rates.state() if self._groups else {})

    def absorb_clock(self, state: State) -> None:
        super().absorb_clock(state)
        if self._groups:
            self._rates.absorb(state, int(state["scalars"][0]))

    def absorb(self, state: State, least: Reserve) -> None:
        first, count = self.size, len(stored_array(state, "id_lengths", np.uint8, None))
        live = np.unpackbits(stored_array(state, "live", np.uint8, -(-count // 8)), count=count).view(np.bool_)
        rows: Ids | None = None
        if self._fields:
            rows, (room,) = self._fields.read(state, live), stored_counts(state, "field_room", 1)
            if room > self._memory:
                raise ValueError("the fields do not fit the memory")
            least = least._replace(field_bytes=max(room if least.room else 0, self._fields.used + len(rows.text)))
        groups = stored_array(state, "groups", np.int64, count) if self._groups else None
        if groups is not None and groups.min(initial=0) < 0:
            raise ValueError("a group's key is out of range")
        super().absorb(state, least)
        self._append(Tags(rows, groups), np.arange(count), first)
        if self._groups and first:
            self._align_with_rates()

    def _align_with_rates(self) -> None:
        """After a merge, a group may hold points that only one side's rate admitted."""
        beyond = np.flatnonzero((self.ranks > 0) & (self.ranks < self._rates.admitted_from(self.groups)))
        self._rates.note_drops(self.groups[beyond], self.times(beyond))
        loops.evict(self._log, beyond, False)


def new_log(window: int, seed: int, fields: int, grouped: bool, memory: int) -> PointLog:
    """An empty log of the plainest kind that can hold such points."""
    return TaggedLog(window, seed, fields, grouped, memory) if fields or grouped else PointLog(window, seed)
