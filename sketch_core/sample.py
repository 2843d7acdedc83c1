"""A uniform sample of a stream's ids, with their vectors, in a fixed number of bytes."""

from typing import Self

import numpy as np

from . import sample_kernels as kernels
from . import seeding
from .base import State, stored_array
from .ids import MAX_ID_BYTES, Ids
from .jit import Array, frozen
from .sample_kernels import BY_RANK, BY_TIME, CEILING, ID_BYTES, NEWEST, RANKS, SIZE
from .window import MAX_TIME

_SLICES = 256
# Deleted ids leave holes. This share of the pool stays free, so that closing them is rare.
_SLACK = 64


class Sample:
    """The ids of lowest keyed hash ("rank") that fit.

    The threshold is the lowest rank ever dropped for lack of room, so every live id below it is here and
    the ids below it are a uniform sample. With a window, only drops inside the window count. Room freed by
    expiry goes to new ids of any rank, which stay hidden until the threshold has risen past them.
    """

    def __init__(self, dim: int, capacity: int, pool_bytes: int, window: int, rate: float, seed: int) -> None:
        self._window = window
        self._slice_length = -(-window // _SLICES)
        self._usable_bytes = pool_bytes - pool_bytes // _SLACK
        self._key = seeding.random_words(seed, "ranks", 1)[0]
        heaps = 2 if window else 1
        pool = np.zeros(pool_bytes, np.uint8)
        self._slots = kernels.Slots(
            keys=np.zeros((heaps, capacity), np.int64),
            heaps=np.zeros((heaps, capacity), np.int32),
            places=np.zeros((heaps, capacity), np.int32),
            table=np.zeros(2 * capacity + 1, np.int32),
            id_starts=np.zeros(capacity, np.int64),
            id_lengths=np.zeros(capacity, np.uint16),
            pool=pool,
            vectors=pool[: pool_bytes - pool_bytes % (4 * dim)].view(np.float32).reshape(-1, dim),
            dirty=np.zeros(capacity, np.uint8),
            dropped=np.tile(np.array([-1, RANKS], np.int64), (_SLICES + 2 if window else 0, 1)),
            scalars=np.array([0, pool_bytes, 0, 0, int(rate * RANKS)], np.int64),
        )

    @staticmethod
    def bookkeeping_nbytes(capacity: int, window: int) -> int:
        """What a sample takes besides its pool."""
        return 44 + (16 * (_SLICES + 2) + 51 * capacity if window else 35 * capacity)

    @classmethod
    def within(cls, memory: int, dim: int, window: int, seed: int) -> Self:
        """The largest sample whose arrays, all counted, fit in `memory` bytes."""
        fixed = cls.bookkeeping_nbytes(0, window)
        per_slot = cls.bookkeeping_nbytes(1, window) - fixed
        least = fixed + 2 * (per_slot + 4 * dim + MAX_ID_BYTES)
        if memory < least:
            raise ValueError(f"memory must be at least {least:,} bytes for {dim} dimensions, got {memory:,}")
        capacity = (memory - fixed) // (per_slot + 4 * dim + 4)
        return cls(dim, capacity, memory - cls.bookkeeping_nbytes(capacity, window), window, 1.0, seed)

    @property
    def size(self) -> int:
        return int(self._slots.scalars[SIZE])

    @property
    def newest(self) -> int:
        return int(self._slots.scalars[NEWEST])

    @property
    def vectors(self) -> Array:
        return self._slots.vectors[: self.size]

    @property
    def ranks(self) -> Array:
        return -self._slots.keys[BY_RANK, : self.size]

    @property
    def nbytes(self) -> int:
        """The bytes in use. The rest is reserved, and the system backs it only once it is written."""
        s = self._slots
        unused_table = s.table.nbytes - 8 * self.size
        books = self.bookkeeping_nbytes(self.size, self._window) + unused_table - 4
        return books + self.vectors.nbytes + int(s.scalars[ID_BYTES])

    def apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, normalise: bool) -> None:
        self._apply(ids, rows, vectors, times, normalise, newer_wins=False)

    def _apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, unit: bool, newer_wins: bool) -> None:
        ranks = np.empty(len(ids), np.int64)
        kernels.rank_ids(ids.text, ids.starts, self._key, ranks)
        kernels.apply_changes(
            self._slots,
            self._usable_bytes,
            self._window,
            self._slice_length,
            ids.text,
            ids.starts,
            ranks,
            rows,
            frozen(vectors),
            frozen(times),
            unit,
            newer_wins,
        )

    def visible(self, cutoff: int) -> tuple[Array, float]:
        """Which slots form the uniform sample of the times after `cutoff`, and its rate."""
        s, size = self._slots, self.size
        threshold = int(s.scalars[CEILING])
        if not self._window:
            return np.ones(size, np.bool_), threshold / RANKS
        recent = s.dropped[:, 0] >= (cutoff + 1) // self._slice_length
        threshold = int(s.dropped[recent, 1].min(initial=threshold))
        return (s.keys[BY_RANK, :size] > -threshold) & (s.keys[BY_TIME, :size] > cutoff), threshold / RANKS

    def id_of(self, slots: Array) -> list[str]:
        pool = self._slots.pool.data
        spans = zip(self._slots.id_starts[slots].tolist(), self._slots.id_lengths[slots].tolist(), strict=True)
        return [str(pool[start : start + length], "utf-8") for start, length in spans]

    def take_dirty(self) -> Array:
        """The slots that were filled, changed or emptied since the last call."""
        slots = np.flatnonzero(self._slots.dirty)
        self._slots.dirty[slots] = 0
        return slots

    def state(self) -> dict[str, Array]:
        """The points in order of rank, since their slots depend on history."""
        s = self._slots
        order = np.argsort(self.ranks)
        text = np.empty(int(s.scalars[ID_BYTES]), np.uint8)
        kernels.gather_ids(s.pool, s.id_starts, s.id_lengths, order, text)
        return {
            "vectors": s.vectors[order],
            "times": s.keys[BY_TIME, order] if self._window else np.empty(0, np.int64),
            "id_lengths": s.id_lengths[order],
            "id_text": text,
            "dropped": s.dropped.copy(),
            "scalars": s.scalars[[NEWEST, CEILING]],
        }

    def absorb(self, state: State) -> None:
        """Add the points and drops of another sample's `state()`. For an id in both, the newer point wins."""
        s = self._slots
        vectors = stored_array(state, "vectors", np.float32, None, s.vectors.shape[1])
        times = stored_array(state, "times", np.int64, len(vectors) if self._window else 0)
        lengths = stored_array(state, "id_lengths", np.uint16, len(vectors))
        text = stored_array(state, "id_text", np.uint8, int(lengths.sum(dtype=np.int64)))
        dropped = stored_array(state, "dropped", np.int64, *s.dropped.shape)
        newest, ceiling = stored_array(state, "scalars", np.int64, 2).tolist()
        if not 0 <= times.min(initial=0) <= times.max(initial=0) <= newest <= MAX_TIME:
            raise ValueError("the sample's times do not fit its clock")
        s.scalars[NEWEST] = max(self.newest, newest)
        s.scalars[CEILING] = min(s.scalars[CEILING], ceiling)
        lower = (dropped[:, 0] == s.dropped[:, 0]) & (dropped[:, 1] < s.dropped[:, 1])
        np.copyto(s.dropped, dropped, where=(lower | (dropped[:, 0] > s.dropped[:, 0]))[:, None])
        times = times if self._window else np.zeros(len(vectors), np.int64)
        ids = Ids.from_lengths(text.tobytes(), lengths)
        self._apply(ids, np.arange(len(vectors)), vectors, times, unit=False, newer_wins=True)
