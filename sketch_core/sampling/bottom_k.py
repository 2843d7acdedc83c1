"""A bottom-k sample: a uniform sample of a stream's ids, with their vectors, in a fixed number of bytes."""

from typing import NamedTuple

import numpy as np

from ..common import seeding
from ..common.base import State, stored_array
from ..common.fields import NO_TAGS, Tags
from ..common.ids import Ids, split_ids
from ..native.jit import Array, frozen
from . import bottom_k_loops as loops
from .bottom_k_loops import ADMITTED, BY_HASH, BY_TIME, ID_BYTES, NEWEST, SIZE, THETA
from .drops import HASH_RANGE, SLICES, absorb_drops, lowest_drop, no_drops, slice_length
from .rows import OVERREAD, row_words, work_words
from .scan import Points

NEVER = 2**62
# Deleted ids leave holes. This share of the pool stays free, so that closing them is rare.
_SLACK = 256
# Python reads this many ids sooner than a compiled loop is called.
_FEW_IDS = 4


class SampleLayout(NamedTuple):
    """How a sample stores its points, and how many it has room for."""

    dim: int
    metric: str
    #: The window's length, or 0.
    window: int
    quantised: bool
    capacity: int
    pool_bytes: int
    #: How many fields each point has.
    fields: int = 0

    @property
    def row_bytes(self) -> int:
        """The size of one stored vector."""
        return 4 * row_words(self.dim, self.quantised)

    @property
    def bookkeeping_nbytes(self) -> int:
        """The size of a sample's heaps and tables, which is everything but its pool of vectors and ids."""
        return 52 + 4 * OVERREAD + (16 * (SLICES + 2) + 51 * self.capacity if self.window else 35 * self.capacity)


class Stops(NamedTuple):
    """When `apply` should pause, so that its caller can act at a fixed point of the stream.

    It pauses once `admitted` points have ever been stored, once it holds `size`, once fewer than `room` bytes are
    left for an id, or once it holds fewer points than `below`.
    """

    admitted: int = NEVER
    size: int = NEVER
    room: int = -NEVER
    below: int = 0


def hash_key(seed: int) -> np.uint64:
    """The key of the hash that decides which ids a sample keeps."""
    return np.uint64(seeding.random_words(seed, "ranks", 1)[0])


def keyed_hashes(ids: Ids, key: np.uint64) -> Array:
    """Each id's hash under `key`, uniform below `HASH_RANGE`."""
    hash_values = np.empty(len(ids), np.int64)
    loops.hash_texts(ids.text, ids.starts, key, hash_values)
    return hash_values


