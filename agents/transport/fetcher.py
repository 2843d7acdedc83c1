"""Reads one stream's partitions, and hands them to its agent in batches."""

import queue
import time
from collections.abc import Sequence, Sized
from itertools import accumulate, groupby, pairwise, repeat
from operator import is_not
from typing import Any

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from ...config import KafkaConfig
from ...config.connect import is_fatal
from ...serde.queries import Partition
from .batch_queue import BatchQueue
from .feed import Feed, Fetched
from .holdback import Holdback
from .log_reader import EXACT_READS
from .polling_thread import POLL_S, PollingThread
from .renewable import retire
from .topic import BatchTopic

# A batch is bounded so that queries and checkpoints get their turn on a shard.
_BATCH_RECORDS = 8192
_BATCH_BYTES = 8 * 2**20
# The records' mean size is taken from at most this many runs of a batch, each of this many records.
_RUNS, _RUN_RECORDS = 16, 32


def next_batch_records(records: Sequence[Sized]) -> int:
    """How many records like these make a batch. They are weighed in runs, since kinds of records may take turns."""
    starts = range(0, len(records), max(-(-len(records) // _RUNS), _RUN_RECORDS))
    weighed = [record for start in starts for record in records[start : start + _RUN_RECORDS]]
    return min(_BATCH_RECORDS, _BATCH_BYTES // (sum(map(len, weighed)) // len(weighed) + 1) + 1)


class Fetcher(PollingThread):
    """A consumer outside any group, which reads the partitions that it is told to from the offsets that it is given."""

    def __init__(self, config: KafkaConfig, name: str, topic: BatchTopic, longest_hold_s: float = 0.0) -> None:
        super().__init__(f"fetcher-{name}")
        self.holdback = Holdback(longest_hold_s)
        #: When a poll last found nothing to read, by the monotonic clock.
        self.idle_at = 0.0
        self._properties = config.consumer_properties("fetcher", EXACT_READS)
        self._consumer = Consumer(self._properties)
        self._topic, self._batches = topic, BatchQueue(topic.queue)
        self._feeds: dict[Partition, Feed] = {}
        self._orders: queue.SimpleQueue[tuple[Feed, bool]] = queue.SimpleQueue()
        self._batch_records = 16
        self._ends_read_at = 0.0

    def positions(self) -> dict[Partition, int]:
        """The next offset of each feed."""
        return {partition: feed.next_offset for partition, feed in list(self._feeds.items())}

    def begin(self, feed: Feed) -> None:
        """Start a feed, in place of any other feed of its partition."""
        self._orders.put((feed, True))

    def end(self, feed: Feed) -> None:
        """Stop a feed."""
        self._orders.put((feed, False))

    def _poll_once(self) -> None:
        while not self._orders.empty():
            self._follow(*self._orders.get())
        # Waiting inside consume() would hold back the first record until the batch is full.
        first, parts, drained = self._consumer.poll(0 if self.holdback.rest() else POLL_S), [], True
        if first is not None:
            messages = self._consumer.consume(self._batch_records, 0)
            messages.insert(0, first)
            drained = len(messages) <= self._batch_records
            self._batch_records = next_batch_records(messages)
            parts = self._split(messages)
        else:
            self.idle_at = time.monotonic()
        if batch := self.holdback.exchange(parts, len(self._feeds), drained, time.monotonic()):
            self._on_loop(self._batches.put(batch, self._batch_records))
        if time.monotonic() - self._ends_read_at > 0.5:
            self._ends_read_at = time.monotonic()
            for partition, feed in self._feeds.items():
                ends = self._consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
                feed.log_end = max(feed.log_end, ends[1])

    def _follow(self, feed: Feed, wanted: bool) -> None:
        held = self._feeds.get(feed.partition)
        if held is feed or (held and wanted):
            del self._feeds[feed.partition]
            self._consumer.incremental_unassign([TopicPartition(*feed.partition)])
        if wanted:
            self._feeds[feed.partition] = feed
            self._consumer.incremental_assign([feed.start()])

    def _split(self, messages: list[Message]) -> list[Fetched]:
        parts: dict[Feed, Fetched] = {}
        for start, end in pairwise([0, *self._changes(messages), len(messages)]):
            first = messages[start]
            feed = self._feeds.get((first.topic() or "", first.partition() or 0))
            part = parts.setdefault(feed, Fetched(feed, feed.next_offset, feed.next_offset)) if feed else None
            if first.error() is not None:
                for message in messages[start:end]:
                    self._take_event(message, part)
            elif part and not part.error:
                self._take_records(messages[start:end], part)
        return [part for part in parts.values() if part.next_offset > part.first_offset or part.error]

    def _changes(self, messages: list[Message]) -> list[int]:
        """The positions where the messages change from one partition to another, or between records and events."""
        traits: list[list[Any]] = [list(map(Message.partition, messages))]
        if len(self._topic.topics) > 1:
            traits.append(list(map(Message.topic, messages)))
        errors = list(map(Message.error, messages))
        if any(map(is_not, errors, repeat(None))):
            traits.append([error is None for error in errors])
        return sorted({end for trait in traits for end in accumulate(len(list(run)) for _, run in groupby(trait))})[:-1]

    def _take_records(self, records: list[Message], part: Fetched) -> None:
        if (records[0].offset() or 0) < part.next_offset:
            self._fail(part, KafkaError(KafkaError._LOG_TRUNCATION, "the log has a record where it had none"))
            return
        part.records = part.records + records if part.records else records
        part.feed.last_offset, epoch = records[-1].offset() or 0, records[-1].leader_epoch()
        part.feed.leader_epoch = -1 if epoch is None else epoch
        _advance(part, part.feed.last_offset + 1)

    def _fail(self, part: Fetched, error: KafkaError) -> None:
        part.error = error
        self._follow(part.feed, wanted=False)

    def _take_event(self, message: Message, part: Fetched | None) -> None:
        error = message.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            if part and not part.error:
                _advance(part, message.offset() or 0)
            return
        if is_fatal(error):
            # Raising would drop the records before this event, which the feeds have already advanced past.
            self.replace_soon(error.str())
            return
        self._report(error)
        if part and not part.error:
            # librdkafka may step over what it could not read, so nothing after an error is trusted.
            self._fail(part, error)

    def _replace_client(self) -> None:
        retire(self._consumer)
        self._consumer = Consumer(self._properties)
        self._consumer.incremental_assign([feed.start() for feed in self._feeds.values()])

    def _close(self) -> None:
        self._consumer.close()


def _advance(part: Fetched, next_offset: int) -> None:
    part.next_offset = part.feed.next_offset = max(part.next_offset, next_offset)
