"""The storage of a grouped sketch that does not use codes: rows of float32 or int8 beside a point log.

It has no index. A query about a group measures just that group's points, and any other query measures all.
"""

from bisect import bisect_right
from typing import Any, Self

import numpy as np

from ..common.base import State, stored_array, stored_counts
from ..common.fields import MAX_ROW_BYTES, Tags
from ..common.ids import Ids
from ..common.window import MAX_TIME
from ..native.column import COLUMN_PADDING, Column
from ..native.jit import Array, frozen
from ..sampling.ascending_ids import order_of_arrival
from ..sampling.bottom_k import SampleLayout
from ..sampling.point_log import Reserve, Visibility
from ..sampling.rows import decode_rows, encode_rows, rounding_error, take_rows
from ..sampling.scan import NO_KEYS, Points, measure, scan, sort_heaps
from ..sampling.tagged_log import TaggedLog
from .handover import Handover
from .log_storage import NEVER, ROOM_FOR_ALL, TICKS, LogStorage
from .storage import EXACT_BYTES, FORMS

_RUN = 1024
_LEAST_SPARE, _FIRST_SPARE = 4, 64


class GroupedRows(LogStorage):
    """Its `form` is one of `FORMS`. Under `"auto"`, `apply` stops when the rows become large."""

    may_index = False
    log: TaggedLog

    def __init__(self, empty: SampleLayout, memory: int, form: str, seed: int) -> None:
        self.form, self._memory, self._seed = form, memory, seed
        self._layout = layout = empty._replace(quantised=form == "int8")
        if memory < (least := 20_000 + 4 * MAX_ROW_BYTES + 16 * layout.row_bytes):
            raise ValueError(
                f"memory must be at least {least:,} bytes for groups in {empty.dim} dimensions, got {memory:,}"
            )
        self._clear()
        self._tick = 0 if layout.window else NEVER
        self._make_room()

    def _clear(self) -> None:
        self.log = TaggedLog(self._layout.window, self._seed, self._layout.fields, True, self._memory)
        self._rows = Column(self._layout.row_bytes)

    def _nbytes_for(self, reserve: Reserve) -> int:
        return self.log.nbytes_for(reserve) + reserve.room * self._layout.row_bytes + COLUMN_PADDING

    @property
    def nbytes(self) -> int:
        """The bytes that are allocated."""
        return self._nbytes_for(self.log.reserve)

    @property
    def capacity(self) -> int:
        """About how many points fit."""
        return self.log.live + max(self._most_spare(), 0)

    @property
    def bits(self) -> float:
        """How many bits a stored point has for each of its numbers."""
        return 8.0 if self._layout.quantised else 32.0

    def _most_spare(self) -> int:
        reserve, spares = self.log.reserves(), range(self._memory // self._layout.row_bytes)
        return bisect_right(spares, self._memory, key=lambda spare: self._nbytes_for(reserve(spare))) - 1

    @property
    def _least_spare(self) -> int:
        return max(self.log.live // 32, _LEAST_SPARE)

    @property
    def _is_large(self) -> bool:
        return self.log.live * self._layout.row_bytes >= EXACT_BYTES or self._most_spare() < self._least_spare

    @property
    def stays_exact(self) -> bool:
        """Whether the points that it has taken leave it room to go on in the form `"auto"`."""
        return not self._is_large and not self.log.is_sampling

    @property
    def _all_rows(self) -> Array:
        return self._rows.view(np.float32).reshape(-1, self._layout.row_bytes // 4)

    @property
    def points(self) -> Points:
        """Every slot, dead ones too, as a scan takes them."""
        layout = self._layout
        return Points(
            self._all_rows[: self.log.size], NO_KEYS, layout.dim, layout.quantised, layout.metric == "l1", 0, 0
        )

    def _encode(self, vectors: Array, as_given: bool = False) -> Array:
        return encode_rows(frozen(vectors), self._layout.metric == "cosine" and not as_given, self._layout.quantised)

    def apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags) -> int | None:
        """Take inserts and deletes. If the form is `"auto"` and the rows become large, this stops and returns how many
        changes it took.
        """
        return self._run(ids, rows, vectors, times, tags, arriving=True)

    def _run(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags, arriving: bool) -> int | None:
        log, first = self.log, 0
        arrivals = log.arrivals(ids, rows, times, tags)
        while first < len(rows):
            if arriving and rows[first] >= 0 and times[rows[first]] >= self._tick:
                self._look_at_clock(int(times[rows[first]]))
            end, stored = log.plan(arrivals, first, _RUN, NEVER, self._tick if arriving else NEVER)
            self._all_rows[log.size :][: len(stored)] = self._encode(vectors[rows[stored]])
            log.commit(arrivals, first, end, stored)
            first = end
            if log.full:
                log.advance(0)
                if arriving and self.form == "auto" and self._is_large:
                    return first
                self._make_room()
        log.advance(0)
        return None

    def _look_at_clock(self, time: int) -> None:
        log = self.log
        log.advance(time)
        log.forget_expired_groups()
        self._tick = min(log.newest + max(1, self._layout.window // TICKS), NEVER)
        if log.size - log.live > log.size // 4:
            self._make_room()
        if log.is_sampling and log.live < ROOM_FOR_ALL * self.capacity:
            log.admit_more(everything=True)

    def _make_room(self) -> None:
        """Drop the dead points and provide free slots, at the cost of points if the memory is full."""
        log, rate = self.log, self.log.admit
        while (most := self._most_spare()) < self._least_spare:
            log.evict()
        if log.full and log.admit == rate:
            log.admit_more(everything=False)
        reserve = log.reserves()(min(most, max(log.live // 4, _FIRST_SPARE)))
        self._rows.compact(log.ranks)
        self._rows.resize(reserve.room)
        log.resize(reserve, drop_dead=True)

    def settle(self, form: str | None = None) -> None:
        """Leave the form `"auto"` for float32."""
        self.form = "float32"
        self._make_room()

    def holds_exactly(self, other: Self) -> bool:
        """Whether these rows and another's would stay in the form `"auto"` if they were merged."""
        return self.nbytes + other.nbytes < min(self._memory, EXACT_BYTES)

    def take(self, points: Handover, form: str) -> None:
        """Replace the contents with the points of another storage, in the form given."""
        self.form = form
        self._clear()
        self._make_room()
        self.log.absorb_clock(points.clock)
        # In order of time, so that they expire from the front of the log.
        order = order_of_arrival(points.ids, points.times)
        for part in np.array_split(order, len(order) // _RUN + 1):
            ids, tags = points.ids.take(part), points.tags.take(part)
            self._run(ids, np.arange(len(part)), points.vectors(part), points.times[part], tags, arriving=False)

    def _vectors(self, slots: Array) -> Array:
        return frozen(decode_rows(take_rows(self._all_rows, slots), self._layout.dim, self._layout.quantised))

    def search(
        self,
        view: Visibility,
        among: Array | None,
        vectors: Array,
        recall: float,
        heaps: tuple[Array, Array],
        shared: dict[Any, Any],
    ) -> None:
        """Fill empty top-k heaps with the nearest visible points, or the nearest `among` some slots. It is exact."""
        if among is None:
            among = self.visible_slots(view)
        scan(self.points, self._encode(vectors), *heaps, among)
        sort_heaps(NO_KEYS, *heaps)

    def distance_error(self, view: Visibility, slots: Array) -> Array:
        """For each query, the typical error of the L2 distance to the points in its `slots` (queries, k)."""
        return rounding_error(self._all_rows, slots) if self._layout.quantised else np.zeros(len(slots))

    def sq_distances(self, view: Visibility, vectors: Array, slots: Array, as_given: bool = False) -> Array:
        """The squared distances (vectors, slots). With `as_given`, no vector is scaled to length 1."""
        return measure(self.points, self._encode(vectors, as_given), slots)

    def absorb(self, other: Self) -> None:
        """Merge another storage's points in."""
        self._append(other.state(), Reserve(0, 0, 0))
        self._tick = min(self._tick, other._tick)
        if self.form == "auto" and (other.form != "auto" or self._is_large):
            self.form = "float32"
        self._make_room()

    def state(self) -> dict[str, Array]:
        """The log and the rows, as named arrays. The rows of dead points are left out."""
        plan = [FORMS.index(self.form), *self.log.reserve[:3], min(self._tick, MAX_TIME)]
        rows = self._all_rows[np.flatnonzero(self.log.ranks)].view(np.uint32)
        return {"plan": np.array(plan, np.int64), "rows": rows, **self.log.state()}

    def _append(self, state: State, reserve: Reserve) -> None:
        first = self.log.size
        self.log.absorb(state, reserve)
        live = np.flatnonzero(np.unpackbits(state["live"], count=self.log.size - first))
        rows = stored_array(state, "rows", np.uint32, len(live), self._layout.row_bytes // 4)
        self._rows.resize(self.log.room)
        self._all_rows.view(np.uint32)[first + live] = rows

    def restore(self, state: State) -> None:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        form, *sizes, tick = stored_counts(state, "plan", 5)
        if form >= len(FORMS) or FORMS[form] not in (self.form, "float32" if self.form == "auto" else None):
            raise ValueError("the sample's form does not fit its parameters")
        self.form, self._tick = FORMS[form], tick if self._layout.window else NEVER
        self._clear()
        if self._nbytes_for(Reserve(*sizes)) > self._memory:
            raise ValueError("the log does not fit the memory")
        self._append(state, Reserve(*sizes))
        if self.log.full or self.nbytes > self._memory:
            raise ValueError("the storage does not fit its parameters")