class BottomKSample:
    """Keeps the ids with the lowest hashes that fit, as a bottom-k or theta sketch does.

    Theta is the lowest hash that was ever dropped for lack of room. Every live id with a hash below theta is stored, so
    those ids are a uniform sample at the rate theta / `HASH_RANGE`. With a window, only drops inside the window count.
    Room freed by expiry goes to new ids of any hash, which queries do not see until theta has risen past them.

    Each point lives in a numbered slot. Slots change as points come and go, so no answer may depend on their order.
    """

    def __init__(self, layout: SampleLayout, seed: int, rate: float = 1.0) -> None:
        self.layout = layout
        self._slice_length = slice_length(layout.window)
        self._key = hash_key(seed)
        heaps, capacity = 2 if layout.window else 1, layout.capacity
        pool = np.zeros(layout.pool_bytes + 4 * OVERREAD, np.uint8)[: layout.pool_bytes]
        self._slots = loops.Slots(
            keys=np.zeros((heaps, capacity), np.int64),
            heaps=np.zeros((heaps, capacity), np.int32),
            places=np.zeros((heaps, capacity), np.int32),
            table=np.zeros(2 * capacity + 1, np.int32),
            id_starts=np.zeros(capacity, np.int64),
            id_lengths=np.zeros(capacity, np.uint16),
            pool=pool,
            rows=pool[: len(pool) - len(pool) % layout.row_bytes].view(np.float32).reshape(-1, layout.row_bytes // 4),
            dirty=np.zeros(capacity, np.uint8),
            dropped=no_drops(layout.window),
            scalars=np.array([0, len(pool), 0, 0, int(rate * HASH_RANGE), 0], np.int64),
        )

    @property
    def size(self) -> int:
        """How many points are stored, including those that queries do not see."""
        return int(self._slots.scalars[SIZE])

    @property
    def newest(self) -> int:
        """The latest time that the sample has seen."""
        return int(self._slots.scalars[NEWEST])

    @property
    def admitted(self) -> int:
        """How many points have been stored, whether or not they stayed."""
        return int(self._slots.scalars[ADMITTED])

    @property
    def has_dropped(self) -> bool:
        """Whether any point in the window was dropped for lack of room."""
        return self.points(self.newest - self.layout.window).theta < HASH_RANGE

    @property
    def nbytes(self) -> int:
        """The bytes in use. The rest is reserved, and the system backs it only once it is written."""
        books = self.layout._replace(capacity=self.size).bookkeeping_nbytes + 8 * (self.layout.capacity - self.size)
        return books + self.size * self.layout.row_bytes + int(self._slots.scalars[ID_BYTES])

    def hash_ids(self, ids: Ids) -> Array:
        """Each id's hash under this sample's seed."""
        return keyed_hashes(ids, self._key)

    def stored_text(self, ids: Ids, rows: Array, tags: Tags) -> Ids:
        """What `apply` is to store for each of these changes, beside its vector."""
        return ids

    def _own_ids(self, text: Ids) -> Ids:
        """The ids within some `stored_text`."""
        return text

    def tags(self, slots: Array) -> Tags:
        """The tags of the points in these slots."""
        return NO_TAGS

    def _stored_hashes(self, ids: Ids, rows: Array) -> Array:
        return self.hash_ids(ids)

    def apply(
        self, ids: Ids, hash_values: Array, rows: Array, vectors: Array, times: Array, first: int, stops: Stops
    ) -> int:
        """Apply the changes from position `first` on. Returns the next position if `stops` paused it, and otherwise
        -1.
        """
        rules = self._rules(self.layout.metric == "cosine", self.layout.quantised, False, stops)
        return self._run(rules, ids, hash_values, rows, vectors, times, first)

    def _rules(self, normalise: bool, quantise: bool, newer_wins: bool, stops: Stops) -> loops.Rules:
        usable = self.layout.pool_bytes - self.layout.pool_bytes // _SLACK
        return loops.Rules(usable, self.layout.window, self._slice_length, normalise, quantise, newer_wins, *stops)

    def _run(
        self, rules: loops.Rules, ids: Ids, hash_values: Array, rows: Array, vectors: Array, times: Array, first: int
    ) -> int:
        work = np.empty(work_words(vectors.shape[1]), np.float32)
        changes = (ids.text, ids.starts), hash_values, rows, frozen(vectors), frozen(times)
        return loops.apply_changes(self._slots, rules, *changes, first, work)

    def points(self, cutoff: int | None = None) -> Points:
        """The sample as a query sees it: the points later than `cutoff`, or without one everything stored."""
        s, layout = self._slots, self.layout
        theta = int(s.scalars[THETA])
        if cutoff is not None and layout.window:
            theta = min(theta, lowest_drop(s.dropped, layout.window, cutoff))
        cutoff = -1 if cutoff is None else cutoff
        return Points(s.rows[: self.size], s.keys, layout.dim, layout.quantised, layout.metric == "l1", theta, cutoff)

    def count_visible(self, points: Points) -> int:
        """How many points are below theta and have not expired."""
        return self.size - (loops.count_hidden(self._slots, points.theta, points.cutoff) if self.layout.window else 0)

    def visible_slots(self, points: Points) -> Array:
        """The slots of the points that are below theta and have not expired, lowest hash first."""
        keys = points.keys[:, : self.size]
        slots = np.argsort(-keys[BY_HASH])
        if not self.layout.window:
            return slots
        visible: Array = slots[((keys[BY_HASH] > -points.theta) & (keys[BY_TIME] > points.cutoff))[slots]]
        return visible

    def find(self, ids: Ids) -> Array:
        """Each id's slot, or -1."""
        slots = np.empty(len(ids), np.int64)
        loops.find(self._slots, self.hash_ids(ids), slots)
        return slots

    def id_of(self, slots: Array) -> list[str]:
        """The id in each of these slots."""
        if len(slots) > 2 * self.size:
            # A large batch of answers names each id many times, so decode each once and share the string.
            return np.array(self.id_of(np.arange(self.size)), object)[slots].tolist()  # type: ignore[no-any-return]
        if len(slots) <= _FEW_IDS:
            pool, starts, sizes = self._slots.pool.data, self._slots.id_starts.item, self._slots.id_lengths.item
            return [str(pool[(start := starts(slot)) : start + sizes(slot)], "utf-8") for slot in slots.tolist()]
        lengths = self._slots.id_lengths[slots]
        text = np.zeros(int(lengths.sum(dtype=np.int64)) + len(slots), np.uint8)
        loops.gather_ids(self._slots, slots, 1, text)
        return split_ids(text, lengths)

    def ids(self, slots: Array) -> Ids:
        """The ids in these slots, packed."""
        return self._own_ids(self._text(slots))

    def _text(self, slots: Array) -> Ids:
        lengths = self._slots.id_lengths[slots]
        text = np.empty(int(lengths.sum(dtype=np.int64)), np.uint8)
        loops.gather_ids(self._slots, slots, 0, text)
        return Ids.from_lengths(text.tobytes(), lengths)

    def take_dirty(self) -> Array:
        """The slots that were filled, changed or emptied since the last call."""
        slots = np.flatnonzero(self._slots.dirty.view(np.bool_))
        self._slots.dirty[slots] = 0
        return slots

    def state(self) -> dict[str, Array]:
        """The points in the order of their hashes. The order of slots depends on history, so it is not stored."""
        s = self._slots
        order = np.argsort(s.keys[BY_HASH, : self.size])
        text = np.empty(int(s.scalars[ID_BYTES]), np.uint8)
        loops.gather_ids(s, order, 0, text)
        rows = np.empty((len(order), s.rows.shape[1]), np.float32)
        loops.gather_rows(s.rows.view(np.uint32), order, rows.view(np.uint32))
        return ({"codes": rows.view(np.uint8)} if self.layout.quantised else {"vectors": rows}) | {
            "times": s.keys[BY_TIME, order] if self.layout.window else np.empty(0, np.int64),
            "id_lengths": s.id_lengths[order],
            "id_text": text,
            **self.clock_state(),
        }

    def clock_state(self) -> dict[str, Array]:
        """The part of `state()` that holds the newest time and the drops."""
        return {"dropped": self._slots.dropped.copy(), "scalars": self._slots.scalars[[NEWEST, THETA]]}

    def describe(self, clock: State, ids: Ids, times: Array, tags: Tags, vectors: Array) -> dict[str, Array]:
        """A `state()` that holds these points, for `absorb`."""
        text = self.stored_text(ids, np.arange(len(ids)), tags)
        names = {"id_lengths": np.diff(text.starts).astype(np.uint16), "id_text": text.text[: text.starts[-1]]}
        return {**clock, **names, "vectors": vectors, "times": times if self.layout.window else times[:0]}

    def absorb(self, state: State) -> None:
        """Add the points and drops of another sample's `state()`. For an id in both, the newer point wins."""
        s, layout = self._slots, self.layout
        if coded := layout.quantised and "codes" in state:
            vectors = stored_array(state, "codes", np.uint8, None, layout.row_bytes).view(np.float32)
        else:
            vectors = stored_array(state, "vectors", np.float32, None, layout.dim)
        times = stored_array(state, "times", np.int64, len(vectors) if layout.window else 0)
        lengths = stored_array(state, "id_lengths", np.uint16, len(vectors))
        text = stored_array(state, "id_text", np.uint8, int(lengths.sum(dtype=np.int64)))
        newest, theta = absorb_drops(s.dropped, state)
        if not 0 <= times.min(initial=0) <= times.max(initial=0) <= newest:
            raise ValueError("the sample's times do not fit its clock")
        s.scalars[NEWEST] = max(self.newest, newest)
        s.scalars[THETA] = min(s.scalars[THETA], theta)
        times = times if layout.window else np.zeros(len(vectors), np.int64)
        stored = Ids.from_lengths(text.tobytes(), lengths)
        hash_values = self._stored_hashes(self._own_ids(stored).checked(), vectors)
        rules = self._rules(False, layout.quantised and not coded, True, Stops())
        self._run(rules, stored, hash_values, np.arange(len(vectors)), vectors, times, 0)
