"""What an ingest agent does with each batch."""

import asyncio
import logging
import time
from collections import Counter

import numpy as np
from confluent_kafka import KafkaException

from ..config.connect import describe
from ..serde.records import Decoded, Reject
from ..serde.replies import reject_headers
from ..sketch_core.errors import ArchiveError, MissingRunError
from .activity import SHOWN, Activity
from .context import Context, Lane
from .keeper import Keeper
from .lease import Lease
from .schemas import RegistryUnavailable
from .score_output import Abandoned, ScoreOutput, build_scores
from .scoring import Scored
from .shard import ShardKey
from .transport.fetcher import Fetched
from .transport.publisher import is_too_large

log = logging.getLogger(__name__)
_RETRY_S = 1.0
_LOG_REJECTS_EVERY_S = 10.0


class Ingest:
    def __init__(self, context: Context, stream: str) -> None:
        self.lane = Lane(f"ingest-{stream}", 1)
        self.activity = Activity()
        #: When the batch in hand arrived, by the monotonic clock.
        self.busy_since: float | None = None
        self._problem: str | None = None
        self._context = context
        self._logged_at: dict[str, float] = {}
        config, scores = context.config, context.config.streams[stream].scores
        self._scores = scores and ScoreOutput(config.kafka, config.scores_topic(config.streams[stream]), scores.format)

    @property
    def problem(self) -> str | None:
        """What holds up the batch in hand."""
        return self._problem or (self._scores.problem if self._scores else None)

    async def take(self, batch: list[Fetched]) -> None:
        self.busy_since = time.monotonic()
        try:
            for part in batch:
                keeper: Keeper = part.feed.reader
                if keeper.feed is part.feed and keeper.lease:
                    await self._take_part(keeper, keeper.lease, part)
        finally:
            self.busy_since = self._problem = None

    async def _take_part(self, keeper: Keeper, lease: Lease, part: Fetched) -> None:
        if part.first_offset > lease.progress.next_offset:
            keeper.reopen(f"{keeper.key}: a batch went missing when its agent was restarted")
            return
        while keeper.feed is part.feed and lease.progress.next_offset < part.next_offset:
            try:
                self._count(keeper.key, await self._apply_next(keeper, lease, part))
                keeper.advanced()
            except MissingRunError as error:
                keeper.reopen(f"{keeper.key}: {error}", trusted=False)
            except (RegistryUnavailable, ArchiveError) as error:
                await self._wait_for(keeper.key, str(error))
            except Abandoned:
                return
            except Exception as error:
                log.exception("%s: a batch failed", keeper.key)
                keeper.reopen(f"{keeper.key}: a batch failed with {type(error).__name__}", trusted=False)
        if part.error and keeper.feed is part.feed:
            keeper.reopen(f"{keeper.key}: cannot read on from offset {part.next_offset}: {part.error.str()}")

    async def _apply_next(self, keeper: Keeper, lease: Lease, part: Fetched) -> Decoded:
        def apply(decoded: Decoded) -> None:
            lease.apply(decoded, part.next_offset, lambda scored: self._send_scores(keeper, lease, decoded, scored))

        def apply_unless_rejected() -> Decoded:
            decoded = lease.prepare(part.records, int(time.time() * 1000))
            if not decoded.rejects:
                apply(decoded)
            return decoded

        decoded = await self.lane.run(apply_unless_rejected)
        if decoded.rejects:
            # No checkpoint can cover a reject that the broker has not confirmed.
            await asyncio.gather(*(self._publish(keeper.key, reject) for reject in decoded.rejects))
            await self.lane.run(apply, decoded)
        return decoded

    def _send_scores(self, keeper: Keeper, lease: Lease, decoded: Decoded, scored: Scored) -> None:
        if self._scores and len(scored.rows):
            keys, scores = build_scores(keeper.key, decoded, scored)
            self._scores.send(keys, scores, wanted=lambda: keeper.lease is lease and keeper.feed is not None)
            rarest = np.argsort(scored.warmup - scored.novelty)[:SHOWN].tolist()
            self.activity.note_scores([scores[i] for i in rarest if not scores[i].warmup])

    async def _wait_for(self, key: ShardKey, problem: str) -> None:
        if self._problem is None:
            log.error("%s: %s; ingest waits for it", key, problem)
        self._problem = problem
        await asyncio.sleep(_RETRY_S)

    async def _publish(self, key: ShardKey, reject: Reject) -> None:
        record, topic = reject.record, self._context.config.kafka.rejects_topic
        headers = reject_headers(reject.refusal, *key, record.offset())
        record_key, value = record.key(), record.value()
        while True:
            try:
                return await self._context.publisher.send(topic, record_key, value, headers)
            except KafkaException as error:
                if is_too_large(error) and (record_key or value):
                    # The headers still say where the record is.
                    record_key, value = record_key if value else None, None
                    headers["truncated"] = b"true"
                    continue
                await self._wait_for(key, f"cannot write to {topic}: {describe(error)}")

    def _count(self, key: ShardKey, decoded: Decoded) -> None:
        metrics, changes = self._context.metrics, decoded.changes
        self.activity.note_vectors(len(changes.vectors))
        self.activity.note_rejects(key, decoded.rejects)
        metrics.vectors.labels(key.stream).inc(len(changes.vectors))
        metrics.deletes.labels(key.stream).inc(len(changes.ids) - len(changes.vectors))
        for reason, count in Counter(reject.refusal.code for reject in decoded.rejects).items():
            metrics.rejects.labels(key.stream, reason).inc(count)
            if time.monotonic() >= self._logged_at.get(reason, -_LOG_REJECTS_EVERY_S) + _LOG_REJECTS_EVERY_S:
                self._logged_at[reason] = time.monotonic()
                log.warning(
                    "%s: rejected %d as %s; see %s", key, count, reason, self._context.config.kafka.rejects_topic
                )
