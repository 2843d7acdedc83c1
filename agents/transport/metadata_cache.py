"""The vector topics as last seen, kept fresh in the background."""

import asyncio
import threading
import time
from contextlib import suppress

from confluent_kafka import KafkaException

from ...config.connect import describe
from .cluster import Cluster, TopicInfo
from .polling_thread import PollingThread

_REFRESH_S, _RETRY_S = 1.0, 0.25
# Counting takes a request for each topic, and a description takes one for all.
_MOST_COUNTED_TOPICS = 4


class MetadataCache(PollingThread):
    """Describes the vector topics every second. Its `topics` holds the last answer."""

    def __init__(self, cluster: Cluster, topics: dict[str, TopicInfo]) -> None:
        super().__init__("metadata")
        self._cluster = cluster
        self._names = list(topics)
        self._asked, self._refreshed = threading.Event(), asyncio.Event()
        self.topics = topics
        #: When the request behind `topics` was made, by the monotonic clock.
        self.seen_at = time.monotonic()
        #: When its numbers of partitions were last confirmed, which may be later.
        self.counted_at = self.seen_at
        #: Why the brokers last failed to answer, or None if they did.
        self.problem: str | None = None

    def refresh_soon(self) -> None:
        """Have the partitions counted at the next poll, without waiting for the second to pass."""
        self._asked.set()

    def _poll_once(self) -> None:
        started = time.monotonic()
        self._asked.clear()
        try:
            if not self._is_unchanged(started):
                self.topics, self.seen_at, self.problem = self._cluster.describe(self._names), started, None
            self.counted_at = started
        except KafkaException as error:
            self.problem = describe(error)
            self._stopping.wait(_RETRY_S)
        self._loop.call_soon_threadsafe(self._wake_waiters)
        self._asked.wait(_RETRY_S if self.problem else max(0.0, self.seen_at + _REFRESH_S - started))

    def _is_unchanged(self, now: float) -> bool:
        """Between two descriptions, queries only need to know that no partition has been added."""
        due = self.problem or now >= self.seen_at + _REFRESH_S
        whole = len(self.topics) == len(self._names) <= _MOST_COUNTED_TOPICS
        return not due and whole and self._cluster.has_as_many_partitions(self.topics)

    def _wake_waiters(self) -> None:
        self._refreshed.set()
        self._refreshed = asyncio.Event()

    async def wait_until_counted(self, since: float, timeout: float) -> None:
        """Wait until `counted_at` has reached `since`, unless the brokers fail or take over `timeout` s."""
        if self.counted_at >= since:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self.counted_at < since and not self.problem:
                    self._asked.set()
                    await self._refreshed.wait()

    async def stop(self, timeout: float = 10.0) -> None:
        """Stop the thread, without waiting for its next turn."""
        self._stopping.set()
        self._asked.set()
        await super().stop(timeout)

    def _replace_client(self) -> None:
        """`Cluster` replaces its own clients."""

    def _close(self) -> None:
        """The cluster connection belongs to the stage."""
