"""The life of one shard on this worker: restore it, keep it checkpointed, hand it over."""

import logging
import time
from collections.abc import Mapping
from enum import Enum

from confluent_kafka import KafkaException

from ...config.connect import describe
from ...sketch_core.common.errors import ArchiveError, MissingRunError
from ..config.stream_config import StreamConfig
from ..context.concurrency import Signal
from ..context.context import Context
from ..features import ShardRequest
from ..state.coverage import Answer, Flawless
from ..state.history import LogState
from ..state.recovery import Mismatch, open_shard
from ..state.repartition import may_hold_stale_ids, note_partitions, stale_ids_problem
from ..state.shard import ShardKey
from ..state.shard_pass import Outcome
from ..state.shard_state import ShardState, TornShard
from ..state.store import StoreError
from ..transport.feed import Feed
from ..transport.fetcher import Fetcher
from ..transport.seats import Seats

log = logging.getLogger(__name__)
_RETRY_S = 1.0
# Just after a restore, queries wait this long for the records since the checkpoint.
_CATCH_UP_S = 2.0
# A shard that has this many records still to read is in a burst, whose end is looked for this often.
_BURST_RECORDS, _BURST_POLL_S = 64, 0.1


class Phase(Enum):
    """Where a task is in its life. RESTORING leads to RUNNING or HALTED, and both lead back to it. RELEASED is the
    end.
    """

    RESTORING = "restoring"
    RUNNING = "running"
    HALTED = "halted"
    RELEASED = "released"


