"""Reads this worker's share of the query topic, and commits each query once its reply is out."""

import logging
import threading
import time
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from ...config import KafkaConfig
from ...config.connect import describe
from .cluster import TIMEOUT_S
from .ledger import Ledger
from .membership import commit, group_properties
from .pump import POLL_S, Pump
from .topic import BatchTopic

log = logging.getLogger(__name__)
_BATCH_QUERIES = 64


@dataclass(eq=False)
class Ticket:
    """The duty to answer one query. It lapses if the query's partition moves to another worker."""

    message: Message
    partition: int
    offset: int
    ledger: Ledger


class QueryFeed(Pump):
    def __init__(self, config: KafkaConfig, topic: BatchTopic) -> None:
        super().__init__("queries")
        self._consumer = Consumer(group_properties(config, "queries", config.queries_topic))
        self._topic = topic
        self._subscribed = False
        self._lock = threading.Condition()
        self._ledgers: dict[int, Ledger] = {}
        self._replying: set[Ticket] = set()
        self._uncommitted: set[int] = set()
        self._committed_at = 0.0
        self.joined = False
        self.created_at = time.monotonic()

    def claim(self, ticket: Ticket) -> bool:
        """Whether the reply is still this worker's to send. If so, `finish` must follow."""
        with self._lock:
            if self._ledgers.get(ticket.partition) is not ticket.ledger:
                return False
            self._replying.add(ticket)
            return True

    def finish(self, ticket: Ticket) -> None:
        with self._lock:
            self._replying.discard(ticket)
            ticket.ledger.close(ticket.offset)
            self._uncommitted.add(ticket.partition)
            self._lock.notify_all()

    def _turn(self) -> None:
        if not self._subscribed:
            self._consumer.subscribe(list(self._topic.topics), self._on_assign, self._on_revoke, self._on_lost)
            self._subscribed = True
        # One at a time, since a rebalance may run inside any poll.
        tickets: list[Ticket] = []
        wait = POLL_S
        while len(tickets) < _BATCH_QUERIES and (message := self._consumer.poll(wait)) is not None:
            wait = 0
            if error := message.error():
                self._report(error)
            elif ticket := self._admit(message):
                tickets.append(ticket)
        if tickets:
            self._on_loop(self._topic.queue.put(tickets))
        if self._uncommitted and time.monotonic() - self._committed_at > POLL_S:
            with self._lock:
                changed, self._uncommitted = self._uncommitted, set()
            if not self._commit({number: ledger for number, ledger in self._ledgers.items() if number in changed}):
                with self._lock:
                    self._uncommitted |= changed

    def _admit(self, message: Message) -> Ticket | None:
        partition, offset = message.partition() or 0, message.offset() or 0
        with self._lock:
            ledger = self._ledgers.get(partition)
            return Ticket(message, partition, offset, ledger) if ledger and ledger.admit(offset) else None

    def _commit(self, ledgers: dict[int, Ledger]) -> bool:
        with self._lock:
            offsets = [TopicPartition(self._topic.topics[0], n, *ledger.to_commit()) for n, ledger in ledgers.items()]
        self._committed_at = time.monotonic()
        return commit(self._consumer, offsets)

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        try:
            committed = consumer.committed(partitions, timeout=TIMEOUT_S) if partitions else []
            ledgers = {each.partition: Ledger.resume(each.offset, each.metadata) for each in committed}
        except KafkaException as error:
            log.warning("some queries may be answered twice: %s", describe(error))
            ledgers = {each.partition: Ledger() for each in partitions}
        with self._lock:
            self._ledgers |= ledgers
        self.joined = True

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        ledgers = self._let_go(partitions)
        with self._lock:
            self._lock.wait_for(lambda: all(t.partition not in ledgers for t in self._replying), TIMEOUT_S)
        self._commit(ledgers)

    def _on_lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._let_go(partitions)

    def _let_go(self, partitions: list[TopicPartition]) -> dict[int, Ledger]:
        with self._lock:
            return {p.partition: self._ledgers.pop(p.partition) for p in partitions if p.partition in self._ledgers}

    def _close(self) -> None:
        self._consumer.close()
