"""A sample that gives up bits before points.

Points are appended to a log and coded under the last segment's codec. When the log is full, every code loses planes.
Only at the codecs' floor does the sampling rate fall. When the arriving points no longer fit their codec, or memory
has come free again, a new segment begins. A first codec that had few points to learn from is learnt a second time,
once there are more and while their codes are still long.

Each decision is made at a fixed point of the stream, so state does not depend on how the stream is batched.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ...common.base import State, nest, stored_counts, unnest
from ...common.fields import Tags
from ...common.ids import Ids
from ...common.window import MAX_TIME
from ...native.jit import Array, frozen
from ...quantization.codec import Codec
from ...quantization.halving import train_whole_or_halved
from ...quantization.training import flat_codec, train
from ...quantization.training_sample import TRAINING_POINTS
from ...sampling.ascending_ids import order_of_arrival
from ...sampling.drops import HASH_RANGE
from ...sampling.point_log import Reserve, Visibility
from ...sampling.tagged_log import new_log
from ..handover import Handover, Reshaping
from ..log_storage import NEVER, ROOM_FOR_ALL, TICKS, LogStorage
from . import learning, queries
from .budget import Budget, codec_block, head_points
from .calibration import Calibration, fewest_points
from .fit_monitor import FitMonitor
from .segment import SHARE_DECODING_FROM, Segment

# Points are coded in runs of about this many numbers. They stay in the cache, and Python does little of the work.
_RUN_VALUES = 2**19
#: Upkeep falls due after a sixteenth as many changes as there are points, within these limits.
_LEAST_INTERVAL, _MOST_INTERVAL = 512, 4096
#: Beyond this many segments, or this share of the memory in codecs, the smallest segment is moved into the last.
_MOST_SEGMENTS, _CODECS_SHARE = 6, 1 / 5
_FIRST_TRIALS, _LEAST_FOR_A_TRIAL = 128, 256
# Each upkeep has a trial. With every this many points they come one upkeep further apart, since they grow dearer and a
# large sample changes slowly.
_FEWER_TRIALS_FROM = 2**18
# A new segment begins once codes could be this many times as long as they are.
_WORTH_A_SEGMENT = 1.5


class Settings(NamedTuple):
    """What a coded storage is made for."""

    dim: int
    #: Whether vectors are scaled to length 1.
    normalise: bool
    #: The window's length, or 0.
    window: int
    memory: int
    seed: int
    #: How many fields each point has, and whether it has a group.
    fields: int = 0
    grouped: bool = False

    def learn(self, vectors: Array, first: bool) -> Codec:
        """The codec for a sample of stored vectors in random order."""
        block = codec_block(self.dim, self.memory, first)
        if first:
            return train_whole_or_halved(vectors, block, self.memory, self.normalise, self.seed)
        return train(vectors, block, self.normalise, self.seed)


class CodedStorage(LogStorage):
    """A point log with the segments that hold its vectors. It is of no use before `begin` or `restore`."""

    form = "codes"

    def __init__(self, settings: Settings) -> None:
        self._settings, self._memory, self._seed = settings, settings.memory, settings.seed
        self.log = new_log(settings.window, settings.seed, settings.fields, settings.grouped, settings.memory)
        self._calibration, self._fit = Calibration(), FitMonitor()
        self._segments: list[Segment] = []
        self._head_points = head_points(settings.dim, settings.memory)
        #: The size at which the only segment's codec is learnt a second time, or 0.
        self._relearn_at = 0
        #: How many more changes until the next upkeep, and the time at which the clock is next looked at.
        self._until_upkeep = self._tick = NEVER

    @property
    def nbytes(self) -> int:
        """The bytes in use."""
        return self.log.nbytes + self._calibration.nbytes + sum(segment.nbytes for segment in self._segments)

    @property
    def capacity(self) -> int:
        """About how many points fit at the lowest precision."""
        return Budget(self.log, self._segments, self._memory).capacity()

    @property
    def bits(self) -> float:
        """The mean number of bits that a stored point has for each of its numbers."""
        return 32 * self._mean(lambda codec: codec.length) / self._settings.dim

    def _mean(self, figure: Callable[[Codec], float]) -> float:
        if len(self._segments) == 1:
            return figure(self._segments[0].codec)
        return math.fsum(figure(each.codec) * each.size for each in self._segments) / max(self.log.size, 1)

    def begin(self, points: Handover, codec: Codec | None) -> None:
        """Take over the points of another kind of storage. `codec` was learnt from the first of them, or is None if
        they are too few.
        """
        clock, ids, times, tags, vectors = points
        self.log.absorb_clock(clock)
        sample = vectors(np.arange(min(len(ids), TRAINING_POINTS)))
        if codec is None:
            self._open_head(sample[0] if len(ids) else np.zeros(sample.shape[1], np.float32), learning.scale_of(sample))
        else:
            # Reversed, so that the centroids' seeds are not the trials below.
            self._segments.append(learning.start_segment(codec, 0, sample[::-1].copy(), len(ids)))
            self._fit.start(learning.usual_misfit(codec, sample, np.ones(len(sample), np.bool_)), len(ids))
            self._relearn_at = learning.size_to_relearn_at(len(ids))
            self._make_room(len(ids))
        # In order of time, so that they expire from the front of the log.
        order = order_of_arrival(ids, times)
        for start in range(0, len(order), self._run_length):
            part = order[start : start + self._run_length]
            self._run(ids.take(part), np.arange(len(part)), vectors(part), times[part], tags.take(part), arriving=False)
        self._until_upkeep, self._tick = _LEAST_INTERVAL, 0 if self._settings.window else NEVER
        # The first of the sample took no part in finding the axes, and so are as hard as later queries.
        for trials in np.array_split(sample[:_FIRST_TRIALS], 4):
            self._try(trials)

    def apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags) -> None:
        """Take inserts and deletes."""
        self._run(ids, rows, vectors, times, tags, arriving=True)
        self.log.advance(0)

    @property
    def _run_length(self) -> int:
        return max(64, _RUN_VALUES // self._settings.dim)

    @property
    def _interval(self) -> int:
        return min(max(self.log.live // 16, _LEAST_INTERVAL), _MOST_INTERVAL)

    @property
    def _learning_size(self) -> int:
        """The size at which a codec is learnt from the last segment, or 0 if none is to be."""
        return self._head_points if self._segments[-1].is_head else self._relearn_at

    def _run(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags, arriving: bool) -> None:
        """Apply changes, and pause wherever a decision is due. Points that are not `arriving` are only being moved."""
        log, first = self.log, 0
        arrivals = log.arrivals(ids, rows, times, tags)
        while first < len(rows):
            if arriving and rows[first] >= 0 and times[rows[first]] >= self._tick:
                self._look_at_clock(int(times[rows[first]]))
            end, stored = log.plan(
                arrivals, first, self._run_length, self._until_upkeep, self._tick if arriving else NEVER
            )
            last, alarm = self._segments[-1], None
            if len(stored):
                encoded = last.encode(vectors, rows[stored])
                if arriving and not last.is_head and (alarm := self._fit.watch(encoded.misfits)):
                    stored, end = stored[:alarm], int(stored[alarm - 1]) + 1
                last.take(encoded, len(stored))
            self._until_upkeep -= log.commit(arrivals, first, end, stored)
            first = end
            if alarm or log.full or self._until_upkeep <= 0:
                latest = vectors[rows[end - 1]] if arriving and len(stored) and stored[-1] == end - 1 else None
                self._review(latest, bool(alarm), arriving)

    def _review(self, latest: Array | None, drifted: bool, arriving: bool) -> None:
        """Make the decisions that are due. `latest` is the arriving vector that the last change stored, if any."""
        log, last = self.log, self._segments[-1]
        log.advance(0)
        if due := self._until_upkeep <= 0:
            self._until_upkeep = self._interval
            self._fit.rescale(log.live)
            if latest is not None and log.size // _MOST_INTERVAL % (1 + log.live // _FEWER_TRIALS_FROM) == 0:
                self._try(latest[None], self._calibration.trials_for_growth(log.live))
            for segment in self._segments:
                if not segment.is_head and (segment is last or segment.routing.is_sparse(segment.size)):
                    segment.upkeep(log.ranks[segment.slots], self._until_upkeep, segment is last)
        if drifted and latest is not None:
            self._open_head(learning.unit(latest) if self._settings.normalise else latest, last.codec.transform.scale)
        elif log.full:
            self._make_room()
            if 0 < self._learning_size <= last.size:
                self._learn_from_last()
        if due and arriving:
            self._use_free_memory()
        # A new codec is also an occasion, or a stream that changes quickly would fill the memory with codecs.
        if arriving and (due or last.is_head) and not self._segments[-1].is_head:
            self._fold(self._interval // 2)

    def _try(self, vectors: Array, more: int = 0) -> None:
        """Run trials for these stored vectors, and for up to `more` of the points that came since the last upkeep."""
        if (last := self._segments[-1]).size >= _LEAST_FOR_A_TRIAL and not last.is_head:
            view, recent = self.log.visibility(None), min(self._interval, last.size)
            rows = last.size - recent + np.arange(more) * (recent // max(more, 1))
            queries.run_trials(last, view, vectors, rows[self.log.sees(view, last.first + rows)], self._calibration)

    def _look_at_clock(self, time: int) -> None:
        self.log.advance(time)
        self.log.forget_expired_groups()
        self._tick = min(self.newest + max(1, self._settings.window // TICKS), NEVER)
        self._use_free_memory()

    def _use_free_memory(self) -> None:
        """Once points have expired or were deleted: close their gaps, and raise the rate and the precision."""
        log, last = self.log, self._segments[-1]
        if log.size - log.live > max(log.size // 4, _LEAST_INTERVAL):
            self._make_room()
        if self._settings.window and log.is_sampling and log.live < ROOM_FOR_ALL * self.capacity:
            log.admit_more(everything=True)
        if not last.is_head and last.codec.length < 0.9 * last.codec.most:
            longer = 4 * last.codec.length * (_WORTH_A_SEGMENT - 1) * log.live
            if self._memory - self.nbytes * log.live // max(log.size, 1) > longer + _CODECS_SHARE * self._memory:
                transform = last.codec.transform
                self._open_head(transform.center[: self._settings.dim], transform.scale)

    def _make_room(self, wanted: int = 0) -> None:
        """Drop the dead points and provide free slots: with memory to spare if there is any, or else at the cost of
        planes, or at the floor of points. `wanted` is how many points are known to be coming.
        """
        log, last, rate = self.log, self._segments[-1], self.log.admit
        most_spare = max(log.live // 8, 2 * _LEAST_INTERVAL, wanted + 1)
        if goal := self._learning_size:
            most_spare = max(goal - int(np.count_nonzero(log.ranks[last.slots])), goal // 8)
        while (allotted := Budget(log, self._segments, self._memory).allot(most_spare)) is None:
            log.evict()
        if log.full and log.admit == rate < HASH_RANGE:
            log.admit_more(everything=False)
        kept, first = [], 0
        for segment in self._segments:
            if segment is last or log.ranks[segment.slots].any():
                spare = allotted.spare if segment is last else 0
                segment.resize(log.ranks[segment.slots], spare, segment.length_under(allotted.length))
                segment.first, first = first, first + segment.size
                kept.append(segment)
        self._segments = kept
        if not learning.can_learn_from(last.codec):
            self._relearn_at = 0
        log.resize(allotted.reserve, drop_dead=True)

    def _open_head(self, center: Array, scale: float) -> None:
        codec = flat_codec(center, scale, self._settings.normalise, self._settings.seed)
        self._segments.append(Segment(codec, self.log.size, is_head=True))
        self._relearn_at = 0
        self._make_room()

    def _learn_from_last(self) -> None:
        """Replace the last segment, which has no dead points, with one under a codec that was learnt from it."""
        old, self._relearn_at = self._segments.pop(), 0
        recent = old.vectors(np.arange(old.size), self._settings.dim)
        mixed, is_recent = learning.training_set(recent, self._segments, self.log.ranks, self._settings.seed)
        codec = self._settings.learn(mixed, first=not old.is_head)
        segment = learning.start_segment(codec, old.first, mixed[is_recent], old.size)
        segment.resize(np.empty(0, np.uint8), old.size, codec.length)
        segment.take(segment.encode(recent, np.arange(old.size)), old.size)
        self._segments.append(segment)
        self._fit.start(learning.usual_misfit(codec, mixed, is_recent), self.log.live)
        self._make_room()

    def _fold(self, most: int) -> bool:
        """If there are too many segments, move up to `most` points of the smallest into the last. Returns whether it
        did. Their vectors are rounded a second time.
        """
        log, older = self.log, self._segments[:-1]
        codecs = sum(each.codec.nbytes_at(each.codec.length) for each in self._segments)
        crowded = len(older) >= _MOST_SEGMENTS or codecs > _CODECS_SHARE * self._settings.memory
        if not (sources := [each for each in older if each.is_head] or (older if crowded else [])):
            return False
        source = min(sources, key=lambda each: int(np.count_nonzero(log.ranks[each.slots])))
        rows = np.flatnonzero(log.ranks[source.slots])
        slots, vectors = source.first + rows[:most], source.vectors(rows[:most], self._settings.dim)
        self._run(log.ids(slots), np.arange(len(slots)), vectors, log.times(slots), log.tags(slots), arriving=False)
        if len(rows) <= most:
            self._make_room()
        return True

    def search(
        self,
        view: Visibility,
        among: Array | None,
        vectors: Array,
        recall: float,
        heaps: tuple[Array, Array],
        shared: dict[Any, Any],
    ) -> None:
        """Fill empty top-k heaps with the nearest visible points, or the nearest `among` some ascending slots."""
        effort = *self._calibration.effort(recall), fewest_points(recall)
        if recall == 1 and len(vectors) >= SHARE_DECODING_FROM:
            slots = self.visible_slots(view) if among is None else among
            queries.search_exhaustively(self._segments, slots, vectors, heaps)
        elif among is None:
            queries.search(self._segments, view, vectors, effort, heaps)
        else:
            queries.search_among(self._segments, view, among, vectors, effort, heaps)

    def distance_error(self, view: Visibility, slots: Array) -> Array:
        """For each query, the typical error of an L2 distance. It is the same for any `slots` (queries, k)."""
        return np.array([self._mean(lambda codec: codec.distance_error)] * len(slots))

    def _vectors(self, slots: Array) -> Array:
        vectors = np.empty((len(slots), self._settings.dim), np.float32)
        for segment in self._segments:
            if (own := (slots >= segment.first) & (slots < segment.slots.stop)).any():
                vectors[own] = segment.vectors(slots[own] - segment.first, self._settings.dim)
        return frozen(vectors)

    def vector_at(self, slot: int) -> Array:
        vector = super().vector_at(slot)
        return learning.unit(vector) if self._settings.normalise and vector.any() else vector

    def sq_distances(self, view: Visibility, vectors: Array, slots: Array, as_given: bool = False) -> Array:
        """The squared distances (vectors, slots). With `as_given`, no vector is scaled to length 1."""
        return queries.sq_distances(self._segments, vectors, slots, as_given)

    def absorb(self, other: Self) -> None:
        """Merge another storage's points in. Its segments keep their codecs, unless that makes too many."""
        self._append(other.state(), Reserve(0, 0, 0))
        self._tick = min(self._tick, other._tick)
        # Precision is cut only once the segments that must go have gone.
        self._memory = 3 * self._settings.memory
        self._make_room()
        while self._fold(_MOST_INTERVAL):
            pass
        self._memory = self._settings.memory
        self._make_room()

    def suits(self, settings: Settings) -> bool:
        """Whether a storage with these settings could keep the codes as they are, but for their lowest planes."""
        codecs = sum(each.codec.nbytes_at(each.codec.length) for each in self._segments)
        heads = [each.size for each in self._segments if each.is_head]
        return settings.memory >= self._memory or (
            codecs <= _CODECS_SHARE * settings.memory
            and max(heads, default=0) <= head_points(settings.dim, settings.memory)
        )

    def take_codes(self, other: Self, change: Reshaping) -> None:
        """Fill this empty storage from one that `suits` it, without rounding any vector again."""
        theirs, slots = other.log, np.arange(other.log.size)
        live = np.flatnonzero((theirs.ranks > 0) & change.timely(times := theirs.times(slots), theirs.newest))
        state = other.state() | change.clock(theirs.clock_state())
        state |= self.log.describe_slots(len(slots), live, times[live], change.tags(theirs.tags(live), len(live)))
        self._append(state, Reserve(0, 0, 0))
        self._until_upkeep, self._tick = other._until_upkeep, 0 if self._settings.window else NEVER
        self._make_room()

    def state(self) -> dict[str, Array]:
        """The log, the segments and the schedule, as named arrays."""
        log = self.log
        schedule = [len(self._segments), *log.reserve[:3], self._until_upkeep, min(self._tick, MAX_TIME)]
        state = {"schedule": np.array(schedule, np.int64)} | log.state() | self._calibration.state() | self._fit.state()
        for number, segment in enumerate(self._segments):
            state |= nest(f"segment{number}", segment.state(log.ranks[segment.slots]))
        return state | ({"relearn_at": np.array([self._relearn_at], np.int64)} if self._relearn_at else {})

    def _append(self, state: State, reserve: Reserve) -> None:
        (count, *_), first, settings = stored_counts(state, "schedule", 6), self.log.size, self._settings
        self.log.absorb(state, reserve)
        for number in range(count):
            spare = self.log.room - self.log.size if number == count - 1 else 0
            part = unnest(f"segment{number}", state)
            codec = Codec.restore(part, settings.dim, settings.normalise)
            self._segments.append(Segment.restore(part, codec, first, self.log.ranks, spare))
            first += self._segments[-1].size
        if not count or first != self.log.size:
            raise ValueError("the segments do not fit the log")
        goes_on = "relearn_at" in state and len(self._segments) == 1
        self._relearn_at = stored_counts(state, "relearn_at", 1)[0] if goes_on else 0
        self._calibration.absorb(state)
        self._fit.restore(state)

    def restore(self, state: State) -> None:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        _, *sizes, self._until_upkeep, tick = stored_counts(state, "schedule", 6)
        self._tick = tick if self._settings.window else NEVER
        reserve = Reserve(*sizes)
        if self.log.nbytes_for(reserve) + 32 * reserve.room > self._memory:
            raise ValueError("the log does not fit the memory")
        self._append(state, reserve)
        last = self._segments[-1].codec
        if (
            self.log.full
            or self.nbytes > self._memory
            or last.nbytes_at(last.length) > self._memory // 3
            or any(each.is_head and each.size > 2 * self._head_points for each in self._segments)
            or (self._relearn_at and max(self._relearn_at, self.log.size) > 2 * TRAINING_POINTS)
            or not 0 < self._until_upkeep <= _MOST_INTERVAL
        ):
            raise ValueError("the storage does not fit its parameters")