class PartitionTask:
    """Owns one shard for as long as its partition is assigned to this worker."""

    def __init__(self, context: Context, key: ShardKey, membership: Seats, fetcher: Fetcher) -> None:
        self.key = key
        self.partition = key.topic, key.partition
        self.phase = Phase.RESTORING
        self.state: ShardState | None = None
        self.feed: Feed | None = None
        #: Why the shard is not advancing, and since when by the monotonic clock.
        self.problem: str | None = None
        self.problem_since = 0.0
        #: Why the last checkpoint failed, or None if it did not.
        self.save_problem: str | None = None
        #: When Redis was last known to hold all that the shard did, by the monotonic clock.
        self.safe_at = time.monotonic()
        self.changed = Signal()
        self._context = context
        self._stream = context.config.streams[key.stream]
        self._membership, self._fetcher = membership, fetcher
        self._alarm = Signal()
        self._leaving = False
        self._reopening = False
        self._log_state = LogState(None, 0, 0)
        self._growth_logged = 0
        self._catch_up = (0, 0.0)
        #: Whether no batch has come since the last checkpoint or restore, and how many batches there have been.
        self._is_saved, self._batches = False, 0

    async def run(self) -> None:
        """Restore the shard and keep it checkpointed, starting again after any problem, until `release`."""
        try:
            while not self._leaving:
                if state := await self._restore():
                    await self._hold(state)
                if self.problem:
                    await self._alarm.until(lambda: self._leaving, _RETRY_S)
        finally:
            self._enter(Phase.RELEASED)

    def release(self) -> None:
        """Ask the task to make a last checkpoint and end."""
        self._leaving = True
        # Stop reading now. The task itself may be waiting for Redis, and may be cancelled before that answers.
        self._end_feed()
        self._alarm.fire()

    def reopen(self, why: str, *, trusted: bool = True) -> None:
        """Start again from Redis, after a last checkpoint if the state in memory can be `trusted`."""
        self._report_problem(why)
        self._reopening = True
        self._end_feed()
        if not trusted:
            self.state = None
        self._alarm.fire()

    def advanced(self) -> None:
        """Note that a batch was applied, which wakes the queries that wait for an offset."""
        if self._is_saved:
            self.safe_at = time.monotonic()
        self.problem, self._is_saved, self._batches = None, False, self._batches + 1
        self.changed.fire()

    def expect_query(self) -> None:
        """Have the records that were held back applied, which the query then waits for."""
        self._fetcher.holdback.note_query()
        if self.feed and self.feed.held_until > self._catch_up[0]:
            self._catch_up = (self.feed.held_until, time.monotonic() + _CATCH_UP_S)

    def settled(self, next_offset: int) -> ShardState | None:
        """The shard, if it has reached `next_offset` and a query need not wait or have anything noted first."""
        state, feed = self.state, self.feed
        if state is None or feed is None or self._reopening:
            return None
        observed, reached = state.shard.observed, state.shard.progress.next_offset
        if reached < next_offset or reached < feed.held_until or reached < self._catch_up[0]:
            return None
        info = self._context.metadata.topics.get(self.key.topic)
        grown = observed.grown_at_offset or (info and info.partitions > observed.partitions)
        return None if grown else state

    def is_ready(self, request: ShardRequest, next_offset: int) -> bool:
        """Whether the shard can answer now: it has reached `next_offset`, and is not catching up after a restore."""
        offset, deadline = self._catch_up
        return self._reached(next_offset, request.after) and (self._reached(offset) or time.monotonic() >= deadline)

    async def wait_until_ready(self, request: ShardRequest, next_offset: int) -> bool:
        """Wait for `is_ready`. Returns False if the shard has halted or left instead."""
        while not self.is_ready(request, next_offset):
            if self._reached(next_offset, request.after):
                await self.changed.until(
                    lambda: self.is_ready(request, next_offset), self._catch_up[1] - time.monotonic()
                )
            elif self._gave_up(next_offset):
                return False
            else:
                await self.changed.until(
                    lambda: self._reached(next_offset, request.after) or self._gave_up(next_offset), None
                )
        return True

    def judge(self, outcome: Outcome, at: int) -> Answer | Flawless | str:
        """What to say for an outcome of this task's shard, to a query with this `at`."""
        if isinstance(outcome, MissingRunError):
            self.reopen(f"{self.key}: {outcome}", trusted=False)
            return str(outcome)
        if self._reopening and not isinstance(outcome, str):
            # Reading has failed, and until the shard is restored nobody knows whether the log has changed.
            outcome = outcome.spelt_out(self._stream, at) if isinstance(outcome, Flawless) else outcome
            outcome.coverage["problem"] = self.problem
        return outcome

    def _reached(self, next_offset: int, after: Mapping[str, int] | None = None) -> bool:
        return self.state is not None and self.state.progress.reaches(next_offset, after or {})

    def _gave_up(self, next_offset: int) -> bool:
        return self.phase in (Phase.HALTED, Phase.RELEASED) or bool(self.problem and not next_offset)

    async def _restore(self) -> ShardState | None:
        try:
            return await self._context.store_executor.run(self._open)
        except Mismatch as mismatch:
            if self._report_problem(str(mismatch)):
                self._context.metrics.mismatches.labels(self.key.stream, mismatch.kind).inc()
            self._enter(Phase.HALTED)
        except (StoreError, KafkaException, ArchiveError) as error:
            self._report_problem(f"{self.key}: cannot restore yet: {describe(error)}")
            self._enter(Phase.RESTORING)
        return None

    def _wanted(self) -> StreamConfig:
        return self._context.budgets.stream(self.key.stream)

    def _open(self) -> ShardState:
        committed = self._membership.committed(self.key)
        opened = open_shard(self._context.store, self.key, self._wanted(), self._context.log_of(self.key), committed)
        for notice in opened.notices:
            log.error("%s", notice.message)
            self._context.metrics.mismatches.labels(self.key.stream, notice.kind).inc()
        self._log_state = opened.log_state
        return ShardState(self.key, opened)

    async def _hold(self, state: ShardState) -> None:
        """Feed and checkpoint a restored shard, until it must be restored again or released."""
        try:
            self._begin(state)
            opened_at = time.monotonic()
            while self.state is state:
                last = self._leaving or self._reopening
                saved = await self._checkpoint(state)
                if last and (saved or self._leaving):
                    break
                await self._rest(state, opened_at, waiting_to_reopen=last)
        finally:
            self._end_feed()
            self.state = None
            state.outdate()
            state.close()
        self._enter(Phase.RESTORING)

    def _begin(self, state: ShardState) -> None:
        offset, (_, low, log_end, partitions) = state.progress.next_offset, self._log_state
        log.info("%s: running from offset %d", self.key, offset)
        # A read error stays reported until a record gets through, unless the restore has moved past that place.
        if not self._reopening or offset >= log_end or self.phase is Phase.HALTED:
            self.problem = None
        self.state, self._reopening, self._is_saved = state, False, True
        self._catch_up = (log_end, time.monotonic() + _CATCH_UP_S)
        note_partitions(state.shard, partitions, log_end, int(time.time() * 1000))
        if not self._leaving:
            last = state.progress.last_record
            known = (last.offset, last.leader_epoch) if last.offset + 1 >= low else (-1, -1)
            self.feed = Feed(self.partition, offset, self, log_end, *known)
            self._fetcher.begin(self.feed)
        self._enter(Phase.RUNNING)

    @property
    def stale_ids(self) -> str | None:
        """Why deletes and replacements may have missed this shard's ids, if they may have."""
        shard, now_ms = self.state.shard if self.state else None, int(time.time() * 1000)
        stale = shard and any(may_hold_stale_ids(shard, section, now_ms) for section in shard.sketches)
        return stale_ids_problem(self.key.stream, self.key.topic) if stale else None

    def note_partitions(self, state: ShardState) -> None:
        """Let the shard know how many partitions its topic has now."""
        if info := self._context.metadata.topics.get(self.key.topic):
            note_partitions(
                state.shard, info.partitions, self.feed.log_end if self.feed else 0, int(time.time() * 1000)
            )
        if self._growth_logged != state.shard.observed.grown_at_offset:
            self._growth_logged = state.shard.observed.grown_at_offset
            if problem := self.stale_ids:
                log.error("%s: %s", self.key, problem)
                self._context.metrics.mismatches.labels(self.key.stream, "added_partitions").inc()

    async def _rest(self, state: ShardState, opened_at: float, waiting_to_reopen: bool) -> None:
        """Wait for the next checkpoint and the records held back for it, and watch that the topic stays the same."""
        every = self._context.config.redis.checkpoint_every
        due = time.monotonic() + (min(every, _RETRY_S) if self.save_problem else every)

        def woken() -> bool:
            return self._leaving or self.state is not state or (self._reopening and not waiting_to_reopen)

        while not woken() and (left := due - time.monotonic()) > 0:
            await self._alarm.until(woken, min(left, _RETRY_S))
            self.note_partitions(state)
            metadata = self._context.metadata
            info = metadata.topics.get(self.key.topic)
            if metadata.seen_at > opened_at and (info is None or state.progress.topic_id not in (None, info.id)):
                self.reopen(f"{self.key}: the topic was deleted", trusted=False)
        if not woken() and self.feed and not self._reached(held_until := self.feed.held_until):
            self._fetcher.holdback.ask_for(self.feed)
            await self.changed.until(lambda: self._reached(held_until), _RETRY_S)
        # A checkpoint early in a burst would be outdated at once, so it waits for as long as any change may.
        while not woken() and self._is_in_burst and (left := self.safe_at + every - time.monotonic()) > 0:
            await self._alarm.until(woken, min(left, _BURST_POLL_S))

    @property
    def _is_in_burst(self) -> bool:
        feed = self.feed
        return feed is not None and not self._reached(max(feed.log_end, feed.next_offset) - _BURST_RECORDS)

    async def _checkpoint(self, state: ShardState) -> bool:
        metrics, started = self._context.metrics, time.monotonic()
        # A turn with nothing to save may wait for a thread until a burst has begun. It then leaves that to the next.
        calm_at = state.progress.next_offset if self._is_saved else None
        self._is_saved, batches = False, self._batches
        try:
            outcome = await self._context.store_executor.run(self._save, state, calm_at)
        except MissingRunError as error:
            self.reopen(f"{self.key}: {error}", trusted=False)
            return False
        except (StoreError, ArchiveError) as error:
            if self.save_problem is None:
                log.error("%s: cannot checkpoint, and will keep trying: %s", self.key, error)
            self.save_problem = str(error)
            metrics.checkpoints.labels(self.key.stream, "failed").inc()
            return False
        except TornShard:
            self.state = None
            return False
        if outcome is None:
            self.safe_at = started
            return False
        if self.save_problem:
            log.info("%s: checkpoints have resumed", self.key)
        self.save_problem, self.safe_at, self._is_saved = None, started, batches == self._batches
        metrics.checkpoints.labels(self.key.stream, outcome).inc()
        if outcome == "saved":
            metrics.checkpoint_seconds.labels(self.key.stream).observe(time.monotonic() - started)
        if outcome == "reset":
            log.warning("%s: reset; starting again", self.key)
            self.state = None
        elif outcome == "outdated":
            log.info("%s: its settings have changed; restoring it under the new ones", self.key)
            self.state = None
        elif mark := state.to_commit():
            self._membership.record(self.key, mark)
        return True

    def _save(self, state: ShardState, calm_at: int | None) -> str | None:
        if calm_at is not None and (feed := self.feed) and feed.next_offset > calm_at and self._is_in_burst:
            return None
        started, written, store = time.thread_time(), state.checkpointer.written, self._context.store
        try:
            outcome, wanted = state.checkpoint(store), self._wanted()
            # The topic has gained partitions that share the stream's memory, or a rollout was taken back.
            outdated = state.shard.stream.fingerprint != wanted.fingerprint and not store.is_superseded(wanted)
            return "outdated" if outdated and outcome != "reset" else outcome
        finally:
            self._context.metrics.checkpoint_written.labels(self.key.stream).inc(state.checkpointer.written - written)
            self._context.metrics.checkpoint_cpu.labels(self.key.stream).inc(time.thread_time() - started)

    def _end_feed(self) -> None:
        if self.state:
            self.state.outdate()
        if self.feed:
            self._fetcher.end(self.feed)
            self.feed = None

    def _report_problem(self, problem: str) -> bool:
        """Log a problem unless it is the one already known."""
        if problem == self.problem:
            return False
        log.error("%s", problem)
        if self.problem is None:
            self.problem_since = time.monotonic()
        self.problem = problem
        return True

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self.changed.fire()
