"""One partition's read, and the stretches of records that it yields."""

from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, Message, TopicPartition

from ...serde.queries import Partition


@dataclass(eq=False)
class Feed:
    """One unbroken read of a partition. A task starts a new feed each time that it restores its shard."""

    partition: Partition
    next_offset: int
    #: The task that reads this feed.
    reader: Any
    log_end: int
    #: The offset and the leader epoch of the last record read, or -1.
    last_offset: int = -1
    leader_epoch: int = -1
    #: Where the records end that were last held back, and when some were last handed on, by the monotonic clock.
    held_until: int = 0
    handed_at: float = 0.0

    def start(self) -> TopicPartition:
        """Where to fetch from. Given a leader epoch, librdkafka checks for truncation whenever the leader changes.

        The epoch holds only right after its record, and not after the transaction markers that may follow it.
        """
        if self.leader_epoch < 0:
            return TopicPartition(*self.partition, self.next_offset)
        return TopicPartition(*self.partition, self.last_offset + 1, leader_epoch=self.leader_epoch)


@dataclass
class Fetched:
    """All that a feed's log holds from `first_offset` up to `next_offset`."""

    feed: Feed
    first_offset: int
    next_offset: int
    records: list[Message] = field(default_factory=list)
    #: Why the feed ends here.
    error: KafkaError | None = None

    def extend(self, later: "Fetched") -> None:
        """Take in the stretch of the same feed that follows this one."""
        self.records += later.records
        self.next_offset, self.error = later.next_offset, later.error
