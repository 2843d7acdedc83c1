"""Reads this worker's share of the query topic, and commits each query once its reply is out."""

import logging
import threading
import time
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from ...config import KafkaConfig
from ...config.connect import describe
from .cluster import TIMEOUT_S
from .group_member import COMMIT_EVERY_S, GroupMember, group_properties
from .group_offsets import commit
from .offset_tracker import OffsetTracker
from .polling_thread import POLL_S
from .topic import BatchTopic

log = logging.getLogger(__name__)
_BATCH_QUERIES = 64


@dataclass(eq=False)
class PendingQuery:
    """A query that this worker must answer, unless the query's partition moves to another worker first."""

    message: Message
    partition: int
    offset: int
    tracker: OffsetTracker


class QueryFeed(GroupMember):
    """The consumer of the query topic."""

    def __init__(self, config: KafkaConfig, topic: BatchTopic) -> None:
        properties = group_properties(config, "queries", config.queries_topic) | {"on_commit": self._on_commit}
        super().__init__("queries", properties, topic.topics)
        self._topic = topic
        self._lock = threading.Condition()
        self._trackers: dict[int, OffsetTracker] = {}
        self._replying: set[PendingQuery] = set()
        self._uncommitted: set[int] = set()
        self._committed_at = 0.0
        self._in_transit = False

    def claim(self, pending: PendingQuery) -> bool:
        """Whether the reply is still this worker's to send. If so, `finish` must follow."""
        with self._lock:
            if self._trackers.get(pending.partition) is not pending.tracker:
                return False
            self._replying.add(pending)
            return True

    def finish(self, pending: PendingQuery) -> None:
        """Note that a claimed query's reply was sent, so that its offset can be committed."""
        with self._lock:
            self._replying.discard(pending)
            pending.tracker.close(pending.offset)
            self._uncommitted.add(pending.partition)
            self._lock.notify_all()

    def _poll_once(self) -> None:
        # One at a time, since a rebalance may run inside any poll.
        batch: list[PendingQuery] = []
        wait = POLL_S
        while len(batch) < _BATCH_QUERIES and (message := self._poll(wait)) is not None:
            wait = 0
            if pending := self._admit(message):
                batch.append(pending)
        if batch:
            self._hand_over(batch)
        if self._uncommitted and time.monotonic() - self._committed_at > COMMIT_EVERY_S:
            with self._lock:
                changed, self._uncommitted = self._uncommitted, set()
            self._committed_at = time.monotonic()
            # Waiting for the result would stop all queries for as long as the group's coordinator is away.
            if offsets := self._offsets({n: tracker for n, tracker in self._trackers.items() if n in changed}):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def _hand_over(self, batch: list[PendingQuery]) -> None:
        """Give a batch to the agent. Waiting for the event loop is costly, and needed only if the queue may be full."""
        if self._in_transit or not self._topic.queue.empty():
            self._on_loop(self._topic.queue.put(batch))
        else:
            self._in_transit = True
            self._loop.call_soon_threadsafe(self._arrive, batch)

    def _arrive(self, batch: list[PendingQuery]) -> None:
        self._topic.queue.put_nowait(batch)
        self._in_transit = False

    def _on_commit(self, error: KafkaError | None, offsets: list[TopicPartition]) -> None:
        with self._lock:
            self._uncommitted |= {each.partition for each in offsets if error or each.error}

    def _admit(self, message: Message) -> PendingQuery | None:
        partition, offset = message.partition() or 0, message.offset() or 0
        with self._lock:
            if (tracker := self._trackers.get(partition)) and offset < tracker.position:
                # The log was cut back, so the offsets that had their replies now belong to other queries.
                tracker = self._trackers[partition] = OffsetTracker()
            return PendingQuery(message, partition, offset, tracker) if tracker and tracker.admit(offset) else None

    def _offsets(self, trackers: dict[int, OffsetTracker]) -> list[TopicPartition]:
        with self._lock:
            return [TopicPartition(self._topics[0], n, *tracker.to_commit()) for n, tracker in trackers.items()]

    def _on_assign(self, partitions: list[TopicPartition]) -> None:
        try:
            committed = self._consumer.committed(partitions, timeout=TIMEOUT_S) if partitions else []
            trackers = {each.partition: OffsetTracker.resume(each.offset, each.metadata) for each in committed}
        except KafkaException as error:
            log.warning("some queries may be answered twice: %s", describe(error))
            trackers = {each.partition: OffsetTracker() for each in partitions}
        with self._lock:
            self._trackers |= trackers

    def _on_revoke(self, partitions: list[TopicPartition], lost: bool) -> None:
        with self._lock:
            trackers = {
                n: self._trackers.pop(n) for n in [each.partition for each in partitions] if n in self._trackers
            }
            if lost:
                return
            self._lock.wait_for(lambda: all(each.partition not in trackers for each in self._replying), TIMEOUT_S)
        commit(self._consumer, self._offsets(trackers))
